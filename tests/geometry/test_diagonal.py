"""The lemmas of Kalaganis et al., the geometry of diagonals, and the paper's diagnostics."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import torch
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors
from torch.testing import assert_close

from helpers import random_orthogonal, random_spd, relative_error, with_spectrum
from spdnet import geometry
from spdnet.classical import CommonEigenspace
from spdnet.linalg import diagonals


def positive(*shape):
    return torch.randn(*shape, dtype=torch.float64).exp()


def reconstruction(X):
    return CommonEigenspace("reconstruction").fit_transform(X)


def test_lemma_1_the_reconstruction_errs_by_no_more_than_the_departure_from_a_common_basis():
    U, departure = random_orthogonal(n=6), random_spd(12, n=6, seed=1)
    exact = U @ positive(12, 6).diag_embed() @ U.mT
    for size in (1e-2, 1e-4, 1e-6):
        X = exact + size * departure
        rebuilt = reconstruction(X)
        error = torch.linalg.matrix_norm(rebuilt - X)
        assert 0 < error.norm() <= size * departure.norm()
        shifts = torch.linalg.eigvalsh(rebuilt) - torch.linalg.eigvalsh(X)
        assert (shifts.norm(dim=-1) <= error).all()
        # The triangle inequality carries the error over to every geodesic distance.
        moved = geometry.distance(X, rebuilt)
        changes = geometry.pairwise_distance(X) - geometry.pairwise_distance(rebuilt)
        assert (changes.abs() <= moved + moved[:, None]).all()
        assert moved.max() < 100 * size


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lemma_2_the_reconstruction_is_definite_even_where_no_basis_is_common(dtype):
    X = with_spectrum(torch.logspace(-4, 0, 7), 20, dtype=dtype)
    rebuilt = reconstruction(X)
    assert relative_error(rebuilt, X) > 0.5
    assert torch.equal(rebuilt, rebuilt.mT)
    values = torch.linalg.eigvalsh(rebuilt.double())
    assert values.min() >= 1e-4 and values.max() <= 1


def test_lemma_3_the_karcher_mean_of_diagonals_is_their_geometric_mean():
    values, weights, U = positive(9, 5), positive(9), random_orthogonal(n=5)
    closed_form = geometry.diagonal_mean(values, weights).diag_embed()
    expected = mean_riemann(values.diag_embed().numpy(), sample_weight=weights.numpy())
    assert relative_error(closed_form, expected) < 1e-9
    rotated = geometry.mean(U @ values.diag_embed() @ U.mT, weights)
    assert relative_error(rotated, U @ closed_form @ U.mT) < 1e-9


def test_the_distance_and_the_alignment_of_diagonals_are_those_of_the_matrices():
    values, U = positive(6, 4), random_orthogonal(n=4)
    X = (U @ values.diag_embed() @ U.mT).numpy()
    expected = [distance_riemann(each, X[0]) for each in X[1:]]
    assert np.allclose(geometry.diagonal_distance(values[1:], values[0]), expected, rtol=1e-11)
    whitener = scipy.linalg.fractional_matrix_power(mean_riemann(X), -0.5)
    aligned = U @ geometry.diagonal_recenter(values).diag_embed() @ U.mT
    assert relative_error(aligned, whitener @ X @ whitener) < 1e-8


def test_the_distance_to_itself_has_a_zero_gradient():
    values = positive(4).requires_grad_()
    geometry.diagonal_distance(values, values.detach()).backward()
    assert not values.grad.any()


@pytest.mark.parametrize("n", [1, 2, 7, 16, 33, 64, 70])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-13)])
def test_the_kernel_gives_the_diagonals_of_any_batch(n, dtype, tolerance):
    for leading, bands in [((), ()), ((5, 2), ()), ((3,), (2,)), ((), (3,)), ((0,), ())]:
        A = torch.randn(*leading, *bands, n, n, dtype=torch.float64)
        X, U = A + A.mT, random_orthogonal(*bands, n=n)
        expected = (U.mT @ X @ U).diagonal(dim1=-2, dim2=-1).to(dtype)
        assert_close(diagonals(X.mT.to(dtype), U.to(dtype)), expected, rtol=0, atol=tolerance)


def test_a_nan_stays_in_its_own_diagonal():
    X, U = random_spd(40, n=20), random_orthogonal(n=20)
    X[7, 3, 3] = torch.nan
    assert diagonals(X, U).isnan().any(-1).nonzero().tolist() == [[7]]


@pytest.mark.parametrize("scale", [1.0, 1e-26])
def test_dominance_is_the_share_of_the_norm_on_the_diagonal(scale):
    X = random_spd(4, n=5)
    expected = X.diagonal(dim1=-2, dim2=-1).norm(dim=-1) / torch.linalg.matrix_norm(X)
    assert_close(geometry.diagonal_dominance((scale * X).float()), expected.float())


def test_neighbours_are_those_of_scikit_learn():
    before = torch.randn(30, 3, dtype=torch.float64)
    after = before + 0.5 * torch.randn_like(before)
    lists = [NearestNeighbors().fit(points).kneighbors()[1] for points in (before, after)]
    expected = np.mean([len({*a} & {*b}) / 5 for a, b in zip(*lists, strict=True)])
    kept = geometry.neighbor_preservation(torch.cdist(before, before), torch.cdist(after, after))
    assert 0.2 < expected < 0.9 and float(kept) == pytest.approx(expected)


def test_wald_wolfowitz_is_standardised_over_all_relabellings():
    points = torch.randn(8, 3, dtype=torch.float64)
    points[1] = points[0]
    distances = torch.cdist(points, points)
    scores = [
        geometry.wald_wolfowitz(distances, np.isin(np.arange(8), chosen))
        for chosen in itertools.combinations(range(8), 3)
    ]
    assert np.mean(scores) == pytest.approx(0, abs=1e-12)
    assert np.std(scores) == pytest.approx(1)
    points[:3] += 100
    assert geometry.wald_wolfowitz(torch.cdist(points, points), list("aaabbbbb")) < -2


def test_classical_scaling_recovers_euclidean_points():
    points = np.random.default_rng(0).normal(size=(15, 3)) * [5, 2, 1]
    distances = torch.from_numpy(cdist(points, points))
    found = geometry.classical_mds(distances, 3)
    assert np.allclose(cdist(found, found), distances)
    left, spreads, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
    assert np.allclose(geometry.classical_mds(distances).abs(), abs(left * spreads)[:, :2])
    assert not geometry.classical_mds(torch.zeros(4, 4)).any()


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        ("diagonal_mean", [torch.tensor([[1.0, -2.0]])], r"entry \(0, 1\) is -2"),
        ("diagonal_mean", [torch.ones(3)], "N, n"),
        ("diagonal_distance", [torch.ones(3), torch.ones(1)], "one length"),
        ("diagonal_dominance", [torch.zeros(2, 3, 3)], "Matrix 0 holds only zeros"),
        ("neighbor_preservation", [torch.ones(4, 4), torch.ones(4, 4)], "k must be from 1 to 3"),
        ("wald_wolfowitz", [torch.ones(4, 4), [0, 1, 2, 2]], "two classes"),
        ("classical_mds", [-torch.ones(4, 4)], "non-negative"),
    ],
)
def test_bad_input_is_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(geometry, function)(*arguments)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_physionet_keeps_the_neighbours_and_the_dominance_of_pyriemann(physionet, dtype):
    X = torch.tensor(physionet(1)[1], dtype=dtype)
    before, after = (geometry.pairwise_distance(each) for each in (X, reconstruction(X)))
    assert geometry.neighbor_preservation(before, after) >= 0.55
    assert geometry.diagonal_dominance(geometry.ajd(X)[1]).mean() == pytest.approx(0.989, abs=5e-4)
