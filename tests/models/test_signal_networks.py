"""The networks that take trials: against SPD Learn's with the same weights, and as learners."""

import copy

import numpy as np
import pytest
import scipy.signal
import spd_learn.models as peers
import spd_learn.modules as peer
import torch
from torch.testing import assert_close

from spdnet import models, nn
from spdnet.models._filter_start import band_edges, band_pass_filters
from spdnet.optim import RiemannianAdam
from spdnet.signal import filter_bank

NAMES = ["EEGSPDNet", "Green", "MAtt", "PhaseSPDNet", "TSMNet"]


@pytest.fixture
def X():
    return torch.randn(6, 4, 90, dtype=torch.float64)


def of_kind(network, kind):
    return [layer for layer in network.modules() if isinstance(layer, kind)]


@torch.no_grad()
def share_weights(ours, theirs):
    weights = [W for m in of_kind(ours, nn.BiMap) for W in m.weight.view(-1, *m.weight.shape[-2:])]
    for W, other in zip(weights, of_kind(theirs, peer.BiMap), strict=True):
        W.copy_(other.weight.reshape(W.shape))
    for mine, other in zip(*(of_kind(m, torch.nn.Linear) for m in (ours, theirs)), strict=True):
        mine.load_state_dict(other.state_dict())


def test_eegspdnet_agrees_with_spd_learn(X):
    ours = models.EEGSPDNet(4, 3, n_filters=3, dims=(6, 3)).double()
    theirs = peers.EEGSPDNet(4, 3, n_filters=3, bimap_sizes=(2, 2)).double()
    share_weights(ours, theirs)
    ours.filters.data = theirs.conv.weight.view(4, 3, 25)
    assert_close(ours(X), theirs(X))


def test_phase_spdnet_agrees_with_spd_learn(X):
    ours = models.PhaseSPDNet(4, 3, order=3, lag=2, n_features=5).double()
    theirs = peers.PhaseSPDNet(5, n_chans=4, n_outputs=3, order=3, lag=2).double()
    share_weights(ours, theirs)
    assert_close(ours(X[..., :-2]), theirs(X))  # it leaves out the last samples


def test_green_agrees_with_spd_learn(X):
    ours = models.Green(4, 3, 100, frequencies=[5, 9, 20], dims=(3,), dropout=0).double()
    options = {"n_freqs_init": 3, "bi_out": (3,), "dropout": 0, "logref": None}
    theirs = peers.Green(3, 4, 100, dtype=torch.float64, **options)
    share_weights(ours, theirs)
    wavelets = theirs.conv_layers[0]
    wavelets.foi, wavelets.fwhm = ours.wavelets.log_frequency, ours.wavelets.log_width
    wavelets.tt, wavelets.padding = (torch.arange(50).double() - 24.5) / 100, 49
    theirs.spd_layers[0].shrinkage_logit = ours.shrinkage_logit
    assert_close(ours(X), theirs(X - X.mean(-1, keepdim=True)))


def test_matt_agrees_with_spd_learn(X):
    ours = models.MAtt(4, 3, n_filters=6, kernel_size=7, n_features=4).double()
    theirs = peers.MAtt(
        3, 4, 3, 6, 7, 0, attention_in_features=6, attention_out_features=4
    ).double()
    share_weights(ours, theirs)
    W = ours.features[0].weight
    W.data = W[[1, 0, 2]]  # its softmax runs over what it calls queries
    ours.spatial.data = theirs.spatial_filter.weight.view(4, 4)
    ours.temporal.data = theirs.temporal_feature_extractor.weight.view(6, 4, 7)
    theirs.patch_cov_layer[-1].epsilon = 1e-5
    X = X - X.mean(-1, keepdim=True)
    norms = [
        (getattr(ours, f"{k}_norm"), getattr(theirs, f"{k}_batch_norm"))
        for k in ("spatial", "temporal")
    ]
    for mine, other in norms:
        mine.weight, mine.eps, other.eps = other.weight, 0, 1e-30
        other.weight.data.uniform_(0.5, 2)
        other.momentum = 1
    ours(X), theirs(X)
    for mine, other in norms:
        # Ours leave out how the windows' means differ: 1 part in 28 of the variance of white noise.
        assert_close(mine.running_var, other.running_var, rtol=0.1, atol=0)
        other.running_var.copy_(mine.running_var)
    assert_close(ours.eval()(X), theirs.eval()(X))


def rhythms(count, seed):
    """The class is the frequency of a rhythm, of which a plain covariance knows nothing."""
    generator = torch.Generator().manual_seed(seed)
    y, phase = torch.arange(count) % 2, 7 * torch.rand(count, 1, generator=generator)
    X = torch.randn(count, 3, 100, generator=generator)
    X[:, 0] += 2 * torch.sin((0.3 + 0.4 * y[:, None]) * torch.arange(100) + phase)
    return X, y


