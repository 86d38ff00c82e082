"""Zero-phase filter banks: designed by SciPy, applied by torch in the frequency domain."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.tensors import accepts_arrays, check_signals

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
) -> Tensor:
    """Band-pass filters, ``(..., channels, times) -> (..., bands, channels, times)``.

    ``bands`` lists ``(low, high)`` in Hz; a low edge of 0 makes a low-pass filter. ``design`` is
    ``"butterworth"``, of the given ``order``, or ``"chebyshev2"``, of the lowest order that loses
    at most 3 dB in the band and at least 30 dB from 2 Hz outside it.

    The result is that of filtering forward and backward (gain |H|², no delay) over the signal
    mirrored without end at both edges, so no filter ever starts from rest. A band w Hz wide still
    blurs over about 1/w seconds: for narrow bands, filter a longer stretch and crop it afterwards.

    >>> filter_bank(torch.randn(5, 8, 256), [(8, 12), (12, 30)], sfreq=128).shape
    torch.Size([5, 2, 8, 256])
    """
    check_signals(X)
    edges = check_bands(bands, sfreq)
    if design not in ("butterworth", "chebyshev2"):
        raise ValueError(f"Unknown design {design!r}: choose 'butterworth' or 'chebyshev2'.")
    if order < 1 or order != int(order):
        raise ValueError(f"order must be a positive integer, got {order}.")
    gains = band_gains(edges, float(sfreq), design, int(order), X.shape[-1])
    apply = functools.partial(_apply, gains=torch.tensor(gains, dtype=X.dtype, device=X.device))
    shape = (*X.shape[:-2], len(edges), *X.shape[-2:])
    if X.numel() == 0:
        return X.new_empty(shape)
    return in_blocks(apply, X.reshape(-1, *X.shape[-2:]), growth=4 * len(edges)).reshape(shape)


def _apply(X: Tensor, gains: Tensor) -> Tensor:
    """A signal followed by its mirror image is one period of the endless reflection."""
    n_times = X.shape[-1]
    # An electrode's offset can be 10,000 times its signal: keep it out of the transform's rounding.
    offset = X.mean(-1, keepdim=True)
    centred = X - offset
    spectrum = torch.fft.rfft(torch.cat([centred, centred.flip(-1)], dim=-1))
    gains = gains.unsqueeze(-2)
    filtered = torch.fft.irfft(spectrum.unsqueeze(-3) * gains, 2 * n_times)[..., :n_times]
    return filtered + offset.unsqueeze(-3) * gains[..., :1]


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
