"""One property suite that every metric must pass."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry import tangentspace
from pyriemann.geometry.distance import distance as peer_distance
from pyriemann.geometry.geodesic import geodesic as peer_geodesic
from pyriemann.geometry.mean import gmean
from torch.autograd import gradcheck
from torch.testing import assert_close

from helpers import random_orthogonal, random_spd, relative_error, with_spectrum
from spdnet.geometry import (
    distance,
    exp_map,
    geodesic,
    log_map,
    mean,
    median,
    pairwise_distance,
    transport,
)
from spdnet.geometry._metrics import METRICS
from spdnet.linalg import backend

pytestmark = [
    pytest.mark.parametrize("metric", METRICS),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
# How a distance grows when the matrices are multiplied by s. Log-Cholesky has no such law.
DEGREE = {"riemann": 0, "logeuclid": 0, "wasserstein": 0.5, "euclid": 1, "logdet": 0}


def along_curves(metric):
    """Stein's is no geodesic distance: the length of a curve is the affine-invariant one."""
    return "riemann" if metric == "logdet" else metric


def points(count=3, n=4, seed=0):
    return random_spd(count, 2, n=n, seed=seed)


def sym(X):
    return (X + X.mT) / 2


def norm(V, base, metric, step=1e-6):
    """A tangent vector's length, from the distance alone."""
    return distance(base - step * V, base + step * V, metric) / (2 * step)


@given(n=st.integers(1, 8), seed=st.integers(0, 10_000), t=st.floats(0.05, 0.95))
def test_distances_geodesics_and_maps_fit_together(metric, n, seed, t):
    A, B, C = points(n=n, seed=seed)
    d = distance(A, B, metric)
    assert_close(distance(B, A, metric), d)
    assert (d <= distance(A, C, metric) + distance(C, B, metric) + 1e-9).all()
    between, V = geodesic(A, B, t, metric), log_map(B, A, metric)
    length = distance(A, B, along_curves(metric))
    assert_close(distance(A, between, along_curves(metric)), t * length)
    assert_close(distance(between, B, along_curves(metric)), (1 - t) * length)
    assert_close(exp_map(V, A, metric), B)
    assert_close(exp_map(t * V, A, metric), between)


def test_the_invariances_that_it_has(metric):
    A, B, _ = points()
    d, Q, W = distance(A, B, metric), random_orthogonal(n=4), torch.randn(4, 4).double()
    for frame, holds in ((Q, metric != "logchol"), (W, metric in ("riemann", "logdet"))):
        moved = distance(frame @ A @ frame.T, frame @ B @ frame.T, metric)
        assert torch.allclose(moved, d) == holds
    inverted = distance(A.inverse(), B.inverse(), metric)
    assert torch.allclose(inverted, d) == (metric in ("riemann", "logeuclid", "logdet"))


@pytest.mark.parametrize("unit", [1e-26, 1e-12, 1e4])
def test_float32_holds_in_any_unit(metric, unit):
    X = unit * random_spd(6, n=4)
    for function in (mean, median):
        assert relative_error(function(X.float(), metric=metric), function(X, metric=metric)) < 1e-4
    expected = distance(X[0], X[1:], metric)
    if metric in DEGREE:
        assert_close(expected / unit ** DEGREE[metric], distance(X[0] / unit, X[1:] / unit, metric))
    ours = distance(X[0].float(), X[1:].float(), metric).double()
    assert_close(ours, expected, rtol=1e-4, atol=0)
    pairs = pairwise_distance(X.float(), metric=metric).double()
    assert_close(pairs[0, 1:], expected, rtol=1e-4, atol=0)


def test_transport_keeps_lengths_and_a_geodesics_own_velocity(metric):
    A, B, C = points()
    V = log_map(C, A, metric)
    moved = transport(V, A, B, metric)
    assert_close(norm(moved, B, metric), norm(V, A, metric), rtol=1e-6, atol=0)
    assert_close(transport(moved, B, A, metric), V, rtol=1e-6, atol=1e-6)
    assert_close(transport(log_map(B, A, metric), A, B, metric), -log_map(A, B, metric))
    if metric not in ("wasserstein", "logdet"):
        assert_close(moved.numpy(), tangentspace.transport(*(x.numpy() for x in (V, A, B)), metric))