@pytest.mark.parametrize("name", NAMES)
def test_it_learns_from_random_weights_and_only_by_its_steps(name):
    (X, y), (X_test, y_test) = rhythms(40, 0), rhythms(60, 1)
    start = getattr(models, name)(3, 2)

    def loss_after_training(lr):
        network = copy.deepcopy(start)
        optimizer = RiemannianAdam(network.parameters(), lr)
        for _ in range(30 if lr else 2):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(network(X), y).backward()
            optimizer.step()
        return torch.nn.functional.cross_entropy(network.eval()(X_test), y_test)

    assert loss_after_training(0.03) < 0.2 < 0.4 < loss_after_training(0)


@pytest.mark.parametrize("name", NAMES)
def test_its_closed_form_start_decodes_in_any_unit(name):
    (X, y), (X_test, y_test) = rhythms(40, 0), rhythms(60, 1)
    for unit in (1, 1e-13):
        network = getattr(models, name)(3, 2)
        network.initialize(unit * X, y)
        models.warm_start(network, unit * X, y)
        assert (network.eval()(unit * X_test).argmax(-1) == y_test).float().mean() > 0.9


def test_a_starting_bank_tiles_the_band_that_the_trials_occupy():
    X = filter_bank(torch.randn(60, 2, 500), [(20, 60)], 200, order=12)[:, 0]
    edges = 200 * band_edges(1e-6 * X, 4)
    assert edges.tolist() == pytest.approx([21, 30.5, 40, 49.5, 59], abs=1.5)
    found = band_pass_filters(edges / 200, 41)
    for taps, low, high in zip(found, edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        expected = scipy.signal.firwin(41, (low, high), pass_zero=False, fs=200)
        np.testing.assert_allclose(taps, expected / np.linalg.norm(expected), atol=1e-12)


@pytest.mark.parametrize("X", [torch.zeros(3, 2, 50), torch.arange(50.0).sin().expand(3, 2, 50)])
def test_the_bands_of_a_degenerate_spectrum_keep_a_width(X):
    assert (band_edges(X, 10).diff() > 0).all()


@pytest.mark.parametrize("name", ["MAtt", "TSMNet"])
def test_with_many_channels_the_start_finds_the_one_weak_source_that_matters(name):
    y = torch.arange(160) % 2
    sources = torch.randn(160, 30, 100) * torch.linspace(1, 5, 30)[:, None]
    sources[y == 1, 0] *= 1.6
    X = torch.linalg.qr(torch.randn(30, 30)).Q @ sources
    X = X - X.mean(1, keepdim=True)  # an average reference, which costs one rank
    network = getattr(models, name)(30, 2)
    network.initialize(X[:100], y[:100])
    models.warm_start(network, X[:100], y[:100])
    assert (network.eval()(X[100:]).argmax(-1) == y[100:]).float().mean() > 0.8


@pytest.mark.parametrize("name", ["EEGSPDNet", "Green", "MAtt", "TSMNet"])
def test_the_filters_start_within_the_trials_band(name):
    options = {"sfreq": 200} if name == "Green" else {"kernel_size": 41}
    network = getattr(models, name)(4, 2, **options)
    network.initialize(filter_bank(torch.randn(20, 4, 300), [(40, 70)], 200, order=12)[:, 0])
    gains = torch.fft.fft(network._impulse_responses()[:, :200], 200).abs()
    peaks = gains[:, :100].argmax(-1)
    assert 38 < peaks.min() < 50 and 60 < peaks.max() < 72


def responses(count, seed):
    """The class is the sign of a response, of which no covariance of the trial knows anything."""
    X = torch.randn(count, 5, 60, generator=torch.Generator().manual_seed(seed))
    y = torch.arange(count) % 2
    X[:, :2] += (2 * y - 1)[:, None, None] * torch.sin(torch.arange(60) / 3)
    return 1e-5 * (X - X.mean(1, keepdim=True)), y


@pytest.mark.parametrize("name", NAMES)
def test_with_average_responses_it_decodes_their_sign(name):
    (X, y), (X_test, y_test) = responses(40, 0), responses(100, 1)

    def accuracy(**options):
        network, loaded = (getattr(models, name)(5, 2, **options) for _ in range(2))
        network.initialize(X, y)
        models.warm_start(network, X, y)
        loaded.load_state_dict(network.state_dict())
        return (loaded.eval()(X_test).argmax(-1) == y_test).float().mean()

    assert accuracy() < 0.7 and accuracy(n_evoked=1, n_times=60) > 0.9


def test_average_responses_say_what_they_need():
    (X, y), network = responses(10, 0), models.PhaseSPDNet(5, 2, n_evoked=1, n_times=60)
    with pytest.raises(ValueError, match="needs n_times"):
        models.PhaseSPDNet(5, 2, n_evoked=1)
    with pytest.raises(ValueError, match="continuous target"):
        network.initialize(X, y.float())
    with pytest.raises(ValueError, match="trials of 60 samples"):
        network(X[..., :50])
