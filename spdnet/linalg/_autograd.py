"""What the hand-written backward passes share: they are cheap to skip, and first-order only."""

from typing import Any

import torch
from torch import Tensor

from spdnet._core.torch_private import in_forward_mode, is_traced, is_transformed


def needs_gradient(*inputs: object) -> bool:
    """False if an autograd.Function, and the time that applying one takes, can be skipped."""
    if torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in inputs):
        return True
    if torch.compiler.is_compiling():
        return False
    # Under these, an input can be differentiated without saying so.
    return is_transformed() or in_forward_mode()


def call(function: Any, *inputs: Any) -> Any:
    """``function.apply`` for an autograd.Function with ``setup_context``, where one is needed."""
    if not needs_gradient(*inputs):
        return function.forward(*inputs)
    return function.apply(*inputs) if is_traced() else apply_directly(function, *inputs)


def apply_directly(function: Any, *inputs: Any) -> Any:
    """``function.apply``, untraced: that inspects its arguments, at the cost of a small product."""
    return super(torch.autograd.Function, function).apply(*inputs)


def save_inputs(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.save_for_backward(*inputs)


class _Undifferentiable(torch.autograd.Function):
    generate_vmap_rule = True
    setup_context = staticmethod(save_inputs)

    @staticmethod
    def forward(X: Tensor, *sources: Tensor) -> Tensor:
        return X.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise NotImplementedError("spdnet's matrix functions have no second derivative.")


def forbid_second_derivative(gradient: Tensor, *sources: Tensor | None) -> Tensor:
    """Tie a gradient to the tensors that it depends on, by a node that refuses to go backward.

    torch's ``once_differentiable`` would miss that dependence, and give a wrong Hessian.
    """
    if not torch.is_grad_enabled() or torch.compiler.is_compiling():
        return gradient
    return _Undifferentiable.apply(gradient, *(x for x in sources if x is not None))


class _FirstOrder(_Undifferentiable):
    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return forbid_second_derivative(gradient, *ctx.saved_tensors)


def first_order(X: Tensor) -> Tensor:
    """X, marked as coming from a graph that is right to first order only."""
    return _FirstOrder.apply(X) if needs_gradient(X) else X
