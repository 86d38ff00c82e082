"""Linear maps that depend on a matrix X: derivatives of exp and log, and Lyapunov's equation.

They are element-wise in X's eigenbasis. That basis has no gradient at repeated eigenvalues, so
the gradient for X comes from the equation that the result satisfies.
"""

from collections.abc import Callable

from torch import Tensor

from spdnet.linalg import _matmul
from spdnet.linalg._autograd import first_order, needs_gradient
from spdnet.linalg._backend import uses_matmul
from spdnet.linalg._eigh import decompose
from spdnet.linalg._functions import log
from spdnet.linalg._products import product
from spdnet.linalg._spectral import weigh

_Map = Callable[[Tensor], Tensor]


def _in_eigenbasis(X: Tensor, scale: Callable[[Tensor, Tensor], Tensor]) -> _Map:
    values, U = decompose(X)
    return lambda V: product(U, scale(product(U.mT, V, U), values), U.mT)


def _invert(forward: _Map, inverse: _Map, X: Tensor, V: Tensor) -> Tensor:
    """Y with forward(Y) = V, where only ``forward`` is differentiable in X."""
    if not needs_gradient(X):
        return inverse(V)
    Y = inverse(V.detach())
    residual = V - forward(Y)
    return first_order(Y + inverse(residual - residual.detach()))


def exp_derivative(X: Tensor, V: Tensor) -> Tensor:
    """The derivative of exp at X along V."""
    if uses_matmul(X) or needs_gradient(X):
        return _matmul.exp_derivative(X, V)
    return _in_eigenbasis(X, lambda G, values: weigh("exp", G, values))(V)


def log_derivative(X: Tensor, V: Tensor) -> Tensor:
    """The derivative of log at X along V."""
    inverse = _in_eigenbasis(X, lambda G, values: weigh("log", G, values))
    return _invert(lambda Y: exp_derivative(log(X), Y), inverse, X, V)


def solve_lyapunov(X: Tensor, V: Tensor) -> Tensor:
    """Y with X Y + Y X = V, for any square V."""
    inverse = _in_eigenbasis(X, lambda G, values: G / (values[..., None] + values[..., None, :]))
    return _invert(lambda Y: product(X, Y) + product(Y, X), inverse, X, V)
