"""Signals split by frequency and by time: filter banks, and sliding windows."""

import functools
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.tensors import accepts_arrays, check_signals
from spdnet._core.torch_private import is_traced
from spdnet.linalg import product, uses_matmul

Band = tuple[float, float]

# The Chebyshev II specification that filter-bank CSP and Tensor-CSPNet use, for one pass.
_TRANSITION_HZ = 2.0
_PASS_LOSS_DB = 3.0
_STOP_LOSS_DB = 30.0


@accepts_arrays
def filter_bank(
    X: Tensor,
    bands: Sequence[Sequence[float]],
    sfreq: float,
    *,
    design: str = "butterworth",
    order: int = 4,
    causal: bool = False,
) -> Tensor:
    """Band-pass filters, of zero phase unless they are ``causal``.

    The result is that of filtering forward and backward (gain |H|², no delay) over the signal
    mirrored without end at both edges, so no filter ever starts from rest. A band w Hz wide still
    blurs over about 1/w seconds: for narrow bands, filter a longer stretch and crop it afterwards.
    Exported under ``backend("matmul")``, it needs no Fourier transform.

    Args:
        X: Signals ``(..., channels, times)``, or MNE's Epochs.
        bands: ``(low, high)`` of each band in Hz; a low edge of 0 makes a low-pass filter.
        sfreq: The sampling rate in Hz.
        design: ``"butterworth"``, or ``"chebyshev2"`` of the lowest order that loses at most 3 dB
            in the band and at least 30 dB from 2 Hz outside it (Ang et al., 2008).
        order: The order of a Butterworth filter.
        causal: Filter forward only (gain |H|), as if the first sample had always been there. No
            sample then depends on a later one, and a band w Hz wide lags by about 1/w seconds.

    Returns:
        ``(..., bands, channels, times)``.

    >>> filter_bank(torch.randn(5, 8, 256), [(8, 12), (12, 30)], sfreq=128).shape
    torch.Size([5, 2, 8, 256])
    """
    check_signals(X)
    edges = check_bands(bands, sfreq)
    if design not in ("butterworth", "chebyshev2"):
        raise ValueError(f"Unknown design {design!r}: choose 'butterworth' or 'chebyshev2'.")
    if order < 1 or order != int(order):
        raise ValueError(f"order must be a positive integer, got {order}.")
    filters = edges, float(sfreq), design, int(order), X.shape[-1]
    as_input = functools.partial(torch.tensor, dtype=X.dtype, device=X.device)
    if causal:
        responses, offset_gains = map(as_input, _impulse_responses(*filters))
        apply = functools.partial(_forward, responses=responses, offset_gains=offset_gains)
    else:
        apply = functools.partial(_apply, gains=as_input(band_gains(*filters)))
    shape = (*X.shape[:-2], len(edges), *X.shape[-2:])
    if X.numel() == 0:
        return X.new_empty(shape)
    return in_blocks(apply, X.reshape(-1, *X.shape[-2:]), growth=4 * len(edges)).reshape(shape)


def _apply(X: Tensor, gains: Tensor) -> Tensor:
    n_times, gains, X = X.shape[-1], gains.unsqueeze(-2), X.unsqueeze(-3)
    # An electrode's offset can be 10,000 times its signal: keep it out of the transform's rounding.
    offset = X.mean(-1, keepdim=True)
    centred = X - offset
    if uses_matmul(X) and is_traced():
        from scipy.fft import dct

        # Few ONNX runtimes have a Fourier transform. That of a mirrored signal is a cosine one.
        basis = torch.tensor(dct(np.eye(n_times), norm="ortho"), dtype=X.dtype, device=X.device)
        filtered = product(product(centred, basis) * gains[..., :-1], basis.mT)
    else:
        # A signal followed by its mirror image is one period of the endless reflection.
        spectrum = torch.fft.rfft(torch.cat([centred, centred.flip(-1)], dim=-1))
        filtered = torch.fft.irfft(spectrum * gains, 2 * n_times)[..., :n_times]
    return filtered + offset * gains[..., :1]


