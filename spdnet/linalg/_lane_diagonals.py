"""The kernel for diag(Uᵀ X U). The lanes hold U's columns, and X's lower triangle is read once."""

from numba.extending import register_jitable
from torch import Tensor

from spdnet.linalg._jit import routine
from spdnet.linalg._lane_matrices import Row, Vector
from spdnet.linalg._lanes import STRIP, as_numbers, as_strips, full, lane_count, offset
from spdnet.linalg._launch import launch


@routine
def _quadratic_forms(X: Row, n: int, u: Row) -> Vector:
    """uᵀ X u in each lane. Two rows of X at a time share the loads of u."""
    total = X[0] * u[0] * u[0] if n % 2 else full(u, 0)
    for i in range(n % 2, n, 2):
        upper, lower = offset(X, i * n), offset(X, (i + 1) * n)
        first, second = 0.5 * upper[i] * u[i], 0.5 * lower[i + 1] * u[i + 1] + lower[i] * u[i]
        for j in range(i):
            first += upper[j] * u[j]
            second += lower[j] * u[j]
        total += 2 * (first * u[i] + second * u[i + 1])
    return total


@register_jitable
def _diagonals(first: int, last: int, sizes: Row, work: Row, X: Row, U: Row, out: Row) -> None:
    n, bands = sizes[0], sizes[1]
    slot = as_strips(work)
    strips, width = offset(slot, 1), lane_count(slot)
    for band in range(bands):
        for start in range(0, n, width):
            for i in range(n):
                strip = offset(strips, start // width * n + i)
                strip[0] = full(slot, 0)
                for k in range(min(width, n - start)):
                    as_numbers(strip)[k] = U[(band * n + i) * n + start + k]
        for item in range(first * bands + band, last * bands, bands):
            for start in range(0, n, width):
                u = offset(strips, start // width * n)
                slot[0] = _quadratic_forms(offset(X, item * n * n), n, u)
                for k in range(min(width, n - start)):
                    out[item * n + start + k] = as_numbers(slot)[k]


def diagonals_in_lanes(X: Tensor, U: Tensor) -> Tensor:
    """For symmetric CPU matrices X (..., *bands, n, n), not empty, and U (*bands, n, n)."""
    n, out = X.shape[-1], X.new_empty(X.shape[:-1])
    sizes = [n, U.numel() // (n * n)]
    scratch = (STRIP * (n + 1), n * n)  # U, padded to whole strips, and the slot
    launch(_diagonals, X.numel() // U.numel(), sizes, scratch, X.contiguous(), U.contiguous(), out)
    return out
