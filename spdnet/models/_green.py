import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from spdnet.models._channels import Channels
from spdnet.models._filter_start import band_edges
from spdnet.nn import (
    BiMap,
    FeatureNorm,
    Linear,
    LogEig,
    Sequential,
    Vectorize,
    WaveletConv,
    check_sizes,
)
from spdnet.signal import shrink

# A Gaussian's widths at half maximum, in seconds and in Hz, have this product.
_TIME_BANDWIDTH = 4 * math.log(2) / math.pi


class Green(nn.Module):
    """Trials ``(batch, n_chans, times)`` to logits, through learnt Gabor wavelets.

    Each wavelet gives a covariance, which is shrunk by a learnt amount. Optional BiMaps and LogEig
    follow, then an MLP with batch norm and dropout before each layer. From Paillard, Hipp and
    Engemann, "GREEN: a lightweight architecture using learnable wavelets and Riemannian geometry
    for biomarker exploration", 2025. The covariances are those of `WaveletConv.covariances`, so
    the ends of a trial count as much as its middle.

    Args:
        n_chans: the number of channels.
        n_outputs: the number of classes.
        sfreq: the sampling rate in Hz. If it is not known, Hz and seconds are taken at 250 Hz.
        frequencies: where the wavelets start, in Hz; or their number, to spread them from 4 to
            40 Hz until `initialize` spreads them over the trials' own spectrum.
        duration: the wavelets' length in seconds.
        shrinkage: where its amount starts, between 0 and 1.
        dims: the output size of each BiMap, which all wavelets share.
        hidden: the number of GELU units in each hidden layer. None is one layer of 8, or of two
            for each class if that is more.
        dropout: its probability.
        n_evoked: for evoked responses, the Xdawn filters of each class. The network then sees
            their components, stacked under the classes' average responses. Needs `initialize`.
        n_times: the samples of a trial, needed only with ``n_evoked``.

    Attributes:
        wavelets: the `WaveletConv`.

    >>> Green(8, 3, sfreq=128)(torch.randn(5, 8, 200)).shape
    torch.Size([5, 3])
    """

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        sfreq: float | None = None,
        *,
        frequencies: int | Sequence[float] = 10,
        duration: float = 0.5,
        shrinkage: float = 0.05,
        dims: Sequence[int] = (),
        hidden: Sequence[int] | None = None,
        dropout: float = 0.5,
        n_evoked: int | None = None,
        n_times: int | None = None,
    ) -> None:
        super().__init__()
        hidden = (max(8, 2 * n_outputs),) if hidden is None else hidden
        check_sizes(n_chans=n_chans, n_outputs=n_outputs, hidden=min(hidden, default=1))
        if not 0 < shrinkage < 1:
            raise ValueError(f"The shrinkage must lie between 0 and 1, got {shrinkage}.")
        self.n_chans, self.n_outputs = n_chans, n_outputs
        self._follows_data = isinstance(frequencies, int)
        sfreq = 250.0 if sfreq is None else sfreq
        if isinstance(frequencies, int):
            check_sizes(frequencies=frequencies)
            highest = min(40, 0.4 * sfreq)
            frequencies = list(np.geomspace(highest / 10, highest, frequencies))
        self.channels = Channels(n_chans, n_outputs, n_evoked, n_times)
        self.wavelets = WaveletConv(frequencies, sfreq, duration=duration)
        self.shrinkage_logit = nn.Parameter(torch.tensor(math.log(shrinkage / (1 - shrinkage))))
        sizes = (self.channels.n_rows, *dims)
        bimaps = itertools.starmap(BiMap, itertools.pairwise(sizes))
        self.features = Sequential(*bimaps, LogEig(floor=1e-4), Vectorize())
        widths = (len(frequencies) * sizes[-1] * (sizes[-1] + 1) // 2, *hidden, n_outputs)
        layers: list[nn.Module] = []
        for width, next_width in itertools.pairwise(widths):
            layers += [nn.GELU()] if layers else []
            layers += [FeatureNorm(width), nn.Dropout(dropout), Linear(width, next_width)]
        self.head = nn.Sequential(*layers)

    @torch.no_grad()
    def initialize(self, X: Tensor, y: Tensor | None = None) -> None:
        """Spread the wavelets over the trials' spectrum, unless their frequencies were given.

        Args:
            X: the training trials, ``(N, n_chans, times)``.
            y: their class indices ``(N,)``, needed only with ``n_evoked``.
        """
        self.channels.initialize(X, y)
        # `warm_start` makes a hidden layer's first units discriminants; the others are noise.
        norms = [each for each in self.head if isinstance(each, FeatureNorm)]
        for norm in norms[1:]:
            norm.weight[self.n_outputs :] = 0.1
        if self._follows_data:
            layer = self.wavelets
            edges = layer.sfreq * band_edges(self.channels(X), len(layer.log_width))
            layer.log_frequency.copy_(((edges[:-1] + edges[1:]) / 2).log2())
            longest = layer.kernel_size / layer.sfreq / 2
            layer.log_width.copy_((_TIME_BANDWIDTH / edges.diff()).clamp_max(longest).log2())

    def _impulse_responses(self) -> Tensor:
        return self.wavelets._impulse_responses()

    def forward(self, X: Tensor) -> Tensor:
        covariances = self.wavelets.covariances(self.channels(X))
        amount = self.shrinkage_logit.to(covariances.dtype).sigmoid()
        return self.head(self.features(shrink(covariances, amount)).flatten(-2))
