"""Move matrices into the lanes. A symmetric one is kept as its lower triangle, row after row."""

from typing import Any

from spdnet.linalg._jit import routine
from spdnet.linalg._lane_tiles import as_registers, transpose_square
from spdnet.linalg._lanes import (
    as_numbers,
    full,
    lane_count,
    larger,
    offset,
    power_of_two,
    smallest_normal,
    where,
)

# A pointer to vectors or to numbers, and one vector. They exist in compiled code only.
Row = Any
Vector = Any


@routine
def row_of(triangle: Row, i: int) -> Row:
    return offset(triangle, i * (i + 1) >> 1)


@routine
def transpose(
    source: Row, stride: int, rows: int, columns: int, target: Row, target_stride: int, like: Row
) -> None:
    """target[j, i] = source[i, j], for rows of numbers that lie the given strides apart."""
    register = as_registers(like)
    width = lane_count(register)
    if min(rows, columns) < width:
        for i in range(rows):
            for j in range(columns):
                target[j * target_stride + i] = source[i * stride + j]
        return
    for next_row in range(0, rows, width):
        for next_column in range(0, columns, width):
            i, j = min(next_row, rows - width), min(next_column, columns - width)
            corner = offset(target, j * target_stride + i)
            transpose_square(
                register, offset(source, i * stride + j), stride, corner, target_stride
            )


@routine
def load(X: Row, first: int, last: int, size: int, target: Row) -> None:
    """Put item X[first + k], of ``size`` numbers, in lane k. Spare lanes hold zeros."""
    lanes = lane_count(target)
    if last - first < lanes:
        for k in range(size):
            target[k] = full(target, 0)
    transpose(offset(X, first * size), size, last - first, size, as_numbers(target), lanes, target)


@routine
def store(source: Row, first: int, last: int, size: int, X: Row) -> None:
    """The reverse of `load`."""
    lanes = lane_count(source)
    transpose(as_numbers(source), lanes, size, last - first, offset(X, first * size), size, source)


@routine
def symmetric_part(square: Row, n: int, triangle: Row) -> None:
    for i in range(n):
        row = row_of(triangle, i)
        for j in range(i + 1):
            row[j] = 0.5 * square[i * n + j] + 0.5 * square[j * n + i]


@routine
def normalize(triangle: Row, n: int) -> Vector:
    """Scale each matrix to entries near 1, so that squares neither overflow nor underflow.

    Returns the scale to undo it by. A matrix that is not finite becomes zero, and its scale NaN.
    """
    size = n * (n + 1) >> 1
    largest, poison = full(triangle, smallest_normal(triangle)), full(triangle, 0)
    for k in range(size):
        largest = larger(abs(triangle[k]), largest)
        poison += 0 * triangle[k]
    scale = power_of_two(largest)
    inverse, finite = 1 / scale, poison == 0
    for k in range(size):
        triangle[k] = where(finite, triangle[k] * inverse, 0)
    return scale + poison
