"""Kernels for products of many small matrices, where a BLAS call for each costs more than the work.

``sizes`` starts with a header of the kernel's own. Then come the number of batch axes and, for each
from the innermost out, its length and the strides of the three operands.
"""

from torch import Tensor

from spdnet.linalg._kernels._jit import routine
from spdnet.linalg._kernels._lanes import (
    STRIP,
    Row,
    Vector,
    as_numbers,
    as_registers,
    as_strips,
    full,
    is_given,
    lane_count,
    offset,
    read_row,
    spread_column,
    tile_height,
    write_tile,
    zero_tile,
)
from spdnet.linalg._kernels._launch import Work
from spdnet.linalg._kernels._matrices import transpose

# A pointer to the first entry, and the strides from row to row and from column to column.
Matrix = tuple[Row, int, int]


@routine
def _multiply_panel(
    A: Matrix, B: Row, b_row: int, C: Row, columns: int, rows: int, inner: int, panel: Row
) -> None:
    """C = A B, at most one vector wide. B is copied, as its rows may collide in the cache."""
    a, a_row, a_column = A
    if rows <= tile_height(panel):  # Each row of B is read only once.
        tile = zero_tile(panel)
        for k in range(inner):
            row = read_row(panel, offset(B, k * b_row), columns)
            tile += spread_column(panel, offset(a, k * a_column), a_row, rows) * row
        write_tile(panel, tile, C, columns, rows)
        return
    for k in range(inner):
        panel[k] = read_row(panel, offset(B, k * b_row), columns)
    for i in range(0, rows, tile_height(panel)):
        tile, left = zero_tile(panel), offset(a, i * a_row)
        for k in range(inner):
            tile += spread_column(panel, left, a_row, rows - i) * panel[k]
            left = offset(left, a_column)
        write_tile(panel, tile, offset(C, i * columns), columns, rows - i)


@routine
def _multiply(
    A: Matrix, B: Row, b_row: int, C: Row, rows: int, inner: int, columns: int, panel: Row
) -> None:
    """C = A B. The rows of B are contiguous. The last panel may overlap the one before."""
    narrow_panel = as_registers(panel)
    wide, narrow = lane_count(panel), lane_count(narrow_panel)
    done = 0
    while done < columns:
        is_wide = columns >= wide and columns - done > narrow
        width = wide if is_wide else narrow
        j = max(min(done, columns - width), 0)
        b, c = offset(B, j), offset(C, j)
        if is_wide:
            _multiply_panel(A, b, b_row, c, columns, rows, inner, panel)
        else:
            _multiply_panel(A, b, b_row, c, columns, rows, inner, narrow_panel)
        done = j + width


@routine
def locate(index: int, axes: Row) -> tuple[int, int, int]:
    """Where the three operands of an item lie."""
    a = b = c = 0
    for axis in range(axes[0]):
        length = axes[4 * axis + 1]
        position = index % length
        index //= length
        a += position * axes[4 * axis + 2]
        b += position * axes[4 * axis + 3]
        c += position * axes[4 * axis + 4]
    return a, b, c


@routine
def _pack(C: Matrix, rows: int, columns: int, mirror: int, packed: Row, like: Row) -> None:
    """Write C, which is stored by columns, by rows; or with ``mirror``, C + Cᵀ of one by rows."""
    c, c_row, c_column = C
    transpose(c, c_row if mirror else c_column, columns, rows, packed, columns, like)
    for i in range(rows if mirror else 0):
        source, target = offset(c, i * c_row), offset(packed, i * columns)
        for j in range(columns):
            target[j] += source[j]


@routine
def multiply(
    first: int, last: int, sizes: Row, work: Row, out: Row, A: Row, B: Row, C: Row, kept: Row
) -> None:
    """out[i] = Σ A (B C) over run i of the items, or Σ B C if A is null. ``kept`` gets B C.

    Each ``terms`` items in a row are split into ``parts`` runs, so that threads can share one sum.
    """
    terms, parts = sizes[0], sizes[1]
    rows, middle, inner, columns = sizes[2], sizes[3], sizes[4], sizes[5]
    a_row, a_column, b_row, b_column = sizes[6], sizes[7], sizes[8], sizes[9]
    c_row, c_column, mirror = sizes[10], sizes[11], sizes[12]
    is_packed = mirror != 0 or c_column != 1
    packed = as_numbers(offset(work, max(middle, inner)))
    addend = offset(packed, inner * columns)
    spare = offset(addend, rows * columns)
    packed_from = -1
    for run in range(first, last):
        total = offset(out, run * rows * columns)
        start = run * terms // parts
        for item in range(start, (run + 1) * terms // parts):
            a, b, c = locate(item, offset(sizes, 13))
            if is_packed and c != packed_from:
                _pack((offset(C, c), c_row, c_column), inner, columns, mirror, packed, work)
                packed_from = c
            right, stride = (packed, columns) if is_packed else (offset(C, c), c_row)
            halfway = offset(kept, item * middle * columns) if is_given(kept) else spare
            result = total if item == start else addend
            left, target = (offset(B, b), b_row, b_column), halfway if is_given(A) else result
            _multiply(left, right, stride, target, middle, inner, columns, work)
            if is_given(A):
                left = (offset(A, a), a_row, a_column)
                _multiply(left, halfway, columns, result, rows, middle, columns, work)
            if item != start:
                for k in range(rows * columns):
                    total[k] += addend[k]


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


@routine
def _diagonals(first: int, last: int, sizes: Row, work: Row, X: Row, U: Row, out: Row) -> None:
    """The lanes hold U's columns, and X's lower triangle is read once."""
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


def diagonals(X: Tensor, U: Tensor) -> Tensor:
    """diag(Uᵀ X U) for symmetric X (..., *bands, n, n), not empty, and U (*bands, n, n)."""
    n, out = X.shape[-1], X.new_empty(X.shape[:-1])
    sizes = [n, U.numel() // (n * n)]
    scratch = (STRIP * (n + 1), n * n)  # U, padded to whole strips, and the slot
    Work(_diagonals, X.numel() // U.numel(), sizes, scratch).launch(
        X.contiguous(), U.contiguous(), out
    )
    return out
