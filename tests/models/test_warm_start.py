import copy

import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge
from torch import nn

from spdnet import geometry, signal
from spdnet.models import DiagonalNet, GraphCSPNet, SPDNet, TensorCSPNet, TSMNet, warm_start
from spdnet.nn import BiMap, LogEig, Vectorize

MIXING = torch.linalg.qr(torch.randn(6, 6, generator=torch.Generator().manual_seed(0)))[0]
NODES = [[8, 12, 0, 1], [20, 24, 0, 1]]


def trials(n_trials, *bands, n_classes=3):
    """Class k triples the amplitude of the source that column k of MIXING projects."""
    y = torch.arange(n_trials) % n_classes
    sources = torch.randn(n_trials, *bands, 6, 60)
    sources[torch.arange(n_trials), ..., y, :] *= 3
    return MIXING @ sources, y


def covariances(n_trials, *bands, n_classes=3):
    X, y = trials(n_trials, *bands, n_classes=n_classes)
    return signal.covariance(X), y


def own_network():
    head = nn.BatchNorm1d(10), nn.Dropout(), nn.Linear(10, 3)
    return nn.Sequential(BiMap(6, 4), LogEig(), Vectorize(), *head)


@pytest.mark.parametrize(
    ("make", "axes"),
    [
        (lambda: SPDNet(6, 3), ()),
        (lambda: SPDNet(6, 3, (12, 9, 4), batch_norm=True), ()),
        (lambda: SPDNet(6, 3, (4,), n_bands=2), (2,)),
        (lambda: TensorCSPNet(6, 3, 2, 2), (2, 2)),
        (lambda: TensorCSPNet(6, 3, 2, 3, kernel_windows=2, mlp=True), (3, 2)),
        (lambda: GraphCSPNet(6, 3, NODES), (2,)),
        (lambda: DiagonalNet(6, 3, n_bands=4), (4,)),
        (own_network, ()),
    ],
)
def test_a_network_decodes_new_trials_without_a_gradient_step(make, axes):
    network, (X, y) = make(), covariances(120, *axes)
    warm_start(network, X[:30], y[:30])
    assert (network.eval()(X[30:]).argmax(-1) == y[30:]).float().mean() >= 0.9


def test_the_first_training_step_sees_the_fitted_network():
    network, (X, y) = own_network(), covariances(300)
    network[4].p = 0
    warm_start(network, X, y)
    torch.testing.assert_close(network.eval()(X), network.train()(X), atol=0.05, rtol=0)


def test_each_domain_gets_its_own_statistics():
    network, (X, y) = TSMNet(6, 3, 2, n_temporal=1, kernel_size=1), trials(120)
    domain = torch.arange(120) % 2
    X[domain == 1] *= 30
    warm_start(network, X[:60], y[:60], domain=domain[:60])
    assert (network.eval()(X[60:], domain[60:]).argmax(-1) == y[60:]).float().mean() >= 0.9


def test_the_filters_of_recentred_classes_are_the_common_spatial_patterns():
    first, second = signal.covariance(torch.randn(2, 6, 20, dtype=torch.float64))
    whitener = scipy.linalg.inv(scipy.linalg.sqrtm(geometry.geodesic(first, second, 0.5).numpy()))
    X = torch.tensor(whitener @ torch.stack([first, second]).numpy() @ whitener)
    network = SPDNet(6, 2, (3,)).double()
    warm_start(network, X, torch.tensor([0, 1]))
    values, patterns = scipy.linalg.eigh(first.numpy(), second.numpy())
    expected = patterns[:, np.argsort(-abs(np.log(values)))[:3]]
    found = whitener @ network.features[0].weight.detach().numpy()
    assert scipy.linalg.subspace_angles(found, expected).max() < 1e-8


def test_the_head_is_scikit_learns_discriminant_with_a_lower_confidence():
    X, y = covariances(40, n_classes=2)
    network = SPDNet(6, 2, (4,)).double()
    warm_start(network, X.double(), y, shrinkage=0.5)
    features, logits = network.features(X.double()).detach(), network(X.double()).detach()
    peer = LinearDiscriminantAnalysis("lsqr", 0.5).fit(features.numpy(), y.numpy())
    ratio = (logits[:, 1] - logits[:, 0]).numpy() / peer.decision_function(features.numpy())
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-6)
    # Labels smoothed by 0.1 ask for a probability of 0.95.
    assert logits.softmax(-1)[torch.arange(40), y].mean() == pytest.approx(0.95, abs=0.02)


def test_the_padding_of_a_wide_layer_is_not_taken_for_a_filter():
    X, y = covariances(30)
    X[y == 0] *= 100
    wide, narrow = SPDNet(6, 3, (12, 4)), SPDNet(6, 3, (4,))
    for network in (wide, narrow):
        warm_start(network, X, y)
    torch.testing.assert_close(wide(X), narrow(X), atol=1e-3, rtol=0)
    for layer in (wide.features[0], wide.features[2]):
        gram = layer.weight.detach().mT @ layer.weight.detach()
        torch.testing.assert_close(gram, torch.eye(len(gram)), atol=1e-5, rtol=0)


def test_weights_move_the_boundary_towards_the_lighter_class():
    X, y = signal.covariance(torch.randn(400, 3, 20)), (torch.arange(400) < 40).long()
    shares = []
    for weights in (None, 1 / y.bincount()[y]):
        network = SPDNet(3, 2, (3,))
        warm_start(network, X, y, sample_weight=weights)
        shares.append(network(X).argmax(-1).float().mean())
    assert shares[0] < 0.05 < 0.3 < shares[1] < 0.7


