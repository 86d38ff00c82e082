"""The identities of the CSP papers, and data that is not of full rank."""

import numpy as np
import pytest
import safetensors.torch
import scipy.linalg
import torch
from numpy.testing import assert_allclose

from spdnet import classical
from spdnet.classical import CSP, CSPClassifier
from spdnet.classical._plain_csp import solve_plain_csp
from spdnet.linalg import backend
from spdnet.signal import covariance


def distance(A, B):
    return np.linalg.norm(np.log(scipy.linalg.eigvalsh(A, B)))


def fit_with_means(X, y, metric):
    csp = CSP(X.shape[-1], metric).fit(X, y)
    return csp, classical.MDM(metric).fit(X, y).covmeans_.numpy()


@pytest.mark.parametrize("metric", ["euclid", "riemann"])
def test_the_filters_diagonalize_both_means_and_d1_plus_d2_is_the_identity(simulate, metric):
    csp, means = fit_with_means(*simulate()[1:], metric)
    W, values = csp.filters_.numpy(), csp.eigenvalues_.numpy()
    D1, D2 = W @ means @ W.T
    assert_allclose(D1, np.diag(values), atol=1e-10)
    assert_allclose(D1 + D2, np.eye(5), atol=1e-10)
    assert_allclose(csp.patterns_.numpy() @ W.T, np.eye(5), atol=1e-10)
    assert (np.diff(abs(values - 0.5)) < 0).all()


@pytest.mark.parametrize("metric", ["euclid", "riemann"])
def test_equations_7_and_9_split_the_distances_over_the_filters(simulate, metric):
    csp, means = fit_with_means(*simulate()[1:], metric)
    W, values = csp.filters_.numpy(), csp.eigenvalues_.numpy()
    parts = np.log(values / (1 - values)) ** 2
    assert_allclose(np.sqrt(parts.sum()), distance(*means))
    assert_allclose(csp.riemann_shares_, parts / distance(*means) ** 2)
    euclidean = np.linalg.norm(W @ (means[0] - means[1]) @ W.T)
    assert_allclose(csp.euclid_shares_, (2 * (values - 0.5) / euclidean) ** 2)


def test_equation_11_is_exact_on_jointly_diagonal_data():
    rng = np.random.default_rng(0)
    y, mixing = np.arange(20) % 2, rng.normal(size=(4, 4))
    powers = np.exp(rng.normal(size=(20, 4)) + y[:, None] * [2, -1, 0.5, 0])
    X = mixing * powers[:, None] @ mixing.T
    csp, means = fit_with_means(X, y, "riemann")
    in_feature_space = np.linalg.norm(csp.transform(X) - csp.eigenvalues_.log().numpy(), axis=1)
    assert_allclose(in_feature_space, [distance(means[0], trial) for trial in X])


@pytest.mark.parametrize(("share", "count"), [(0.5, 1), (0.9, 2), (0.99, 3), (0.999, 4), (1.0, 4)])
def test_a_share_counts_the_distance_and_not_its_square(share, count):
    # The first 1, 2 and 3 filters carry 0.80, 0.95 and 0.994 of the distance.
    logs = np.sqrt([0.64, 0.2625, 0.0855, 0.012])
    X = np.stack([np.diag(np.exp(logs)), np.eye(4)])
    assert CSP(share, "riemann").fit(X, [0, 1]).n_filters_ == count


@pytest.mark.parametrize("metric", ["euclid", "riemann"])
def test_multiclass_filters_unmix_the_sources_and_put_the_most_telling_first(metric):
    mixing = np.random.default_rng(0).normal(size=(4, 4))
    powers = np.array([[1, 1, 30, 1], [4, 1, 1, 1], [1, 1, 1, 1.5], [1, 1, 1, 1]])
    csp = CSP(3, metric).fit(mixing * powers[:, None] @ mixing.T, [0, 1, 2, 3])
    picked = abs(csp.filters_.numpy() @ mixing)
    assert_allclose(picked / picked.max(1, keepdims=True), np.eye(4)[[2, 0, 3]], atol=1e-5)
    assert_allclose(csp.eigenvalues_.sum(0), 1)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_signs_and_order_are_the_same_on_every_backend(simulate, n_classes):
    _, X, y = simulate(n_classes)
    expected = CSP(5, "riemann").fit(X, y).filters_
    assert torch.equal(expected.amax(-1), expected.abs().amax(-1))
    for name in ("torch", "simd", "matmul"):
        with backend(name):
            assert_allclose(CSP(5, "riemann").fit(X[::-1], y[::-1]).filters_, expected, atol=1e-4)


def average_referenced(trials):
    """The trials with their mean removed, and the same in a basis of their subspace."""
    basis = scipy.linalg.null_space(np.ones((1, trials.shape[1]))).T
    return trials - trials.mean(1, keepdims=True), basis @ trials


