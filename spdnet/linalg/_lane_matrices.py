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

# Numbers are moved in runs of this length, whose place in the lanes fits the L1 cache.
_RUN = 128


@routine
def row_of(triangle: Row, i: int) -> Row:
    return offset(triangle, i * (i + 1) >> 1)


@routine
def load(X: Row, first: int, last: int, size: int, target: Row) -> None:
    """Put item X[first + k], of ``size`` numbers, in lane k. Spare lanes repeat the last item."""
    lanes, numbers = lane_count(target), as_numbers(target)
    for start in range(0, size, _RUN):
        for lane in range(lanes):
            item = offset(X, min(first + lane, last - 1) * size)
            for k in range(start, min(start + _RUN, size)):
                numbers[k * lanes + lane] = item[k]


@routine
def store(source: Row, first: int, last: int, size: int, X: Row) -> None:
    """The reverse of `load`."""
    lanes, numbers = lane_count(source), as_numbers(source)
    for start in range(0, size, _RUN):
        for lane in range(last - first):
            item = offset(X, (first + lane) * size)
            for k in range(start, min(start + _RUN, size)):
                item[k] = numbers[k * lanes + lane]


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
