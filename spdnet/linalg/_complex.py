"""Complex matrices as real ones of twice the size, so that the real kernels serve them.

Each entry a + ib becomes the block [[a, −b], [b, a]]. That keeps sums, products, triangles and
functions of matrices, and turns Hermitian into symmetric. Every eigenvalue comes twice.
"""

import re
from collections.abc import Callable

import torch
from torch import Tensor

from spdnet.linalg._autograd import first_order, needs_gradient
from spdnet.linalg._backend import has_eigensolver
from spdnet.linalg._eigh import eigenvalue_gaps


def as_real(X: Tensor) -> Tensor:
    """Complex (..., n, n) to real (..., 2n, 2n)."""
    a, b = X.real, X.imag if X.is_complex() else torch.zeros_like(X)
    rows = [torch.stack(pair, -1).flatten(-2) for pair in ((a, -b), (b, a))]
    return torch.stack(rows, -2).flatten(-3, -2)


def as_complex(Y: Tensor) -> Tensor:
    """`as_real` undone."""
    even, odd = Y[..., ::2, :], Y[..., 1::2, :]
    return torch.complex(even[..., ::2] + odd[..., 1::2], odd[..., ::2] - even[..., 1::2]) / 2


def check_as_real(check: Callable[[Tensor], object], X: Tensor) -> None:
    """Run a check of real matrices on X. If X is complex, reword the complaint."""
    if not X.is_complex():
        check(X)
        return
    try:
        check(as_real(X.detach()))
    except ValueError as error:
        message = re.sub(
            r"rank is (\d+) of (\d+)",
            lambda found: f"rank is {int(found[1]) // 2} of {int(found[2]) // 2}",
            str(error).replace("symmetric", "Hermitian"),
        )
        raise ValueError(message) from None


def hermitian_eigenpairs(X: Tensor) -> tuple[Tensor, Tensor]:
    """By torch's solver: where eigenvalues repeat, the real form's vectors need not pair up."""
    X = (X + X.mH) / 2
    invalid = ~X.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    finite = X.detach().masked_fill(invalid, 0)
    values, U = (
        part.to(X.device)
        for part in torch.linalg.eigh(finite if has_eigensolver(X) else finite.cpu())
    )
    if needs_gradient(X):
        # First-order perturbation, in a term whose value is zero. torch's own gradient is
        # infinite at a tie.
        change = U.mH @ first_order(X - X.detach()) @ U
        U = U + U @ (change * eigenvalue_gaps(values).reciprocal())
        values = values + change.diagonal(dim1=-2, dim2=-1).real
    return values.masked_fill(invalid[..., 0], torch.nan), U.masked_fill(invalid, torch.nan)
