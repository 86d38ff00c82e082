import geoopt
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyriemann.geometry.distance import pairwise_distance
from pyriemann.geometry.mean import mean_riemann
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from helpers import random_spd, relative_error
from spdnet import data, signal
from spdnet.classical import CommonEigenspace, Quantizer, QuantizerClassifier
from spdnet.geometry._kmeans import _members

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
spaces = pytest.mark.parametrize("diagonal", [True, False])


def blobs(k=4, count=60):
    """Diagonal matrices about k distant centres, and their centre's index."""
    labels = torch.arange(count) % k
    logs = 2 * torch.randn(k, 4)[labels] + 0.1 * torch.randn(count, 4)
    return logs.double().exp().diag_embed().numpy(), labels.numpy()


def inertia(model, X):
    return (pairwise_distance(X, model.prototypes_.numpy()).min(1) ** 2).sum()


@spaces
def test_the_codebook_is_a_fixed_point_of_riemannian_k_means(diagonal):
    X = random_spd(40, n=4).numpy()
    model = Quantizer(3, diagonal=diagonal).fit(X)
    seen = CommonEigenspace("reconstruction").fit_transform(X) if diagonal else X
    prototypes, symbols = model.prototypes_.numpy(), model.predict(X)
    distances = pairwise_distance(seen, prototypes)
    assert_array_equal(symbols, distances.argmin(1))
    assert_allclose(model.predict_proba(X), softmax(-(distances**2), 1), atol=1e-9)
    means = np.stack([mean_riemann(seen[symbols == k]) for k in range(3)])
    assert relative_error(prototypes, means) < 1e-6
    assert (np.diff(np.linalg.det(prototypes)) > 0).all()


@spaces
def test_one_start_of_k_means_plus_plus_finds_distant_clusters(diagonal):
    X, labels = blobs()
    for seed in range(5):
        found = Quantizer(4, diagonal=diagonal, n_init=1, random_state=seed).fit_predict(X)
        assert adjusted_rand_score(labels, found) == 1


def test_restarts_are_as_tight_as_scikit_learn_s_and_repeatable():
    logs = torch.randn(80, 3, dtype=torch.float64)
    X = logs.exp().diag_embed().numpy()
    once, often = (Quantizer(6, n_init=n_init).fit(X) for n_init in (1, 100))
    assert inertia(often, X) < 0.99 * inertia(once, X)
    assert inertia(often, X) < 1.01 * KMeans(6, n_init=100, random_state=0).fit(logs).inertia_
    assert torch.equal(Quantizer(6, n_init=1).fit(X).codebook_, once.codebook_)


def test_empty_clusters_adopt_the_worst_served_points_that_have_weight():
    labels, costs = torch.tensor([[1, 1, 1, 1]]), torch.tensor([[1.0, 9.0, 2.0, 5.0]])
    members = _members(labels, costs, torch.tensor([1.0, 0.0, 1.0, 1.0]), 3)
    assert members[0].tolist() == [[0, 0, 0, 1], [1, 0, 1, 1], [0, 0, 1, 0]]


@spaces
def test_fewer_distinct_matrices_than_prototypes_warn(diagonal):
    X = np.tile(blobs(2, 2)[0], (5, 1, 1))
    with pytest.warns(RuntimeWarning, match="only 2 distinct clusters of the 4"):
        model = Quantizer(4, diagonal=diagonal).fit(X)
    assert relative_error(model.prototypes_[model.predict(X)], X) < 1e-9


def test_histograms_count_the_symbols_of_each_segment():
    X = blobs(3, 70)[0].reshape(10, 7, 4, 4)
    model = Quantizer(3, segments=2).fit(X)
    symbols = model.predict(X)
    halves = [np.eye(3)[part].mean(1) for part in (symbols[:, :4], symbols[:, 4:])]
    assert_allclose(model.transform(X), np.hstack(halves))
    assert_allclose(Quantizer(3, segments=2, temperature=1e-3).fit_transform(X), np.hstack(halves))
    assert model.transform(X[:, :5]).shape == (10, 6)
    assert_array_equal(model.predict(X[3]), symbols[3])
    with pytest.raises(ValueError, match="segments=2 needs as many windows"):
        model.transform(X[3])
    with pytest.raises(ValueError, match="one band"):
        model.transform(X[:, None])


@spaces
def test_the_codebook_trains_through_the_soft_histograms(diagonal):
    X = random_spd(12, 3, n=3)
    model = Quantizer(2, diagonal=diagonal, trainable=True).fit(X)
    optimizer = geoopt.optim.RiemannianAdam([model.codebook_], lr=0.05)
    before = model(X)[:, 0].mean().item()
    for _ in range(20):
        optimizer.zero_grad()
        model(X)[:, 0].mean().backward()
        optimizer.step()
    assert model(X)[:, 0].mean() < before / 2
    assert torch.linalg.eigvalsh(model.prototypes_).min() > 0


def test_only_segments_tell_rising_from_falling_alpha():
    trials = data.simulate(80, scenario="ramps")
    channels = [trials.ch_names.index(name) for name in ("O1", "Oz", "PO3", "PO7", "Cz", "Fz")]
    alpha = signal.filter_bank(trials.X[:, channels], [(8, 13)], trials.sfreq)[:, 0]
    X, y = signal.covariance(signal.windows(alpha, 128, 32), "oas"), trials.y
    whole, halves = (
        QuantizerClassifier(segments=segments).fit(X[:40], y[:40]).score(X[40:], y[40:])
        for segments in (1, 2)
    )
    assert whole < 0.7 and halves > 0.9
