"""The Newton–Schulz iterations: square roots and the matrix sign, by products alone.

Each step maps an eigenvalue x in (0, 1] to αx (3 − α²x²) / 2. The textbook α = 1 lets a small x
grow 1.5-fold a step; choosing α for the interval that the eigenvalues lie in makes it 2.5-fold.
"""

import math
from typing import Any

import torch
from torch import Tensor

from spdnet.linalg._autograd import call, forbid_second_derivative
from spdnet.linalg._products import identity_like, product, symmetrize

# These serve ‖X‖_F / λ_min up to about 1e8 and 1e16: all that the dtype can hold.
DEFAULT_STEPS = {torch.float32: 14, torch.float64: 25}


def _closing_scales(count: int) -> tuple[float, ...]:
    """The best α of each step from the interval [0.1, 1] on.

    An α chosen for a wider interval would send the largest eigenvalue close to zero, and with it
    most of its digits.
    """
    low, scales = 0.1, []
    for _ in range(count):
        alpha = math.sqrt(3 / (1 + low + low * low))
        low = alpha * low * (3 - (alpha * low) ** 2) / 2
        scales.append(alpha)
    return tuple(scales)


_CLOSING = {torch.float32: _closing_scales(6), torch.float64: _closing_scales(7)}


def _scales(steps: int, dtype: torch.dtype) -> tuple[float, ...]:
    closing = _CLOSING[dtype]
    return (closing[:1] * steps + closing)[-steps:]


def _multiplier(square: Tensor, alpha: float, identity: Tensor) -> Tensor:
    """α (3I − α² x²) / 2."""
    return torch.add(1.5 * alpha * identity, square, alpha=-0.5 * alpha**3)


def frobenius_norm(X: Tensor) -> Tensor:
    """‖X‖_F as a constant of shape (..., 1, 1), safe from the underflow of the squares."""
    X = X.detach()
    largest = X.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(X.dtype).tiny)
    return largest * (X / largest).square().sum((-2, -1), keepdim=True).sqrt().clamp_min(1)


class _CoupledRoots(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(X: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        norm, identity = frobenius_norm(X), identity_like(X)
        first, *rest = _scales(steps, X.dtype)
        Z = _multiplier(X / norm, first, identity)
        Y = product(X / norm, Z)
        for alpha in rest:
            T = _multiplier(product(Z, Y), alpha, identity)
            Y, Z = product(Y, T), product(T, Z)
        return symmetrize(Y) * norm.sqrt(), symmetrize(Z) / norm.sqrt()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        X, ctx.steps = inputs
        ctx.save_for_backward(X, *output)

    @staticmethod
    def backward(ctx: Any, root_grad: Tensor, inverse_grad: Tensor) -> tuple[Tensor, None]:
        X, root, inverse = ctx.saved_tensors
        G = symmetrize(root_grad - product(inverse, inverse_grad, inverse))
        scale = frobenius_norm(X).sqrt()
        gradient = _solve_lyapunov(root / scale, G, ctx.steps) / scale
        return forbid_second_derivative(gradient, X), None


def _solve_lyapunov(S: Tensor, G: Tensor, steps: int) -> Tensor:
    """D with S D + D S = G: the sign of [[S, G], [0, −S]] is [[I, 2D], [0, −I]]."""
    identity = identity_like(S)
    for alpha in _scales(steps, S.dtype):
        T = _multiplier(product(S, S), alpha, identity)
        SG = product(S, G)
        G = symmetrize(product(G, T) - 0.5 * alpha**3 * product(S, SG - SG.mT))
        S = product(S, T)
    return G / 2


def coupled_roots(X: Tensor, steps: int | None = None) -> tuple[Tensor, Tensor]:
    """X^½ and X^−½. The backward pass stores no iterates."""
    steps = DEFAULT_STEPS[X.dtype] if steps is None else steps
    if steps < 1:
        raise ValueError(f"Newton–Schulz needs at least one step, got steps={steps}.")
    return call(_CoupledRoots, symmetrize(X), steps)


def sign(X: Tensor, steps: int) -> Tensor:
    """X with its eigenvalues replaced by their signs."""
    S, identity = X / frobenius_norm(X), identity_like(X)
    for alpha in _scales(steps, X.dtype):
        S = product(S, _multiplier(product(S, S), alpha, identity))
    return S
