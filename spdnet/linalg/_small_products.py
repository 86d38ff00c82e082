"""Hand products of many small CPU matrices to the kernels, with their gradients."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from spdnet._core.torch_private import has_storage, in_forward_mode
from spdnet.linalg._autograd import needs_gradient
from spdnet.linalg._backend import allows_kernels
from spdnet.linalg._layout import batch_axes, batch_shape, is_worth_a_kernel, plan_chain


def suits_kernel(*factors: Tensor) -> bool:
    """Whether the kernel can multiply these two or three factors, and is the faster way to."""
    last = factors[-1]
    if (factors[0].ndim < 3 and factors[1].ndim < 3) or not allows_kernels(last):
        return False
    return (
        last.dtype in (torch.float32, torch.float64)
        and not in_forward_mode()
        and all(factor.dtype == last.dtype and _is_plain(factor) for factor in factors)
        and is_worth_a_kernel(last.itemsize, *[factor.shape for factor in factors])
    )


def _is_plain(X: Tensor) -> bool:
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
    from spdnet.linalg import _lane_products, _launch

    *left, C = factors
    if C.stride(-1) != 1 and (mirror or C.stride(-2) != 1):
        C = C.contiguous()
    forms = tuple([(X.shape, X.stride()) for X in (*left, C)])
    plan = plan_chain(forms, None if like is None else like.shape, mirror)
    out, A = C.new_empty(plan.shape), left[0] if len(left) == 2 else None
    tensors = out, A, left[-1], C, halfway
    _launch.launch(_lane_products.chain, plan.runs, plan.sizes, plan.scratch, *tensors)
    out = out.sum(-3) if plan.parts > 1 else out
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


class _Scatter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor) -> Tensor:
        from spdnet.linalg import _lane_products, _launch

        ctx.save_for_backward(X)
        X = X if X.stride(-1) == 1 else X.contiguous()
        *batch, rows, columns = X.shape
        out = X.new_empty(*batch, rows, rows)
        axes = batch_axes(tuple(batch), range(len(batch)), (X.shape, X.stride()), None, None)
        sizes = [rows, columns, X.stride(-2), *axes]
        scratch = columns, 2 * rows * columns
        _launch.launch(_lane_products.scatter, math.prod(batch), sizes, scratch, out, X)
        return out

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> Tensor:
        (X,) = ctx.saved_tensors
        return _gradient(X, G + G.mT, X - X.mean(-1, keepdim=True))


def kernel_product(A: Tensor, B: Tensor) -> Tensor:
    return _Product.apply(A, B) if needs_gradient(A, B) else _run_chain((A, B))


def kernel_congruence(X: Tensor, W: Tensor) -> Tensor:
    return _Congruence.apply(X, W) if needs_gradient(X, W) else _run_chain((W.mT, X, W))


def kernel_scatter(X: Tensor) -> Tensor:
    return _Scatter.apply(X)
