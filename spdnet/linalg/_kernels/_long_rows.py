"""Products B Cᵀ of matrices with long rows, such as signals. The lanes run along the rows.

So neither factor is transposed, no lane is idle, and a covariance takes only its lower triangle.
``sizes`` are as in `_products`.
"""

from spdnet.linalg._kernels._jit import routine
from spdnet.linalg._kernels._lanes import (
    PAIRED_COLUMNS,
    Row,
    as_numbers,
    as_registers,
    lane_count,
    offset,
    pair_ends,
    pair_rows,
    paired_rows,
    write_sums,
)
from spdnet.linalg._kernels._products import locate

# A pointer to the first entry, the stride from row to row, and the number of rows.
Rows = tuple[Row, int, int]
#: The scratch that the sums of one tile need, at any width.
SUM_VECTORS = 2


@routine
def _add_inner_products(B: Rows, C: Rows, length: int, is_lower: bool, out: Row, work: Row) -> None:
    """out += B Cᵀ; with ``is_lower``, on and below the diagonal at least."""
    (b, b_row, rows), (c, c_row, columns) = B, C
    like, sums = as_registers(work), as_numbers(work)
    width, height = lane_count(like), paired_rows(like)
    whole = length - length % width
    for i in range(0, rows, height):
        for j in range(0, i + 1 if is_lower else columns, PAIRED_COLUMNS):
            left = offset(b, i * b_row), b_row, rows - i
            right = offset(c, j * c_row), c_row, columns - j
            tile = pair_ends(like, left, right, whole, length)
            for k in range(0, whole, width):
                tile += pair_rows(like, left, right, k, length)
            write_sums(like, tile, sums)
            for k in range(height * PAIRED_COLUMNS):
                row, column = i + k // PAIRED_COLUMNS, j + k % PAIRED_COLUMNS
                if row < rows and column < columns:
                    out[row * columns + column] += sums[k]


@routine
def multiply_long_rows(
    first: int, last: int, sizes: Row, work: Row, out: Row, B: Row, C: Row
) -> None:
    """`_products.multiply` for two factors, the first stored by rows and the second by columns."""
    terms, parts, rows, length, columns = sizes[0], sizes[1], sizes[2], sizes[4], sizes[5]
    for run in range(first, last):
        total = offset(out, run * rows * columns)
        for k in range(rows * columns):
            total[k] = 0
        for item in range(run * terms // parts, (run + 1) * terms // parts):
            _, b, c = locate(item, offset(sizes, 13))
            left, right = (offset(B, b), sizes[8], rows), (offset(C, c), sizes[11], columns)
            _add_inner_products(left, right, length, False, total, work)


@routine(reorders=True)
def _centre(source: Row, size: int, target: Row) -> None:
    total = source[0]
    for k in range(1, size):
        total += source[k]
    target[0] = total / size  # Storing it rounds the mean to the row's dtype.
    mean = target[0]
    for k in range(size):
        target[k] = source[k] - mean


@routine
def scatter(first: int, last: int, sizes: Row, work: Row, out: Row, X: Row) -> None:
    """out[i] = Z Zᵀ, where Z is item i of X less the mean of each row."""
    rows, length, stride = sizes[0], sizes[1], sizes[2]
    padded = length + -length % lane_count(work)
    Z = as_numbers(offset(work, SUM_VECTORS))
    for item in range(first, last):
        source, target = (
            offset(X, locate(item, offset(sizes, 3))[0]),
            offset(out, item * rows * rows),
        )
        for r in range(rows):
            _centre(offset(source, r * stride), length, offset(Z, r * padded))
        for k in range(rows * rows):
            target[k] = 0
        _add_inner_products((Z, padded, rows), (Z, padded, rows), length, True, target, work)
        for i in range(rows):
            for j in range(i):
                target[j * rows + i] = target[i * rows + j]
