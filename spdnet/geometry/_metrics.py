"""The metrics by name, and the public functions, which check their input and call one."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from spdnet._core.tensors import accepts_complex_arrays, can_read, promote, tensor_like
from spdnet.geometry._flat import Euclid, LogCholesky, LogEuclid
from spdnet.geometry._hermitian import Hermitian
from spdnet.geometry._logdet import LogDet
from spdnet.geometry._metric import Metric
from spdnet.geometry._riemann import Riemann
from spdnet.geometry._wasserstein import Wasserstein
from spdnet.linalg import check_as_real, check_matrices, check_square, uses_matmul

METRICS: dict[str, Metric] = {
    "riemann": Riemann(),
    "logeuclid": LogEuclid(),
    "logchol": LogCholesky(),
    "wasserstein": Wasserstein(),
    "euclid": Euclid(),
    "logdet": LogDet(),
}


def get_metric(name: str, is_complex: bool = False) -> Metric:
    if not isinstance(name, str) or name not in METRICS:
        raise ValueError(f"Unknown metric {name!r}: choose one of {', '.join(METRICS)}.")
    return Hermitian(METRICS[name]) if is_complex else METRICS[name]


def checked(name: str, *points: Tensor, tangent: Tensor | None = None) -> tuple[Any, ...]:
    """The metric, then the points and the tangent vector in their common dtype."""
    check = partial(check_matrices, definite=get_metric(name).needs_definite)
    matrices = [*points] if tangent is None else [*points, tangent]
    for X in matrices:
        check_square(X)
        check_square(X, matrices[0].shape[-1])
    matrices = [promote(X, allow_complex=True) for X in matrices]
    for X in matrices[: len(points)]:
        if not uses_matmul(X):
            check_as_real(check, X)
    dtype = reduce(torch.promote_types, [X.dtype for X in matrices])
    return get_metric(name, dtype.is_complex), *(X.to(dtype) for X in matrices)


def check_set(X: Tensor) -> None:
    if X.ndim < 3:
        raise ValueError(f"Expected a set of shape (..., N, n, n), got {tuple(X.shape)}.")


def normalize_weights(weights: Tensor | Sequence[float] | None, X: Tensor) -> Tensor:
    """Checked weights (..., N) that sum to one, for the sets X (..., N, n, n)."""
    check_set(X)
    count = X.shape[-3]
    if count == 0:
        raise ValueError(f"Cannot average an empty set of shape {tuple(X.shape)}.")
    if weights is None:
        return X.real.new_full((count,), 1 / count)
    weights = tensor_like(weights, X)
    if weights.shape[-1:] != (count,):
        raise ValueError(f"Expected weights of shape (..., {count}), got {tuple(weights.shape)}.")
    total = weights.sum(-1, keepdim=True)
    is_readable = can_read(X) and not uses_matmul(X)
    if is_readable and not ((weights >= 0) & (total > 0) & total.isfinite()).all():
        raise ValueError("Weights must be finite and non-negative, and not all zero in any set.")
    return weights / total


@accepts_complex_arrays
def distance(A: Tensor, B: Tensor, metric: str = "riemann") -> Tensor:
    """The geodesic distance between A and B.

    For ``"riemann"`` it is ‖log(B^−½ A B^−½)‖_F (Pennec et al., 2006). Equal matrices give zero,
    and a zero gradient.

    Args:
        A: Positive definite matrices ``(..., n, n)``, real or complex Hermitian.
        B: Likewise; the leading axes broadcast.
        metric: ``"riemann"``, ``"logeuclid"``, ``"logchol"``, ``"wasserstein"``, ``"euclid"``, or
            ``"logdet"``: the Stein distance (Sra, 2016), whose maps are those of ``"riemann"``.

    Returns:
        The distances, ``(...)``.

    >>> distance(torch.eye(4), torch.e * torch.eye(4)).round(decimals=3)
    tensor(2.)
    """
    chosen, A, B = checked(metric, A, B)
    equal = (A == B).flatten(-2).all(-1)
    return chosen.distance(A, B).masked_fill(equal, 0)


@accepts_complex_arrays
def pairwise_distance(A: Tensor, B: Tensor | None = None, metric: str = "riemann") -> Tensor:
    """The `distance` from each matrix of A to each of B.

    Without gradients, memory does not grow as N·M·n²: the pairs are taken in chunks.

    Args:
        A: A set ``(..., N, n, n)``.
        B: A set ``(..., M, n, n)``; by default A itself.
        metric: As in `distance`.

    Returns:
        The distances, ``(..., N, M)``.

    >>> pairwise_distance(torch.stack([torch.eye(4), torch.e * torch.eye(4)])).round(decimals=3)
    tensor([[0., 2.],
            [2., 0.]])
    """
    chosen, *sets = checked(metric, A) if B is None else checked(metric, A, B)
    for X in sets:
        check_set(X)
    distances = chosen.distances(sets[0], sets[-1])
    return distances.triu(1) + distances.triu(1).mT if B is None else distances


@accepts_complex_arrays
def mean(
    X: Tensor, weights: Tensor | Sequence[float] | None = None, metric: str = "riemann"
) -> Tensor:
    """The matrix M that minimises Σ wᵢ d(M, Xᵢ)²: the Karcher mean (Moakher, 2005).

    Args:
        X: A set ``(..., N, n, n)``.
        weights: ``(..., N)``, by default equal. They broadcast against X's leading axes, so one-hot
            weights ``(classes, N)`` give every class mean from one call.
        metric: As in `distance`.

    Returns:
        The mean, ``(..., n, n)``.

    >>> X = torch.stack([torch.eye(2), 4 * torch.eye(2)])
    >>> torch.allclose(mean(X), 2 * torch.eye(2))
    True
    """
    chosen, X = checked(metric, X)
    return chosen.mean(X, normalize_weights(weights, X))


@accepts_complex_arrays
def median(
    X: Tensor, weights: Tensor | Sequence[float] | None = None, metric: str = "riemann"
) -> Tensor:
    """The matrix M that minimises Σ wᵢ d(M, Xᵢ) (Fletcher et al., 2009).

    Outliers move it less than the `mean`.

    Args:
        X: A set ``(..., N, n, n)``.
        weights: ``(..., N)``, as in `mean`.
        metric: As in `distance`.

    Returns:
        The median, ``(..., n, n)``.

    >>> X = torch.tensor([1.0, 2.0, 1000.0]).reshape(3, 1, 1)
    >>> round(float(median(X)), 2)
    2.0
    """
    chosen, X = checked(metric, X)
    return chosen.median(X, normalize_weights(weights, X))


@accepts_complex_arrays
def geodesic(A: Tensor, B: Tensor, t: Tensor | float, metric: str = "riemann") -> Tensor:
    """The point at time t on the shortest path from A to B.

    For ``"riemann"`` it is A^½ (A^−½ B A^−½)^t A^½ (Pennec et al., 2006).

    Args:
        A: The start (t = 0), ``(..., n, n)``.
        B: The end (t = 1), ``(..., n, n)``.
        t: A number, or ``(...)``, which broadcasts against the leading axes.
        metric: As in `distance`.

    Returns:
        The points, ``(..., n, n)``.

    >>> geodesic(torch.eye(2), 9 * torch.eye(2), 0.5).diagonal().round(decimals=3)
    tensor([3., 3.])
    """
    chosen, A, B = checked(metric, A, B)
    return chosen.geodesic(A, B, tensor_like(t, A))


@accepts_complex_arrays
def log_map(X: Tensor, base: Tensor, metric: str = "riemann") -> Tensor:
    """The velocity at which a geodesic leaves the base to reach X at t = 1.

    For ``"riemann"`` it is P^½ log(P^−½ X P^−½) P^½ (Pennec et al., 2006).

    Args:
        X: SPD matrices ``(..., n, n)``.
        base: P, ``(..., n, n)``.
        metric: As in `distance`.

    Returns:
        Tangent vectors at the base: symmetric matrices ``(..., n, n)``.

    >>> log_map(torch.e * torch.eye(2), torch.eye(2)).diagonal().round(decimals=3)
    tensor([1., 1.])
    """
    chosen, X, base = checked(metric, X, base)
    return chosen.log_map(X, base)


@accepts_complex_arrays
def exp_map(V: Tensor, base: Tensor, metric: str = "riemann") -> Tensor:
    """Where the geodesic that leaves the base with velocity V is at t = 1: `log_map` undone.

    For ``"riemann"`` it is P^½ exp(P^−½ V P^−½) P^½ (Pennec et al., 2006).

    Args:
        V: Tangent vectors: symmetric matrices ``(..., n, n)``.
        base: P, ``(..., n, n)``.
        metric: As in `distance`.

    Returns:
        SPD matrices ``(..., n, n)``.

    >>> exp_map(torch.zeros(2, 2), 4 * torch.eye(2)).diagonal().round(decimals=3)
    tensor([4., 4.])
    """
    chosen, base, V = checked(metric, base, tangent=V)
    return chosen.exp_map(V, base)


@accepts_complex_arrays
def transport(V: Tensor, start: Tensor, end: Tensor, metric: str = "riemann") -> Tensor:
    """The tangent vector V at ``start``, moved parallel along the geodesic to ``end``.

    For ``"riemann"`` it is E V Eᵀ with E = (end start⁻¹)^½ (Yair et al., 2019). ``"wasserstein"``
    has no closed form and is integrated numerically.

    Args:
        V: Symmetric matrices ``(..., n, n)``.
        start: SPD matrices ``(..., n, n)``.
        end: SPD matrices ``(..., n, n)``.
        metric: As in `distance`.

    Returns:
        Tangent vectors at ``end``, ``(..., n, n)``.

    >>> transport(torch.eye(2), torch.eye(2), 4 * torch.eye(2)).diagonal().round(decimals=3)
    tensor([4., 4.])
    """
    chosen, start, end, V = checked(metric, start, end, tangent=V)
    return chosen.transport(V, start, end)
