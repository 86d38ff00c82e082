"""The kernel behind the input checks: size, asymmetry and Cholesky pivots of each matrix."""

from numba.extending import register_jitable

from spdnet.linalg._jit import routine
from spdnet.linalg._lane_matrices import Row, Vector, load, normalize, row_of, store, symmetric_part
from spdnet.linalg._lanes import full, is_given, larger, offset, where


def scratch_size(n: int) -> int:
    return n * n + 1 + n * (n + 1) // 2


@routine
def _smallest_pivot(A: Row, n: int, diagonal: Row) -> Vector:
    """Eliminate from the last row up. Gives the least pivot over its diagonal entry, or zero."""
    for i in range(n):
        diagonal[i] = row_of(A, i)[i]
    smallest = full(A, 1)
    for i in range(n - 1, -1, -1):
        u = row_of(A, i)
        ratio = where(u[i] > 0, u[i] / diagonal[i], 0)
        smallest = where(ratio < smallest, ratio, smallest)
        inverse = where(smallest > 0, 1 / u[i], 0)
        for r in range(i):
            row, multiple = row_of(A, r), u[r] * inverse
            for j in range(r + 1):
                row[j] -= multiple * u[j]
    return smallest


@register_jitable
def survey(
    first: int,
    last: int,
    sizes: Row,
    work: Row,
    X: Row,
    shift: Row,
    largest: Row,
    asymmetry: Row,
    pivots: Row,
) -> None:
    """Measure X[first:last] − shift I. The shift and the unwanted outputs may be null."""
    n = sizes[0]
    square, slot = work, offset(work, n * n)
    A = offset(slot, 1)
    load(X, first, last, n * n, square)
    if is_given(largest):
        peak, gap, poison = full(A, 0), full(A, 0), full(A, 0)
        for i in range(n):
            for j in range(i + 1):
                entry, mirror = square[i * n + j], square[j * n + i]
                peak = larger(larger(abs(entry), abs(mirror)), peak)
                gap = larger(abs(entry - mirror), gap)
                poison += 0 * entry + 0 * mirror
        slot[0] = peak + poison
        store(slot, first, last, 1, largest)
        slot[0] = gap
        store(slot, first, last, 1, asymmetry)
    if is_given(pivots):
        symmetric_part(square, n, A)
        if is_given(shift):
            load(shift, first, last, 1, slot)
            for i in range(n):
                row_of(A, i)[i] -= slot[0]
        normalize(A, n)
        slot[0] = _smallest_pivot(A, n, square)
        store(slot, first, last, 1, pivots)
