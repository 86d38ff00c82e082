import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from spdnet.geometry import log_diagonals
from spdnet.nn import DiagonalAJD, Linear, check_sizes

# For "auto". The cost of a band grows with this, whatever its channels.
_FILTERS = 128


class DiagonalNet(nn.Module):
    """Covariances (batch, [n_bands,] n_chans, n_chans) to logits, with no eigendecomposition.

    A `DiagonalAJD` for each band gives log diag(UᵀXU) (Kalaganis et al., 2022), and a linear layer
    reads them. Call `initialize` on the training set first, and add `penalty` to the loss.

    One basis sees n of a matrix's n(n + 1)/2 directions. Further ones, which start at random, see
    the others. They need matrices whose mean is about the identity, as `Recenter` gives.

    Args:
        n_chans: The size of the matrices.
        n_outputs: The number of logits.
        n_bands: The size of the band axis; None if there is none.
        off_diagonal_penalty: The weight in `penalty` of the share of energy off the diagonals, in
            the first basis.
        n_bases: The orthogonal bases of each band. "auto" is as many as hold 128 filters, from 1
            to 2 ``n_chans``.

    >>> DiagonalNet(8, 3, n_bands=2)(torch.eye(8).expand(5, 2, 8, 8)).shape
    torch.Size([5, 3])
    """

    center: Tensor

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        n_bands: int | None = None,
        *,
        off_diagonal_penalty: float = 0.0,
        n_bases: int | Literal["auto"] = 1,
    ) -> None:
        super().__init__()
        bands = 1 if n_bands is None else n_bands
        check_sizes(n_chans=n_chans, n_outputs=n_outputs, n_bands=bands)
        if n_bases == "auto":
            n_bases = min(max(_FILTERS // n_chans, 1), 2 * n_chans)
        check_sizes(n_bases=n_bases)
        if not 0 <= off_diagonal_penalty < math.inf:
            raise ValueError(
                f"off_diagonal_penalty must be at least 0, got {off_diagonal_penalty}."
            )
        self.off_diagonal_penalty = off_diagonal_penalty
        self.diagonal = DiagonalAJD(n_chans, depthwise=n_bands)
        self.others = DiagonalAJD(n_chans, depthwise=bands * (n_bases - 1)) if n_bases > 1 else None
        self.register_buffer("center", torch.zeros(bands * n_bases * n_chans))
        self.head = Linear(len(self.center), n_outputs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "others"):  # a class-level default would hide the submodule
            self.others = None

    @torch.no_grad()
    def initialize(self, X: Tensor, y: Tensor | None = None) -> None:
        """Start in the common eigenspace of X, centred on its mean so that units do not matter.

        Args:
            X: Covariances ``(batch, [n_bands,] n_chans, n_chans)``.
            y: Ignored.
        """
        self.diagonal.initialize(X)
        logs = self._logs(X.to(self.center.device))
        self.center.copy_(logs.reshape(-1, len(self.center)).mean(0))

    def _logs(self, X: Tensor) -> Tensor:
        logs: Tensor = self.diagonal(X)
        if self.others is not None:
            # Side by side, a band's bases take one product, and no copy of X.
            bands, n = self.diagonal.weight.shape[:-2], self.diagonal.num_features
            filters = self.others.weight.to(logs.dtype).mT.reshape(*bands, -1, n).mT
            logs = torch.cat([logs, log_diagonals(X.to(logs.dtype), filters)], -1)
        return logs if self.diagonal.depthwise is None else logs.flatten(-2)

    def forward(self, X: Tensor) -> Tensor:
        logs = self._logs(X)
        return self.head(logs - self.center.to(logs.dtype))

    def penalty(self, X: Tensor) -> Tensor:
        """The term to add to the loss.

        Args:
            X: Covariances ``(batch, [n_bands,] n_chans, n_chans)``.
        """
        if self.off_diagonal_penalty == 0:
            return X.new_zeros(())
        return self.off_diagonal_penalty * self.diagonal.penalty(X)
