"""The public matrix functions: they check their input, then call the unchecked ones."""

from torch import Tensor

from spdnet._core.tensors import can_read, promote
from spdnet.linalg import _functions
from spdnet.linalg._backend import uses_matmul
from spdnet.linalg._checks import ALL_ZERO, NOT_DEFINITE, check_square, find_faults, refuse
from spdnet.linalg._eigh import eigenpairs, eigenvalues
from spdnet.linalg._newton_schulz import coupled_roots


def _square(X: Tensor) -> Tensor:
    check_square(X)
    return promote(X)


def _definite(X: Tensor) -> Tensor:
    """Refuse singular matrices where looking costs no stall. A NaN passes, and comes out as one."""
    X = _square(X)
    if X.is_cpu and not uses_matmul(X) and can_read(X):
        faults = find_faults(X)
        refuse(X, (faults == NOT_DEFINITE) | (faults == ALL_ZERO))
    return X


def eigh(X: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues (..., n) and eigenvectors in columns (..., n, n) of symmetric X.

    Like every function here, it acts on the symmetric part (X + Xᵀ)/2. The vectors' signs are
    arbitrary. The gradient stays finite at repeated eigenvalues; for U f(Λ) Uᵀ, only the matrix
    functions give the exact one there.

    >>> import torch
    >>> eigh(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))[0].round(decimals=3)
    tensor([1., 3.])
    """
    return eigenpairs(_square(X))


def eigvalsh(X: Tensor) -> Tensor:
    """Ascending eigenvalues (..., n) of symmetric X, several times faster than `eigh`."""
    return eigenvalues(_square(X))


def logm(X: Tensor) -> Tensor:
    """U log(Λ) Uᵀ for positive definite X = U Λ Uᵀ of shape (..., n, n).

    >>> import torch
    >>> expm(logm(torch.diag(torch.tensor([0.5, 2.0])))).diagonal().round(decimals=3)
    tensor([0.5000, 2.0000])
    """
    return _functions.log(_definite(X))


def expm(X: Tensor) -> Tensor:
    """U exp(Λ) Uᵀ for symmetric X = U Λ Uᵀ of shape (..., n, n)."""
    return _functions.exp(_square(X))


def sqrtm(X: Tensor) -> Tensor:
    """U Λ^½ Uᵀ for positive semi-definite X = U Λ Uᵀ of shape (..., n, n)."""
    return _functions.sqrt(_square(X))


def invsqrtm(X: Tensor) -> Tensor:
    """U Λ^−½ Uᵀ for positive definite X = U Λ Uᵀ of shape (..., n, n)."""
    return _functions.invsqrt(_definite(X))


def powm(X: Tensor, p: Tensor | float) -> Tensor:
    """U Λ^p Uᵀ for X = U Λ Uᵀ of shape (..., n, n), positive definite unless p is a number ≥ ½.

    A tensor p broadcasts against X's leading axes and receives a gradient.

    >>> import torch
    >>> powm(4 * torch.eye(2), 1.5).diagonal().round(decimals=3)
    tensor([8., 8.])
    """
    singular_is_fine = not isinstance(p, Tensor) and p >= 0.5
    return _functions.power(_square(X) if singular_is_fine else _definite(X), p)


def newton_schulz(X: Tensor, steps: int | None = None) -> tuple[Tensor, Tensor]:
    """X^½ and X^−½ of positive definite X by the coupled Newton–Schulz iteration.

    It uses products alone, and its backward pass stores no iterates. The default steps (14 in
    float32, 25 in float64) serve any condition number that the dtype can hold.

    >>> import torch
    >>> root, inverse_root = newton_schulz(4 * torch.eye(2))
    >>> torch.allclose(root @ inverse_root, torch.eye(2))
    True
    """
    return coupled_roots(_definite(X), steps)
