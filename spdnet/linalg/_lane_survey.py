"""The kernel behind the input checks: size, asymmetry and Cholesky pivots of each matrix."""

from numba.extending import register_jitable

from spdnet.linalg._jit import routine
from spdnet.linalg._lane_matrices import Row, Vector, load_lower, normalize, row_of
from spdnet.linalg._lanes import as_numbers, full, is_given, lane_count, larger, offset, where


def scratch_size(n: int) -> int:
    return n * (n + 1) + n + 1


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


@routine
def _store(value: Vector, slot: Row, target: Row, first: int, last: int) -> None:
    slot[0] = value
    for lane in range(last - first):
        target[first + lane] = as_numbers(slot)[lane]


@register_jitable
def survey(
    first: int,
    last: int,
    n: int,
    work: Row,
    X: Row,
    shift: Row,
    largest: Row,
    asymmetry: Row,
    pivots: Row,
) -> None:
    """Measure X[first:last] − shift I. The shift, or the outputs that are not wanted, may be null."""
    size = n * (n + 1) >> 1
    A, mirror, slot = work, offset(work, size), offset(work, 2 * size)
    load_lower(X, first, last, n, n, 1, A)
    if is_given(shift):
        for lane in range(lane_count(work)):
            as_numbers(slot)[lane] = shift[min(first + lane, last - 1)]
        for i in range(n):
            row_of(A, i)[i] -= slot[0]
    if is_given(largest):
        load_lower(X, first, last, n, 1, n, mirror)
        peak, gap, poison = full(A, 0), full(A, 0), full(A, 0)
        for k in range(size):
            peak = larger(larger(abs(A[k]), abs(mirror[k])), peak)
            gap = larger(abs(A[k] - mirror[k]), gap)
            poison += 0 * A[k] + 0 * mirror[k]
        _store(peak + poison, slot, largest, first, last)
        _store(gap, slot, asymmetry, first, last)
    if is_given(pivots):
        normalize(A, n)
        _store(_smallest_pivot(A, n, offset(slot, 1)), slot, pivots, first, last)
