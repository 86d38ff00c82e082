"""What a pass with a written-out gradient is made of, as few torch operators.

`Recorder` offers the same on the CPU's kernels. Unlike the matrix functions, these mend nothing: an
eigenvalue that is not positive gives a result that is not finite, and the caller looks for that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spdnet.linalg import _spectral
from spdnet.linalg._eigh import compose, decompose
from spdnet.linalg._functions import cholesky, invert_lower
from spdnet.linalg._products import (
    identity_like,
    mean_eigenvalue,
    product,
    unvectorize,
    vectorize,
)

#: Tensors, or what stands for them while a pass is recorded.
Matrices = Any


class Floor(NamedTuple):
    """A floor for eigenvalues: a ``share`` of their mean, or a ``constant``."""

    share: float = 0.0
    constant: float = 0.0


class Operations:
    """Matrices are (..., rows, columns), and their leading axes broadcast in products."""

    def product(self, *factors: Matrices, like: Matrices = None) -> Matrices:
        """Of two or three factors; summed over the axes along which ``like`` was broadcast."""
        result = product(*factors)
        return result if like is None else result.sum_to_size(like.shape)

    def add(self, A: Matrices, B: Matrices, a: float = 1, b: float = 1) -> Matrices:
        """a A + b B. B has A's shape or is one matrix."""
        if a == 1:
            return torch.add(A, B, alpha=b)
        if a + b == 1:
            return torch.lerp(A, B, b)
        return a * (torch.add(A, B, alpha=b / a) if b else A)

    def symmetrize(self, X: Matrices, scale: float = 1) -> Matrices:
        return self.add(X, X.mT, scale / 2, scale / 2)

    def average(self, X: Matrices) -> Matrices:
        """(N, n, n) to (1, n, n)."""
        return X.mean(0, keepdim=True)

    def resize(self, X: Matrices, size: int) -> Matrices:
        """Upwards blockdiag(X, sI), with s the mean eigenvalue. Downwards its adjoint."""
        n, diagonal = X.shape[-1], X.diagonal(dim1=-2, dim2=-1)
        if size < n:
            share = diagonal[..., size:].sum(-1)[..., None, None]
            corner = X[..., :size, :size]
            return torch.addcmul(corner, share, identity_like(corner), value=1 / size)
        Y = torch.nn.functional.pad(X, (0, size - n, 0, size - n))
        Y.diagonal(dim1=-2, dim2=-1)[..., n:] = diagonal.mean(-1, keepdim=True)
        return Y

    def vectorize(self, X: Matrices) -> Matrices:
        return vectorize(X)

    def vectorize_gradient(self, G: Matrices, n: int) -> Matrices:
        """The symmetric gradient, which is also the inverse of `vectorize`."""
        return unvectorize(G)

    def whiteners(self, X: Matrices) -> tuple[Matrices, Matrices]:
        """Any W with Wᵀ X W = I, and its inverse."""
        L = cholesky(X, or_nan=True)
        return invert_lower(L).mT, L.mT

    def decompose(self, X: Matrices, are_trials: bool = False, is_symmetric: bool = False) -> Any:
        """The spectrum of the symmetric part, for `function`.

        Trials get the same solver in a batch of any size; a single mean gets a faster one.
        """
        return decompose(X, is_symmetric)

    def function(
        self, name: str, spectrum: Any, p: Matrices = None, floor: Floor | None = None
    ) -> tuple[Matrices, Callable[[Matrices], Matrices]]:
        """U f(max(Λ, floor)) Uᵀ, and the map from its symmetric gradient to that of U Λ Uᵀ."""
        values, U = spectrum
        level = None if floor is None else _level(floor, values.mean(-1, keepdim=True))
        arguments = values if level is None else torch.maximum(values, level)

        def pull_back(G: Tensor) -> Tensor:
            inner = _spectral.weigh(name, product(U.mT, G, U), arguments, p)
            if floor is not None and level is not None:
                inner, level_grad = _spectral.weigh_floor(inner, values, level[..., 0])
                share = floor.share / values.shape[-1]
                inner.diagonal(dim1=-2, dim2=-1).add_(level_grad.unsqueeze(-1), alpha=share)
            return product(U, inner, U.mT)

        return compose(_spectral.evaluate(name, arguments, p), U), pull_back

    def rectify(self, X: Matrices, floor: Floor) -> tuple[Matrices, Callable[[Matrices], Matrices]]:
        """`function` for the identity. It may overwrite X, and the gradient that it is given."""
        level = _level(floor, mean_eigenvalue(X)[..., None, None])
        # This test makes the host wait as a decomposition would, and mostly spares one.
        if not torch.linalg.cholesky_ex(X.addcmul(level, identity_like(X), value=-1)).info.any():
            return X, lambda G: G
        return self.function("identity", self.decompose(X), floor=floor)


def _level(floor: Floor, mean: Tensor) -> Tensor:
    return floor.share * mean if floor.share else torch.full_like(mean, floor.constant)
