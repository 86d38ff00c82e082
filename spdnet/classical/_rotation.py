"""The orthogonal matrix that brings one set of symmetric matrices closest to another.

Like the solves of the spatial filters, these are many steps on small matrices: they run in NumPy,
in float64 on the host.
"""

import warnings

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from spdnet.classical._spatial import transposed
from spdnet.classical._state import on_host

# The problem has many local optima. So many starts are refined, besides the identity.
_STARTS = 3
_MOST_STEPS = 2000
# Of the two sets scaled to unit norm: the gain that a Newton step promises.
_TOLERANCE = 1e-12
_LEAST_CURVATURE = 1e-3
_LONGEST_STEP = 0.5


def best_rotations(sets: Tensor, anchors: Tensor) -> Tensor:
    """For each set L, the orthogonal U that minimises Σₖ ‖Aₖ − Uᵀ Lₖ U‖².

    Sets ``(S, K, ..., n, n)`` and anchors A ``(K, ..., n, n)`` give ``(S, ..., n, n)``. Where
    nothing is better than the identity, U is the identity.
    """
    L, A = _normalized(on_host(sets.movedim(1, -3))), _normalized(on_host(anchors.movedim(0, -3)))
    shape = L.shape[-3:]
    L, A = L.reshape(-1, *shape), np.broadcast_to(A, L.shape).reshape(-1, *shape)
    # In the eigenvectors of the largest anchor, the Hessian is nearest to diagonal.
    largest = A[np.arange(len(A)), (A**2).sum((-2, -1)).argmax(-1)]
    frame = np.linalg.eigh(largest)[1][:, None]
    starts = _starts(L, A) @ frame
    owners = np.arange(len(L)).repeat(starts.shape[1])
    A = transposed(frame) @ A @ frame
    U, fits = _ascend(starts.reshape(-1, *shape[1:]), L[owners], A[owners])
    fits = fits.reshape(len(L), -1)
    best = (fits >= fits.max(-1, keepdims=True) - 1e3 * _TOLERANCE).argmax(-1)
    U = U.reshape(starts.shape)[np.arange(len(L)), best] @ transposed(frame[:, 0])
    return torch.from_numpy(U).reshape(len(sets), *sets.shape[2:]).to(sets)


def _normalized(X: np.ndarray) -> np.ndarray:
    return X / np.sqrt((X**2).sum((-3, -2, -1), keepdims=True)).clip(1e-300)


def _starts(L: np.ndarray, A: np.ndarray) -> np.ndarray:
    """The identity, and the best of the matrices that map one Lₖ's eigenvectors to its Aₖ's."""
    P, Q = np.linalg.eigh(L)[1], np.linalg.eigh(A)[1]
    starts, fits = np.empty_like(L), np.empty(L.shape[:2])
    for k in range(L.shape[1]):
        # With a sign s for each eigenvector the fit is sᵀ S s, so S's leading eigenvector has them.
        S = (_turned(L, P[:, k]) * _turned(A, Q[:, k])).sum(1)
        leading = np.linalg.eigh(S * (1 - np.eye(S.shape[-1])))[1][..., -1]
        signs = np.where(leading < 0, -1.0, 1.0)
        starts[:, k] = P[:, k] * signs[:, None] @ transposed(Q[:, k])
        fits[:, k] = np.einsum("si,sij,sj->s", signs, S, signs)
    best = np.take_along_axis(starts, np.argsort(-fits)[:, :_STARTS, None, None], 1)
    return np.concatenate([np.broadcast_to(np.eye(L.shape[-1]), best[:, :1].shape), best], 1)


def _turned(X: np.ndarray, U: np.ndarray) -> np.ndarray:
    """Uᵀ Xₖ U, for sets (S, K, n, n) and U (S, n, n)."""
    return transposed(U)[:, None] @ X @ U[:, None]


def _fit_and_gradient(U: np.ndarray, L: np.ndarray, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σₖ tr(Uᵀ Lₖ U Aₖ), and its gradient in the skew Ω of U exp(Ω)."""
    M = (_turned(L, U) @ A).sum(1)
    return np.trace(M, axis1=-2, axis2=-1)[:, None, None], M - transposed(M)


def _inner(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return (X * Y).sum((-2, -1), keepdims=True)


def _curvatures(A: np.ndarray) -> np.ndarray:
    """The Hessian's diagonal at a perfect fit: half the squared commutator with each Ωᵢⱼ."""
    rows, diagonals = (A**2).sum((1, -1)), A.diagonal(0, -2, -1)
    H = rows[:, :, None] + rows[:, None] - 2 * transposed(diagonals) @ diagonals + 2 * (A**2).sum(1)
    return H + _LEAST_CURVATURE / A.shape[-1]


def _ascend(U: np.ndarray, L: np.ndarray, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Preconditioned ascent with Barzilai–Borwein steps; the rotations, and their fits."""
    result, result_fits, active = U.copy(), np.zeros(len(U)), np.arange(len(U))
    H, identity = _curvatures(A), np.eye(U.shape[-1])
    fit, gradient = _fit_and_gradient(U, L, A)
    floor, length = fit, np.ones_like(fit)
    for _ in range(_MOST_STEPS):
        result[active], result_fits[active] = U, fit.ravel()
        promise = _inner(gradient, gradient / H).ravel()
        if not (goes_on := promise > _TOLERANCE).all():
            if not goes_on.any():
                return result, result_fits
            state = active, U, L, A, H, fit, gradient, floor, length
            active, U, L, A, H, fit, gradient, floor, length = (part[goes_on] for part in state)
        direction = gradient / H
        length = np.minimum(length, _LONGEST_STEP / abs(direction).max((-2, -1), keepdims=True))
        step = length * direction
        moved = U @ np.linalg.solve(identity - step / 2, identity + step / 2)  # Cayley's transform
        new_fit, new_gradient = _fit_and_gradient(moved, L, A)
        # Such steps may lose ground, but not fall below a running average of the fits.
        is_kept = new_fit >= floor
        bend = abs(_inner(step, gradient - new_gradient)).clip(1e-300)
        length = np.where(is_kept, _inner(step, H * step) / bend, length / 4)
        U, fit = np.where(is_kept, moved, U), np.where(is_kept, new_fit, fit)
        gradient = np.where(is_kept, new_gradient, gradient)
        floor = floor + 0.15 * (fit - floor)
    warnings.warn(
        f"The search for a rotation stopped after {_MOST_STEPS} steps, when the next still "
        f"promised {promise.max():.1e} of the classes' squared norm.",
        ConvergenceWarning,
        stacklevel=5,
    )
    return result, result_fits
