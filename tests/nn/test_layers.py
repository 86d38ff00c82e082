"""What each layer computes, against SPD Learn, pyRiemann and the published formulas."""

import numpy as np
import pytest
import spd_learn.modules as peer
import torch
from pyriemann.geometry.base import expm, invsqrtm, logm, powm, sqrtm
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.geodesic import geodesic_riemann
from pyriemann.geometry.mean import mean_riemann
from torch.testing import assert_close

from helpers import random_spd, relative_error, with_spectrum
from spdnet import nn


def one_karcher_step(X):
    root, inverse = sqrtm(X.mean(0)), invsqrtm(X.mean(0))
    return root @ expm(logm(inverse @ X @ inverse).mean(0)) @ root


def variance(X, centre):
    return np.mean([distance_riemann(x, centre) ** 2 for x in X])


def standardize(X, centre, spread):
    return powm(invsqrtm(centre) @ X @ invsqrtm(centre), 1 / np.sqrt(spread + 1e-5))


def test_a_block_and_its_gradient_agree_with_spd_learn():
    X = random_spd(20, n=8, cond=100).requires_grad_()
    ours = torch.nn.Sequential(
        nn.BiMap(8, 5), nn.ReEig(9.0, relative=False), nn.LogEig(), nn.Vectorize()
    ).double()
    theirs = torch.nn.Sequential(peer.BiMap(8, 5), peer.ReEig(9.0), peer.LogEig()).double()
    ours[0].weight.data.copy_(theirs[0].weight.reshape(8, 5))
    assert_close(ours(X), theirs(X))
    found, expected = (torch.autograd.grad(f(X).sin().sum(), X)[0] for f in (ours, theirs))
    assert_close(found, (expected + expected.mT) / 2)


def test_a_widening_bimap_pads_with_the_mean_eigenvalue():
    Y = nn.BiMap(3, 5, dtype=torch.float64)(with_spectrum([1, 2, 9]))
    assert torch.linalg.eigvalsh(Y).tolist() == pytest.approx([1, 2, 4, 4, 9])


@pytest.mark.parametrize("unit", [1, 1e-12, 1e-26])
def test_the_floor_follows_each_matrix(unit):
    X = torch.stack([with_spectrum([0, 2, 4]), 100 * with_spectrum([1, 2, 3])])
    values = torch.linalg.eigvalsh(nn.ReEig(0.1)((unit * X).float()).double()) / unit
    assert values.flatten().tolist() == pytest.approx([0.2, 2, 4, 100, 200, 300], rel=1e-4)


def test_batch_norm_follows_brooks():
    layer = nn.RiemannianBatchNorm(4, dtype=torch.float64)
    layer.bias.data = random_spd(n=4) / 10
    first, second = random_spd(2, 9, n=4).numpy()
    bias = sqrtm(expm(layer.bias.detach().numpy()))

    def expected(X, centre):
        return bias @ invsqrtm(centre) @ X @ invsqrtm(centre) @ bias

    for X in (first, second):
        assert relative_error(layer(torch.tensor(X)), expected(X, one_karcher_step(X))) < 1e-10
    running = geodesic_riemann(one_karcher_step(first), one_karcher_step(second), 0.1)
    assert relative_error(layer.eval()(torch.tensor(first)), expected(first, running)) < 1e-10


def test_batch_norm_scales_the_variance():
    X = random_spd(30, n=4, cond=1e3).numpy()
    Y = nn.RiemannianBatchNorm(4, scale_variance=True)(torch.tensor(X))
    centre = one_karcher_step(X)
    assert relative_error(Y, standardize(X, centre, variance(X, centre))) < 1e-10


def test_domain_batch_norm_follows_kobler():
    layer = nn.DomainBatchNorm(3, n_domains=3, dtype=torch.float64)
    first, second = random_spd(2, 12, n=3)
    domain = torch.tensor([0, 2] * 6)
    layer(first, domain)
    Y = layer(second, domain)
    for k in (0, 2):
        old, new = first[domain == k].numpy(), second[domain == k].numpy()
        centre = geodesic_riemann(one_karcher_step(old), one_karcher_step(new), 0.2)
        spread = 0.8 * variance(old, one_karcher_step(old)) + 0.2 * variance(new, centre)
        assert relative_error(Y[domain == k], standardize(new, centre, spread)) < 1e-10
    assert_close(layer.eval()(second, domain), Y)


