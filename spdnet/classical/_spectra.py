"""A matrix for each frequency: cross-spectra and coherences."""

import math
from numbers import Integral, Real

import numpy as np
from torch import Tensor

from spdnet._core.matching import same_rate
from spdnet.classical._covariances import _Stateless
from spdnet.signal import COHERENCES, coherence, cross_spectrum


class CrossSpectra(_Stateless):
    """Trials ``(N, ..., channels, times)`` to Hermitian ``(N, ..., frequencies, n, n)``.

    Entry (i, j) is the mean of conj(Fᵢ) Fⱼ over Hann windows (Welch, 1967). It is one-sided and
    scaled as in pyRiemann: divide by ``fs`` for a density. A matrix is definite only if a trial
    holds at least as many windows as channels.

    Args:
        window: The samples in a window.
        overlap: The share of a window that the next one repeats, from 0 to below 1.
        fmin: The lowest frequency to keep, in Hz.
        fmax: The highest.
        fs: The sampling rate in Hz; by default that of the Epochs given to ``fit``.

    Attributes:
        freqs_: The frequencies in Hz; None where the rate is unknown.

    >>> spectra = CrossSpectra(64, fmin=8, fmax=12, fs=128)
    >>> spectra.fit_transform(torch.randn(5, 3, 256)).shape, spectra.freqs_.tolist()
    (torch.Size([5, 3, 3, 3]), [8.0, 10.0, 12.0])
    """

    def __init__(
        self,
        window: int = 128,
        overlap: float = 0.75,
        fmin: float | None = None,
        fmax: float | None = None,
        fs: float | None = None,
    ) -> None:
        super().__init__()
        self.window = window
        self.overlap = overlap
        self.fmin = fmin
        self.fmax = fmax
        self.fs = fs

    @property
    def freqs_(self) -> np.ndarray | None:
        """The frequencies in Hz; None where the rate is unknown."""
        rate = self._rate(self.sfreq_)
        return None if rate is None else np.fft.rfftfreq(self.window, 1 / rate)[self._bins()]

    def forward(self, X: Tensor) -> Tensor:
        if not (isinstance(self.window, Integral) and 3 <= self.window <= X.shape[-1]):
            raise ValueError(
                f"window must be a whole number of samples, from 3 to the trials' {X.shape[-1]}, "
                f"got {self.window!r}."
            )
        if not (isinstance(self.overlap, Real) and 0 <= self.overlap < 1):
            raise ValueError(f"overlap must be from 0 to below 1, got {self.overlap!r}.")
        return cross_spectrum(X, int(self.window), self._step(), self._bins())

    def _step(self) -> int:
        return max(int((1 - self.overlap) * self.window), 1)

    def _find_gains(self, X: Tensor, weights: Tensor) -> None:
        """Nothing is shrunk, so units do not matter."""

    def _at_fitted_rate(self, X: np.ndarray, sfreq: float) -> np.ndarray:
        self._rate(self.sfreq_ or sfreq)
        return super()._at_fitted_rate(X, sfreq)

    def _rate(self, sfreq: float | None) -> float | None:
        """``fs``, which must not contradict the trials' own rate; failing it, that rate."""
        if self.fs is None:
            return sfreq
        if not (isinstance(self.fs, Real) and 0 < self.fs < math.inf):
            raise ValueError(f"fs must be the sampling rate in Hz, got {self.fs!r}.")
        if sfreq and not same_rate(self.fs, sfreq):
            raise ValueError(f"fs is {self.fs:g} Hz, but the trials are at {sfreq:g} Hz.")
        return self.fs

    def _bins(self) -> slice:
        rate = self._rate(self.sfreq_)
        if self.fmin is None and self.fmax is None:
            return slice(None)
        if rate is None:
            raise ValueError("fmin and fmax need the sampling rate: pass fs, or fit on Epochs.")
        low, high = self.fmin or 0, rate / 2 if self.fmax is None else self.fmax
        spacing = rate / self.window
        # An edge that lies on a bin keeps it, however the quotient rounds.
        first, last = math.ceil(low / spacing - 1e-9), math.floor(high / spacing + 1e-9)
        if low < 0 or high > rate / 2 or first > last:
            raise ValueError(
                f"fmin and fmax ({low:g} and {high:g} Hz) must enclose one of the frequencies, "
                f"which run from 0 to {rate / 2:g} Hz in steps of {spacing:g}."
            )
        return slice(first, last + 1)


class Coherences(CrossSpectra):
    """Trials ``(N, ..., channels, times)`` to squared coherences ``(N, ..., frequencies, n, n)``.

    With c the `CrossSpectra` scaled to a unit diagonal, ``"ordinary"`` is |c|²,
    ``"instantaneous"`` (Re c)², ``"imaginary"`` (Im c)², and ``"lagged"`` (Im c)² / (1 − (Re c)²)
    (Pascual-Marqui, 2007). The last two have a zero diagonal, and so are not definite.

    Args:
        window: The samples in a window.
        overlap: The share of a window that the next one repeats, from 0 to below 1.
        fmin: The lowest frequency to keep, in Hz.
        fmax: The highest.
        fs: The sampling rate in Hz; by default that of the Epochs given to ``fit``.
        coh: The kind of coherence.

    Attributes:
        freqs_: The frequencies in Hz; None where the rate is unknown.

    >>> twins = torch.randn(5, 1, 256).repeat(1, 2, 1)
    >>> Coherences(64).fit_transform(twins)[0, 10].round(decimals=3)
    tensor([[1., 1.],
            [1., 1.]])
    """

    def __init__(
        self,
        window: int = 128,
        overlap: float = 0.75,
        fmin: float | None = None,
        fmax: float | None = None,
        fs: float | None = None,
        coh: str = "ordinary",
    ) -> None:
        super().__init__(window, overlap, fmin, fmax, fs)
        self.coh = coh

    def forward(self, X: Tensor) -> Tensor:
        if self.coh not in COHERENCES:
            raise ValueError(f"Unknown coh {self.coh!r}: choose one of {', '.join(COHERENCES)}.")
        spectra = super().forward(X)
        if X.shape[-1] < self.window + self._step():
            raise ValueError(
                f"Trials of {X.shape[-1]} samples hold only one window of {self.window}, in which "
                "any two channels are fully coherent. Shorten the window."
            )
        return coherence(spectra, self.coh)
