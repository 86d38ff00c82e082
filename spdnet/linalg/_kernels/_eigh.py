"""The eigensolver, with one matrix in each lane: reduce to tridiagonal form, sweep, sort.

The reduction A = Q T Qᵀ is Householder's (Golub and Van Loan, 8.3.1). The sweeps are QL steps with
explicit shifts (Bowdler et al., 1968): implicit ones would be lost wherever a matrix splits in two.

Each lane has its own ``top``, the first row that has not converged, so none waits for another's
eigenvalue. Above its top a lane is rotated by the identity, which keeps its result independent of
its neighbours.
"""

import math
from typing import Any

from spdnet.linalg._kernels._jit import routine
from spdnet.linalg._kernels._lanes import (
    STRIP,
    Row,
    Vector,
    any_lane,
    as_numbers,
    as_strips,
    epsilon,
    full,
    is_given,
    lane_count,
    offset,
    sqrt,
    where,
)
from spdnet.linalg._kernels._launch import Work, in_lanes
from spdnet.linalg._kernels._matrices import (
    load,
    normalize,
    row_of,
    store,
    symmetric_part,
)

# Sweeps are applied to the eigenvectors this many at a time, while a strip is in the L1 cache.
SWEEPS_AT_ONCE = 4
_MOST_SWEEPS_PER_ROW = 30


@routine
def make_reflector(x: Row, size: int) -> Vector:
    """Overwrite x by the u for which I − u uᵀ leaves only x's last entry. Returns that entry."""
    last = x[size - 1]
    others = full(x, 0)
    for j in range(size - 1):
        others += x[j] * x[j]
    tiny = epsilon(x) * epsilon(x)
    needed = others > tiny * tiny
    norm = sqrt(others + last * last)
    image = where(last > 0, -norm, norm)
    x[size - 1] = last - image
    scale = where(needed, 1 / sqrt(norm * (norm + abs(last))), 0)
    for j in range(size):
        x[j] *= scale
    return where(needed, image, last)


@routine
def _tridiagonalize(A: Row, n: int, diagonal: Row, beside: Row, w: Row, p: Row) -> None:
    """Reduce the triangle A from its last row up, leaving each row's reflector in its place.

    Going up puts the large entries of T at the bottom right, where the QL sweeps want them.
    A reflection is the update A −= v wᵀ + w vᵀ. It is put off until the next step, which then
    reads A only once: to update it, and to multiply it by its own reflector u.
    """
    for j in range(n):
        w[j] = full(w, 0)
    v = w
    for i in range(n - 1, -1, -1):
        u = row_of(A, i)
        v_i, w_i = v[i], w[i]
        for j in range(i + 1):
            u[j] = u[j] - v_i * w[j] - w_i * v[j]
        diagonal[i] = u[i]
        u[i] = full(u, 0)
        if i == 0:
            break
        beside[i - 1] = make_reflector(u, i)
        for r in range(i):
            row, v_r, w_r, u_r = row_of(A, r), v[r], w[r], u[r]
            row[r] -= 2 * v_r * w_r
            p_r = row[r] * u_r
            for j in range(r):
                a = row[j] - v_r * w[j] - w_r * v[j]
                row[j] = a
                p_r += a * u[j]
                p[j] += a * u_r
            p[r] = p_r
        overlap = full(u, 0)
        for j in range(i):
            overlap += u[j] * p[j]
        for j in range(i):
            w[j] = p[j] - 0.5 * overlap * u[j]
        v = u


