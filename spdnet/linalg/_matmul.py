"""Matrix functions by a fixed number of products: no eigensolver, no branch on a value.

They rest on the Newton–Schulz iterations for the square root and the sign. Each step maps an
eigenvalue x in (0, 1] to αx (3 − α²x²) / 2. The textbook α = 1 lets a small x grow 1.5-fold a
step; choosing α for the interval that the eigenvalues lie in makes it 2.5-fold.
"""

import math
from typing import Any

import torch
from torch import Tensor

from spdnet.linalg._autograd import call, forbid_second_derivative
from spdnet.linalg._products import identity_like, mean_eigenvalue, product, symmetrize

# These serve ‖X‖_F / λ_min up to about 1e8 and 1e16: all that the dtype can hold.
_DEFAULT_STEPS = {torch.float32: 14, torch.float64: 25}
# Each root halves the log of the condition number, so the next one needs fewer steps.
_ROOT_STEPS = {torch.float32: (14, 9, 7, 6), torch.float64: (25, 15, 11, 9, 8, 8)}
_ASINH_TERMS = {torch.float32: 10, torch.float64: 14}
_SQUARINGS = 8
_TAYLOR_TERMS = {torch.float32: 7, torch.float64: 14}
_SIGN_STEPS = {torch.float32: 22, torch.float64: 38}


def _scales(steps: int, dtype: torch.dtype) -> list[float]:
    """The α of each step: the last ones are the best from the interval [0.1, 1] on.

    An α chosen for a wider interval would send the largest eigenvalue close to zero, and with it
    most of its digits.
    """
    low, scales = 0.1, []
    for _ in range(6 if dtype == torch.float32 else 7):
        scales.append(alpha := math.sqrt(3 / (1 + low + low * low)))
        low = alpha * low * (3 - (alpha * low) ** 2) / 2
    return (scales[:1] * steps + scales)[-steps:]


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
    steps = _DEFAULT_STEPS[X.dtype] if steps is None else steps
    if steps < 1:
        raise ValueError(f"Newton–Schulz needs at least one step, got steps={steps}.")
    return call(_CoupledRoots, symmetrize(X), steps)


def _sign(X: Tensor) -> Tensor:
    """X with its eigenvalues replaced by their signs."""
    S, identity = X / frobenius_norm(X), identity_like(X)
    for alpha in _scales(_SIGN_STEPS[X.dtype], X.dtype):
        S = product(S, _multiplier(product(S, S), alpha, identity))
    return S


def _asinh(S: Tensor) -> Tensor:
    identity, square = identity_like(S), product(S, S)
    *lower, highest = (
        (-1) ** k * math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(_ASINH_TERMS[S.dtype])
    )
    series = highest * square + lower[-1] * identity
    for coefficient in lower[-2::-1]:
        series = product(series, square) + coefficient * identity
    return product(S, series)


def log(X: Tensor) -> Tensor:
    """log X = 2^k log R for R = X^(1/2^k), and log R = asinh((R − R⁻¹) / 2)."""
    scale = frobenius_norm(X)
    root = X / scale
    for steps in _ROOT_STEPS[X.dtype]:
        root, inverse = coupled_roots(root, steps)
    # Centring the spectrum on 1 keeps the series short.
    centre = (frobenius_norm(root) / frobenius_norm(inverse)).sqrt()
    series = symmetrize(_asinh((root / centre - inverse * centre) / 2))
    power = 2 ** len(_ROOT_STEPS[X.dtype])
    return power * series + (power * centre.log() + scale.log()) * identity_like(X)


def _scaled_down(X: Tensor) -> tuple[Tensor, Tensor]:
    """A small A and a scalar c with exp X = c (exp A)^(2^k)."""
    shift = mean_eigenvalue(X.detach())[..., None, None]
    return (X - shift * identity_like(X)) / 2**_SQUARINGS, shift.exp()


def exp(X: Tensor) -> Tensor:
    """Scaling and squaring, carried on exp − I so that the squarings lose no digits."""
    A, factor = _scaled_down(symmetrize(X))
    E = A / _TAYLOR_TERMS[X.dtype]
    for k in range(_TAYLOR_TERMS[X.dtype] - 1, 0, -1):
        E = (A + product(A, E)) / k
    for _ in range(_SQUARINGS):
        E = 2 * E + product(E, E)
    return symmetrize(E + identity_like(X)) * factor


def exp_derivative(X: Tensor, V: Tensor) -> Tensor:
    """The derivative of `exp` at X along V: the product rule applied to each of its steps."""
    A, factor = _scaled_down(symmetrize(X))
    V = V / 2**_SQUARINGS
    E, D = A / _TAYLOR_TERMS[X.dtype], V / _TAYLOR_TERMS[X.dtype]
    for k in range(_TAYLOR_TERMS[X.dtype] - 1, 0, -1):
        E, D = (A + product(A, E)) / k, (V + product(V, E) + product(A, D)) / k
    for _ in range(_SQUARINGS):
        E, D = 2 * E + product(E, E), 2 * symmetrize(D + product(D, E))
    return D * factor


def clamp(X: Tensor, floor: Tensor) -> Tensor:
    """X − P (X − floor I) P, where P projects on the eigenvalues below the floor.

    This equals (X + floor I + |X − floor I|) / 2, but leaves the large eigenvalues untouched by
    the rounding in P, which would otherwise swamp the floor in float32.
    """
    X, identity = symmetrize(X), identity_like(X)
    excess = X - floor[..., None, None] * identity
    below = (identity - _sign(excess)) / 2
    return X - symmetrize(product(below.mT, excess, below))
