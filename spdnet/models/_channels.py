"""The first step of the networks on signals: from the electrodes to the rows that they filter."""

import torch
from torch import Tensor

from spdnet.classical import Xdawn
from spdnet.linalg import product
from spdnet.nn import UnitGains, check_sizes


class Channels(UnitGains):
    """`UnitGains`; with ``n_evoked``, Xdawn's components under the classes' average responses.

    A covariance is blind to the sign and the timing of a response. Its terms between a trial and
    the averages are not (Barachant and Congedo, 2014).

    Attributes:
        n_rows: of the output.
    """

    spatial: Tensor
    responses: Tensor

    def __init__(
        self, n_chans: int, n_classes: int, n_evoked: int | None, n_times: int | None
    ) -> None:
        super().__init__(n_chans)
        self.n_classes, self.n_rows = n_classes, n_chans
        self.n_evoked = None if n_evoked is None else min(n_evoked, n_chans)
        if self.n_evoked is None:
            return
        if n_times is None:
            raise ValueError("n_evoked needs n_times, the number of samples in a trial.")
        check_sizes(n_evoked=self.n_evoked, n_times=n_times)
        count = n_classes * self.n_evoked
        self.n_rows = 2 * count
        self.register_buffer("spatial", torch.randn(count, n_chans) / n_chans**0.5)
        self.register_buffer("responses", torch.randn(count, n_times))

    @torch.no_grad()
    def initialize(self, X: Tensor, y: Tensor | None = None) -> None:
        super().initialize(X)
        if self.n_evoked is None:
            return
        if y is None or y.is_floating_point() or len(y.unique()) != self.n_classes:
            raise ValueError(
                f"Average responses need trials of each of {self.n_classes} classes. For a "
                "continuous target, do without them: model.n_evoked=null, or n_evoked=None."
            )
        X = super().forward(self._of_full_length(X)).cpu()
        xdawn = Xdawn(self.n_evoked, estimator="oas").fit(X, y.cpu())
        filters, responses = xdawn.filters_, xdawn.evokeds_
        # An average is far weaker than a trial, and would sink under the eigenvalue floors.
        sizes = product(filters.to(X), X).std(-1).mean(0)
        gains = (sizes / responses.std(-1)).nan_to_num(0, 0).unsqueeze(-1)
        # Data of low rank gives fewer filters.
        self.spatial.zero_()[: len(filters)].copy_(filters.to(self.spatial.dtype))
        self.responses.zero_()[: len(filters)].copy_((gains * responses).to(self.spatial.dtype))

    def _of_full_length(self, X: Tensor) -> Tensor:
        if X.shape[-1] != self.responses.shape[-1]:
            raise ValueError(
                f"Expected trials of {self.responses.shape[-1]} samples, as long as the average "
                f"responses, got {tuple(X.shape)}."
            )
        return X

    def forward(self, X: Tensor) -> Tensor:
        X = super().forward(X)
        if self.n_evoked is None:
            return X
        components = product(self.spatial.to(X.dtype), self._of_full_length(X))
        return torch.cat([self.responses.to(X.dtype).expand_as(components), components], -2)
