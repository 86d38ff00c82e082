"""Layers that lead from signals to positive definite matrices."""

from torch import Tensor, nn

from spdnet.nn._shapes import as_matrices, as_signals
from spdnet.signal import check_estimator, covariance, shrink


class Covariance(nn.Module):
    """Signals ``(..., channels, times)`` to their covariances ``(..., channels, channels)``.

    The sample covariance is Z Zᵀ / times, where Z is the signal less each channel's mean.

    Args:
        estimator: ``"scm"`` for that; ``"lwf"`` (Ledoit and Wolf, 2004) or ``"oas"`` (Chen et al.,
            2010) to shrink it by an amount estimated from each trial.

    >>> Covariance("oas")(torch.randn(5, 3, 100)).shape
    torch.Size([5, 3, 3])
    """

    def __init__(self, estimator: str = "scm") -> None:
        super().__init__()
        check_estimator(estimator)
        self.estimator = estimator

    def forward(self, X: Tensor) -> Tensor:
        return covariance(as_signals(X) if isinstance(X, Tensor) else X, self.estimator)

    def extra_repr(self) -> str:
        return repr(self.estimator)


class Shrinkage(nn.Module):
    """X ↦ (1 − a) X + a (tr X / n) I, which makes a singular covariance ``(..., n, n)`` definite.

    The target is that of Ledoit and Wolf, 2004.

    Args:
        amount: a, from 0 to 1.

    >>> Shrinkage(0.5)(torch.diag(torch.tensor([0.0, 4.0]))).diagonal().round(decimals=3)
    tensor([1., 3.])
    """

    def __init__(self, amount: float = 0.01) -> None:
        super().__init__()
        if not 0 <= amount <= 1:
            raise ValueError(f"The amount of shrinkage must lie between 0 and 1, got {amount}.")
        self.amount = amount

    def forward(self, X: Tensor) -> Tensor:
        return shrink(as_matrices(X), self.amount)

    def extra_repr(self) -> str:
        return str(self.amount)
