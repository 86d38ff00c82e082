"""The eigensolver for one matrix at a time, with neighbouring columns in the lanes.

It serves matrices that are too few to fill the lanes, or too large for a block of them to stay in
the cache. The method is that of `_eigh`, whose sweeps run here on vectors of a single number.

A matrix is kept in panels one vector wide: element r of a panel is that part of row r.
"""

from typing import Any

from spdnet.linalg._kernels._eigh import (
    SWEEPS_AT_ONCE,
    diagonalize,
    make_reflector,
    rank,
    solving_in_lanes,
)
from spdnet.linalg._kernels._jit import routine
from spdnet.linalg._kernels._lanes import (
    Row,
    as_numbers,
    as_registers,
    as_singles,
    full,
    is_given,
    lane_count,
    offset,
)
from spdnet.linalg._kernels._launch import Work, lanes_of
from spdnet.linalg._kernels._matrices import normalize, row_of, symmetric_part

# In bytes: a larger block of lanes waits for memory. Without vectors, it touches a third as much.
# In float32 it holds twice the matrices, and so is worth a longer wait.
_LARGEST_BLOCK = 2_000_000


@routine
def _fill_panels(triangle: Row, n: int, n_panels: int, A: Row) -> None:
    lanes, entries = lane_count(A), as_singles(A)
    for k in range(n * n_panels):
        A[k] = full(A, 0)
    for i in range(n):
        row, column = row_of(triangle, i), offset(entries, i // lanes * n * lanes + i % lanes)
        for j in range(i + 1):
            column[j * lanes] = entries[(j // lanes * n + i) * lanes + j % lanes] = row[j]


@routine
def _tridiagonalize(A: Row, n: int, n_panels: int, d: Row, e: Row, reflectors: Row, w: Row) -> None:
    """As in `_eigh`, but on the whole square, whose product with u then needs no sum over lanes."""
    lanes, p = lane_count(A), offset(w, n_panels)
    for j in range(n_panels):
        w[j] = full(w, 0)
    v, w_at = w, as_singles(w)
    for i in range(n - 1, -1, -1):
        u, count = offset(reflectors, i * n_panels), i // lanes + 1
        u_at, v_at = as_singles(u), as_singles(v)
        for j in range(count):
            u[j] = A[j * n + i] - v_at[i] * w[j] - w_at[i] * v[j]
        d[i] = u_at[i]
        for r in range(i, count * lanes):
            u_at[r] = full(d, 0)
        if i == 0:
            break
        e[i - 1] = make_reflector(u_at, i)
        for j in range(count):
            panel, v_j, w_j, p_j = offset(A, j * n), v[j], w[j], full(A, 0)
            for r in range(i):
                a = panel[r] - v_at[r] * w_j - w_at[r] * v_j
                panel[r] = a
                p_j += a * u_at[r]
            p[j] = p_j
        overlap = full(d, 0)
        for r in range(i):
            overlap += u_at[r] * as_singles(p)[r]
        for j in range(count):
            w[j] = p[j] - 0.5 * overlap * u[j]
        v = u


@routine
def _form_rows(reflectors: Row, n: int, n_panels: int, top: int, panel: Row) -> None:
    """The rows of Q from ``top`` on, one a lane: element c of the panel is their column c."""
    lanes = lane_count(panel)
    for c in range(n):
        panel[c] = full(panel, 0)
        if top <= c < top + lanes:
            as_numbers(panel)[c * lanes + c - top] = 1
    overlap, u = full(panel, 0), as_singles(offset(reflectors, (n - 1) * n_panels))
    for i in range(n - 1, -1, -1):
        previous, u = u, as_singles(offset(reflectors, i * n_panels))
        next_overlap = full(panel, 0)
        for c in range(i + 1):
            entries = panel[c] - overlap * previous[c]
            panel[c] = entries
            next_overlap += entries * u[c]
        overlap = next_overlap


@routine
def single_eigensolver(
    first: int, last: int, sizes: Row, work: Row, X: Row, values: Row, vectors: Row
) -> None:
    n, lanes = sizes[0], lane_count(work)
    n_panels = (n + lanes - 1) // lanes
    A, reflectors, w = work, offset(work, n * n_panels), offset(work, 2 * n * n_panels)
    triangle, d = as_singles(reflectors), as_singles(offset(w, 2 * n_panels))
    e, ranks, rotations = offset(d, n), offset(d, 2 * n), offset(d, 3 * n)
    n_strips = n_panels if is_given(vectors) else 0
    for item in range(first, last):
        symmetric_part(as_singles(offset(X, item * n * n)), n, triangle)
        scale = normalize(triangle, n)
        _fill_panels(triangle, n, n_panels, A)
        _tridiagonalize(A, n, n_panels, d, e, reflectors, w)
        for j in range(n_strips):
            _form_rows(reflectors, n, n_panels, j * lanes, offset(A, j * n))
        diagonalize(d, e, n, rotations, as_registers(A), n_strips)
        rank(d, n, ranks)
        for i in range(n):
            value, place = d[i] * scale, item * n + int(as_numbers(ranks)[i])
            as_singles(values)[place] = value
            for j in range(n_strips):
                w[j] = A[j * n + i] + 0 * value
            for r in range(n if n_strips else 0):
                vectors[place * n + r] = as_numbers(w)[r]


def solving_alone(X: Any) -> Work:
    n = X.shape[-1]
    n_panels = -(-n // lanes_of(X.dtype))
    scratch = 2 * (n + 1) * n_panels, 3 * (1 + SWEEPS_AT_ONCE) * n
    return Work(single_eigensolver, X.numel() // max(n * n, 1), (n,), scratch)


def solving(X: Any, by_size: bool, with_vectors: bool = True) -> Work:
    """The faster solver for X (..., n, n), by measured costs.

    With ``by_size`` only n decides, so that a matrix gets the same bits in any batch.
    """
    n, lanes, work = X.shape[-1], lanes_of(X.dtype), solving_in_lanes(X)
    is_light = not (with_vectors or by_size)
    if work.scratch_bytes(X.dtype) > _LARGEST_BLOCK * (3 if is_light else 8 // X.dtype.itemsize):
        return solving_alone(X)
    # A block of lanes, full or not, takes as long as this many matrices one by one.
    block = 3 + lanes * n / (400 if is_light else 160)
    return work if by_size or work.count >= block * -(-work.count // lanes) else solving_alone(X)
