"""Layers that estimate covariances and regularize them."""

import torch
from torch import Tensor, nn

from spdnet._core.tensors import can_read
from spdnet.linalg import mean_eigenvalue
from spdnet.nn._shapes import as_matrices, as_signals
from spdnet.nn._units import warn_of_mixed_units
from spdnet.signal import check_estimator, covariance, shrink


class Covariance(nn.Module):
    """Signals ``(..., channels, times)`` to their covariances ``(..., channels, channels)``.

    The sample covariance is Z Zᵀ / times, where Z is the signal less each channel's mean. The
    first call warns if the channels differ in unit: put `UnitGains` before it then.

    Args:
        estimator: ``"scm"`` for that; ``"lwf"`` (Ledoit and Wolf, 2004) or ``"oas"`` (Chen et al.,
            2010) to shrink it by an amount estimated from each trial; or another of
            `spdnet.signal.covariance`.

    >>> Covariance("oas")(torch.randn(5, 3, 100)).shape
    torch.Size([5, 3, 3])
    """

    _checks_units = True

    def __init__(self, estimator: str = "scm") -> None:
        super().__init__()
        check_estimator(estimator)
        self.estimator = estimator

    def forward(self, X: Tensor) -> Tensor:
        if not isinstance(X, Tensor):
            return covariance(X, self.estimator)
        C = covariance(as_signals(X), self.estimator)
        if self._checks_units and can_read(X) and X.numel():
            self._checks_units = False
            warn_of_mixed_units(C)
        return C

    def extra_repr(self) -> str:
        return repr(self.estimator)


class Shrinkage(nn.Module):
    """X ↦ (1 − a) X + a (tr X / n) I, which makes a singular covariance ``(..., n, n)`` definite.

    The target is that of Ledoit and Wolf, 2004. It would erase channels in a smaller unit, which
    on the CPU gives a warning: put `UnitGains` before it then.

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


class SPDDropout(nn.Module):
    """In training, drops whole channels from each matrix ``(..., n, n)``, which stays definite.

    A dropped channel's row and column become zero, but for a small variance. From Wilson et al.,
    "Deep Riemannian networks for end-to-end EEG decoding", 2025.

    Args:
        p: the probability of dropping a channel, in [0, 1).
        floor: the variance that it is left with, as a share of X's mean eigenvalue.
        rescale: divide the result by 1 − p, which keeps the expected variances.

    >>> Y = SPDDropout(0.5)(torch.eye(100))
    >>> Y.diagonal().round(decimals=2).unique()
    tensor([0., 2.])
    """

    def __init__(self, p: float = 0.5, *, floor: float = 1e-4, rescale: bool = True) -> None:
        super().__init__()
        if not (0 <= p < 1 and floor > 0):
            raise ValueError(f"p must lie in [0, 1) and the floor above 0, got {p} and {floor}.")
        self.p, self.floor, self.rescale = p, floor, rescale

    def forward(self, X: Tensor) -> Tensor:
        X = as_matrices(X)
        if not self.training or self.p == 0:
            return X
        is_kept = torch.rand(X.shape[:-1], device=X.device) >= self.p
        rest = (self.floor * mean_eigenvalue(X).unsqueeze(-1) * ~is_kept).diag_embed()
        Y = torch.where(is_kept.unsqueeze(-1) & is_kept.unsqueeze(-2), X, rest)
        return Y / (1 - self.p) if self.rescale else Y

    def extra_repr(self) -> str:
        return f"p={self.p}, floor={self.floor}, rescale={self.rescale}"
