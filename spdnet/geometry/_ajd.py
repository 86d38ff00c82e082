"""Approximate joint diagonalization: one basis in which many matrices are nearly diagonal."""

import math
import warnings
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from spdnet._core.tensors import accepts_arrays
from spdnet.geometry._chunks import weighted_sum
from spdnet.geometry._metrics import normalize_weights
from spdnet.geometry._riemann import factors
from spdnet.geometry._rotations import rotate_together
from spdnet.linalg import (
    allows_kernels,
    check_matrices,
    check_square,
    congruence,
    decompose,
    diagonals,
    identity_like,
    product,
    sweep,
    symmetrize,
    unvectorize,
    vectorize,
)

_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-6}
_MAX_SWEEPS = 2000
_MAX_JOINT_STEPS = 400
_SWEEPS_PER_ESTIMATE = 3
_LARGEST_RELAXATION = 1.9


@accepts_arrays
def ajd(
    X: Tensor,
    method: str = "jacobi",
    *,
    weights: Tensor | Sequence[float] | None = None,
    init: Tensor | None = None,
    subsample: int | None = None,
    tol: float | None = None,
    max_iter: int = _MAX_SWEEPS,
) -> tuple[Tensor, Tensor]:
    """One basis U in which every D = Uᵀ X U of a set is nearly diagonal.

    ``"jacobi"`` (Cardoso and Souloumiac, 1996) finds the orthogonal U that minimises
    Σ wₖ ‖off(Dₖ)‖², for any symmetric matrices; its columns come by falling mean of D's diagonal.
    ``"whitened"`` does so among the U that whiten the set's arithmetic mean, so that weak sources
    count as much as strong ones. ``"pham"`` (Pham, 2001) finds an invertible U that minimises
    Σ wₖ log(det diag(Dₖ) / det Dₖ). These two need definite matrices, and do not depend on how the
    channels are mixed; their columns have unit mean power and come by falling variance of their
    log-power. A column's largest entry is positive. Gradients reach X through D, with U held fixed.

    Args:
        X: Sets of symmetric matrices, ``(..., N, n, n)``.
        method: ``"jacobi"``, ``"whitened"`` or ``"pham"``.
        weights: (..., N), broadcast against X's leading axes.
        init: A warm start ``(..., n, n)``, such as an earlier U.
        subsample: Fit U on this many matrices, always the same random ones. D still has them all.
        tol: Stop when a sweep removes less correlation than this, in root sum of squares over all
            pairs of axes. Correlations have no scale, so weak axes converge as far as strong ones.
            By default 1e-6 in float64 and 1e-4 in float32.
        max_iter: Warn and stop after this many sweeps.

    Returns:
        U, ``(..., n, n)``, and D, ``(..., N, n, n)``.

    >>> X = torch.tensor([[[2.0, 1.0], [1.0, 2.0]], [[5.0, 3.0], [3.0, 5.0]]])
    >>> U, D = ajd(X)
    >>> D.diagonal(dim1=-2, dim2=-1).round(decimals=3)
    tensor([[3., 1.],
            [8., 2.]])
    """
    check_method(method)
    check_matrices(X, definite=method != "jacobi")
    if max_iter < 1 or not (tol is None or tol >= 0):
        raise ValueError(f"Expected max_iter ≥ 1 and tol ≥ 0, got {max_iter} and {tol}.")
    U = diagonalizer(X, weights, method, init, subsample, tol, max_iter)
    return U, congruence(X, U.unsqueeze(-3))


def check_method(method: str) -> None:
    if method not in ("jacobi", "whitened", "pham"):
        raise ValueError(f'Unknown method {method!r}: choose "jacobi", "whitened" or "pham".')


@torch.no_grad()
def diagonalizer(
    X: Tensor,
    weights: Tensor | Sequence[float] | None = None,
    method: str = "jacobi",
    init: Tensor | None = None,
    subsample: int | None = None,
    tol: float | None = None,
    max_iter: int = _MAX_SWEEPS,
) -> Tensor:
    """The U of `ajd`, for matrices whose values are already checked."""
    dtype, n = X.dtype, X.shape[-1]
    X, weights = _select(X.detach(), normalize_weights(weights, X), subsample)
    batch = X.shape[:-3]
    if X.numel() == 0:
        return X.new_empty(*batch, n, n)
    if allows_kernels(X):  # the kernel computes in float64
        X, weights = X.double(), weights.double()
    X, weights = X.reshape(-1, *X.shape[-3:]), weights.reshape(-1, X.shape[-3])
    # Squares of covariances in tesla underflow float32.
    scale = X.abs().amax((-3, -2, -1), keepdim=True)
    X = symmetrize(X / scale)
    start = None if init is None else _check_init(init, X, batch, method)
    solve = {"jacobi": _jacobi, "whitened": _whitened, "pham": _pham}[method]
    tol = _TOLERANCES[dtype] if tol is None else tol
    U = solve(X, weights, start, torch.finfo(dtype).eps, tol, max_iter)
    U = U if method == "jacobi" else U / scale.squeeze(-1).sqrt()
    return fix_signs(U).to(dtype).reshape(*batch, n, n)


