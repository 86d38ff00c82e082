"""Move matrices into the lanes, and measure them there for the input checks.

A symmetric matrix is kept as its lower triangle, row after row.
"""

from typing import Any

from spdnet.linalg._kernels._jit import routine
from spdnet.linalg._kernels._lanes import (
    Row,
    Vector,
    as_numbers,
    as_registers,
    full,
    is_given,
    lane_count,
    larger,
    offset,
    power_of_two,
    smallest_normal,
    transpose_square,
    where,
)
from spdnet.linalg._kernels._launch import Work, in_lanes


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
def check_matrices(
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


def measuring(X: Any) -> Work:
    """From X and a shift to the largest entry, asymmetry and least pivot of each X − shift I."""
    n = X.shape[-1]
    return in_lanes(check_matrices, n * n + 1 + n * (n + 1) // 2, X)