def test_later_calls_of_the_network_fit_nothing():
    network, (X, y) = SPDNet(6, 3, (4,), batch_norm=True).eval(), covariances(30)
    warm_start(network, X, y)
    state = copy.deepcopy(network.state_dict())
    network(2 * X[:5])
    assert not any(layer.training for layer in network.modules())
    torch.testing.assert_close(network.state_dict(), state, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("y", "message"),
    [([0, 1], "each of 4 trials"), ([0, 0, 0, 0], "two or more"), ([1, 2, 1, 2], "without a gap")],
)
def test_unfit_labels_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        warm_start(SPDNet(6, 2), covariances(4)[0], torch.tensor(y))


def test_a_frozen_layer_keeps_its_weights():
    network, (X, y) = own_network(), covariances(30)
    frozen = network[0].requires_grad_(False).weight.clone()
    warm_start(network, X, y)
    assert torch.equal(network[0].weight, frozen)


@pytest.mark.parametrize(
    ("n_outputs", "factor", "message"), [(3, torch.nan, "Trial 7"), (5, 1, r"shape \(30, 5\)")]
)
def test_a_failure_is_explained_and_changes_nothing(n_outputs, factor, message):
    network, (X, y) = SPDNet(6, n_outputs, (4,), batch_norm=True), covariances(30)
    X[7] *= factor
    state = copy.deepcopy(network.state_dict())
    with pytest.raises(ValueError, match=message):
        warm_start(network, X, y)
    torch.testing.assert_close(network.state_dict(), state, atol=0, rtol=0)


def flat_head(n_features, n_outputs, X, y, **options):
    layer = nn.Linear(n_features, n_outputs).double()
    warm_start(layer, X, y, **options)
    return layer.requires_grad_(False)


@pytest.mark.parametrize("n_trials", [8, 50])
def test_continuous_targets_get_scikit_learns_weighted_ridge(n_trials):
    X, y, weights = (torch.rand(n_trials, *shape).double() for shape in ([12], [2], []))
    head = flat_head(12, 2, X, y, sample_weight=weights, shrinkage=0.5)
    shares = (weights / weights.sum()).numpy()
    variance = np.cov(X.numpy().T, aweights=shares, bias=True).trace() / 12
    peer = Ridge(variance).fit(X.numpy(), y.numpy(), shares)
    np.testing.assert_allclose(head.weight / 2, peer.coef_, atol=1e-10)


def test_the_chosen_shrinkage_suits_the_data():
    """Correlated noise hides the classes from a strong shrinkage; few trials mislead a weak one."""
    y = torch.arange(1200) % 2
    hidden = torch.randn(1200, 6).double() + 30 * torch.randn(1200, 1)
    hidden[:, 0] += 4 * y
    spread = torch.randn(1200, 60).double() + 0.5 * y[:, None]
    for X, count, wrong in ((hidden, 200, 0.9), (spread, 64, 1e-4)):
        scores = []
        for amount in ("auto", wrong):
            head = flat_head(X.shape[1], 2, X[:count], y[:count], shrinkage=amount)
            scores.append((head(X[200:]).argmax(-1) == y[200:]).float().mean())
        assert scores[0] > 0.88 > 0.8 > scores[1]


def test_labels_that_only_follow_the_session_get_no_confidence():
    groups = torch.arange(400) // 20
    X = torch.randn(20, 100).double()[groups] + 0.1 * torch.randn(400, 100)
    heads = [flat_head(100, 2, X, groups % 2, shrinkage="auto", groups=g) for g in (None, groups)]
    sure, unsure = (head(X).softmax(-1).amax(-1).mean() for head in heads)
    assert sure > 0.9 and unsure < sure - 0.05


def test_a_few_sources_among_many_channels_are_emphasized():
    y = torch.arange(600) % 2
    X = torch.randn(600, 32, 100)
    X[y == 0, 0] *= 1.45
    X = signal.covariance(X)
    scores = []
    for amount in ("auto", 0.9):
        network = SPDNet(32, 2, (32,))
        warm_start(network, X[:60], y[:60], shrinkage=amount)
        scores.append((network(X[60:]).argmax(-1) == y[60:]).float().mean())
    assert 1 - scores[0] < 0.6 * (1 - scores[1])


@pytest.mark.parametrize("y", [[0, 1], [0, 1, 1], [0, 1, 2, 2, 2, 2]])
def test_classes_of_one_trial_are_no_obstacle(y):
    y = torch.tensor(y)
    X = 9 * torch.eye(3).double()[y] + 0.1 * torch.rand(len(y), 3)
    weights = 1 / y.bincount()[y]
    head = flat_head(3, int(y.max()) + 1, X, y, shrinkage="auto", sample_weight=weights)
    assert torch.equal(head(X).argmax(-1), y)


def test_a_large_set_is_sampled_and_keeps_its_rare_class():
    y, layer, seen = (torch.arange(20_000) < 3).long(), nn.Linear(2, 2), []
    layer.register_forward_hook(lambda layer, inputs, output: seen.append(inputs[0]))
    warm_start(layer, torch.randn(20_000, 2) + 99 * y[:, None], y)
    assert len(seen[0]) < 4200 and (seen[0][:, 0] > 50).sum() == 3


def test_the_non_linear_path_adds_nothing_at_the_start():
    (X, y), plain, wide = covariances(30), SPDNet(6, 3, (4,)), SPDNet(6, 3, (4,), hidden=9)
    nn.init.normal_(wide.residual.outer.weight)
    for network in (plain, wide):
        warm_start(network, X, y)
    torch.testing.assert_close(wide(X), plain(X))