@pytest.mark.parametrize(("epoch", "rate"), [(0, 1), (13, 1.2 - 0.2 ** (2 / 3)), (45, 0.2)])
def test_the_momentum_schedule(epoch, rate):
    layer = nn.DomainBatchNorm(1, dtype=torch.float64)
    layer.set_epoch(epoch, 50)
    for value in (1, np.e):
        layer(torch.full((2, 1, 1), value, dtype=torch.float64), torch.zeros(2))
    assert layer.running_mean[0].log().item() == pytest.approx(rate)


def test_adapting_at_once_and_as_trials_arrive():
    layer, X = nn.DomainBatchNorm(3, dtype=torch.float64).eval(), 50 * random_spd(60, n=3, cond=3)
    layer.adapt(X)
    centre = mean_riemann(X.numpy())
    expected = standardize(X.numpy(), centre, variance(X.numpy(), centre))
    assert relative_error(layer(X), expected) < 1e-6
    for index, trial in enumerate(X):
        layer.adapt(trial, online=index > 0)
    assert relative_error(layer(X), expected) < 0.02


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: nn.BiMap(4, 0), "out_features"),
        (lambda: nn.ReEig(-1), "floor"),
        (lambda: nn.Shrinkage(2), "between 0 and 1"),
        (lambda: nn.Covariance("mcd"), "mcd"),
        (lambda: nn.RiemannianBatchNorm(3, momentum=0), "momentum"),
        (lambda: nn.LieBatchNorm(3, "euclid"), "logchol"),
        (lambda: nn.LieBatchNorm(3, beta=-0.5), "beta"),
        (lambda: nn.SPDDropout(1), "p must"),
        (lambda: nn.WaveletConv([10, 60], 100), "half the sampling rate"),
        (lambda: nn.DomainBatchNorm(2)(torch.eye(2).expand(3, 2, 2), torch.zeros(2)), "each trial"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.parametrize(
    ("metric", "name"), [("riemann", "AIM"), ("logeuclid", "LEM"), ("logchol", "LCM")]
)
@pytest.mark.parametrize("options", [{}, {"theta": 0.5, "alpha": 2.0, "beta": -0.1}])
def test_lie_batch_norm_agrees_with_spd_learn(metric, name, options):
    ours = nn.LieBatchNorm(4, metric, dtype=torch.float64, **options)
    theirs = peer.SPDBatchNormLie(4, name, congruence="eig", dtype=torch.float64, **options)
    bias, theta = random_spd(n=4, cond=3, seed=1), ours.theta
    theirs.bias, ours.bias.data = bias[None], torch.tensor(theta * logm(bias.numpy()))
    if metric == "logchol":
        L = torch.linalg.cholesky(torch.tensor(powm(bias.numpy(), theta)))
        ours.bias.data = L.tril(-1) + L.diagonal().log().diag()
    # Our first batch replaces the running statistics.
    for theirs.momentum, X in zip((1.0, 0.1), random_spd(2, 9, n=4), strict=True):
        assert_close(ours(X), theirs(X))
    assert_close(ours.eval()(X), theirs.eval()(X))


def test_spd_dropout_drops_whole_channels_and_stays_definite():
    X, layer = 1e-10 * random_spd(2000, n=4), nn.SPDDropout(0.3)
    Y = layer(X)
    kept = Y.diagonal(dim1=1, dim2=2) > X.diagonal(dim1=1, dim2=2)
    assert kept.double().mean().item() == pytest.approx(0.7, abs=0.02)
    rest = 1e-4 * torch.linalg.eigvalsh(X).mean(-1, keepdim=True) * ~kept
    expected = (X * kept[:, None] * kept[..., None] + rest.diag_embed()) / 0.7
    assert relative_error(Y, expected) < 1e-12
    assert torch.linalg.eigvalsh(Y).min() > 0
    assert torch.equal(layer.eval()(X), X)


def test_feature_norm_is_torchs_batch_norm_and_survives_bad_batches():
    layer, X = nn.FeatureNorm(3), 5 + torch.randn(20, 3)
    expected = torch.nn.BatchNorm1d(3)(X)
    assert_close(layer(X), expected)
    for bad in (X * torch.nan, X[:1], X[:1].expand(4, 3)):
        layer(bad)
    assert_close(layer.eval()(X), expected)
