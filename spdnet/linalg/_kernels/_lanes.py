"""A SIMD vector type for Numba, so that a scalar algorithm runs on one matrix per lane.

`Lanes` has arithmetic and comparisons. A number, or a narrower vector, is repeated to fit.
A tile is a few short rows of a matrix in memory, held as one vector. A ``like`` argument is any
row of lanes: it only tells the dtype and the width.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from spdnet.linalg._kernels._jit import intrinsic

_FUSED = ("contract",)
# A strip is this many neighbouring vectors taken as one, which the compiler keeps in registers.
STRIP = 2
# Eight sums in flight keep two multiply-add units of latency four busy.
_TILE_REGISTERS = 8
PAIRED_COLUMNS = 4

# A pointer to vectors or to numbers, and one vector. They exist in compiled code only.
Row = Any
Vector = Any


class Lanes(types.Type):
    """``count`` floats, or booleans from a comparison, of which ``register`` fill a register."""

    def __init__(self, element: Any, count: int, register: int) -> None:
        self.element, self.count, self.register = element, count, register
        super().__init__(f"Lanes({element}, {count}, {register})")

    def resized(self, count: int) -> "Lanes":
        return Lanes(self.element, count, self.register)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.element).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _widest(*operands: types.Type) -> Lanes | None:
    vectors = [x for x in operands if isinstance(x, Lanes)]
    return max(vectors, key=lambda x: x.count) if vectors else None


def _shuffle(builder: Any, first: Any, order: Iterable[int], second: Any = None) -> Any:
    """Emit the vector of the given elements of ``first``, which ``second`` continues."""
    order = list(order)
    indices = ir.VectorType(cgutils.int32_t, len(order))(order)
    return builder.shuffle_vector(first, first if second is None else second, indices)


def _repeat(context: Any, builder: Any, value: Any, source: types.Type, target: Lanes) -> Any:
    if source == target:
        return value
    if not isinstance(source, Lanes):
        value = context.cast(builder, value, source, target.element)
        single = ir.VectorType(value.type, 1)(ir.Undefined)
        value = builder.insert_element(single, value, cgutils.int32_t(0))
    return _shuffle(builder, value, (i % value.type.count for i in range(target.count)))


def _binary(operators: tuple[Any, ...], emit: Callable[..., Any], compares: bool = False) -> None:
    def result(a: types.Type, b: types.Type) -> Lanes | None:
        lanes = _widest(a, b)
        return Lanes(types.boolean, lanes.count, lanes.register) if lanes and compares else lanes

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _widest(*signature.args)
        assert lanes is not None
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_repeat(context, builder, *pair, lanes) for pair in pairs))

    for function in operators:
        type_callable(function)(lambda context: result)
        for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *operands)(lower)


def _unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda x: _widest(x))
    lower_builtin(function, Lanes)(lambda context, builder, _, values: emit(builder, *values))


def _comparison(function: Any, symbol: str) -> None:
    _binary((function,), lambda builder, a, b: builder.fcmp_ordered(symbol, a, b), compares=True)


def _call_llvm(builder: Any, name: str, x: Any) -> Any:
    name = f"llvm.{name}.v{x.type.count}{x.type.element.intrinsic_name}"
    signature = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [x])


def sqrt(x: Any) -> Any:
    raise TypeError("For compiled code only.")


def larger(a: Any, b: Any) -> Any:
    raise TypeError("For compiled code only.")


_binary((operator.add, operator.iadd), lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_binary((operator.sub, operator.isub), lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_binary((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_binary((operator.truediv,), lambda builder, a, b: builder.fdiv(a, b))
_binary((operator.and_,), lambda builder, a, b: builder.and_(a, b))
_binary((larger,), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_comparison(operator.lt, "<")
_comparison(operator.le, "<=")
_comparison(operator.eq, "==")
_comparison(operator.gt, ">")
_unary(operator.neg, lambda builder, x: builder.fneg(x))
_unary(abs, lambda builder, x: _call_llvm(builder, "fabs", x))
_unary(sqrt, lambda builder, x: _call_llvm(builder, "sqrt", x))


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    """a in the lanes of the mask, b in the others."""
    lanes = _widest(a, b)
    assert lanes is not None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], (a, b), strict=True)
        return builder.select(values[0], *(_repeat(context, builder, *x, lanes) for x in pairs))

    return lanes(mask, a, b), lower


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(mask.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), lower


@intrinsic
def power_of_two(typing: Any, x: Any) -> Any:
    """|x| rounded down to a power of two: scaling by it is exact."""
    width = x.element.bitwidth
    exponent_bits = int(np.array(np.inf, x.element.name).view(f"i{width // 8}"))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(width), x.count)
        bits = builder.bitcast(values[0], integers)
        exponent = builder.and_(bits, integers([exponent_bits] * x.count))
        return builder.bitcast(exponent, values[0].type)

    return x(x), lower


@intrinsic
def full(typing: Any, row: Any, value: Any) -> Any:
    """The number in every lane of a vector like those in the row."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeat(context, builder, values[1], value, row.dtype)

    return row.dtype(row, value), lower


