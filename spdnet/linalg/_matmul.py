"""Matrix functions by a fixed number of products: no eigensolver, no branch on a value."""

import math

import torch
from torch import Tensor

from spdnet.linalg._newton_schulz import coupled_roots, frobenius_norm, sign
from spdnet.linalg._products import identity_like, mean_eigenvalue, product, symmetrize

# Each root halves the log of the condition number, so the next one needs fewer steps.
_ROOT_STEPS = {torch.float32: (14, 9, 7, 6), torch.float64: (25, 15, 11, 9, 8, 8)}
_ASINH_TERMS = {torch.float32: 10, torch.float64: 14}
_SQUARINGS = 8
_TAYLOR_TERMS = {torch.float32: 7, torch.float64: 14}
_SIGN_STEPS = {torch.float32: 22, torch.float64: 38}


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
    below = (identity - sign(excess, _SIGN_STEPS[X.dtype])) / 2
    return X - symmetrize(product(below.mT, excess, below))
