"""Tiles: a few short rows of a matrix in memory, held as one vector.

A ``like`` argument is any row of lanes. It only tells the dtype and the width of a tile.
"""

from typing import Any

from llvmlite import ir
from numba import types

from spdnet.linalg._backend import register_bytes
from spdnet.linalg._jit import intrinsic
from spdnet.linalg._lanes import Lanes, row_constant, row_view, shuffle

# Eight sums in flight keep two multiply-add units of latency four busy.
_TILE_REGISTERS = 8


def _register(lanes: Lanes) -> Lanes:
    return Lanes(lanes.element, 8 * register_bytes() // lanes.element.bitwidth)


def _tile(lanes: Lanes) -> Lanes:
    return Lanes(lanes.element, _TILE_REGISTERS * _register(lanes).count)


def _height(lanes: Lanes) -> int:
    return _tile(lanes).count // lanes.count


as_registers = row_view(_register)
tile_height = row_constant(_height)


def _rows(builder: Any, start: Any, stride: Any, count: int, available: Any = None) -> list[Any]:
    """Pointers to ``count`` rows. Past the available ones, the last row stands in."""
    indices = [stride.type(row) for row in range(count)]
    if available is not None:
        last = builder.sub(available, stride.type(1))
        indices = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in indices]
    return [builder.gep(start, [builder.mul(index, stride)]) for index in indices]


def _read(builder: Any, pointer: Any, width: int) -> Any:
    vector = ir.VectorType(pointer.type.pointee, width)
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1)


def _write(builder: Any, pointer: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=1)


@intrinsic
def zero_tile(typing: Any, like: Any) -> Any:
    tile = _tile(like.dtype)
    return tile(like), lambda context, *_: context.get_value_type(tile)(None)


@intrinsic
def read_row(typing: Any, like: Any, numbers: Any) -> Any:
    width = like.dtype.count
    return like.dtype(like, numbers), lambda _, builder, __, values: _read(
        builder, values[1], width
    )


@intrinsic
def spread_column(typing: Any, like: Any, numbers: Any, stride: Any, rows: Any) -> Any:
    """The tile whose row r is all numbers[r * stride]."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _rows(builder, values[1], values[2], _height(like.dtype), values[3])
        parts = [shuffle(builder, _read(builder, x, 1), [0] * like.dtype.count) for x in pointers]
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [shuffle(builder, a, range(2 * a.type.count), b) for a, b in pairs]
        return parts[0]

    return _tile(like.dtype)(like, numbers, types.intp, types.intp), lower


@intrinsic
def write_tile(typing: Any, like: Any, tile: Any, numbers: Any, stride: Any, rows: Any) -> Any:
    width, height = like.dtype.count, _height(like.dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for row, pointer in enumerate(_rows(builder, values[2], values[3], height, values[4])):
            part = shuffle(builder, values[1], range(row * width, (row + 1) * width))
            _write(builder, pointer, part)
        return context.get_dummy_value()

    return types.none(like, tile, numbers, types.intp, types.intp), lower


@intrinsic
def transpose_square(
    typing: Any, like: Any, source: Any, source_stride: Any, target: Any, target_stride: Any
) -> Any:
    """Transpose a square one vector wide, by swapping ever smaller off-diagonal blocks."""
    width = like.dtype.count

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = [_read(builder, x, width) for x in _rows(builder, values[1], values[2], width)]
        block = width // 2
        while block:
            upper = [k + (width - block if k & block else 0) for k in range(width)]
            under = [k + block for k in upper]
            for i in (i for i in range(width) if not i & block):
                a, b = rows[i], rows[i + block]
                rows[i], rows[i + block] = (shuffle(builder, a, k, b) for k in (upper, under))
            block //= 2
        for pointer, row in zip(_rows(builder, values[3], values[4], width), rows, strict=True):
            _write(builder, pointer, row)
        return context.get_dummy_value()

    return types.none(like, source, types.intp, target, types.intp), lower
