"""Input checks: find the matrices that are no covariances, and say what is wrong with them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet._core.tensors import can_read, promote
from spdnet.linalg._backend import checks_in_lanes

SOUND, NOT_FINITE, ALL_ZERO, ASYMMETRIC, NOT_DEFINITE = range(5)

# Relative to the largest entry. Loose enough for matrices that were once float32 or text.
_ASYMMETRY = 1e-4
_CHUNK_ELEMENTS = 1 << 22


def check_square(X: Tensor, size: int | None = None) -> None:
    if not isinstance(X, Tensor):
        raise TypeError(f"Expected a torch.Tensor, got {type(X).__name__}: use torch.as_tensor.")
    if X.ndim < 2 or X.shape[-1] != X.shape[-2] or (size is not None and X.shape[-1] != size):
        n = "n" if size is None else size
        raise ValueError(f"Expected matrices of shape (..., {n}, {n}), got {tuple(X.shape)}.")


def _smallest_pivot(X: Tensor) -> float:
    """A channel whose variance the others explain to within this share is redundant.

    Judging Cholesky pivots against the diagonal makes the test blind to each channel's units.
    """
    margin = 4 if X.dtype == torch.float32 else 1000  # float64 data has often been float32
    return margin * X.shape[-1] * torch.finfo(X.dtype).eps


def _measure_in_torch(X: Tensor, definite: bool) -> Tensor:
    skew = X - X.mT
    rows = [X.abs().amax((-2, -1)), skew.amax((-2, -1))]
    if definite:
        L, failed = torch.linalg.cholesky_ex(torch.add(X, skew, alpha=-0.5).mT)
        pivots = L.diagonal(dim1=-2, dim2=-1).square() / X.diagonal(dim1=-2, dim2=-1)
        rows.append(pivots.amin(-1).masked_fill(failed > 0, 0))
    return torch.stack(rows)


def _measure(X: Tensor, definite: bool) -> Tensor:
    """For X (..., n, n), rows of the largest entry, the asymmetry and maybe the least pivot."""
    n, in_lanes = X.shape[-1], checks_in_lanes(X)
    if X.numel() > max(_CHUNK_ELEMENTS, n * n) and not (in_lanes and X.is_contiguous()):
        chunks = X.reshape(-1, n, n).split(max(1, _CHUNK_ELEMENTS // n**2))
        return torch.cat([_measure(chunk, definite) for chunk in chunks], 1)
    if not in_lanes:
        return _measure_in_torch(X.reshape(-1, n, n), definite)
    from spdnet.linalg import _kernels

    rows = X.new_empty(2 + definite, X.numel() // n**2)
    _kernels.measuring(X).launch(X.contiguous(), None, *(*rows.unbind(), None)[:3])
    return rows


def find_faults(X: Tensor, definite: bool = True) -> Tensor:
    """One code for each matrix, of shape (...): `SOUND`, which is zero, or its gravest fault."""
    if X.numel() == 0:
        return X.new_zeros(X.shape[:-2], dtype=torch.uint8)
    X = promote(X.detach())
    # NumPy takes a fifth of torch's time for each of these small steps.
    rows = _measure(X, definite).cpu().numpy()
    faults = np.zeros(rows.shape[1], np.uint8)
    for fault, is_present in _symptoms(X, *rows).items():
        faults[is_present] = fault
    return torch.from_numpy(faults.reshape(X.shape[:-2])).to(X.device)


def _symptoms(X: Tensor, largest: Any, asymmetry: Any, pivot: Any = None) -> dict[int, Any]:
    """Whether the measures, as numbers or arrays, show each fault. The gravest comes last."""
    return {
        NOT_DEFINITE: pivot is not None and pivot <= _smallest_pivot(X),
        ASYMMETRIC: asymmetry > _ASYMMETRY * largest,
        ALL_ZERO: largest == 0,
        NOT_FINITE: (largest != largest) | (largest == np.inf),
    }


def may_fall_below(X: Tensor, floor: Tensor) -> Tensor:
    """Which CPU matrices (N, n, n) have an eigenvalue not clearly above their floor (N,)."""
    from spdnet.linalg import _kernels

    pivots = X.new_empty(len(X))
    _kernels.measuring(X).launch(X.contiguous(), floor.to(X.dtype).contiguous(), None, None, pivots)
    return pivots <= _smallest_pivot(X)


def _describe_spectrum(matrix: Tensor) -> str:
    n, tolerance = len(matrix), _smallest_pivot(matrix)
    matrix = matrix.double()
    spread = matrix.diagonal().abs().sqrt()
    spread = spread.masked_fill(spread == 0, 1)
    values = torch.linalg.eigvalsh(matrix / spread / spread[:, None])
    if values[0] < -max(tolerance, _ASYMMETRY) * values[-1]:
        return (
            "has a negative eigenvalue, so it is not positive definite and not a covariance; "
            "if these are trials, compute their covariances first"
        )
    rank = min(int((values > tolerance).sum()), n - 1)
    return (
        f"is not positive definite: its rank is {rank} of {n}, as after average referencing, ICA "
        "or interpolation, or with a flat channel or fewer samples than channels; add shrinkage "
        '(spdnet.nn.Shrinkage, or the "oas" or "lwf" estimator) or drop the redundant channels'
    )


def describe_fault(matrix: Tensor) -> str:
    """What is wrong with one invalid matrix, and the remedy, to follow "Matrix 7"."""
    matrix = promote(matrix.detach().cpu())
    fault = int(find_faults(matrix, definite=False))
    if fault == NOT_FINITE:
        found = "a NaN" if matrix.isnan().any() else "an infinity"
        return f"is not finite: it holds {found}; drop or repair that trial"
    if fault == ALL_ZERO:
        return "holds only zeros, so its rank is 0; drop that trial"
    if fault == ASYMMETRIC:
        return "is not symmetric; if these are trials, compute their covariances first"
    return _describe_spectrum(matrix)


def refuse(X: Tensor, invalid: Tensor) -> None:
    """Raise for the first matrix that the mask of shape (...) marks, if any."""
    if not invalid.any():
        return
    indices = invalid.nonzero().tolist()
    first = tuple(indices[0])
    name = "The matrix" if not first else f"Matrix {first[0] if len(first) == 1 else first}"
    others = f" {len(indices)} of {invalid.numel()} are invalid." if len(indices) > 1 else ""
    raise ValueError(f"{name} {describe_fault(X[first])}.{others}")


def check_matrices(X: Tensor, definite: bool = True) -> None:
    """Refuse matrices that are not finite, non-zero, symmetric and, if asked, positive definite."""
    check_square(X)
    if not can_read(X):
        return
    # Online decoding checks one trial at a time, for which arrays cost more than the measuring.
    if 0 < X.numel() == X.shape[-1] ** 2:
        single = promote(X.detach())
        if not any(_symptoms(single, *_measure(single, definite).view(-1).tolist()).values()):
            return
    refuse(X, find_faults(X, definite))
