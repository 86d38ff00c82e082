import copy

import numpy as np
import pytest
import scipy.signal
import torch
from pyriemann.geometry.mean import mean_riemann

from spdnet.models import SignalSPDNet, warm_start


def rhythms(n_trials, frequency=10.0):
    """Class 1 has a weak rhythm in its first channel, at 128 Hz."""
    y, X = torch.arange(n_trials) % 2, torch.randn(n_trials, 3, 256)
    phases = 2 * torch.pi * (frequency * torch.arange(256) / 128 + torch.rand(n_trials, 1))
    X[:, 0] += 0.6 * y[:, None] * phases.sin()
    return X, y


def test_the_bank_gives_the_covariances_of_scipys_filtered_signals():
    X = torch.randn(3, 3).double() @ torch.randn(3, 512).double()
    network = SignalSPDNet(3, 2, sfreq=512, bands=[(8, 12), (13, 30)]).double()
    frequencies = np.arange(1, 257)
    for band, found in zip([(8, 12), (13, 30)], network.bank(X, 0).detach(), strict=True):
        design = scipy.signal.butter(3, band, "bandpass", analog=True)
        gain = abs(scipy.signal.freqs(*design, frequencies)[1]) ** 2
        filtered = np.fft.irfft(np.fft.rfft(X.numpy()) * np.r_[0, gain])
        expected = np.cov(filtered, bias=True) * 256 / np.square(gain).sum()
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4 * expected.max())


def gain_at(frequency, network):
    taps = network._impulse_responses()[0].detach().numpy()
    return abs(scipy.signal.freqz(taps, worN=[frequency], fs=128)[1][0])


def test_a_filter_moves_to_the_rhythm():
    (X, y), network = rhythms(64, 14), SignalSPDNet(3, 2, sfreq=128, bands=[(9, 13)], hidden=0)
    network.initialize(X, y)
    warm_start(network, X, y)
    before = gain_at(14, network)
    optimizer = torch.optim.Adam(network.parameters(), 0.03)
    for _ in range(40):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(X), y).backward()
        optimizer.step()
    assert before < 0.15 and gain_at(14, network) > 0.7


def test_sessions_are_recentred_and_a_new_one_is_adapted_to():
    X, y = rhythms(240)
    domain = torch.arange(240) // 80
    X[:, 0] *= torch.tensor([1.0, 3.0, 0.2])[domain, None]
    network = SignalSPDNet(3, 2, 2, sfreq=128, span=(7, 28)).eval()
    network.initialize(X[:160], y[:160])
    network.fit_domains(X[:160], domain[:160])
    warm_start(network, X[:160], y[:160], domain=domain[:160], shrinkage="auto")
    before = (network(X[160:]).argmax(-1) == y[160:]).float().mean()
    network.adapt(X[160:])
    assert before < 0.7 and (network(X[160:]).argmax(-1) == y[160:]).float().mean() > 0.9
    first_band = network._covariances(X[160:], at_start=True)[:, :, 0].flatten(0, 1)
    expected = mean_riemann(first_band.double().numpy())
    np.testing.assert_allclose(network.means[-1, 0], expected, atol=1e-4 * expected.max())


def test_adapting_in_parts_comes_close_to_adapting_at_once():
    X, whole = rhythms(60)[0], SignalSPDNet(3, 2)
    whole.initialize(X)
    parts = copy.deepcopy(whole)
    X[30:] *= 3
    whole.adapt(X)
    for part in X.split(20):
        parts.adapt(part, online=True)
    torch.testing.assert_close(parts.means[-1], whole.means[-1], atol=0.01, rtol=0.01)


def test_noise_acts_in_training_only_and_a_dropout_of_the_signal_is_survived():
    X, network = rhythms(8)[0], SignalSPDNet(3, 2, noise=0.5)
    network.initialize(X)
    X[0, :, :140] = 0
    assert not torch.equal(network(X), network(X))
    assert torch.equal(network.eval()(X), network(X)) and network(X).isfinite().all()
    torch.testing.assert_close(network(X[3:4]), network(X)[3:4])


@pytest.mark.parametrize("n_chans", [3, 26, 27, 64, 113])
def test_many_channels_leave_fewer_matrices(n_chans):
    assert SignalSPDNet(n_chans, 2, hidden=0).head.in_features <= 6500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip": 1}, "skip"),
        ({"span": [30, 6]}, "span"),
        ({"bands": [[8, 12]]}, "sfreq"),
        ({"hidden": [64]}, "hidden"),
    ],
)
def test_unfit_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SignalSPDNet(3, 2, **options)
