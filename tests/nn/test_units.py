"""Channels in unlike units: EEG in volts beside magnetometers in tesla."""

import copy
import warnings

import pytest
import torch
from torch.testing import assert_close

from spdnet import models, nn
from spdnet.optim import RiemannianAdam
from spdnet.signal import covariance

UNITS = torch.tensor([1e-5] * 3 + [1e-13] * 3)[:, None]


def trials(count, seed=0):
    """Only the magnetometers tell the classes apart."""
    X = torch.randn(count, 6, 80, generator=torch.Generator().manual_seed(seed))
    y = torch.arange(count) % 2
    X[torch.arange(count), 3 + y] *= 2.5
    return X * UNITS, y


@pytest.mark.parametrize("estimator", ["scm", "oas"])
def test_layers_that_would_lose_the_small_channels_say_so(estimator):
    X = trials(8)[0]
    with pytest.warns(UserWarning, match="3 channels.*smaller unit"):
        nn.Covariance(estimator)(X)
    with pytest.warns(UserWarning, match="3 channels.*smaller unit"):
        nn.Shrinkage()(covariance(X))
    with warnings.catch_warnings(action="error"):
        torch.nn.Sequential(nn.UnitGains(6), nn.Covariance(estimator), nn.Shrinkage())(X)


def test_gains_on_signals_and_on_covariances_agree():
    X = trials(20)[0].double()
    X[0], X[1, 2] = torch.nan, 0
    scaled = nn.UnitGains(6, dtype=X.dtype)(X)
    found = nn.UnitGains(6, covariances=True, dtype=X.dtype)(covariance(X))
    assert_close(1e10 * found[1:], 1e10 * covariance(scaled)[1:])
    assert 0.5 < scaled[2:, 5].std() / scaled[2:, 0].std() < 2


def test_one_kind_passes_unchanged_and_a_dropout_in_a_tiny_batch_sets_nothing():
    X, layer = torch.randn(10, 4, 50) * torch.arange(1.0, 5)[:, None], nn.UnitGains(4)
    X[0, :2] *= 1e-6
    layer(X[:1])
    assert torch.equal(layer(X), X) and layer.is_fitted


def test_the_gains_are_set_once_and_are_stored():
    X, layer, loaded = trials(8)[0], nn.UnitGains(6), nn.UnitGains(6)
    assert torch.equal(layer.eval()(X), X)
    expected = layer.train()(X)
    loaded.load_state_dict(layer.state_dict())
    for twin in (layer, loaded, copy.deepcopy(layer)):
        twin(X / UNITS)
        assert torch.equal(twin(X), expected)


def test_a_network_of_ones_own_learns_from_the_small_channels():
    layers = nn.UnitGains(6), nn.Covariance("oas"), nn.BiMap(6, 5), nn.RiemannianBatchNorm(5)
    network = nn.Sequential(*layers, nn.LogEig(), nn.Vectorize(), torch.nn.Linear(15, 2))
    (X, y), (X_test, y_test) = trials(40), trials(40, 1)
    optimizer = RiemannianAdam(network.parameters(), 0.1)
    for _ in range(10):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(X), y).backward()
        optimizer.step()
    assert (network.eval()(X_test).argmax(-1) == y_test).float().mean() > 0.9


@pytest.mark.parametrize("name", ["EEGSPDNet", "Green", "MAtt", "PhaseSPDNet", "TSMNet"])
def test_the_networks_on_signals_decode_the_small_channels(name):
    (X, y), (X_test, y_test), network = trials(40), trials(40, 1), getattr(models, name)(6, 2)
    network.initialize(X, y)
    models.warm_start(network, X, y)
    assert (network.eval()(X_test).argmax(-1) == y_test).float().mean() > 0.9
