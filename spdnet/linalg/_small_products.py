"""Hand products of many small CPU matrices to the kernels, with their gradients.

A training loop multiplies the same shapes at every step, so what follows from them is cached.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spdnet._core.torch_private import has_storage, in_forward_mode
from spdnet.linalg._autograd import needs_gradient
from spdnet.linalg._backend import allows_kernels

Shape = tuple[int, ...]
# A tensor's shape and strides.
Form = tuple[Shape, Shape]

# In multiply-adds: below this, torch is done before a kernel has been launched.
_LEAST_WORK = 1_000_000
_FEWEST_MATRICES = 8
# The kernels do not block for the cache, so larger factors are left to BLAS.
_MOST_ENTRIES = 1 << 17
_BLAS_SIZE = 112
# A fixed split of a sum keeps its rounding independent of the thread count.
_PARTS = 8
# From this length on, adding up the lanes of inner products costs less than a transposition.
_LONG_ROW = 128


class _Layout(NamedTuple):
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
def _is_worth_a_kernel(itemsize: int, *shapes: Shape) -> bool:
    """Whether factors of these shapes fit each other and the kernel, and it is the faster way."""
    if min(map(len, shapes)) < 2 or max(map(math.prod, shapes)) * shapes[-1][-1] < _LEAST_WORK:
        return False
    if any(a[-1] != b[-2] for a, b in pairwise(shapes)):
        return False
    if any(shape[-2] < 4 or shape[-2] * shape[-1] > _MOST_ENTRIES for shape in shapes):
        return False
    if math.prod(batch_shape(*shapes) or [0]) < _FEWEST_MATRICES:
        return False
    from spdnet.linalg import _kernels

    if min(min(shape[-2:]) for shape in shapes) >= _BLAS_SIZE and _kernels.blas_fills_registers():
        return False
    return shapes[-1][-1] * itemsize >= _kernels.register_bytes()


def _batch_axes(batch: Shape, order: Sequence[int], *operands: Form | None) -> Shape:
    """The number of axes; then, from the last in ``order``, each one's length and three strides."""

    def stride(operand: Form | None, axis: int) -> int:
        shape, strides = operand or ((), ())
        axis += len(shape) - 2 - len(batch)
        return strides[axis] if axis >= 0 and shape[axis] > 1 else 0

    rows = ((batch[k], *(stride(operand, k) for operand in operands)) for k in reversed(order))
    return len(order), *(number for row in rows for number in row)


@lru_cache(maxsize=1024)
def chain_layout(factors: tuple[Form, ...], like: Shape | None, mirror: bool) -> _Layout:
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
    return _Layout(
        (*kept, *[parts] * (parts > 1), rows, columns),
        parts,
        count * parts,
        (*header, *_batch_axes(batch, order, A, B, C)),
        (max(middle, inner), (inner + middle + rows) * columns),
    )


def suits_kernel(*factors: Tensor) -> bool:
    """Whether the kernel can multiply these two or three factors, and is the faster way to."""
    last = factors[-1]
    if (factors[0].ndim < 3 and factors[1].ndim < 3) or not allows_kernels(last):
        return False
    return (
        last.dtype in (torch.float32, torch.float64)
        and not in_forward_mode()
        and all(factor.dtype == last.dtype and is_plain(factor) for factor in factors)
        and _is_worth_a_kernel(last.itemsize, *[factor.shape for factor in factors])
    )


def is_plain(X: Tensor) -> bool:
    is_ordinary = type(X) is Tensor or isinstance(X, torch.nn.Parameter)
    return is_ordinary and X.is_cpu and has_storage(X)


def _run_chain(
    factors: Sequence[Tensor],
    like: Tensor | None = None,
    halfway: Tensor | None = None,
    mirror: bool = False,
) -> Tensor:
    """The product; with ``like``, summed over the axes along which that tensor was broadcast.

    ``halfway`` receives the product of the last two of three factors. With ``mirror``, the last
    factor's transpose is added to it.
    """
    from spdnet.linalg import _kernels

    *left, C = factors
    if C.stride(-1) != 1 and (mirror or C.stride(-2) != 1):
        C = C.contiguous()
    forms = tuple([(X.shape, X.stride()) for X in (*left, C)])
    layout = chain_layout(forms, None if like is None else like.shape, mirror)
    out, A = C.new_empty(layout.shape), left[0] if len(left) == 2 else None
    work = _kernels.Work(_kernels.multiply, layout.runs, layout.sizes, layout.scratch)
    runs_along = A is None and not mirror and left[0].stride(-1) == C.stride(-2) == 1
    if runs_along and C.shape[-2] >= max(_LONG_ROW, 2 * C.shape[-1]):
        work = work._replace(body=_kernels.multiply_long_rows, scratch=(_kernels.SUM_VECTORS, 0))
        work.launch(out, left[0], C)
    else:
        work.launch(out, A, left[-1], C, halfway)
    out = out.sum(-3) if layout.parts > 1 else out
    return out if like is None or out.ndim == like.ndim else out.view(like.shape)


def _gradient(like: Tensor, *factors: Tensor, mirror: bool = False) -> Tensor:
    if not torch.is_grad_enabled() and suits_kernel(*factors):
        return _run_chain(factors, like, mirror=mirror)
    *others, result = factors
    result = result + result.mT if mirror else result
    with torch.autocast("cpu", enabled=False):
        for factor in reversed(others):
            result = factor @ result
    return result.sum_to_size(like.shape)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, B: Tensor) -> Tensor:
        ctx.save_for_backward(A, B)
        return _run_chain((A, B))

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (A, B), (wants_A, wants_B) = ctx.saved_tensors, ctx.needs_input_grad
        A_grad = _gradient(A, G, B.mT) if wants_A else None
        return A_grad, _gradient(B, A.mT, G) if wants_B else None


class _Congruence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, W: Tensor) -> Tensor:
        wants_W, batch = ctx.needs_input_grad[1], batch_shape(X.shape, W.shape) or ()
        XW = X.new_empty(*batch, *W.shape[-2:]) if wants_W else None
        ctx.save_for_backward(X, W, XW)
        return _run_chain((W.mT, X, W), halfway=XW)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
        X, W, XW = ctx.saved_tensors
        X_grad = _gradient(X, W, G, W.mT) if ctx.needs_input_grad[0] else None
        if XW is None:
            return X_grad, None
        # A second derivative must see how X W came about.
        return X_grad, _gradient(W, *((X, W) if torch.is_grad_enabled() else (XW,)), G, mirror=True)


class Scatter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor) -> Tensor:
        from spdnet.linalg import _kernels

        ctx.save_for_backward(X)
        X = X if X.stride(-1) == 1 else X.contiguous()
        *batch, rows, columns = X.shape
        out = X.new_empty(*batch, rows, rows)
        axes = _batch_axes(tuple(batch), range(len(batch)), (X.shape, X.stride()), None, None)
        sizes = [rows, columns, X.stride(-2), *axes]
        scratch = _kernels.SUM_VECTORS + rows, rows * columns
        _kernels.Work(_kernels.scatter, math.prod(batch), sizes, scratch).launch(out, X)
        return out

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> Tensor:
        (X,) = ctx.saved_tensors
        return _gradient(X, G + G.mT, X - X.mean(-1, keepdim=True))


def kernel_product(A: Tensor, B: Tensor) -> Tensor:
    return _Product.apply(A, B) if needs_gradient(A, B) else _run_chain((A, B))


def kernel_congruence(X: Tensor, W: Tensor) -> Tensor:
    return _Congruence.apply(X, W) if needs_gradient(X, W) else _run_chain((W.mT, X, W))
