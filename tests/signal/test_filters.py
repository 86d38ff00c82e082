import subprocess
import sys

import numpy as np
import pytest
import scipy.signal
import torch
from numpy.testing import assert_allclose, assert_array_equal

from spdnet.linalg import backend
from spdnet.signal import filter_bank, windows

SFREQ = 128
BANDS = [(8, 12), (12.5, 13.5), (1, 40), (0, 30)]


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def reference_filter(low, high, design):
    edges, kind = ((low, high), "bandpass") if low else (high, "lowpass")
    if design == "butterworth":
        return scipy.signal.butter(4, edges, kind, output="sos", fs=SFREQ)
    stop = (max(low - 2, low / 2), high + 2) if low else high + 2
    order, edges = scipy.signal.cheb2ord(edges, stop, 3, 30, fs=SFREQ)
    return scipy.signal.cheby2(order, 30, edges, kind, output="sos", fs=SFREQ)


@pytest.mark.parametrize("design", ["butterworth", "chebyshev2"])
@pytest.mark.parametrize("n_times", [1, 33, 256])
def test_equals_scipy_on_the_mirrored_signal(design, n_times):
    X, pad = noise(2, 3, n_times) + 2, 8000
    mirrored = np.pad(X, [(0, 0), (0, 0), (pad, pad)], mode="symmetric")
    expected = [scipy.signal.sosfiltfilt(reference_filter(*b, design), mirrored) for b in BANDS]
    actual = filter_bank(X, BANDS, SFREQ, design=design)
    assert_allclose(actual, np.stack(expected, 1)[..., pad:-pad], atol=1e-8)


def test_a_tone_in_the_band_passes_without_delay_and_one_outside_does_not():
    inside, outside = np.sin(2 * np.pi * np.outer([13, 17], np.arange(20 * SFREQ) / SFREQ) + 1)
    filtered = filter_bank((inside + outside)[None], [(12.5, 13.5)], SFREQ)[0, 0]
    assert_allclose(filtered[5 * SFREQ : -5 * SFREQ], inside[5 * SFREQ : -5 * SFREQ], atol=0.01)


def test_a_narrow_band_on_short_trials_stays_closer_to_the_whole_recording_than_scipy():
    X, band = noise(200, 20 * SFREQ), (12.5, 13.5)
    trial, sos = np.s_[..., 9 * SFREQ : 11 * SFREQ], reference_filter(*band, "butterworth")
    truth = scipy.signal.sosfiltfilt(sos, X)[trial]
    ours = filter_bank(X[trial], [band], SFREQ)[0]
    assert np.std(ours - truth) < np.std(scipy.signal.sosfiltfilt(sos, X[trial]) - truth)


@pytest.mark.parametrize("unit", [1, 1e-13])
def test_float32_in_any_units_and_with_an_offset(unit):
    X = ((noise(3, 200) + 1e4) * unit).astype(np.float32)
    actual, expected = (filter_bank(x, BANDS[:3], SFREQ) for x in (X, X.astype(float)))
    assert actual.dtype == np.float32
    assert_allclose(actual, expected, atol=1e-5 * unit)


def test_tensors_blocks_and_gradients(monkeypatch):
    X = torch.from_numpy(noise(2, 3, 2, 16)).requires_grad_()
    expected = filter_bank(X, BANDS, SFREQ)
    assert expected.shape == (2, 3, 4, 2, 16)
    assert filter_bank(X.to("meta"), BANDS, SFREQ).shape == expected.shape
    assert filter_bank(X[:0], BANDS, SFREQ).shape == (0, 3, 4, 2, 16)
    torch.testing.assert_close(torch.vmap(lambda x: filter_bank(x, BANDS, SFREQ))(X), expected)
    monkeypatch.setattr("spdnet._core.blocks.BLOCK_ELEMENTS", 2048)
    torch.testing.assert_close(filter_bank(X, BANDS, SFREQ), expected)
    assert torch.autograd.gradcheck(lambda x: filter_bank(x, BANDS, SFREQ), X, fast_mode=True)


def test_windows():
    X = noise(2, 3, 11)
    assert_array_equal(windows(X, 4, 3), np.stack([X[..., s : s + 4] for s in (0, 3, 6)], 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: filter_bank(X, [(8, 64)], SFREQ), "half the sampling rate"),
        (lambda X: filter_bank(X, [(12, 8)], SFREQ), "12-8 Hz"),
        (lambda X: filter_bank(X, (8, 12), SFREQ), "pairs"),
        (lambda X: filter_bank(X, [], SFREQ), "pairs"),
        (lambda X: filter_bank(X, BANDS, None), "sampling rate in Hz"),
        (lambda X: filter_bank(X, BANDS, SFREQ, design="fir"), "Unknown design"),
        (lambda X: filter_bank(X, BANDS, SFREQ, order=0), "positive integer"),
        (lambda X: windows(X, 0.5, 1), "For seconds"),
        (lambda X: windows(X, 11, 1), "does not fit"),
    ],
)
def test_wrong_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(noise(3, 10))


def test_importing_loads_no_filter_design():
    code = "import sys, spdnet.signal; sys.exit('scipy.signal' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("design", ["butterworth", "chebyshev2"])
def test_a_causal_bank_is_one_forward_pass_from_the_steady_state(design):
    X = noise(2, 3, 300) + 100
    result = filter_bank(X, BANDS, SFREQ, design=design, causal=True)
    for band, ours in zip(BANDS, result.swapaxes(0, 1), strict=True):
        sections = reference_filter(*band, design)
        state = scipy.signal.sosfilt_zi(sections)[:, None, None] * X[..., :1]
        assert_allclose(ours, scipy.signal.sosfilt(sections, X, zi=state)[0], atol=1e-9)


@pytest.mark.parametrize("causal", [False, True])
def test_an_exported_filter_bank_needs_no_fourier_transform(causal):
    class Bank(torch.nn.Module):
        def forward(self, X):
            return filter_bank(X, [(0, 8), (8, 30)], 128, causal=causal)

    X = torch.randn(7, 3, 65, dtype=torch.float64) + 100
    with backend("matmul"):
        program = torch.export.export(
            Bank(), (X[:4],), dynamic_shapes=({0: torch.export.Dim("N")},)
        )
    assert "fft" not in str(program.graph)
    torch.testing.assert_close(program.module()(X), Bank()(X), rtol=0, atol=1e-11)
