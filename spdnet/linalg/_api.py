"""The public matrix functions: they check their input, then call the unchecked ones."""

from collections.abc import Callable

from torch import Tensor

from spdnet._core.tensors import can_read, promote
from spdnet.linalg import _functions
from spdnet.linalg._backend import uses_matmul
from spdnet.linalg._checks import ALL_ZERO, NOT_DEFINITE, check_square, find_faults, refuse
from spdnet.linalg._complex import as_complex, as_real, check_as_real, hermitian_eigenpairs
from spdnet.linalg._eigh import eigenpairs, eigenvalues
from spdnet.linalg._matmul import coupled_roots


def _square(X: Tensor) -> Tensor:
    check_square(X)
    return promote(X, allow_complex=True)


def _refuse_singular(X: Tensor) -> None:
    faults = find_faults(X)
    refuse(X, (faults == NOT_DEFINITE) | (faults == ALL_ZERO))


def _definite(X: Tensor) -> Tensor:
    """Refuse singular matrices where looking costs no stall. A NaN passes, and comes out as one."""
    X = _square(X)
    if X.is_cpu and not uses_matmul(X) and can_read(X):
        check_as_real(_refuse_singular, X)
    return X


def _apply(function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    return as_complex(function(as_real(X))) if X.is_complex() else function(X)


def eigh(X: Tensor) -> tuple[Tensor, Tensor]:
    """The eigendecomposition X = U Λ Uᵀ of symmetric matrices.

    Like every function here, it acts on the symmetric part (X + Xᵀ)/2. The gradient stays finite at
    repeated eigenvalues; for U f(Λ) Uᵀ, only the matrix functions give the exact one there.

    Args:
        X: Symmetric or complex Hermitian matrices, (..., n, n). One that is not finite gives NaN,
            and spares the others.

    Returns:
        Ascending eigenvalues (..., n), and eigenvectors of arbitrary sign in columns (..., n, n).

    Reference: Golub and Van Loan, Matrix Computations, section 8.3.

    >>> eigh(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))[0].round(decimals=3)
    tensor([1., 3.])
    """
    X = _square(X)
    return hermitian_eigenpairs(X) if X.is_complex() else eigenpairs(X)


def eigvalsh(X: Tensor) -> Tensor:
    """The eigenvalues of symmetric matrices, several times faster than by `eigh`.

    Args:
        X: Symmetric or complex Hermitian matrices, (..., n, n).

    Returns:
        Ascending eigenvalues, (..., n).

    >>> eigvalsh(torch.tensor([[2.0, 1.0], [1.0, 2.0]])).round(decimals=3)
    tensor([1., 3.])
    """
    X = _square(X)
    return (
        eigenvalues(as_real(X)).unflatten(-1, (X.shape[-1], 2)).mean(-1)
        if X.is_complex()
        else eigenvalues(X)
    )


def logm(X: Tensor) -> Tensor:
    """The matrix logarithm U log(Λ) Uᵀ of X = U Λ Uᵀ.

    Args:
        X: Positive definite matrices, real or complex, (..., n, n).
            On the CPU, a singular one is refused.

    Returns:
        Symmetric matrices, (..., n, n).

    Reference: Higham, Functions of Matrices (2008), section 3.2 for the gradient.

    >>> logm(torch.e * torch.eye(2)).diagonal().round(decimals=3)
    tensor([1., 1.])
    """
    return _apply(_functions.log, _definite(X))


def expm(X: Tensor) -> Tensor:
    """The matrix exponential U exp(Λ) Uᵀ of X = U Λ Uᵀ.

    Args:
        X: Symmetric or complex Hermitian matrices, (..., n, n).

    Returns:
        Positive definite matrices, (..., n, n).

    Reference: Higham, Functions of Matrices (2008), section 3.2 for the gradient.

    >>> expm(logm(torch.diag(torch.tensor([0.5, 2.0])))).diagonal().round(decimals=3)
    tensor([0.5000, 2.0000])
    """
    return _apply(_functions.exp, _square(X))


def sqrtm(X: Tensor) -> Tensor:
    """The matrix square root U Λ^½ Uᵀ of X = U Λ Uᵀ.

    Args:
        X: Positive semi-definite matrices, real or complex, (..., n, n).

    Returns:
        The positive semi-definite S with S S = X, (..., n, n).

    Reference: Higham, Functions of Matrices (2008), section 3.2 for the gradient.

    >>> sqrtm(9 * torch.eye(2)).diagonal().round(decimals=3)
    tensor([3., 3.])
    """
    return _apply(_functions.sqrt, _square(X))


def invsqrtm(X: Tensor) -> Tensor:
    """The inverse square root U Λ^−½ Uᵀ of X = U Λ Uᵀ, which whitens X.

    Args:
        X: Positive definite matrices, real or complex, (..., n, n).
            On the CPU, a singular one is refused.

    Returns:
        The positive definite W with W X W = I, (..., n, n).

    Reference: Higham, Functions of Matrices (2008), section 3.2 for the gradient.

    >>> invsqrtm(4 * torch.eye(2)).diagonal().round(decimals=3)
    tensor([0.5000, 0.5000])
    """
    return _apply(_functions.invsqrt, _definite(X))


def powm(X: Tensor, p: Tensor | float) -> Tensor:
    """The matrix power U Λ^p Uᵀ of X = U Λ Uᵀ.

    Args:
        X: Positive definite matrices, real or complex, (..., n, n).
            Semi-definite will do if p is a number ≥ ½.
        p: The exponent. A tensor broadcasts against X's leading axes, and receives a gradient.

    Returns:
        The powers, (..., n, n).

    Reference: Higham, Functions of Matrices (2008), section 3.2 for the gradient.

    >>> powm(4 * torch.eye(2), 1.5).diagonal().round(decimals=3)
    tensor([8., 8.])
    """
    singular_is_fine = not isinstance(p, Tensor) and p >= 0.5
    X = _square(X) if singular_is_fine else _definite(X)
    return _apply(lambda real: _functions.power(real, p), X)


def newton_schulz(X: Tensor, steps: int | None = None) -> tuple[Tensor, Tensor]:
    """X^½ and X^−½ by the coupled Newton–Schulz iteration, which needs products alone.

    From Y = X / ‖X‖_F and Z = I, a step is T = α (3I − α² Z Y) / 2, Y ← Y T, Z ← T Z, where α
    speeds up the small eigenvalues. The backward pass stores no iterates.

    Args:
        X: Positive definite matrices, real or complex, (..., n, n).
        steps: The number of steps. The default, 14 in float32 and 25 in float64, serves any
            condition number that the dtype can hold.

    Returns:
        The root and the inverse root, each (..., n, n).

    Reference: Higham, Functions of Matrices (2008), chapter 6.

    >>> root, inverse_root = newton_schulz(4 * torch.eye(2))
    >>> torch.allclose(root @ inverse_root, torch.eye(2), atol=1e-5)
    True
    """
    X = _definite(X)
    if not X.is_complex():
        return coupled_roots(X, steps)
    root, inverse_root = coupled_roots(as_real(X), steps)
    return as_complex(root), as_complex(inverse_root)
