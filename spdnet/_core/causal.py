"""Filtering as a live system must. Recordings and streams share it, so that they agree."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from spdnet._core.matching import rate_ratio

# A Butterworth low-pass guards the resampling. It delays by about two samples of the lower rate,
# where a linear-phase one would by ten, and its response has died away after forty.
_GUARD_ORDER, _GUARD_EDGE, _GUARD_SAMPLES = 10, 0.9, 40
# Up to this many samples, one product with a kept matrix is quicker than a call of sosfilt.
_SHORT_CHUNK = 64


class ForwardFilter:
    """A fourth-order Butterworth band-pass, run forward only, and then a change of rate.

    Each call takes the next samples ``(channels, times)`` of one unbroken signal, and the result
    does not depend on how the signal was divided. The filter starts as if the first sample had
    always been there, so an electrode's offset makes no transient.

    >>> signal, band_pass = np.random.default_rng(0).normal(size=(2, 500)), ([8, 30], 250, 128)
    >>> in_parts = ForwardFilter(*band_pass)
    >>> parts = np.hstack([in_parts(signal[:, :7]), in_parts(signal[:, 7:])])
    >>> parts.shape, np.allclose(parts, ForwardFilter(*band_pass)(signal))
    ((2, 256), True)
    """

    def __init__(self, band: Sequence[float] | None, sfreq: float, new_sfreq: float) -> None:
        self.ratio = rate_ratio(sfreq, new_sfreq)
        self._design = None if band is None else (band[0], band[1], sfreq)
        self._keeps_offset = band is None or not band[0]
        self._offset: np.ndarray | None = None
        self._n_read = 0

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        if not samples.shape[1]:
            return np.empty(samples.shape)
        if self._offset is None:
            self._offset = samples[:, :1].astype(np.float64)
            n_sections = 0 if self._design is None else len(_band_pass(*self._design))
            self._state = np.zeros((len(samples), 2 * n_sections))
            self._past = np.empty((len(samples), 0))
        signal = samples - self._offset
        if self._design is not None:
            length, joined = signal.shape[1], np.hstack([signal, self._state])
            if length <= _SHORT_CHUNK:
                joined = joined @ _transition(*self._design, length)
            else:
                joined = _advance(_band_pass(*self._design), joined)
            signal, self._state = joined[:, :length], joined[:, length:].copy()
        if self.ratio != 1:
            signal = self._resample(signal)
        return signal + self._offset if self._keeps_offset else signal

    def _resample(self, signal: np.ndarray) -> np.ndarray:
        from scipy.signal import upfirdn

        up, down = self.ratio.numerator, self.ratio.denominator
        taps = _guard(up, down)
        # The kept samples begin where the grids of both rates meet.
        start = self._n_read - self._past.shape[1]
        first = math.ceil((self._n_read - start) * self.ratio)
        self._n_read += signal.shape[1]
        signal = np.hstack([self._past, signal])
        spare = max(signal.shape[1] - len(taps) // up - 1, 0)
        self._past = signal[:, spare - spare % down :].copy()
        return upfirdn(taps, signal, up, down)[:, first : math.ceil(signal.shape[1] * self.ratio)]


@functools.lru_cache(maxsize=8)
def _band_pass(low: float, high: float, sfreq: float) -> np.ndarray:
    from scipy.signal import butter  # slow to import

    edges, kind = ((low, high), "bandpass") if low else (high, "lowpass")
    return butter(4, edges, kind, output="sos", fs=sfreq)


def _advance(sections: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Each row holds samples and then the filter's state: before the filter, and after it."""
    from scipy.signal import sosfilt

    signal, state = np.split(joined, [-2 * len(sections)], axis=1)
    signal, state = sosfilt(sections, signal, zi=state.reshape(len(joined), -1, 2).swapaxes(0, 1))
    return np.hstack([signal, *state])


@functools.lru_cache(maxsize=_SHORT_CHUNK)
def _transition(low: float, high: float, sfreq: float, length: int) -> np.ndarray:
    """`_advance` is linear, and this is its matrix."""
    sections = _band_pass(low, high, sfreq)
    return _advance(sections, np.eye(length + 2 * len(sections)))


@functools.lru_cache(maxsize=8)
def _guard(up: int, down: int) -> np.ndarray:
    from scipy.signal import butter, sosfilt, unit_impulse

    factor = max(up, down)
    sections = butter(_GUARD_ORDER, _GUARD_EDGE / factor, output="sos")
    return up * sosfilt(sections, unit_impulse(_GUARD_SAMPLES * factor))
