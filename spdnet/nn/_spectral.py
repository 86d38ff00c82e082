"""Layers that apply a function to the eigenvalues."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from spdnet.linalg import (
    Floor,
    Stage,
    can_decompose,
    clamp,
    coupled_roots,
    exp,
    log,
    mean_eigenvalue,
)
from spdnet.nn import _stages
from spdnet.nn._sequential import FusableLayer, Link, Shape
from spdnet.nn._shapes import as_matrices


class _Floored(FusableLayer):
    def __init__(self, floor: float, relative: bool) -> None:
        super().__init__()
        if not floor >= 0:
            raise ValueError(f"The floor must not be negative, got {floor}.")
        self.floor, self.relative = floor, relative

    def _link_by(self, formula: Callable[..., Any], shape: Shape, like: Tensor) -> Link | None:
        if not can_decompose(shape[-1], like):
            return None
        floor = Floor(share=self.floor) if self.relative else Floor(constant=self.floor)
        return Link(Stage(formula, options=(floor,)), shape)

    def _floor_of(self, X: Tensor) -> Tensor:
        return self.floor * (mean_eigenvalue(X) if self.relative else X.new_ones(X.shape[:-2]))

    def extra_repr(self) -> str:
        return f"floor={self.floor}, relative={self.relative}"


class ReEig(_Floored):
    """X ↦ U max(Λ, ε) Uᵀ for X = U Λ Uᵀ of shape ``(..., n, n)`` (Huang and Van Gool, 2017).

    Args:
        floor: ε, as a share of X's mean eigenvalue.
        relative: False makes ``floor`` ε itself, as in the paper; the unit then matters.

    >>> ReEig(0.5)(torch.diag(torch.tensor([0.0, 4.0]))).diagonal().round(decimals=3)
    tensor([1., 4.])
    """

    def __init__(self, floor: float = 1e-4, *, relative: bool = True) -> None:
        super().__init__(floor, relative)

    def _link(self, shape: Shape, like: Tensor) -> Link | None:
        return self._link_by(_stages.rectify, shape, like)

    def _plain(self, X: Tensor) -> Tensor:
        X = as_matrices(X)
        return clamp(X, self._floor_of(X))


class LogEig(_Floored):
    """X ↦ U log(Λ) Uᵀ for definite X = U Λ Uᵀ of shape ``(..., n, n)`` (Huang and Van Gool, 2017).

    Args:
        floor: if not 0, the layer first does the work of `ReEig`, in the same decomposition.
        relative: whether ``floor`` is a share of X's mean eigenvalue, or an eigenvalue itself.

    >>> LogEig()(torch.e * torch.eye(2)).diagonal().round(decimals=3)
    tensor([1., 1.])
    """

    def __init__(self, floor: float = 0.0, *, relative: bool = True) -> None:
        super().__init__(floor, relative)

    def _link(self, shape: Shape, like: Tensor) -> Link | None:
        return self._link_by(_stages.logarithm, shape, like)

    def _plain(self, X: Tensor) -> Tensor:
        X = as_matrices(X)
        return log(X, self._floor_of(X) if self.floor else None)


class ExpEig(nn.Module):
    """X ↦ U exp(Λ) Uᵀ for symmetric X = U Λ Uᵀ of shape ``(..., n, n)``: the inverse of `LogEig`.

    >>> ExpEig()(torch.zeros(2, 2)).diagonal().round(decimals=3)
    tensor([1., 1.])
    """

    def forward(self, X: Tensor) -> Tensor:
        return exp(as_matrices(X))


class NewtonSchulzSqrt(nn.Module):
    """X ↦ X^½ for definite X ``(..., n, n)``, by matrix products alone (Li et al., 2018).

    Args:
        steps: of the coupled Newton–Schulz iteration. None takes enough for any condition number
            that the dtype can hold.

    >>> NewtonSchulzSqrt()(9 * torch.eye(2)).diagonal().round(decimals=3)
    tensor([3., 3.])
    """

    def __init__(self, steps: int | None = None) -> None:
        super().__init__()
        self.steps = steps

    def forward(self, X: Tensor) -> Tensor:
        return coupled_roots(as_matrices(X), self.steps)[0]

    def extra_repr(self) -> str:
        return f"steps={self.steps}"