def test_mean_and_median_meet_their_first_order_conditions(metric):
    X, weights = random_spd(2, 9, n=5, cond=100), torch.rand(9).double()
    for function, power in ((mean, 0), (median, 1)):
        centre = function(X, weights, metric).unsqueeze(-3)
        pulls = log_map(X, centre, metric)
        if metric == "logdet":
            pulls = centre.inverse() - 2 * (X + centre).inverse()
        pulls = pulls / distance(X, centre, metric)[..., None, None] ** power
        total = (weights[:, None, None] * pulls).sum(-3)
        assert total.norm() < 1e-8 * pulls.norm()


def test_the_median_resists_an_outlier_and_may_be_one_of_the_matrices(metric):
    X = random_spd(9, n=3, cond=2)
    spoilt = torch.cat([X, 1e3 * X[:1]])
    shifts = [
        distance(f(X, metric=metric), f(spoilt, metric=metric), metric) for f in (median, mean)
    ]
    assert shifts[0] < shifts[1] / 3
    assert_close(median(X[[0, 0, 0, 1, 2]], metric=metric), X[0])
    assert_close(median(X[:1], metric=metric), X[0])


@pytest.mark.parametrize("elements", [1, 1 << 20])
def test_one_call_gives_every_class_and_band(metric, elements, monkeypatch):
    monkeypatch.setattr("spdnet._core.blocks.BLOCK_ELEMENTS", 2 * elements)
    X, y = random_spd(2, 40, n=3), torch.arange(40) % 3
    means = mean(X, torch.nn.functional.one_hot(y).T[:, None], metric)
    pairs = pairwise_distance(X, means.transpose(0, 1), metric)
    for label, band in np.ndindex(3, 2):
        assert_close(means[label, band], mean(X[band, y == label], metric=metric))
        assert_close(pairs[band, :, label], distance(X[band], means[label, band], metric))
    assert_close(pairwise_distance(X, metric=metric), distance(X[:, :, None], X[:, None], metric))


def test_agrees_with_pyriemann_on_real_eeg(metric, physionet):
    covariances = physionet(1)[1] * 1e12
    X = torch.from_numpy(covariances)
    centre = gmean(covariances, metric=metric, **{"tol": 1e-6} if metric == "logdet" else {})
    assert relative_error(mean(X, metric=metric), centre) < 1e-6
    base = torch.from_numpy(centre)
    expected = peer_distance(covariances, centre, metric).ravel()
    assert_close(distance(X, base, metric).numpy(), expected)
    if metric == "logdet":
        return  # pyRiemann has no maps for it
    assert (
        relative_error(
            geodesic(X[0], base, 0.3, metric),
            peer_geodesic(covariances[0], centre, 0.3, metric=metric),
        )
        < 1e-7
    )
    vectors = METRICS[metric].to_tangent(X, base)
    assert (
        relative_error(vectors, tangentspace.tangent_space(covariances, centre, metric=metric))
        < 1e-7
    )
    assert relative_error(METRICS[metric].from_tangent(vectors, base), X) < 1e-7


