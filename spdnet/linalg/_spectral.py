"""Y = U f(Λ) Uᵀ through an eigendecomposition, with the one Daleckii–Krein backward pass.

The gradient is U (K ∘ (Uᵀ sym(G) U)) Uᵀ, where K holds the divided differences
(f(a) − f(b)) / (a − b). Each function gives them in a form that does not cancel near a = b.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spdnet.linalg._autograd import call, forbid_second_derivative
from spdnet.linalg._backend import allows_kernels
from spdnet.linalg._eigh import compose, decompose
from spdnet.linalg._products import congruence, symmetrize


class _Scalar(NamedTuple):
    value: Callable[..., Tensor]
    # (G, a, b, p) -> K ∘ G, for the eigenvalues as a column a and as a row b. K alone can overflow
    # for covariances in tesla, where K ∘ G does not.
    weigh: Callable[..., Tensor]
    needs_positive: bool = True


def _gap(difference: Tensor) -> Tensor:
    """Never quite zero, so that log1p(x) / x and expm1(x) / x are exactly 1 at a tie."""
    return difference.abs_().clamp_min(1e-20)


def _lower_and_relative_gap(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    lower = torch.minimum(a, b)
    return lower, _gap((a - b).div_(lower))


def _weigh_log(G: Tensor, a: Tensor, b: Tensor, p: None) -> Tensor:
    lower, gap = _lower_and_relative_gap(a, b)
    return (G / lower).mul_(gap.log1p().div_(gap))


def _weigh_exp(G: Tensor, a: Tensor, b: Tensor, p: None) -> Tensor:
    gap = -_gap(a - b)
    return G * torch.maximum(a, b).exp() * (gap.expm1() / gap)


def _weigh_sqrt(G: Tensor, a: Tensor, b: Tensor, p: None) -> Tensor:
    root = a.sqrt()
    return G / (root + root.mT)


def _weigh_invsqrt(G: Tensor, a: Tensor, b: Tensor, p: None) -> Tensor:
    root = a.sqrt()
    return G / (root + root.mT) / -root / root.mT


def _weigh_power(G: Tensor, a: Tensor, b: Tensor, p: Tensor) -> Tensor:
    lower, gap = _lower_and_relative_gap(a, b)
    return G * lower.pow(p) / lower * ((p * gap.log1p()).expm1() / gap)


def weigh_floor(G: Tensor, values: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """K ∘ G for max(λ, floor), and the gradient of the floor (...)."""
    floored, raised = values <= floor.unsqueeze(-1), torch.maximum(values, floor.unsqueeze(-1))
    slope = (raised.unsqueeze(-1) - raised.unsqueeze(-2)).div_(
        values.unsqueeze(-1) - values.unsqueeze(-2)
    )
    slope = slope.nan_to_num_(1.0).masked_fill_(floored.unsqueeze(-1) & floored.unsqueeze(-2), 0)
    return G * slope, (G.diagonal(dim1=-2, dim2=-1) * floored).sum(-1)


_SCALARS = {
    "identity": _Scalar(lambda x, p: x, lambda G, a, b, p: G, needs_positive=False),
    "log": _Scalar(lambda x, p: x.log(), _weigh_log),
    "exp": _Scalar(lambda x, p: x.exp(), _weigh_exp, needs_positive=False),
    "sqrt": _Scalar(lambda x, p: x.sqrt(), _weigh_sqrt),
    "invsqrt": _Scalar(lambda x, p: x.rsqrt(), _weigh_invsqrt),
    "power": _Scalar(lambda x, p: x.pow(p), _weigh_power),
}


def lift_rounding(values: Tensor) -> Tensor:
    """Make positive the ascending eigenvalues that only rounding took to zero or below."""
    if allows_kernels(values) and values.numel() and values.min().item() > 0:
        return values
    precision = torch.finfo(values.dtype)
    noise = values[..., -1:].detach() * precision.eps
    rounded_away = (values <= 0) & (values >= noise * (-4 * values.shape[-1]))
    return torch.where(rounded_away, noise.clamp_min(precision.tiny), values)


def _arguments(name: str, values: Tensor, floor: Tensor | None) -> Tensor:
    if floor is not None:
        values = torch.maximum(values, floor.detach().unsqueeze(-1))
    return lift_rounding(values) if _SCALARS[name].needs_positive else values


def evaluate(name: str, values: Tensor, p: Tensor | None = None) -> Tensor:
    """f(Λ)."""
    return _SCALARS[name].value(values, None if p is None else p.unsqueeze(-1))


def weigh(name: str, G: Tensor, values: Tensor, p: Tensor | None = None) -> Tensor:
    """K ∘ G, for G given in the eigenbasis."""
    exponent = None if p is None else p[..., None, None]
    return _SCALARS[name].weigh(G, values.unsqueeze(-1), values.unsqueeze(-2), exponent)


class _Spectral(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        name, _, _, arguments, vectors, _, p = inputs
        return compose(evaluate(name, arguments, p), vectors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.name = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, ...]:
        X, values, arguments, vectors, floor, p = ctx.saved_tensors
        if G.ndim == 3 and allows_kernels(G) and len(G) and G.stride(0) == 0:
            G = G[0]  # The gradient of a sum over the batch is one matrix, repeated.
        rotated = congruence(symmetrize(G), vectors)
        inner = weigh(ctx.name, rotated, arguments, p)
        floor_grad = p_grad = None
        if p is not None:
            slopes = arguments.pow(p.unsqueeze(-1)) * arguments.log()
            p_grad = (rotated.diagonal(dim1=-2, dim2=-1) * slopes).sum(-1)
        if floor is not None:
            inner, floor_grad = weigh_floor(inner, values, floor)
        X_grad, floor_grad, p_grad = (
            None if gradient is None else forbid_second_derivative(gradient, X, floor, p)
            for gradient in (congruence(inner, vectors.mT), floor_grad, p_grad)
        )
        return None, X_grad, None, None, None, floor_grad, p_grad


def apply(
    name: str,
    X: Tensor,
    *,
    floor: Tensor | None = None,
    p: Tensor | None = None,
    decomposition: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """The named function of max(X, floor). ``floor`` and the exponent ``p`` have shape (...)."""
    values, vectors = decomposition or decompose(X)
    if floor is not None and allows_kernels(values) and (values[..., 0] > floor).all():
        floor = None
    arguments = _arguments(name, values, floor)
    # A view, as the compiler refuses one tensor in two places.
    return call(_Spectral, name, X, values.view_as(values), arguments, vectors, floor, p)
