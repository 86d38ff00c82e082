import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from spdnet.linalg import product
from spdnet.models._channels import Channels
from spdnet.models._filter_start import band_edges, band_pass_filters
from spdnet.nn import (
    BiMap,
    Linear,
    LogEig,
    ReEig,
    Sequential,
    SPDDropout,
    Vectorize,
    as_signals,
    check_sizes,
    delayed_copies,
)
from spdnet.signal import covariance

_FLOOR = 5e-4
_NARROWEST = 16


class EEGSPDNet(nn.Module):
    """Trials ``(batch, n_chans, times)`` to logits, through temporal filters for each channel.

    The covariance of all the filtered signals, which holds the terms between bands too, goes
    through blocks of BiMap and ReEig, then LogEig and a linear layer. From Wilson et al., "Deep
    Riemannian networks for end-to-end EEG decoding", 2025.

    Args:
        n_chans: the number of channels.
        n_outputs: the number of classes.
        n_filters: the number of filters for each channel.
        kernel_size: their length in samples.
        dims: the output size of each BiMap. None halves ``n_chans × n_filters`` up to three times,
            but not below 16.
        spd_dropout: the probability of `SPDDropout` after each BiMap.
        dropout: the probability of dropout before the linear layer.
        n_evoked: for evoked responses, the Xdawn filters of each class. The network then sees
            their components, stacked under the classes' average responses. Needs `initialize`.
        n_times: the samples of a trial, needed only with ``n_evoked``.

    Attributes:
        filters: ``(n_chans, n_filters, kernel_size)``, random until `initialize` is called.

    >>> EEGSPDNet(8, 3)(torch.randn(5, 8, 200)).shape
    torch.Size([5, 3])
    """

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        *,
        n_filters: int = 4,
        kernel_size: int = 25,
        dims: Sequence[int] | None = None,
        spd_dropout: float = 0.0,
        dropout: float = 0.0,
        n_evoked: int | None = None,
        n_times: int | None = None,
    ) -> None:
        super().__init__()
        check_sizes(n_chans=n_chans, n_outputs=n_outputs)
        check_sizes(n_filters=n_filters, kernel_size=kernel_size)
        self.channels = Channels(n_chans, n_outputs, n_evoked, n_times)
        self.n_chans, self.kernel_size = n_chans, kernel_size
        size = self.channels.n_rows * n_filters
        if dims is None:
            dims = sorted({max(size >> k, min(size, _NARROWEST)) for k in (1, 2, 3)}, reverse=True)
        bound = 1 / math.sqrt(kernel_size)
        filters = torch.empty(self.channels.n_rows, n_filters, kernel_size).uniform_(-bound, bound)
        self.filters, sizes = nn.Parameter(filters), (size, *dims)
        layers: list[nn.Module] = []
        for size, next_size in itertools.pairwise(sizes):
            layers += [ReEig(_FLOOR)] if layers else []
            layers.append(BiMap(size, next_size))
            layers += [SPDDropout(spd_dropout, floor=_FLOOR)] if spd_dropout else []
        self.features = Sequential(*layers, LogEig(_FLOOR), Vectorize())
        self.dropout = nn.Dropout(dropout)
        self.head = Linear(sizes[-1] * (sizes[-1] + 1) // 2, n_outputs)

    @torch.no_grad()
    def initialize(self, X: Tensor, y: Tensor | None = None) -> None:
        """Start each channel's filters as a bank of band-passes that covers the trials' spectrum.

        Args:
            X: the training trials, ``(N, n_chans, times)``.
            y: their class indices ``(N,)``, needed only with ``n_evoked``.
        """
        self.channels.initialize(X, y)
        edges = band_edges(self.channels(X), self.filters.shape[1])
        self.filters.copy_(band_pass_filters(edges, self.kernel_size))

    def _impulse_responses(self) -> Tensor:
        return self.filters.flatten(0, 1)

    def forward(self, X: Tensor) -> Tensor:
        X = self.channels(as_signals(X, self.n_chans, self.kernel_size + 1))
        filtered = product(self.filters.to(X.dtype), delayed_copies(X, self.kernel_size))
        return self.head(self.dropout(self.features(covariance(filtered.flatten(-3, -2)))))