def _select(X: Tensor, weights: Tensor, subsample: int | None) -> tuple[Tensor, Tensor]:
    """Broadcast, keeping of each set at most ``subsample`` of the matrices that have weight."""
    if subsample is not None and not (isinstance(subsample, Integral) and subsample >= 1):
        raise ValueError(f"subsample is a number of matrices, at least 1, got {subsample!r}.")
    total = X.shape[-3]
    try:
        batch = (X[..., 0, 0] + weights).shape[:-1]
    except RuntimeError:
        raise ValueError(
            f"Weights of shape {tuple(weights.shape)} do not broadcast against {tuple(X.shape)}."
        ) from None
    X, weights = X.expand(*batch, *X.shape[-3:]), weights.expand(*batch, total)
    if X.numel() == 0:
        return X, weights
    count = min(int((weights > 0).sum(-1).max()), int(subsample or total))
    if count == total:
        return X, weights
    ranks = torch.randperm(total, generator=torch.Generator().manual_seed(0), device="cpu")
    chosen = torch.where(weights > 0, ranks.to(X.device), -1).topk(count).indices.sort().values
    X = X.gather(-3, chosen[..., None, None].expand(*chosen.shape, *X.shape[-2:]))
    weights = weights.gather(-1, chosen)
    return X, weights / weights.sum(-1, keepdim=True)


def _check_init(init: Tensor, X: Tensor, batch: torch.Size, method: str) -> Tensor:
    n = X.shape[-1]
    check_square(init, n)
    try:
        U = init.detach().to(X).expand(*batch, n, n).reshape(-1, n, n)
    except RuntimeError:
        raise ValueError(
            f"Expected init of shape {(*batch, n, n)}, got {(*init.shape,)}."
        ) from None
    if method == "jacobi":
        if not (product(U.mT, U) - identity_like(U)).abs().max() < 1e-3:
            raise ValueError('init must be orthogonal for "jacobi": pass the U of an earlier call.')
        return _orthogonalize(U)
    U = U / U.abs().amax(-2, keepdim=True)
    if not U.isfinite().all() or (torch.linalg.matrix_rank(U.cpu().double()) < n).any():
        raise ValueError(f'init must be invertible for "{method}": pass the U of an earlier call.')
    return U


def _jacobi(
    X: Tensor, weights: Tensor, start: Tensor | None, eps: float, tol: float, limit: int
) -> Tensor:
    n, mean = X.shape[-1], weighted_sum(X, weights)
    U = decompose(mean)[1].flip(-1) if start is None else start
    D = congruence(X, U.unsqueeze(-3)) * weights.sqrt()[..., None, None]
    D = D * math.sqrt(n) / torch.linalg.vector_norm(D, dim=(-3, -2, -1), keepdim=True)
    if D.is_cpu and D.shape[-3] > n * (n + 1):
        # The energy is the same for any orthogonal mixture of the matrices, and n(n + 1)/2 suffice.
        D = unvectorize(torch.linalg.qr(vectorize(D), mode="r").R)
    U = _orthogonalize(product(U, _rotation(D, math.sqrt(eps), tol, limit)))
    return _sort_columns(U, diagonals(mean, U))


def _rotation(D: Tensor, floor: float, tol: float, limit: int) -> Tensor:
    if D.is_cpu:
        return _run_sweeps(D, None, floor, tol, limit)
    U, has_converged = rotate_together(D, floor, tol, min(limit, _MAX_JOINT_STEPS))
    if has_converged:
        return U
    # Sweeps take many more launches, but every one of them lowers the energy.
    return product(U, _run_sweeps(congruence(D, U.unsqueeze(-3)), None, floor, tol, limit))


def _whitened(
    X: Tensor, weights: Tensor, start: Tensor | None, eps: float, tol: float, limit: int
) -> Tensor:
    mean = weighted_sum(X, weights)
    if start is None:
        W = _white_start(X, weights, mean, eps)
    else:
        W = product(start, factors(congruence(mean, start))[1])
    identity = identity_like(W).expand_as(W)
    rotation = _jacobi(congruence(X, W.unsqueeze(-3)), weights, identity, eps, tol, limit)
    return _by_variability(product(W, rotation), X, weights)


