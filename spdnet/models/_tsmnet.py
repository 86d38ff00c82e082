import math
from typing import Any

import torch
from torch import Tensor, nn

from spdnet.linalg import correlate, product
from spdnet.models._channels import Channels
from spdnet.models._filter_start import band_edges, band_pass_filters, spatial_filters
from spdnet.nn import (
    BiMap,
    Covariance,
    DomainBatchNorm,
    Linear,
    ReEig,
    Vectorize,
    check_sizes,
)


class TSMNet(nn.Module):
    """Trials ``(batch, n_chans, times)`` and their domains to logits (Kobler et al., 2022).

    A temporal and a spatial convolution, covariance, BiMap, ReEig, `DomainBatchNorm`, LogEig and a
    linear layer. The call is ``network(X, domain)``, where ``domain`` ``(batch,)`` numbers the
    sessions from 0. Without it, the trials are taken to be from the domain last given to `adapt`.

    Args:
        n_chans: the number of channels.
        n_outputs: the number of classes.
        n_domains: the number of training domains.
        n_temporal: the number of temporal filters.
        kernel_size: their length in samples.
        n_spatial: the number of spatial filters, each of which spans all the temporal ones.
        n_features: the size of the matrices after the BiMap, cut to the number of independent
            filtered signals.
        n_evoked: for evoked responses, the Xdawn filters of each class. The network then sees
            their components, stacked under the classes' average responses. Needs `initialize`.
        n_times: the samples of a trial, needed only with ``n_evoked``.

    >>> TSMNet(8, 3, n_domains=2)(torch.randn(4, 8, 100), torch.tensor([0, 0, 1, 1])).shape
    torch.Size([4, 3])
    """

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        n_domains: int = 1,
        *,
        n_temporal: int = 4,
        kernel_size: int = 25,
        n_spatial: int = 40,
        n_features: int = 20,
        n_evoked: int | None = None,
        n_times: int | None = None,
    ) -> None:
        super().__init__()
        check_sizes(n_chans=n_chans, n_outputs=n_outputs, n_temporal=n_temporal)
        check_sizes(kernel_size=kernel_size, n_spatial=n_spatial, n_features=n_features)
        self.n_chans, self.kernel_size = n_chans, kernel_size
        self.channels = Channels(n_chans, n_outputs, n_evoked, n_times)
        n_rows = self.channels.n_rows
        size = min(n_features, n_spatial, n_temporal * n_rows)
        # A covariance removes the mean, and with it any bias.
        self.temporal = nn.Conv2d(1, n_temporal, (1, kernel_size), bias=False)
        self.spatial = nn.Conv2d(n_temporal, n_spatial, (n_rows, 1), bias=False)
        self.bimap = BiMap(n_spatial, size)
        covariance = Covariance()
        covariance._checks_units = False  # it sees filters' outputs, not channels
        self.pool = nn.Sequential(covariance, ReEig())
        self.norm = DomainBatchNorm(size, n_domains)
        self.head = nn.Sequential(Vectorize(), Linear(size * (size + 1) // 2, n_outputs))

    @torch.no_grad()
    def initialize(self, X: Tensor, y: Tensor | None = None) -> None:
        """Start the temporal filters as a bank of band-passes that covers the trials' spectrum.

        The spatial ones start as each band's common spatial patterns. With ``kernel_size=1``, for
        trials that are filtered already, all stay random.

        Args:
            X: the training trials, ``(N, n_chans, times)``.
            y: their class indices ``(N,)``. Without, principal components stand in.
        """
        self.channels.initialize(X, y)
        if self.kernel_size == 1:
            return
        X, (n_spatial, n_bands) = self.channels(X), self.spatial.weight.shape[:2]
        bank = band_pass_filters(band_edges(X, n_bands), self.kernel_size)
        filters = spatial_filters(X, y, bank, min(math.ceil(n_spatial / n_bands), X.shape[-2]))
        rows = (filters.unsqueeze(1) * torch.eye(n_bands).unsqueeze(-1)).flatten(0, 1)[:n_spatial]
        self.temporal.weight[:, 0, 0].copy_(bank)
        self.spatial.weight[: len(rows), :, :, 0].copy_(rows)
        self.bimap.weight.copy_(torch.eye(*self.bimap.weight.shape))

    def _impulse_responses(self) -> Tensor:
        return self.temporal.weight.flatten(1)

    def _covariances(self, X: Tensor) -> Tensor:
        before, after = (self.kernel_size - 1) // 2, self.kernel_size // 2
        X = self.channels(X)
        if X.ndim > 3 or X.shape[-1] <= after:
            raise ValueError(
                f"Expected trials of shape (batch, {self.n_chans}, more than {after} times), "
                f"got {tuple(X.shape)}."
            )
        X = nn.functional.pad(X, (before, after), mode="reflect")
        filtered = correlate(X, self.temporal.weight.to(X.dtype).flatten(1)).flatten(-3, -2)
        # The spatial convolution and the BiMap are one matrix over channels × temporal filters.
        spatial = self.spatial.weight.to(X.dtype).transpose(1, 2).flatten(1)
        return self.pool(product(product(self.bimap.weight.to(X.dtype).mT, spatial), filtered))

    def forward(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        """The logits ``(batch, n_outputs)``.

        Args:
            X: trials ``(batch, n_chans, times)``.
            domain: each trial's domain ``(batch,)``, or None for the new domain.
        """
        return self.head(self.norm.forward_log(self._covariances(X), domain))

    @torch.no_grad()
    def adapt(self, X: Tensor, *, online: bool = False, forgetting: float = 1.0) -> None:
        """Fit the statistics of a new domain.

        Args:
            X: its unlabelled trials, ``(N, n_chans, times)``.
            online: join them to those of the earlier calls, rather than start another domain.
            forgetting: each new trial leaves the earlier ones at most this share of their weight.
        """
        self.norm.adapt(self._covariances(X), online=online, forgetting=forgetting)

    def _start_from_domain(self, index: int) -> None:
        """Let online adaptation go on from that training domain's statistics."""
        norm = self.norm
        if norm.num_batches_tracked[index]:
            norm.running_mean[-1] = norm.running_mean[index]
            norm.running_var[-1] = norm.running_var[index]
        norm.num_adapted.zero_()

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        spatial = state.get(f"{prefix}spatial.weight")
        if spatial is not None and f"{prefix}channels.gains" not in state:
            state |= _no_gains(spatial).state_dict(prefix=f"{prefix}channels.")
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "channels" not in self._modules:
            self.channels = _no_gains(self.spatial.weight)


def _no_gains(spatial: Tensor) -> Channels:
    """For filters that were stored without gains, and so have learnt without them."""
    channels = Channels(spatial.shape[2], 1, None, None).to(spatial.device, spatial.dtype)
    channels.is_fitted.fill_(True)
    return channels
