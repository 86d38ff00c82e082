"""Geometry in a common eigenspace, where a matrix is its diagonal (Kalaganis et al., 2022).

Diagonal matrices commute, so the affine-invariant metric is Euclidean in their logarithms.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from spdnet._core.tensors import accepts_arrays, can_read, promote
from spdnet.geometry._metric import root
from spdnet.geometry._metrics import normalize_weights
from spdnet.linalg import compose, diagonals, product, symmetrize

_OUTPUTS = ("log_diagonal", "diagonal", "reconstruction")


def log_diagonals(X: Tensor, U: Tensor) -> Tensor:
    """log diag(Uᵀ X U). Rounding can make a weak entry negative, so each has a floor.

    The floor follows the channels that a column of U reads, and so spares those in a smaller unit.
    """
    values, eps = diagonals(X, U), torch.finfo(X.dtype).eps
    power = X.detach().diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    power = torch.where(power > 0, power, power.mean(-1, keepdim=True))
    return values.maximum(eps * product(power, U.detach().square()).squeeze(-2)).log()


def reconstruct(values: Tensor, U: Tensor) -> Tensor:
    """U diag(values) Uᵀ."""
    return symmetrize(compose(values, U))


def check_output(output: str) -> None:
    if output not in _OUTPUTS:
        raise ValueError(f"Unknown output {output!r}: choose one of {', '.join(_OUTPUTS)}.")


def express(logs: Tensor, U: Tensor, output: str) -> Tensor:
    """Log-diagonals as they are, as diagonals, or as matrices in the sensor space."""
    if output == "log_diagonal":
        return logs
    return logs.exp() if output == "diagonal" else reconstruct(logs.exp(), U)


def squared_log_distances(logs: Tensor, prototype_logs: Tensor) -> Tensor:
    """Squared geodesic distances (..., K), from log-diagonals (..., n) and (K, n)."""
    return (logs.unsqueeze(-2) - prototype_logs).square().sum(-1)


@accepts_arrays
def diagonal_distance(a: Tensor, b: Tensor) -> Tensor:
    """The geodesic distance ‖log(a / b)‖ between diagonal matrices (Kalaganis et al., 2022).

    Args:
        a: Positive diagonals ``(..., n)``.
        b: Positive diagonals ``(..., n)``; the leading axes broadcast.

    Returns:
        The distances, ``(...)``.

    >>> diagonal_distance(torch.ones(4), torch.e * torch.ones(4)).round(decimals=3)
    tensor(2.)
    """
    first, second = _checked_logs(a, 1), _checked_logs(b, 1)
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(f"Expected diagonals of one length, got {(*a.shape,)} and {(*b.shape,)}.")
    return root((first - second).square().sum(-1))


@accepts_arrays
def diagonal_mean(values: Tensor, weights: Tensor | Sequence[float] | None = None) -> Tensor:
    """The Karcher mean of diagonal matrices, exp(Σ wᵢ log dᵢ) (Kalaganis et al., 2022).

    Args:
        values: Positive diagonals ``(..., N, n)``.
        weights: ``(..., N)``, by default equal.

    Returns:
        The mean's diagonal, ``(..., n)``.

    >>> diagonal_mean(torch.tensor([[1.0, 2.0], [4.0, 8.0]])).round(decimals=3)
    tensor([2., 4.])
    """
    logs = _checked_logs(values, 2)
    weights = normalize_weights(weights, logs.unsqueeze(-1))
    return product(weights.unsqueeze(-2), logs).squeeze(-2).exp()


@accepts_arrays
def diagonal_recenter(values: Tensor, weights: Tensor | Sequence[float] | None = None) -> Tensor:
    """Scale each source so that the mean is the identity (Kalaganis et al., 2022).

    Args:
        values: Positive diagonals ``(..., N, n)``.
        weights: ``(..., N)``, by default equal.

    Returns:
        The diagonals divided by their `diagonal_mean`, ``(..., N, n)``.

    >>> diagonal_recenter(torch.tensor([[1.0, 2.0], [4.0, 8.0]])).round(decimals=3)
    tensor([[0.5000, 0.5000],
            [2.0000, 2.0000]])
    """
    return values / diagonal_mean(values, weights).unsqueeze(-2)


def _checked_logs(values: Tensor, axes: int) -> Tensor:
    if not isinstance(values, Tensor):
        raise TypeError(
            f"Expected a torch.Tensor, got {type(values).__name__}: use torch.as_tensor."
        )
    if values.ndim < axes:
        shape = "(..., n)" if axes == 1 else "(..., N, n)"
        raise ValueError(f"Expected diagonals of shape {shape}, got {tuple(values.shape)}.")
    logs = promote(values).log()
    if can_read(logs) and not logs.isfinite().all():
        index = tuple((~logs.isfinite()).nonzero()[0].tolist())
        raise ValueError(
            f"Diagonals must be positive and finite, but entry {index} is {values[index]:g}. "
            "Pass the diagonals, not their logarithms, and shrink singular matrices first."
        )
    return logs
