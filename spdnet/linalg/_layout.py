"""From the shapes and strides of a product's factors to what its kernel needs to know.

A training loop asks the same questions at every step, so the answers are kept.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from spdnet.linalg._backend import register_bytes

Shape = tuple[int, ...]
# A tensor's shape and strides.
Form = tuple[Shape, Shape]

# In multiply-adds: below this, torch is done before a kernel has been launched.
_LEAST_WORK = 1_000_000
_FEWEST_MATRICES = 8
# The kernels do not block for the cache, so larger factors are left to BLAS.
_MOST_ENTRIES = 1 << 17
# A fixed split of a sum keeps its rounding independent of the thread count.
_PARTS = 8


class Chain(NamedTuple):
    """The result is ``shape``, once its axis −3 is summed if there are several ``parts``."""

    shape: Shape
    parts: int
    runs: int
    sizes: Shape
    scratch: tuple[int, int]


def batch_shape(*shapes: Shape) -> Shape | None:
    """What the leading axes broadcast to, if they do."""
    batch = [1] * (max(map(len, shapes)) - 2)
    for shape in shapes:
        for axis, length in enumerate(shape[:-2], len(batch) + 2 - len(shape)):
            if length != 1:
                if batch[axis] not in (1, length):
                    return None
                batch[axis] = length
    return tuple(batch)


@lru_cache(maxsize=1024)
def is_worth_a_kernel(itemsize: int, *shapes: Shape) -> bool:
    """Whether factors of these shapes fit each other and the kernel, and it is the faster way."""
    if min(map(len, shapes)) < 2 or max(map(math.prod, shapes)) * shapes[-1][-1] < _LEAST_WORK:
        return False
    if any(a[-1] != b[-2] for a, b in pairwise(shapes)):
        return False
    if any(shape[-2] < 4 or shape[-2] * shape[-1] > _MOST_ENTRIES for shape in shapes):
        return False
    batch = batch_shape(*shapes)
    is_wide = shapes[-1][-1] * itemsize >= register_bytes()
    return is_wide and batch is not None and math.prod(batch) >= _FEWEST_MATRICES


def batch_axes(batch: Shape, order: Sequence[int], *operands: Form | None) -> Shape:
    """The number of axes; then, from the last in ``order``, each one's length and three strides."""

    def stride(operand: Form | None, axis: int) -> int:
        shape, strides = operand or ((), ())
        axis += len(shape) - 2 - len(batch)
        return strides[axis] if axis >= 0 and shape[axis] > 1 else 0

    rows = ((batch[k], *(stride(operand, k) for operand in operands)) for k in reversed(order))
    return len(order), *(number for row in rows for number in row)


@lru_cache(maxsize=1024)
def plan_chain(factors: tuple[Form, ...], like: Shape | None, mirror: bool) -> Chain:
    """For two or three factors, summed over the axes along which shape ``like`` is broadcast."""
    A, (B, C) = factors[0] if len(factors) == 3 else None, factors[-2:]
    batch = batch_shape(*(shape for shape, _ in factors)) or ()
    kept = batch if like is None else (*[1] * (len(batch) + 2 - len(like)), *like[:-2])
    order = sorted(range(len(batch)), key=lambda axis: kept[axis] != batch[axis])
    count = math.prod(kept)
    terms = math.prod(batch) // count
    parts = min(terms, max(_PARTS // count, 1))
    rows, (middle, inner), columns = factors[0][0][-2], B[0][-2:], C[0][-1]
    strides = (*(A[1][-2:] if A else (0, 0)), *B[1][-2:], *C[1][-2:])
    header = terms, parts, rows, middle, inner, columns, *strides, int(mirror)
    return Chain(
        (*kept, *[parts] * (parts > 1), rows, columns),
        parts,
        count * parts,
        (*header, *batch_axes(batch, order, A, B, C)),
        (max(middle, inner), (inner + middle + rows) * columns),
    )
