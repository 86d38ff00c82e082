"""The band-pass of a continuous recording: run both ways, or forward only, as a live one must."""

import functools
from collections.abc import Sequence

import numpy as np

from spdnet._core.causal import ForwardFilter
from spdnet._core.matching import resample

_CHANNELS_AT_ONCE = 16


def filtered(
    signal: np.ndarray, band: list[float] | None, sfreq: float, target: float, is_causal: bool
) -> np.ndarray:
    """An unbroken signal ``(channels, times)`` in that band and at the ``target`` rate."""
    if is_causal:
        return ForwardFilter(band, sfreq, target)(signal)
    return resample(_zero_phase(signal, band, sfreq), sfreq, target)


def check_band(band: Sequence[float] | None, sfreq: float) -> None:
    if band and band[1] >= sfreq / 2:
        raise ValueError(
            f"At {sfreq:g} Hz, the band must end below {sfreq / 2:g} Hz, not at "
            f"{band[1]:g}. Set data.band, or check the sampling rate."
        )


def _zero_phase(signal: np.ndarray, band: list[float] | None, sfreq: float) -> np.ndarray:
    """A fourth-order Butterworth filter run both ways: MNE's ``method="iir"``, which MOABB uses."""
    if band is None:
        return signal
    from scipy.signal import sosfiltfilt  # slow to import

    sections, ringing = _design(band[0], band[1], sfreq)
    padding = min(ringing, signal.shape[-1] - 1)
    result = np.empty_like(signal)
    for start in range(0, len(signal), _CHANNELS_AT_ONCE):  # SciPy makes several copies
        block = slice(start, start + _CHANNELS_AT_ONCE)
        result[block] = sosfiltfilt(sections, signal[block], padlen=padding)
    return result


@functools.lru_cache(maxsize=8)
def _design(low: float, high: float, sfreq: float) -> tuple[np.ndarray, int]:
    from mne.filter import create_filter

    design = create_filter(None, sfreq, low or None, high, method="iir", verbose="error")
    return design["sos"], design["padlen"]
