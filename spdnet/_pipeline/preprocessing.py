"""From trials to a model's raw input. Nothing here is fitted, so a run computes it once."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.torch_private import is_traced
from spdnet.signal import covariance, filter_bank

RECENTRING = ("none", "pooled", "domains")
# The group delay in the middle of a Butterworth band, in seconds, times its width in Hz.
_LAG_OF_ORDER_4 = 1 / (math.pi * math.sin(math.pi / 8))


@dataclass(frozen=True)
class Preprocessing:
    """The ``preprocessing`` config, made definite for one model and one kind of data.

    Attributes:
        n_times: the samples of a training trial, with ``margin`` of them at each end to be cropped
            after filtering; None if the model was trained on covariances.
        windows, window_length: the number of evenly spread windows, and their share of the trial.
        nodes: ``(low Hz, high Hz, start s, stop s)`` of each covariance, in place of ``windows``.
        axes: the sizes of the axes between a batch and its matrices, in the model's input.
        keeps_signals: the model, or the Xdawn filters before it, take signals.
        keeps_margin: the model crops the margin itself, after filters of its own.
        causal: the bands are filtered forward only, and the margin after a trial is never read.
        gains: each channel's factor, where their units differ.
        xdawn, shrinkage, recenter, mean_shrinkage, pools_windows, reject: those of `Pipeline`.
    """

    n_chans: int
    sfreq: float | None = None
    n_times: int | None = None
    margin: int = 0
    bands: list[list[float]] | None = None
    design: str = "butterworth"
    stack_bands: bool = True
    windows: int = 1
    window_length: float = 1.0
    nodes: list[list[float]] | None = None
    estimator: str = "scm"
    axes: tuple[int, ...] = ()
    keeps_signals: bool = False
    xdawn: int | None = None
    shrinkage: float = 0.0
    recenter: str = "none"
    mean_shrinkage: float = 0.0
    pools_windows: bool = False
    keeps_margin: bool = False
    gains: list[float] | None = None
    reject: float | None = None
    causal: bool = False

    @property
    def n_bands(self) -> int:
        """How many bands have a matrix of their own."""
        return 1 if self.stack_bands or not self.bands else len(self.bands)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one trial's result."""
        rows = self.n_chans * len(self.bands or [None]) // self.n_bands
        if self.keeps_signals:
            return rows, (self.n_times or 0) - 2 * self.margin * (not self.keeps_margin)
        return *self.axes, rows, rows

    @property
    def is_plain(self) -> bool:
        """Whether the result is just each whole trial's covariance."""
        return not (self.bands or self.margin or self.keeps_signals) and self.window_length == 1

    @property
    def _order(self) -> int:
        """Of Butterworth bands: 4, or 2 if a forward pass would then lag by half the trial."""
        if not (self.causal and self.bands and self.sfreq and self.n_times):
            return 4
        lag = _LAG_OF_ORDER_4 / min(high - low for low, high in self.bands)
        return 2 if lag > (self.n_times - 2 * self.margin) / self.sfreq / 2 else 4

    def bands_and_windows(self) -> list[list[float]]:
        """The band and the stretch of time of each matrix; an unfiltered band counts as 0-1 Hz."""
        bands = self.bands if self.bands and not self.stack_bands else [[0.0, 1.0]]
        starts = np.linspace(0, 1 - self.window_length, self.windows).tolist()
        return self.nodes or [[*band, t, t + self.window_length] for t in starts for band in bands]

    def __call__(self, X: Tensor, margin: int | None = None) -> Tensor:
        """Signals ``(N, channels, times)`` to ``(N, *shape)``, with covariances in float64."""
        margin = self.margin if margin is None else margin
        growth = len(self.bands or [None]) * self.windows
        return in_blocks(lambda block: self._apply(block, margin), X, growth)

    def balanced(self, X: Tensor, is_covariance: bool) -> Tensor:
        """Signals, or covariances of one band or of stacked ones, with the channels' gains."""
        if self.gains is None:
            return X
        gains = X.new_tensor(self.gains * (X.shape[-2] // self.n_chans))
        return X * gains.unsqueeze(-1) * gains if is_covariance else X * gains.unsqueeze(-1)

    def _apply(self, X: Tensor, margin: int) -> Tensor:
        # An export has chosen its precision, and float64 is slow on a GPU.
        X = X if self.keeps_signals or is_traced() or not X.is_cpu else X.double()
        X = self.balanced(X, is_covariance=False)
        after = 0 if self.causal else margin
        X = X[..., : X.shape[-1] - margin + after]
        if self.bands:
            X = filter_bank(
                X,
                self.bands,
                self.sfreq or 0,
                design=self.design,
                order=self._order,
                causal=self.causal,
            )
        wanted = self.margin * self.keeps_margin
        X = X[..., max(margin - wanted, 0) : X.shape[-1] - max(after - wanted, 0)]
        if after < wanted:  # the model's filters then meet what `filter_bank` would
            X = torch.nn.functional.pad(X, (max(wanted - margin, 0), wanted - after), "reflect")
        if self.bands and self.stack_bands:
            X = X.flatten(1, 2)
        if self.keeps_signals:
            return X
        matrices = [covariance(part, self.estimator) for part in self._parts(X)]
        return torch.stack(matrices, 1).reshape(X.shape[0], *self.shape)

    def _parts(self, X: Tensor) -> list[Tensor]:
        if self.nodes and self.bands and self.sfreq:
            sfreq = self.sfreq
            return [
                X[:, self.bands.index(band), :, round(start * sfreq) : round(stop * sfreq)]
                for *band, start, stop in self.nodes
            ]
        size = max(math.floor(self.window_length * X.shape[-1]), 2)
        starts = np.linspace(0, X.shape[-1] - size, self.windows).round().astype(int).tolist()
        return [X[..., start : start + size] for start in starts]
