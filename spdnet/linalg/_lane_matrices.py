"""Move matrices into the lanes. A symmetric one is kept as its lower triangle, row after row."""

from typing import Any

from spdnet.linalg._jit import routine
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
def load_lower(
    X: Row, first: int, last: int, n: int, down: int, across: int, triangle: Row
) -> None:
    """Put the lower triangle of X[first + k] in lane k. Spare lanes repeat the last matrix.

    ``down`` and ``across`` are the distances in memory to the next row and the next column.
    """
    lanes = lane_count(triangle)
    for i in range(n):
        target = as_numbers(row_of(triangle, i))
        for j in range(i + 1):
            source = offset(X, i * down + j * across)
            for lane in range(lanes):
                target[j * lanes + lane] = source[min(first + lane, last - 1) * n * n]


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