@pytest.mark.parametrize("metric", ["euclid", "riemann", "logeuclid"])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rank_deficient_data_is_solved_in_its_subspace(simulate, metric, n_classes, dtype):
    trials, _, y = simulate(n_classes, n_channels=4)
    referenced, reduced = average_referenced(1e-6 * trials)
    expected = CSP(metric=metric).fit_transform(covariance(reduced), y)
    with pytest.warns(UserWarning, match="rank 3 of 4"):
        actual = CSP(metric=metric).fit_transform(covariance(referenced.astype(dtype)), y)
    assert_allclose(actual, expected, atol=1e-3 if dtype == np.float32 else 1e-6)


def test_xdawn_is_solved_in_the_subspace_too(simulate):
    trials, _, y = simulate(n_channels=4)
    referenced, reduced = average_referenced(trials)
    with pytest.warns(UserWarning, match="rank 3 of 4"):
        actual = classical.Xdawn().fit_transform(referenced, y)
    assert_allclose(abs(actual), abs(classical.Xdawn().fit_transform(reduced, y)), atol=1e-8)


def test_shrinkage_does_not_make_xdawn_pick_a_missing_axis(simulate):
    trials, _, y = simulate(n_channels=4)
    with pytest.warns(UserWarning, match="rank 3 of 4"):
        filtered = classical.Xdawn(estimator="oas").fit_transform(average_referenced(trials)[0], y)
    assert filtered.std((0, 2)).min() > 0.1


def test_bands_may_differ_in_rank(simulate):
    trials, full, y = simulate(n_channels=4)
    X = np.stack([full, covariance(average_referenced(trials)[0])], axis=1)
    with pytest.warns(UserWarning, match="rank 3 of 4"):
        features = CSP(metric="riemann").fit_transform(X, y)
    assert_allclose(features[:, :3], CSP(3, "riemann").fit_transform(full, y), atol=1e-7)


@pytest.mark.parametrize("metric", ["euclid", "riemann"])
@pytest.mark.parametrize(("n_trials", "n_classes"), [(2, 2), (3, 3), (36, 2)])
@pytest.mark.filterwarnings("ignore:The data has rank", "ignore:.* singular")
def test_fewer_samples_than_channels(simulate, metric, n_trials, n_classes):
    _, X, y = simulate(n_classes, n_trials, n_channels=3, n_times=2)
    model = CSPClassifier(metric=metric).fit(X, y)
    assert np.isfinite(model.predict_proba(X)).all()
    assert n_trials > 3 or model.score(X, y) == 1


def test_shrinking_singular_trials_is_said(simulate):
    _, X, y = simulate()
    X[7, 0, :] = X[7, :, 0] = 0
    with pytest.warns(UserWarning, match="trial 7.*shrinks"):
        CSP(metric="riemann").fit(X, y)


@pytest.mark.parametrize("name", ["MDM", "FgMDM", "TangentSpace", "Recenter", "KNearestNeighbor"])
def test_the_others_name_the_rank_and_the_remedy(simulate, name):
    trials, _, y = simulate(n_channels=4)
    X = covariance(average_referenced(trials)[0])
    with pytest.raises(ValueError, match=r"rank is 3 of 4.*shrinkage"):
        getattr(classical, name)().fit(X, y)
    getattr(classical, name)().fit(classical.Shrinkage(0.01).transform(X), y)


def test_matrices_that_are_no_covariances_are_refused(simulate):
    _, X, y = simulate()
    with pytest.raises(ValueError, match="negative eigenvalue"):
        CSP().fit(X - np.eye(5), y)


@pytest.mark.parametrize("n_filters", [0, 1.5, 6.0, "all", None])
def test_bad_filter_counts_are_refused(simulate, n_filters):
    with pytest.raises(ValueError, match="n_filters must be"):
        CSP(n_filters).fit(*simulate()[1:])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
@pytest.mark.parametrize("labels", [[3, -1], ["b", "a"], [False, True]], ids=str)
def test_the_plain_fit_equals_the_general_one(simulate, dtype, tolerance, labels):
    _, X, y = simulate(2, 37)
    X, y = (1e-10 * X).astype(dtype), np.array(labels)[y]
    assert solve_plain_csp(X, y, 3) is not None
    plain, general = CSP(3).fit(X, y), CSP(3).fit(torch.from_numpy(X), y)
    state = safetensors.torch.load(safetensors.torch.save(plain.state_dict()))
    assert state.keys() == general.state_dict().keys()
    for name, expected in general.state_dict().items():
        atol = tolerance * float(expected.abs().max())
        torch.testing.assert_close(state[name], expected, rtol=0, atol=atol, msg=name)


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [((0, 1), np.nan, "NaN"), ((2, 2), np.inf, "infinity"), (..., 0, "zeros"), ((3, 1), 9, "symm")],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_shortcuts_let_no_bad_trial_through(simulate, place, value, cause):
    _, X, y = simulate()
    space = classical.TangentSpace().fit(X)
    X[7][place] = value
    with pytest.raises(ValueError, match=f"Matrix 7 .*{cause}"):
        CSP().fit(X, y)
    with pytest.raises(ValueError, match=f"Matrix 0 .*{cause}"):
        space.transform(X[7:8])
    with pytest.raises(ValueError, match="rank is 1"):
        space.transform(np.ones((1, 5, 5)))