def _forward(X: Tensor, responses: Tensor, offset_gains: Tensor) -> Tensor:
    n_times, X = X.shape[-1], X.unsqueeze(-3)
    offset = X[..., :1]
    if uses_matmul(X) and is_traced():
        times = torch.arange(n_times, device=X.device)
        lags = times - times.unsqueeze(-1)
        filtered = product(X - offset, responses[:, lags.clamp(min=0)] * (lags >= 0))
    else:
        spectra = [torch.fft.rfft(own, 2 * n_times) for own in (X - offset, responses[:, None])]
        filtered = torch.fft.irfft(spectra[0] * spectra[1], 2 * n_times)[..., :n_times]
    return filtered + offset * offset_gains[:, None, None]


def check_bands(bands: Sequence[Sequence[float]], sfreq: float) -> tuple[Band, ...]:
    if sfreq is None or not 0 < sfreq < np.inf:
        raise ValueError(f"sfreq must be the sampling rate in Hz, got {sfreq}.")
    try:
        edges = tuple((float(low), float(high)) for low, high in bands)
    except (TypeError, ValueError):
        edges = ()
    if not edges:
        raise ValueError(f"bands must list (low, high) pairs, such as [(8, 30)], got {bands!r}.")
    for low, high in edges:
        if not 0 <= low < high < sfreq / 2:
            raise ValueError(
                f"The band {low:g}-{high:g} Hz needs 0 <= low < high < {sfreq / 2:g} Hz, half the "
                "sampling rate. Change the band, or check sfreq."
            )
    return edges


@functools.lru_cache(maxsize=16)
def band_gains(
    bands: tuple[Band, ...], sfreq: float, design: str, order: int, n_times: int
) -> np.ndarray:
    """|H|² of each band at the frequencies of the mirrored signal, ``(bands, times + 1)``."""
    from scipy.signal import sosfreqz  # slow to import

    frequencies = np.linspace(0, sfreq / 2, n_times + 1)
    filters = [_design(band, sfreq, design, order) for band in bands]
    return np.abs([sosfreqz(sos, frequencies, fs=sfreq)[1] for sos in filters]) ** 2


@functools.lru_cache(maxsize=16)
def _impulse_responses(
    bands: tuple[Band, ...], sfreq: float, design: str, order: int, n_times: int
) -> tuple[np.ndarray, np.ndarray]:
    """Those of one forward pass, ``(bands, times)``, and each band's gain at 0 Hz."""
    from scipy.signal import sosfilt, sosfreqz, unit_impulse

    filters = [_design(band, sfreq, design, order) for band in bands]
    responses = np.array([sosfilt(sos, unit_impulse(n_times)) for sos in filters])
    return responses, np.array([sosfreqz(sos, [0.0])[1][0].real for sos in filters])


def _design(band: Band, sfreq: float, design: str, order: int) -> np.ndarray:
    from scipy.signal import butter, iirdesign

    low, high = band
    passband, kind = (band, "bandpass") if low else (high, "lowpass")
    if design == "butterworth":
        return butter(order, passband, kind, output="sos", fs=sfreq)
    below = max(low - _TRANSITION_HZ, low / 2)
    above = min(high + _TRANSITION_HZ, (high + sfreq / 2) / 2)
    stopband = (below, above) if low else above
    return iirdesign(
        passband, stopband, _PASS_LOSS_DB, _STOP_LOSS_DB, ftype="cheby2", output="sos", fs=sfreq
    )


@accepts_arrays
def windows(X: Tensor, size: int, step: int) -> Tensor:
    """Sliding windows. Samples after the last whole window are left out.

    Args:
        X: Signals ``(..., channels, times)``, or MNE's Epochs.
        size: The samples in a window.
        step: The samples from one window to the next.

    Returns:
        ``(..., windows, channels, size)``, as a view: nothing is copied.

    >>> windows(torch.zeros(5, 8, 100), size=50, step=25).shape
    torch.Size([5, 3, 8, 50])
    """
    check_signals(X)
    if not (isinstance(size, Integral) and isinstance(step, Integral)) or min(size, step) < 1:
        raise ValueError(
            f"size and step count samples and must be positive integers, got {size} and {step}. "
            "For seconds, pass round(seconds * sfreq)."
        )
    if size > X.shape[-1]:
        raise ValueError(f"A window of {size} samples does not fit in signals of {X.shape[-1]}.")
    return X.unfold(-1, size, step).transpose(-3, -2)
