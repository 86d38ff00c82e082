"""The public geometry: each function checks its input, then calls the named metric."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from spdnet._core.tensors import accepts_arrays, can_read, promote
from spdnet.geometry._median import geometric_median
from spdnet.geometry._metrics import get_metric
from spdnet.linalg import check_matrices, check_square, uses_matmul


def _admit(name: str, *points: Tensor, tangent: Tensor | None = None) -> tuple[Any, ...]:
    """The metric, then the points and the tangent vector in their common dtype."""
    metric = get_metric(name)
    matrices = [*points] if tangent is None else [*points, tangent]
    for X in matrices:
        check_square(X)
        check_square(X, matrices[0].shape[-1])
    matrices = [promote(X) for X in matrices]
    for X in matrices[: len(points)]:
        if not uses_matmul(X):
            check_matrices(X, metric.needs_definite)
    dtype = reduce(torch.promote_types, [X.dtype for X in matrices])
    return metric, *(X.to(dtype) for X in matrices)


def _check_set(X: Tensor) -> None:
    if X.ndim < 3:
        raise ValueError(f"Expected a set of shape (..., N, n, n), got {tuple(X.shape)}.")


def _normalize(weights: Tensor | Sequence[float] | None, X: Tensor) -> Tensor:
    _check_set(X)
    count = X.shape[-3]
    if count == 0:
        raise ValueError(f"Cannot average an empty set of shape {tuple(X.shape)}.")
    if weights is None:
        return X.new_full((count,), 1 / count)
    weights = weights.to(X) if isinstance(weights, Tensor) else X.new_tensor(weights)
    if weights.shape[-1:] != (count,):
        raise ValueError(f"Expected weights of shape (..., {count}), got {tuple(weights.shape)}.")
    total = weights.sum(-1, keepdim=True)
    if (
        can_read(X)
        and not uses_matmul(X)
        and not ((weights >= 0) & (total > 0) & total.isfinite()).all()
    ):
        raise ValueError("Weights must be finite and non-negative, and not all zero in any set.")
    return weights / total


@accepts_arrays
def distance(A: Tensor, B: Tensor, metric: str = "riemann") -> Tensor:
    """The geodesic distance (...) between A and B of shape (..., n, n).

    For ``"riemann"`` it is ‖log(B^−½ A B^−½)‖_F. Equal matrices give zero, and a zero gradient.

    >>> distance(torch.eye(4), torch.e * torch.eye(4)).round(decimals=3)
    tensor(2.)
    """
    chosen, A, B = _admit(metric, A, B)
    equal = (A == B).flatten(-2).all(-1)
    return chosen.distance(A, B).masked_fill(equal, 0)


@accepts_arrays
def pairwise_distance(A: Tensor, B: Tensor | None = None, metric: str = "riemann") -> Tensor:
    """Distances (..., N, M) between the sets A (..., N, n, n) and B (..., M, n, n), or within A.

    Without gradients, memory does not grow as N·M·n²: the pairs are taken in chunks.

    >>> pairwise_distance(torch.stack([torch.eye(4), torch.e * torch.eye(4)])).round(decimals=3)
    tensor([[0., 2.],
            [2., 0.]])
    """
    chosen, *sets = _admit(metric, A) if B is None else _admit(metric, A, B)
    for X in sets:
        _check_set(X)
    distances = chosen.distances(sets[0], sets[-1])
    return distances.triu(1) + distances.triu(1).mT if B is None else distances


@accepts_arrays
def mean(
    X: Tensor, weights: Tensor | Sequence[float] | None = None, metric: str = "riemann"
) -> Tensor:
    """The matrix (..., n, n) that minimises Σ wᵢ d(M, Xᵢ)² over the set X (..., N, n, n).

    Weights (..., N) broadcast against X's leading axes, so one-hot weights (classes, N) give every
    class mean from one call.

    >>> X = torch.stack([torch.eye(2), 4 * torch.eye(2)])
    >>> torch.allclose(mean(X), 2 * torch.eye(2))
    True
    """
    chosen, X = _admit(metric, X)
    return chosen.mean(X, _normalize(weights, X))


@accepts_arrays
def median(
    X: Tensor, weights: Tensor | Sequence[float] | None = None, metric: str = "riemann"
) -> Tensor:
    """The matrix that minimises Σ wᵢ d(M, Xᵢ), which outliers move less than the `mean`."""
    chosen, X = _admit(metric, X)
    return geometric_median(chosen, X, _normalize(weights, X))


@accepts_arrays
def geodesic(A: Tensor, B: Tensor, t: Tensor | float, metric: str = "riemann") -> Tensor:
    """The point at time t between A (t = 0) and B (t = 1); t broadcasts against the leading axes.

    For ``"riemann"`` it is A^½ (A^−½ B A^−½)^t A^½.

    >>> geodesic(torch.eye(2), 9 * torch.eye(2), 0.5).diagonal().round(decimals=3)
    tensor([3., 3.])
    """
    chosen, A, B = _admit(metric, A, B)
    return chosen.geodesic(A, B, t.to(A) if isinstance(t, Tensor) else A.new_tensor(t))


@accepts_arrays
def log_map(X: Tensor, base: Tensor, metric: str = "riemann") -> Tensor:
    """The velocity, a symmetric matrix, at which a geodesic leaves the base to reach X at t = 1.

    For ``"riemann"`` it is P^½ log(P^−½ X P^−½) P^½, with P the base.
    """
    chosen, X, base = _admit(metric, X, base)
    return chosen.log_map(X, base)


@accepts_arrays
def exp_map(V: Tensor, base: Tensor, metric: str = "riemann") -> Tensor:
    """Where the geodesic that leaves the base with velocity V is at t = 1: `log_map` undone."""
    chosen, base, V = _admit(metric, base, tangent=V)
    return chosen.exp_map(V, base)


@accepts_arrays
def transport(V: Tensor, start: Tensor, end: Tensor, metric: str = "riemann") -> Tensor:
    """The tangent vector V at ``start``, moved parallel along the geodesic to ``end``.

    For ``"riemann"`` it is E V Eᵀ with E = (end start⁻¹)^½. ``"wasserstein"`` has no closed form
    and is integrated numerically.
    """
    chosen, start, end, V = _admit(metric, start, end, tangent=V)
    return chosen.transport(V, start, end)
