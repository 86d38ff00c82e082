"""Hand products of many small CPU matrices to the kernels, with their gradients."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from spdnet.linalg._backend import allows_kernels, register_bytes

# In multiply-adds: below this, torch is done before a kernel has been launched.
_LEAST_WORK = 1_000_000
_FEWEST_MATRICES = 8
# The kernels do not block for the cache, so larger factors are left to BLAS.
_MOST_ENTRIES = 1 << 17
# A fixed split of a sum keeps its rounding independent of the thread count.
_PARTS = 8


def _batch_shape(factors: Sequence[Tensor]) -> list[int] | None:
    shape = [1] * (max(factor.ndim for factor in factors) - 2)
    for factor in factors:
        for axis, length in enumerate(factor.shape[:-2], len(shape) + 2 - factor.ndim):
            if length != 1:
                if shape[axis] not in (1, length):
                    return None
                shape[axis] = length
    return shape


def suits_kernel(*factors: Tensor) -> bool:
    """Whether the kernel can multiply these two or three factors, and is the faster way to."""
    first, second, last = factors[0], factors[1], factors[-1]
    if not allows_kernels(last) or max(first.ndim, second.ndim) < 3 or last.ndim < 2:
        return False
    if max(first.numel(), second.numel()) * last.shape[-1] < _LEAST_WORK:
        return False
    if last.dtype not in (torch.float32, torch.float64) or forward_ad._current_level >= 0:
        return False
    inner = None
    for factor in factors:
        if factor.ndim < 2 or factor.dtype != last.dtype or not _is_plain(factor):
            return False
        rows, columns = factor.shape[-2:]
        if inner not in (None, rows) or not (rows >= 4 and 0 < rows * columns <= _MOST_ENTRIES):
            return False
        inner = columns
    batch = _batch_shape(factors)
    is_wide = columns * last.itemsize >= register_bytes()
    return is_wide and batch is not None and math.prod(batch) >= _FEWEST_MATRICES


def _is_plain(X: Tensor) -> bool:
    is_subclass = type(X) is not Tensor and not isinstance(X, torch.nn.Parameter)
    return X.is_cpu and not is_subclass and X.layout == torch.strided and torch._C._has_storage(X)


def _axes(batch: Sequence[int], order: Sequence[int], *operands: Tensor | None) -> list[int]:
    """The batch axes as the kernels read them."""
    unused = (0,) * len(batch)
    a, b, c = (unused if X is None else X.expand(*batch, -1, -1).stride() for X in operands)
    return [len(order), *(x for k in reversed(order) for x in (batch[k], a[k], b[k], c[k]))]


def _run_chain(
    factors: Sequence[Tensor], like: Tensor | None = None, halfway: Tensor | None = None
) -> Tensor:
    """The product; with ``like``, summed over the axes along which that tensor was broadcast.

    ``halfway`` receives the product of the last two of three factors.
    """
    from spdnet.linalg import _lane_products, _launch

    A, (B, C) = factors[0] if len(factors) == 3 else None, factors[-2:]
    C = C if 1 in C.stride()[-2:] else C.contiguous()
    batch = _batch_shape(factors) or []
    kept = batch if like is None else [*[1] * (len(batch) + 2 - like.ndim), *like.shape[:-2]]
    order = sorted(range(len(batch)), key=lambda axis: kept[axis] != batch[axis])
    count = math.prod(kept)
    terms = math.prod(batch) // count
    parts = min(terms, max(_PARTS // count, 1))
    rows, (middle, inner), columns = factors[0].shape[-2], B.shape[-2:], C.shape[-1]
    out = C.new_empty(*kept, *[parts] * (parts > 1), rows, columns)
    strides = (*((0, 0) if A is None else A.stride()[-2:]), *B.stride()[-2:], *C.stride()[-2:])
    sizes = [terms, parts, rows, middle, inner, columns, *strides, *_axes(batch, order, A, B, C)]
    scratch = max(middle, inner), (inner + middle + rows) * columns
    _launch.launch(_lane_products.chain, count * parts, sizes, scratch, out, A, B, C, halfway)
    out = out.sum(-3) if parts > 1 else out
    return out if like is None else out.view(like.shape)


def _gradient(like: Tensor, *factors: Tensor) -> Tensor:
    if suits_kernel(*factors) and not torch.is_grad_enabled():
        return _run_chain(factors, like)
    *others, result = factors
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
        return _gradient(A, G, B.mT) if wants_A else None, _gradient(
            B, A.mT, G
        ) if wants_B else None


class _Congruence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, W: Tensor) -> Tensor:
        wants_W = ctx.needs_input_grad[1]
        XW = X.new_empty(*_batch_shape((X, W)) or (), *W.shape[-2:]) if wants_W else None
        ctx.save_for_backward(X, W, XW)
        return _run_chain((W.mT, X, W), halfway=XW)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
        X, W, XW = ctx.saved_tensors
        X_grad = _gradient(X, W, G, W.mT) if ctx.needs_input_grad[0] else None
        if XW is None:
            return X_grad, None
        # A second derivative must see how X W came about.
        return X_grad, _gradient(W, *((X, W) if torch.is_grad_enabled() else (XW,)), G + G.mT)


class _Scatter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor) -> Tensor:
        from spdnet.linalg import _lane_products, _launch

        ctx.save_for_backward(X)
        X = X if X.stride(-1) == 1 else X.contiguous()
        *batch, rows, columns = X.shape
        out = X.new_empty(*batch, rows, rows)
        sizes = [rows, columns, X.stride(-2), *_axes(batch, range(len(batch)), X, None, None)]
        scratch = columns, 2 * rows * columns
        _launch.launch(_lane_products.scatter, math.prod(batch), sizes, scratch, out, X)
        return out

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> Tensor:
        (X,) = ctx.saved_tensors
        return _gradient(X, G + G.mT, X - X.mean(-1, keepdim=True))


def _tracks(*inputs: Tensor) -> bool:
    return torch.is_grad_enabled() and any(X.requires_grad for X in inputs)


def kernel_product(A: Tensor, B: Tensor) -> Tensor:
    return _Product.apply(A, B) if _tracks(A, B) else _run_chain((A, B))


def kernel_congruence(X: Tensor, W: Tensor) -> Tensor:
    return _Congruence.apply(X, W) if _tracks(X, W) else _run_chain((W.mT, X, W))


def kernel_scatter(X: Tensor) -> Tensor:
    return _Scatter.apply(X)