def _row_constant(read: Callable[[Lanes], int | float]) -> Any:
    @intrinsic
    def constant(typing: Any, row: Any) -> Any:
        value = read(row.dtype)
        kind = types.intp if isinstance(value, int) else types.float64
        return kind(row), lambda context, *_: context.get_constant(kind, value)

    return constant


lane_count = _row_constant(lambda lanes: lanes.count)
epsilon = _row_constant(lambda lanes: float(np.finfo(lanes.element.name).eps))
smallest_normal = _row_constant(lambda lanes: float(np.finfo(lanes.element.name).tiny))


@intrinsic
def offset(typing: Any, row: Any, count: Any) -> Any:
    """The row from element ``count`` on. Rows are bare pointers: indexing them checks nothing."""
    return row(row, types.intp), lambda _, builder, __, values: builder.gep(values[0], [values[1]])


@intrinsic
def is_given(typing: Any, row: Any) -> Any:
    """False for the null pointer, which stands for None."""
    return types.boolean(row), lambda _, builder, __, values: cgutils.is_not_null(
        builder, values[0]
    )


def _row_view(element: Callable[[Lanes], types.Type]) -> Any:
    @intrinsic
    def view(typing: Any, row: Any) -> Any:
        target = types.CPointer(element(row.dtype))

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(target))

        return target(row), lower

    return view


as_numbers = _row_view(lambda lanes: lanes.element)
as_doubles = _row_view(lambda _: types.float64)
as_strips = _row_view(lambda lanes: lanes.resized(STRIP * lanes.count))
as_registers = _row_view(lambda lanes: lanes.resized(lanes.register))
#: Vectors of one lane, from vectors or numbers. Unlike numbers, constants do not widen them.
as_singles = _row_view(lambda kind: Lanes(getattr(kind, "element", kind), 1, 1))


def _tile(lanes: Lanes) -> Lanes:
    return lanes.resized(_TILE_REGISTERS * lanes.register)


def _height(lanes: Lanes) -> int:
    return _tile(lanes).count // lanes.count


tile_height = _row_constant(_height)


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


def _join(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffle(builder, a, range(2 * a.type.count), b) for a, b in pairs]
    return parts[0]


@intrinsic
def zero_tile(typing: Any, like: Any) -> Any:
    tile = _tile(like.dtype)
    return tile(like), lambda context, *_: context.get_value_type(tile)(None)


def _masked(builder: Any, pointer: Any, width: int, columns: Any, vector: Any = None) -> Any:
    """Load, or store the vector, touching only the first ``columns`` of ``width`` numbers."""
    kind, indices = (
        ir.VectorType(pointer.type.pointee, width),
        ir.VectorType(cgutils.int32_t, width),
    )
    count = builder.trunc(columns, cgutils.int32_t)
    count = builder.insert_element(indices(ir.Undefined), count, cgutils.int32_t(0))
    mask = builder.icmp_signed(
        "<", indices(list(range(width))), _shuffle(builder, count, [0] * width)
    )
    operands = [builder.bitcast(pointer, kind.as_pointer()), cgutils.int32_t(1), mask]
    operands = [*operands, kind(None)] if vector is None else [vector, *operands]
    verb, result = ("load", kind) if vector is None else ("store", ir.VoidType())
    name = f"llvm.masked.{verb}.v{width}{kind.element.intrinsic_name}.p0"
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _if_short(builder: Any, lanes: Lanes, columns: Any) -> Any:
    """Only a row shorter than a register needs masks, which are slow on some CPUs."""
    is_short = builder.icmp_signed("<", columns, columns.type(lanes.count))
    return builder.if_else(is_short if lanes.count == lanes.register else cgutils.false_bit)