def _pham(
    X: Tensor, weights: Tensor, start: Tensor | None, eps: float, tol: float, limit: int
) -> Tensor:
    mean = weighted_sum(X, weights)
    U = _unit_power(_white_start(X, weights, mean, eps) if start is None else start, mean)
    turns = _run_sweeps(congruence(X, U.unsqueeze(-3)), weights, 64 * eps, tol, limit)
    return _by_variability(_unit_power(product(U, turns), mean), X, weights)


def _white_start(X: Tensor, weights: Tensor, mean: Tensor, eps: float) -> Tensor:
    """A whitening that is exact for two matrices, and unchanged by any remixing of the channels."""
    spread = mean.diagonal(dim1=-2, dim2=-1).rsqrt().diag_embed()
    values, vectors = decompose(congruence(mean, spread))
    W = product(spread, vectors * values.clamp_min(eps).rsqrt().unsqueeze(-2))
    white = congruence(X, W.unsqueeze(-3))
    return product(W, decompose(weighted_sum(product(white, white), weights))[1])


def _by_variability(U: Tensor, X: Tensor, weights: Tensor) -> Tensor:
    logs = diagonals(X, U.unsqueeze(-3)).log()
    logs = logs - product(weights.unsqueeze(-2), logs)
    return _sort_columns(U, product(weights.unsqueeze(-2), logs.square()).squeeze(-2))


def _unit_power(U: Tensor, mean: Tensor) -> Tensor:
    return U * diagonals(mean, U).rsqrt().unsqueeze(-2)


def _orthogonalize(U: Tensor) -> Tensor:
    """Two Newton steps to the nearest orthogonal matrix, which undo the drift of rounding."""
    for _ in range(2):
        U = 1.5 * U - 0.5 * product(U, U.mT, U)
    return U


def _sort_columns(U: Tensor, keys: Tensor) -> Tensor:
    return U.take_along_dim(keys.argsort(descending=True, stable=True).unsqueeze(-2), -1)


def fix_signs(U: Tensor) -> Tensor:
    """Make each column's largest entry positive; of entries that tie, the first."""
    largest = U.abs() >= (1 - 1e-4) * U.abs().amax(-2, keepdim=True)
    return U * U.gather(-2, largest.int().argmax(-2, keepdim=True)).sign()


def _run_sweeps(D: Tensor, weights: Tensor | None, floor: float, tol: float, limit: int) -> Tensor:
    """The matrices U, (sets, n, n), that make the sets D, (sets, N, n, n), most diagonal.

    Each set has its own step length and stops on its own, so it does not depend on its batch.
    """
    sets, _, n, _ = D.shape
    A = D.permute(0, 2, 3, 1).clone(memory_format=torch.contiguous_format)
    V = torch.eye(n, dtype=D.dtype, device=D.device).repeat(sets, 1, 1)
    relaxation, earlier = D.new_ones(sets), None
    for count in range(limit):
        residual = sweep(A, V, weights, relaxation, floor)
        moving = ~(residual <= tol)  # a NaN must end in the warning
        if not moving.any():
            return V.mT
        if count % _SWEEPS_PER_ESTIMATE == 0:
            if earlier is not None:
                rate = (residual / earlier) ** (1 / _SWEEPS_PER_ESTIMATE)
                relaxation = _adapt(relaxation, rate)
            earlier = residual
        relaxation = torch.where(moving, relaxation, 0)
    warnings.warn(
        f"The joint diagonalization stopped unconverged after {limit} sweeps, with a residual of "
        f"{residual.max():.2g} (tol={tol:g}). Raise max_iter, or pass the result as init.",
        RuntimeWarning,
        stacklevel=4,
    )
    return V.mT


def _adapt(relaxation: Tensor, rate: Tensor) -> Tensor:
    """Young's optimal factor for successive over-relaxation, from the observed rate.

    Plain sweeps converge linearly and slowly. The energy along one rotation is symmetric about its
    minimum, so turning by any factor below two still lowers it, and the right factor takes about
    the square root of the number of sweeps.
    """
    rate = rate.clamp_max(1)
    coupling = ((rate + relaxation - 1) ** 2 / (rate * relaxation**2)).clamp_max(1)
    optimal = 2 / (1 + (1 - coupling).sqrt())
    longer = torch.minimum(optimal, (relaxation + _LARGEST_RELAXATION) / 2)
    # At or past the optimum the rate is the factor less one, which tells nothing: back off.
    return torch.where(rate > relaxation - 0.97, longer, (relaxation - 0.1).clamp_min(1))
