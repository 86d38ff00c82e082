"""Bad trials, tiny batches, misnumbered domains, and the ways in which torch replaces a weight."""

import copy
import math

import geoopt
import pytest
import torch
from torch.testing import assert_close

from helpers import random_spd
from spdnet import models, nn

NORMS = {
    "mean": lambda: nn.RiemannianBatchNorm(4),
    "variance": lambda: nn.RiemannianBatchNorm(4, scale_variance=True),
    "lie": lambda: nn.LieBatchNorm(4, theta=0.5),
    "lie-logeuclid": lambda: nn.LieBatchNorm(4, "logeuclid"),
    "domain": lambda: nn.DomainBatchNorm(4),
}
every_norm = pytest.mark.parametrize("make", NORMS.values(), ids=NORMS)


@every_norm
@pytest.mark.parametrize("value", [math.nan, math.inf, 0])
def test_a_bad_trial_is_as_good_as_absent(make, value):
    X = 1e-10 * random_spd(9, n=4)
    layer, clean = make().double(), make().double()
    X[0] = 0 if value == 0 else X[0].fill_diagonal_(value)
    for _ in range(2):
        Y = layer(X)
        assert_close(Y[1:], clean(X[1:]))
    assert value == 0 or not Y[0].isfinite().all()
    assert_close(layer.state_dict(), clean.state_dict(), rtol=1e-7, atol=1e-20)


@every_norm
@pytest.mark.parametrize("fault", ["all NaN", "negative"])
@pytest.mark.parametrize("earlier_batches", [0, 1])
def test_a_ruined_batch_leaves_the_statistics_alone(make, fault, earlier_batches):
    layer, X = make(), random_spd(6, n=4, dtype=torch.float32)
    for _ in range(earlier_batches):
        layer(X)
    before = copy.deepcopy(layer.state_dict())
    layer(X * math.nan if fault == "all NaN" else torch.cat([X, -X[:1]]))
    assert_close(layer.state_dict(), before)


@every_norm
@pytest.mark.parametrize("copies", [1, 5])
def test_a_batch_without_spread_keeps_the_variance(make, copies):
    layer, X = make(), 1e-10 * random_spd(12, n=4, cond=100, dtype=torch.float32)
    hard = 1e-10 * random_spd(n=4, cond=1e6, dtype=torch.float32)
    for first in (hard, X[0]):
        layer.reset_parameters()
        assert layer(first.expand(copies, 4, 4)).isfinite().all()
        assert layer.running_var[-1] == 1
    assert layer.eval()(X).abs().max() < 1e3


def test_a_domain_with_one_trial_a_batch_learns_its_variance():
    X, layer = random_spd(200, n=3), nn.DomainBatchNorm(3, momentum=0.05, dtype=torch.float64)
    for trial in X:
        layer(trial[None], torch.zeros(1))
    spread = layer.eval().forward_log(X, torch.zeros(200)).square().sum((1, 2)).mean()
    assert spread.item() == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("wrong", [2, 7, -1])
def test_a_domain_out_of_range_takes_no_other_slot(training, wrong, monkeypatch):
    X, domain = random_spd(8, n=4), torch.tensor([0, 0, 0, 1, 1, 1, wrong, wrong])
    layer = nn.DomainBatchNorm(4, n_domains=2, dtype=torch.float64).train(training)
    clean = copy.deepcopy(layer)
    with pytest.raises(ValueError, match=f"from 0 to 1, but got {wrong}"):
        layer(X, domain)
    with pytest.raises(ValueError, match="numbered from 0"):
        models.TSMNet(4, 2, n_domains=2).train(training)(torch.randn(8, 4, 50), domain)
    monkeypatch.setattr("spdnet.nn._batch_norm.can_read", lambda X: False)  # as on a GPU
    logs = layer.forward_log(X, domain)
    assert logs[6:].isnan().all()
    assert_close(logs[:6], clean.forward_log(X[:6], domain[:6]))
    assert_close(layer.state_dict(), clean.state_dict())


@pytest.mark.parametrize("online", [True, False])
def test_one_trial_moves_a_new_domain_a_sixth_of_the_way(online):
    layer = nn.DomainBatchNorm(1, dtype=torch.float64)
    logs = torch.tensor([1, 3, 8], dtype=torch.float64).view(3, 1, 1)
    layer(logs[:2].exp(), torch.zeros(2))
    layer.eval().adapt(logs[2:].exp(), online=online)
    # Five trials' worth of mean 2 and variance 1, and one trial at 8.
    assert layer.running_mean[-1].log().item() == pytest.approx(3)
    assert layer.running_var[-1].item() == pytest.approx((5 * (1 + 1) + 5**2) / 6)


@pytest.mark.parametrize("is_trained", [True, False])
def test_with_forgetting_a_domain_keeps_following_its_trials(is_trained):
    layer, ones = nn.DomainBatchNorm(1, dtype=torch.float64), torch.ones(99, 1, 1).double()
    if is_trained:
        layer(ones, torch.zeros(99))
    layer.eval().adapt(ones)
    layer.adapt(ones[:2].exp(), online=True, forgetting=0.5)
    assert layer.running_mean[-1].log().item() == pytest.approx(0.75)
    with pytest.raises(ValueError, match="forgetting must lie"):
        models.TSMNet(4, 2).adapt(torch.randn(3, 4, 50), forgetting=0)


def test_adapting_to_copies_of_one_trial_keeps_the_variance():
    layer = nn.DomainBatchNorm(4).eval()
    layer.adapt(random_spd(n=4, dtype=torch.float32).expand(10, 4, 4))
    assert layer.running_var[-1] == 1


@pytest.mark.parametrize(
    "name", ["Covariance", "TSMNet", "EEGSPDNet", "Green", "MAtt", "PhaseSPDNet"]
)
@pytest.mark.parametrize("n_chans", [3, 30])
def test_covariances_are_not_taken_for_signals(name, n_chans):
    module = nn.Covariance() if name == "Covariance" else getattr(models, name)(n_chans, 2)
    with pytest.raises(ValueError, match="these are covariances"):
        module(random_spd(8, n=n_chans))
    assert module(torch.randn(8, n_chans, 30)).isfinite().all()


@pytest.mark.parametrize("make", [lambda: nn.BiMap(4, 3), lambda: nn.DiagonalAJD(4)])
@pytest.mark.parametrize("route", ["assign", "to_empty", "swap"])
def test_a_weight_keeps_its_manifold(make, route):
    state, network = torch.nn.Sequential(make()).state_dict(), torch.nn.Sequential(make())
    torch.__future__.set_swap_module_params_on_conversion(route == "swap")
    try:
        network.to("meta")
        if route != "assign":
            network.to_empty(device="cpu")
        network.load_state_dict(state, assign=route == "assign")
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)
    W = copy.deepcopy(network)[0].weight
    W.grad = torch.randn_like(W)
    geoopt.optim.RiemannianAdam([W], lr=0.5).step()
    assert not torch.allclose(W, state["0.weight"])
    assert_close(W.mT @ W, torch.eye(W.shape[-1]))
