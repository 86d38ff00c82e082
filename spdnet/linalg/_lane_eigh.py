"""The eigensolver kernel: reduce to tridiagonal form, sweep until diagonal, sort."""

import math

from numba.extending import register_jitable

from spdnet.linalg._jit import routine
from spdnet.linalg._lane_householder import form_columns, place_in_strips, tridiagonalize
from spdnet.linalg._lane_matrices import Row, load, normalize, row_of, store, symmetric_part
from spdnet.linalg._lane_ql import deflate, rotate, sweep
from spdnet.linalg._lanes import (
    STRIP,
    as_numbers,
    as_strips,
    full,
    is_given,
    lane_count,
    offset,
    where,
)

# Sweeps are applied to the eigenvectors this many at a time, while a strip is in the L1 cache.
_SWEEPS_AT_ONCE = 4
_MOST_SWEEPS_PER_ROW = 30


def scratch_size(n: int) -> int:
    return (4 + 3 * _SWEEPS_AT_ONCE) * n + n * (n + 1) // 2 + n * (n + STRIP)


@routine
def _diagonalize(d: Row, e: Row, n: int, rotations: Row, Q: Row, n_strips: int) -> None:
    """Sweep until d holds the eigenvalues, turning the strips of Q along."""
    shifted = full(d, 0)
    start, top, shift = deflate(d, e, n, 0, full(d, 0), shifted)
    for _ in range(_MOST_SWEEPS_PER_ROW * n // _SWEEPS_AT_ONCE):
        starts = (n, n, n, n)
        for k in range(_SWEEPS_AT_ONCE):
            starts = (starts[1], starts[2], starts[3], start)
            if start < n - 1:
                sweep(d, e, n, start, top, shift, offset(rotations, 3 * n * k))
                shifted += shift
                start, top, shift = deflate(d, e, n, start, top, shifted)
        for index in range(n_strips):
            strip = offset(as_strips(Q), index * n)
            for k in range(_SWEEPS_AT_ONCE):
                if starts[k] < n - 1:
                    rotate(strip, n, starts[k], offset(rotations, 3 * n * k))
        if start == n - 1:
            break
    d[n - 1] += shifted
    for i in range(n):
        d[i] = where(top == n - 1, d[i], math.nan)


@routine
def _rank(d: Row, n: int, ranks: Row) -> None:
    """Each eigenvalue's place in ascending order, ties in the order found."""
    for i in range(n):
        ranks[i] = full(d, i)
    for i in range(n):
        rank = ranks[i]
        for j in range(i):
            out_of_order = where(d[j] > d[i], full(d, 1), 0)
            rank -= out_of_order
            ranks[j] += out_of_order
        ranks[i] = rank


@register_jitable
def solve(first: int, last: int, sizes: Row, work: Row, X: Row, values: Row, vectors: Row) -> None:
    """Eigenvalues of X[first:last], and eigenvectors as rows unless ``vectors`` is null."""
    n = sizes[0]
    d, e, ranks, spare = work, offset(work, n), offset(work, 2 * n), offset(work, 3 * n)
    rotations = offset(work, 4 * n)
    A = offset(rotations, 3 * _SWEEPS_AT_ONCE * n)
    Q = row_of(A, n)
    n_strips = (n + STRIP - 1) // STRIP if is_given(vectors) else 0

    load(X, first, last, n * n, Q)
    symmetric_part(Q, n, A)
    scale = normalize(A, n)
    tridiagonalize(A, n, d, e, ranks, spare)
    for index in range(n_strips):
        form_columns(A, n, index * STRIP, Q, rotations)
    _diagonalize(d, e, n, rotations, Q, n_strips)
    _rank(d, n, ranks)

    lanes, count = lane_count(work), last - first
    for i in range(n):
        value = d[i] = d[i] * scale
        if n_strips:
            for r in range(n):
                e[r] = Q[place_in_strips(r, i, n)] + 0 * value
            store(e, 0, count, n, as_numbers(spare))
        for lane in range(count):
            place = (first + lane) * n + int(as_numbers(ranks)[i * lanes + lane])
            values[place] = as_numbers(d)[i * lanes + lane]
            source, target = offset(as_numbers(spare), lane * n), offset(vectors, place * n)
            for r in range(n if n_strips else 0):
                target[r] = source[r]
