"""Matrix functions and their derivatives on the chosen backend: unchecked, and so traceable."""

from collections.abc import Callable

import torch
from torch import Tensor

from spdnet._core.tensors import can_read
from spdnet.linalg import _matmul, _spectral
from spdnet.linalg._autograd import first_order, needs_gradient
from spdnet.linalg._backend import checks_in_lanes, uses_matmul
from spdnet.linalg._checks import may_fall_below
from spdnet.linalg._eigh import decompose, eigenvalues
from spdnet.linalg._matmul import coupled_roots
from spdnet.linalg._products import identity_like, product, symmetrize

_Map = Callable[[Tensor], Tensor]


def log(X: Tensor, floor: Tensor | None = None) -> Tensor:
    """log X; with a floor of shape (...), log of `clamp`, from one decomposition."""
    if uses_matmul(X):
        return _matmul.log(X if floor is None else _matmul.clamp(X, floor))
    return _spectral.apply("log", X, floor=floor)


def exp(X: Tensor) -> Tensor:
    return _matmul.exp(X) if uses_matmul(X) else _spectral.apply("exp", X)


def sqrt(X: Tensor) -> Tensor:
    return coupled_roots(X)[0] if uses_matmul(X) else _spectral.apply("sqrt", X)


def invsqrt(X: Tensor) -> Tensor:
    return coupled_roots(X)[1] if uses_matmul(X) else _spectral.apply("invsqrt", X)


def roots(X: Tensor) -> tuple[Tensor, Tensor]:
    """X^½ and X^−½ for the price of one."""
    if uses_matmul(X):
        return coupled_roots(X)
    shared = decompose(X)
    return (
        _spectral.apply("sqrt", X, decomposition=shared),
        _spectral.apply("invsqrt", X, decomposition=shared),
    )


def power(X: Tensor, p: Tensor | float) -> Tensor:
    """X^p. A tensor p broadcasts against X's leading axes, and receives a gradient."""
    p = p.to(X) if isinstance(p, Tensor) else X.new_full((), p)
    if uses_matmul(X):
        return _matmul.exp(p[..., None, None] * _matmul.log(X))
    return _spectral.apply("power", X, p=p)


def clamp(X: Tensor, floor: Tensor) -> Tensor:
    """X with every eigenvalue raised to at least the floor, which has shape (...)."""
    if uses_matmul(X):
        return _matmul.clamp(X, floor)
    if not (checks_in_lanes(X) and can_read(X)):
        return _spectral.apply("identity", X, floor=floor)
    # Most matrices lie above the floor, which a Cholesky test shows at a tenth of the cost.
    flat, floor = X.reshape(-1, *X.shape[-2:]), floor.expand(X.shape[:-2]).reshape(-1)
    (low,) = may_fall_below(flat, floor).nonzero(as_tuple=True)
    if len(low) == 0:
        return X
    raised = _spectral.apply("identity", flat[low], floor=floor[low])
    return flat.index_copy(0, low, raised).reshape(X.shape)


def squared_log_norm(X: Tensor) -> Tensor:
    """‖log X‖², which needs no eigenvectors."""
    if uses_matmul(X):
        return _matmul.log(X).square().sum((-2, -1))
    return _spectral.lift_rounding(eigenvalues(X)).log().square().sum(-1)


def cholesky(X: Tensor, or_nan: bool = False) -> Tensor:
    """The lower factor L of X = L Lᵀ, without the check that would stall a GPU."""
    L, failure = torch.linalg.cholesky_ex(symmetrize(X))
    return L.masked_fill((failure > 0)[..., None, None], torch.nan) if or_nan else L


def invert_lower(L: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(L, identity_like(L), upper=False)


def whitener(X: Tensor) -> Tensor:
    """The cheapest W with Wᵀ X W = I, for results that do not depend on which one it is."""
    return coupled_roots(X)[1] if uses_matmul(X) else invert_lower(cholesky(X)).mT


def _in_eigenbasis(X: Tensor, scale: Callable[[Tensor, Tensor], Tensor]) -> _Map:
    values, U = decompose(X)
    return lambda V: product(U, scale(product(U.mT, V, U), values), U.mT)


def _invert(forward: _Map, inverse: _Map, X: Tensor, V: Tensor) -> Tensor:
    """Y with forward(Y) = V, where only ``forward`` is differentiable in X.

    X's eigenbasis has no gradient at repeated eigenvalues, so the equation gives the one for X.
    """
    if not needs_gradient(X):
        return inverse(V)
    Y = inverse(V.detach())
    residual = V - forward(Y)
    return first_order(Y + inverse(residual - residual.detach()))


def exp_derivative(X: Tensor, V: Tensor) -> Tensor:
    """The derivative of exp at X along V."""
    if uses_matmul(X) or needs_gradient(X):
        return _matmul.exp_derivative(X, V)
    return _in_eigenbasis(X, lambda G, values: _spectral.weigh("exp", G, values))(V)


def log_derivative(X: Tensor, V: Tensor) -> Tensor:
    """The derivative of log at X along V."""
    inverse = _in_eigenbasis(X, lambda G, values: _spectral.weigh("log", G, values))
    return _invert(lambda Y: exp_derivative(log(X), Y), inverse, X, V)


def solve_lyapunov(X: Tensor, V: Tensor) -> Tensor:
    """Y with X Y + Y X = V, for any square V."""
    inverse = _in_eigenbasis(X, lambda G, values: G / (values[..., None] + values[..., None, :]))
    return _invert(lambda Y: product(X, Y) + product(Y, X), inverse, X, V)
