"""`CrossSpectra` and `Coherences`."""

import pickle

import mne
import numpy as np
import pytest
import scipy.signal
import torch
from emulated_mps import Emulation
from numpy.testing import assert_allclose
from pyriemann import estimation
from sklearn.base import clone

from spdnet.classical import MDM, Coherences, CrossSpectra, DiagonalMDM

KINDS = ["ordinary", "instantaneous", "lagged", "imaginary"]
each_estimator = pytest.mark.parametrize("model", [CrossSpectra(16), Coherences(16)], ids=repr)


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64).numpy()


def test_cross_spectra_are_pyriemanns_on_real_eeg(physionet):
    """Given fmin or fmax, pyRiemann halves the outermost bins, so cut its whole spectrum."""
    X, peer = physionet(1)[0][:3, ::8], estimation.CrossSpectra(64, 0.3, fs=160)
    expected = np.moveaxis(peer.transform(X), -1, 1)
    for low, high, bins in ((None, None, slice(None)), (10, 30, slice(4, 13))):
        model = CrossSpectra(64, 0.3, low, high, 160)
        assert_allclose(model.transform(X), expected[:, bins], rtol=1e-7)
        assert_allclose(model.freqs_, peer.freqs_[bins])


@pytest.mark.parametrize("kind", KINDS)
def test_coherences_are_pyriemanns_in_any_unit(kind, physionet):
    """pyRiemann's lagged coherence has a floor that suits microvolts."""
    X, options = physionet(1)[0][:3, ::8], {"fs": 160, "fmin": 8, "fmax": 32, "coh": kind}
    expected = np.moveaxis(estimation.Coherences(**options).transform(X * 1e6), -1, 1)
    assert_allclose(Coherences(**options).transform(X), expected, atol=1e-9)
    mixed = (X * np.tile([1, 1e-8], 4)[:, None]).astype(np.float32)
    assert_allclose(Coherences(**options).transform(mixed), expected, atol=1e-4)


@pytest.mark.parametrize("window", [20, 25])
def test_any_window_gives_scipys_density_times_the_rate(window):
    X = noise(2, 3, 200)
    options = {"fs": 50, "window": np.hanning(window), "noverlap": 0, "detrend": False}
    freqs, expected = scipy.signal.csd(X[:, :, None], X[:, None], **options)
    model = CrossSpectra(window, overlap=0, fs=50)
    assert_allclose(model.transform(X) / 50, np.moveaxis(expected, -1, 1), atol=1e-12)
    assert_allclose(model.freqs_, freqs)


def test_a_phase_lead_is_decoded_from_the_cross_spectra():
    """The classes differ only in which channel leads, so their covariances are alike."""
    y, source = np.arange(20) % 2, noise(20, 257)
    X = np.stack([source[:, 1:], source[:, :-1]], 1)
    X = np.where(y[:, None, None], X, X[:, ::-1]) + noise(20, 2, 256) / 2
    S = CrossSpectra(16).transform(X)
    assert MDM().fit(S[:10], y[:10]).score(S[10:], y[10:]) == 1
    with pytest.raises(ValueError, match="real"):
        DiagonalMDM().fit(S, y)


def test_epochs_give_their_rate_and_their_data_channels():
    info = mne.create_info(3, 64, ["eeg", "eeg", "stim"])
    epochs = mne.EpochsArray(noise(4, 3, 128), info, verbose=False)
    model = CrossSpectra(32, fmin=8, fmax=12)
    assert model.fit_transform(epochs).shape == (4, 3, 2, 2)
    assert model.freqs_.tolist() == [8, 10, 12]
    other = CrossSpectra(32, fs=128)
    for call in (other.fit, other.transform, clone(other).fit(noise(4, 2, 128)).transform):
        with pytest.raises(ValueError, match=r"128 Hz, but .* 64 Hz"):
            call(epochs)


@each_estimator
def test_copies_bands_devices_and_gradients(model):
    X = torch.from_numpy(noise(3, 2, 3, 40))
    expected = model.fit_transform(X)
    for twin in (clone(model), pickle.loads(pickle.dumps(model))):
        assert_allclose(twin.transform(X[:, 1]), expected[:, 1], atol=1e-12)
    assert model.transform(X[:0]).shape == (0, 2, 9, 3, 3)
    with Emulation() as mps:
        found = model.transform(X.float().to("mps")).cpu()
    assert not mps.refusals
    assert_allclose(found, expected, atol=1e-4)
    assert torch.autograd.gradcheck(model, X[:1, 0].clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_flat_channel_is_coherent_with_nothing(kind):
    X = noise(2, 3, 64) * np.array([[1], [0], [1]])
    found = Coherences(16, coh=kind).transform(X)
    assert np.isfinite(found).all() and not found[..., 1, :].any()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CrossSpectra(), "from 3 to the trials' 64"),
        (CrossSpectra(16, overlap=1), "overlap"),
        (CrossSpectra(16, fmin=8), "need the sampling rate"),
        (CrossSpectra(16, fs=0), "sampling rate in Hz"),
        (CrossSpectra(16, fmax=40, fs=64), "0 to 32 Hz"),
        (CrossSpectra(16, fmin=9, fmax=11, fs=64), "steps of 4"),
        (Coherences(60), "only one window of 60"),
        (Coherences(16, coh="phase"), "Unknown coh 'phase'"),
    ],
)
def test_bad_settings_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(noise(2, 3, 64))
