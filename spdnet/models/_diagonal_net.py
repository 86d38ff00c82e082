import math

import torch
from torch import Tensor, nn

from spdnet.nn import DiagonalAJD, Linear, check_sizes


class DiagonalNet(nn.Module):
    """Covariances (batch, [n_bands,] n_chans, n_chans) to logits, with no eigendecomposition.

    A `DiagonalAJD` for each band gives log diag(UᵀXU) (Kalaganis et al., 2022), and a linear layer
    reads them. Call `initialize` on the training set first, and add `penalty` to the loss.

    Args:
        n_chans: The size of the matrices.
        n_outputs: The number of logits.
        n_bands: The size of the band axis; None if there is none.
        off_diagonal_penalty: The weight in `penalty` of the share of energy off the diagonals.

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
    ) -> None:
        super().__init__()
        bands = 1 if n_bands is None else n_bands
        check_sizes(n_chans=n_chans, n_outputs=n_outputs, n_bands=bands)
        if not 0 <= off_diagonal_penalty < math.inf:
            raise ValueError(
                f"off_diagonal_penalty must be at least 0, got {off_diagonal_penalty}."
            )
        self.off_diagonal_penalty = off_diagonal_penalty
        self.diagonal = DiagonalAJD(n_chans, depthwise=n_bands)
        self.register_buffer("center", torch.zeros(bands * n_chans))
        self.head = Linear(bands * n_chans, n_outputs)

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