@pytest.mark.parametrize("spectrum", [[1, 1, 1], [0.5, 2, 2], [0.4, 1, 3]], ids=str)
def test_gradients_equal_finite_differences(metric, spectrum):
    A = with_spectrum(spectrum).requires_grad_()
    B, V = random_spd(n=3, cond=3, seed=1), 0.1 * sym(torch.randn(3, 3).double())
    t = torch.tensor(0.3).double()
    cases = [
        (lambda A, B: distance(sym(A), sym(B), metric) + distance(sym(B), sym(A), metric), B),
        (lambda A, B: log_map(sym(B), sym(A), metric) + log_map(sym(A), sym(B), metric), B),
        (lambda A, V: exp_map(sym(V), sym(A), metric), V),
        (lambda A, B: transport(V, sym(A), sym(B), metric), B),
        (lambda A, t: geodesic(sym(A), B.detach(), t, metric), t),
    ]
    for function, other in cases:
        assert gradcheck(function, (A, other.clone().requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("function", [mean, median])
@pytest.mark.parametrize("commuting", [False, True])
def test_gradient_of_an_average(metric, function, commuting):
    X = random_spd(6, n=3)
    X = (X.diagonal(dim1=1, dim2=2).diag_embed() if commuting else X).requires_grad_()
    weights = torch.rand(2, 6).double().add(1).requires_grad_()
    probe, dX, dw = (
        torch.randn(2, 3, 3).double(),
        sym(torch.randn_like(X)),
        torch.randn_like(weights),
    )

    def value(t, s):
        return (function(X + t * dX, weights + s * dw, metric) * probe).sum()

    # One backward pass, where gradcheck takes ten: each is an iteration of its own.
    by_X, by_weights = torch.autograd.grad(value(0, 0), (X, weights))
    with torch.no_grad():
        for slope, step in (((by_X * dX).sum(), (1e-5, 0)), ((by_weights * dw).sum(), (0, 1e-5))):
            expected = (value(*step) - value(-step[0], -step[1])) / 2e-5
            assert_close(slope, expected, rtol=1e-3, atol=1e-5)


def test_equal_matrices_have_distance_zero_with_a_zero_gradient(metric):
    A = random_spd(3, n=5, cond=1e4).requires_grad_()
    for d in (distance(A, A, metric), pairwise_distance(A, metric=metric).diagonal()):
        assert not d.any()
        assert not torch.autograd.grad(d.sum(), A)[0].any()


def test_runs_with_no_read_back(metric):
    X = random_spd(2, 7, n=4)
    expected, velocities = mean(X, metric=metric), log_map(X, X[0, 0], metric)
    assert relative_error(torch.func.vmap(lambda x: mean(x, metric=metric))(X), expected) < 1e-6
    with backend("matmul"):
        assert relative_error(mean(X, metric=metric), expected) < 1e-6
        assert_close(log_map(X, X[0, 0], metric), velocities)
    assert mean(X.to("meta"), metric=metric).shape == expected.shape


def test_bad_input_is_named(metric):
    X = random_spd(5, n=4)
    for weights in ([1, 1], [0] * 5, [1, 1, 1, 1, -1]):
        with pytest.raises(ValueError, match=r"[Ww]eights"):
            mean(X, weights, metric)
    with pytest.raises(ValueError, match="empty"):
        mean(X[:0], metric=metric)
    with pytest.raises(ValueError, match=r"4, 4\), got \(3, 3\)"):
        distance(X, torch.eye(3), metric)
    with pytest.raises(ValueError, match="Unknown metric"):
        distance(X, X, metric.upper())
    X[3] = with_spectrum([0, 1, 1, 2])
    if metric != "euclid":
        with pytest.raises(ValueError, match=r"Matrix 3 .* rank is 3 of 4"):
            mean(X, metric=metric)
    X[3, 0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"Matrix 3 .* NaN"):
        pairwise_distance(X, metric=metric)


def test_affine_invariant_results_hold_with_channels_in_any_unit(metric):
    if along_curves(metric) != "riemann":
        pytest.skip("the metric itself depends on the channels' units")
    X, units = random_spd(6, n=4), torch.tensor([1e-5, 1e-13, 1e-5, 1e-13]).double()
    scale = units * units[:, None]
    for function in (
        lambda X: mean(X, metric=metric),
        lambda X: median(X, metric=metric),
        lambda X: geodesic(X[0], X[1], 0.3, metric),
        lambda X: exp_map(transport(log_map(X[0], X[1], metric), X[1], X[2], metric), X[2], metric),
    ):
        assert relative_error(function((X * scale).float()) / scale, function(X)) < 1e-4
    expected = pairwise_distance(X, metric=metric).float()
    for name in ("auto", "matmul"):
        with backend(name):
            found = pairwise_distance((X * scale).float(), metric=metric)
        assert_close(found, expected, rtol=1e-3, atol=0)