@intrinsic
def read_row(typing: Any, like: Any, numbers: Any, columns: Any) -> Any:
    """A vector of the numbers, with zeros from ``columns`` on."""
    width = like.dtype.count

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = cgutils.alloca_once(builder, context.get_value_type(like.dtype))
        with _if_short(builder, like.dtype, values[2]) as (short, whole):
            with short:
                builder.store(_masked(builder, values[1], width, values[2]), row)
            with whole:
                builder.store(_read(builder, values[1], width), row)
        return builder.load(row)

    return like.dtype(like, numbers, types.intp), lower


@intrinsic
def spread_column(typing: Any, like: Any, numbers: Any, stride: Any, rows: Any) -> Any:
    """The tile whose row r is all numbers[r * stride]."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _rows(builder, values[1], values[2], _height(like.dtype), values[3])
        parts = [_shuffle(builder, _read(builder, x, 1), [0] * like.dtype.count) for x in pointers]
        return _join(builder, parts)

    return _tile(like.dtype)(like, numbers, types.intp, types.intp), lower


@intrinsic
def write_tile(typing: Any, like: Any, tile: Any, numbers: Any, columns: Any, rows: Any) -> Any:
    """Write the tile into a matrix that is ``columns`` wide and has ``rows`` more rows."""
    width, height = like.dtype.count, _height(like.dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _rows(builder, values[2], values[3], height, values[4])
        parts = [
            _shuffle(builder, values[1], range(k * width, (k + 1) * width)) for k in range(height)
        ]
        with _if_short(builder, like.dtype, values[3]) as (short, whole):
            with short:
                for pointer, part in zip(pointers, parts, strict=True):
                    _masked(builder, pointer, width, values[3], part)
            with whole:
                for pointer, part in zip(pointers, parts, strict=True):
                    _write(builder, pointer, part)
        return context.get_dummy_value()

    return types.none(like, tile, numbers, types.intp, types.intp), lower


def _paired_rows(lanes: Lanes) -> int:
    """A CPU with 512-bit registers has 32 of them, and so room for 16 sums."""
    return 4 if lanes.register * lanes.element.bitwidth == 512 else 2


paired_rows = _row_constant(_paired_rows)


def _pairing(is_masked: bool) -> Any:
    @intrinsic
    def pair(typing: Any, like: Any, left: Any, right: Any, start: Any, length: Any) -> Any:
        width, counts = like.dtype.count, (_paired_rows(like.dtype), PAIRED_COLUMNS)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def read(rows: Any, count: int) -> list[Any]:
                first, stride, available = cgutils.unpack_tuple(builder, rows)
                pointers = _rows(builder, first, stride, count, available)
                pointers = [builder.gep(pointer, [values[3]]) for pointer in pointers]
                if not is_masked:
                    return [_read(builder, x, width) for x in pointers]
                rest = builder.sub(values[4], values[3])
                return [_masked(builder, x, width, rest) for x in pointers]

            pairs = itertools.product(*map(read, values[1:3], counts))
            a, b = (_join(builder, list(parts)) for parts in zip(*pairs, strict=True))
            return builder.fmul(a, b, flags=_FUSED)

        tile = like.dtype.resized(width * math.prod(counts))
        return tile(like, left, right, types.intp, types.intp), lower

    return pair


#: The tile of the entrywise products of a few rows on the left with a few on the right, one
#: register of each from ``start`` on. The second stops at ``length``.
pair_rows, pair_ends = _pairing(is_masked=False), _pairing(is_masked=True)


@intrinsic
def write_sums(typing: Any, like: Any, tile: Any, numbers: Any) -> Any:
    """Write the sum of each register of the tile."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums, half = values[1], like.dtype.count // 2
        while half:
            first = [k for k in range(sums.type.count) if not k & half]
            second = [k + half for k in first]
            sums = builder.fadd(_shuffle(builder, sums, first), _shuffle(builder, sums, second))
            half //= 2
        _write(builder, values[2], sums)
        return context.get_dummy_value()

    return types.none(like, tile, numbers), lower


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
                rows[i], rows[i + block] = (_shuffle(builder, a, k, b) for k in (upper, under))
            block //= 2
        for pointer, row in zip(_rows(builder, values[3], values[4], width), rows, strict=True):
            _write(builder, pointer, row)
        return context.get_dummy_value()

    return types.none(like, source, types.intp, target, types.intp), lower