@routine
def _form_columns(A: Row, n: int, left: int, Q: Row, columns: Row) -> None:
    """Write STRIP columns of Q, from ``left`` on. They are built in ``columns``.

    The reflectors up to a column's own leave it a unit vector, which spares a third of the work.
    """
    count = min(STRIP, n - left)
    for j in range(n * STRIP):
        columns[j] = full(Q, 0)
    for c in range(count):
        columns[(left + c) * STRIP + c] = full(Q, 1)
    strip = as_strips(columns)
    overlap, u = full(strip, 0), row_of(A, left)
    for i in range(left + 1, n + 1):
        # One pass applies the reflector before, and measures the overlap with this one.
        previous, u, next_overlap = u, row_of(A, min(i, n - 1)), full(strip, 0)
        for j in range(i):
            entries = strip[j] - overlap * previous[j]
            strip[j] = entries
            next_overlap += entries * u[j]
        overlap = next_overlap
    for r in range(n + -n % STRIP):
        for c in range(count):
            Q[_place_in_strips(r, left + c, n)] = columns[min(r, n - 1) * STRIP + c]


@routine
def _place_in_strips(row: int, column: int, n: int) -> int:
    """Q is kept in strips of STRIP rows. A strip's element j is those rows' column j."""
    return (row // STRIP * n + column) * STRIP + row % STRIP


@routine
def _deflate(
    d: Row, e: Row, n: int, start: int, top: Vector, shifted: Vector
) -> tuple[int, Vector, Vector]:
    """Move each top past the converged rows, giving these their shifts back.

    Returns the smallest top, the tops, and each lane's next shift (Wilkinson's).
    """
    eps = epsilon(d)
    corner, below, coupling = full(d, 0), full(d, 1), full(d, 0)
    for i in range(start, n - 1):
        size = abs(d[i] + shifted) + abs(d[i + 1] + shifted)
        converged = (top == i) & (abs(e[i]) <= 0.5 * eps * size + 4 * eps * eps)
        d[i] = where(converged, d[i] + shifted, d[i])
        e[i] = where(converged, 0, e[i])
        top = where(converged, top + 1, top)
        here = top == i
        corner = where(here, d[i], corner)
        below = where(here, d[i + 1], below)
        coupling = where(here, e[i], coupling)
        if i == start and not any_lane(here):
            start += 1
        if not any_lane((top > i) & (top < n - 1)):
            break
    if not any_lane(top < n - 1):
        start = n - 1
    half_gap = 0.5 * (below - corner)
    radius = sqrt(half_gap * half_gap + coupling * coupling)
    shift = corner - coupling * coupling / (half_gap + where(half_gap < 0, -radius, radius))
    return start, top, shift


@routine
def _sweep(d: Row, e: Row, n: int, start: int, top: Vector, shift: Vector, rotations: Row) -> None:
    """Replace T − shift = Q L by L Q, and note three factors of each rotation for `_rotate`."""
    eps = epsilon(d)
    c, s, scale = full(d, 1), full(d, 0), full(d, 1)
    p = d[n - 1] - shift
    row = full(d, n - 2)
    for i in range(n - 2, start - 1, -1):
        active = top <= row
        row -= 1
        # A coupling far below rounding, in place of zero, keeps the radius from vanishing.
        coupling = where(abs(e[i]) < eps * eps, eps * eps, e[i])
        entry = d[i] - where(active, shift, 0)
        g, h = c * coupling, c * p
        # Each rotation waits for the p of the last, so the root and the division run side by side.
        square = p * p + coupling * coupling
        radius = sqrt(square)
        inverse = radius * (1 / square)
        e[i + 1] = s * where(active, radius, p)
        c, s = where(active, p * inverse, 1), where(active, coupling * inverse, 0)
        p = where(active, (p * entry - coupling * g) * inverse, entry)
        d[i + 1] = h + s * (c * g + s * entry)
        previous, scale = scale, where(abs(c) < eps * eps, eps * eps, c)
        rotations[3 * i], rotations[3 * i + 1] = s, c * previous
        rotations[3 * i + 2] = -s * previous / scale
    d[start], e[start] = c * p, s * p
    rotations[3 * (n - 1)] = scale


@routine
def _rotate(strip: Row, n: int, start: int, rotations: Row) -> None:
    """Apply one sweep to a strip.

    The column that two rotations share stays in registers. It is kept divided by the last cosine,
    which saves one multiplication in four.
    """
    shared = strip[n - 1]
    for i in range(n - 2, start - 1, -1):
        column = strip[i]
        strip[i + 1] = rotations[3 * i] * column + rotations[3 * i + 1] * shared
        shared = rotations[3 * i + 2] * shared + column
    strip[start] = rotations[3 * (n - 1)] * shared


@routine
def diagonalize(d: Row, e: Row, n: int, rotations: Row, Q: Row, n_strips: int) -> None:
    """Sweep until d holds the eigenvalues, turning the strips of Q along."""
    shifted = full(d, 0)
    start, top, shift = _deflate(d, e, n, 0, full(d, 0), shifted)
    for _ in range(_MOST_SWEEPS_PER_ROW * n // SWEEPS_AT_ONCE):
        starts = (n, n, n, n)
        for k in range(SWEEPS_AT_ONCE):
            _, second, third, fourth = starts
            starts = (second, third, fourth, start)
            if start < n - 1:
                _sweep(d, e, n, start, top, shift, offset(rotations, 3 * n * k))
                shifted += shift
                start, top, shift = _deflate(d, e, n, start, top, shifted)
        for index in range(n_strips):
            strip = offset(as_strips(Q), index * n)
            for k in range(SWEEPS_AT_ONCE):
                if starts[k] < n - 1:
                    _rotate(strip, n, starts[k], offset(rotations, 3 * n * k))
        if start == n - 1:
            break
    d[n - 1] += shifted
    for i in range(n):
        d[i] = where(top == n - 1, d[i], math.nan)


@routine
def rank(d: Row, n: int, ranks: Row) -> None:
    """Each eigenvalue's place in ascending order, ties in the order found."""
    for i in range(n):
        ranks[i] = full(d, i)
    for i in range(n):
        place = ranks[i]
        for j in range(i):
            out_of_order = where(d[j] > d[i], full(d, 1), 0)
            place -= out_of_order
            ranks[j] += out_of_order
        ranks[i] = place


@routine
def eigensolver(
    first: int, last: int, sizes: Row, work: Row, X: Row, values: Row, vectors: Row
) -> None:
    n = sizes[0]
    d, e, ranks, spare = work, offset(work, n), offset(work, 2 * n), offset(work, 3 * n)
    rotations = offset(work, 4 * n)
    A = offset(rotations, 3 * SWEEPS_AT_ONCE * n)
    Q = offset(A, (n * (n + 1) // 2 + STRIP - 1) // STRIP * STRIP)  # Strips must be aligned.
    n_strips = (n + STRIP - 1) // STRIP if is_given(vectors) else 0

    load(X, first, last, n * n, Q)
    symmetric_part(Q, n, A)
    scale = normalize(A, n)
    _tridiagonalize(A, n, d, e, ranks, spare)
    for index in range(n_strips):
        _form_columns(A, n, index * STRIP, Q, rotations)
    diagonalize(d, e, n, rotations, Q, n_strips)
    rank(d, n, ranks)

    lanes, count = lane_count(work), last - first
    for i in range(n):
        value = d[i] = d[i] * scale
        if n_strips:
            for r in range(n):
                e[r] = Q[_place_in_strips(r, i, n)] + 0 * value
            store(e, 0, count, n, as_numbers(spare))
        for lane in range(count):
            place = (first + lane) * n + int(as_numbers(ranks)[i * lanes + lane])
            values[place] = as_numbers(d)[i * lanes + lane]
            source, target = offset(as_numbers(spare), lane * n), offset(vectors, place * n)
            for r in range(n if n_strips else 0):
                target[r] = source[r]


def solving_in_lanes(X: Any) -> Work:
    """From X (..., n, n) to its ascending eigenvalues and, if wanted, eigenvectors as rows."""
    n = X.shape[-1]
    scratch = (4 + 3 * SWEEPS_AT_ONCE) * n + n * (n + 1) // 2 + (n + 1) * (n + STRIP)
    return in_lanes(eigensolver, scratch, X)
