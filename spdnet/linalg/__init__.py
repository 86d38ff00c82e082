"""Eigendecomposition and functions of symmetric matrices, batched and differentiable."""

from spdnet.linalg._api import eigh, eigvalsh, expm, invsqrtm, logm, newton_schulz, powm, sqrtm
from spdnet.linalg._autograd import first_order, needs_gradient
from spdnet.linalg._backend import allows_kernels, backend, uses_matmul
from spdnet.linalg._checks import (
    ASYMMETRIC,
    check_matrices,
    check_square,
    describe_fault,
    find_faults,
    refuse,
)
from spdnet.linalg._complex import as_complex, as_real, check_as_real
from spdnet.linalg._eigh import compose, decompose, eigenvalues
from spdnet.linalg._functions import (
    cholesky,
    clamp,
    exp,
    exp_derivative,
    invert_lower,
    invsqrt,
    log,
    log_derivative,
    power,
    roots,
    solve_lyapunov,
    sqrt,
    squared_log_norm,
    whitener,
)
from spdnet.linalg._fused import Outcome, Stage, can_decompose, can_fuse, fuse
from spdnet.linalg._jacobi import sweep
from spdnet.linalg._matmul import coupled_roots, frobenius_norm
from spdnet.linalg._operations import Floor, Matrices, Operations
from spdnet.linalg._products import (
    affine,
    congruence,
    correlate,
    diagonals,
    identity_like,
    mean_eigenvalue,
    product,
    rounds_products,
    scatter,
    symmetrize,
    unvectorize,
    vectorize,
)

__all__ = [
    "backend",
    "eigh",
    "eigvalsh",
    "expm",
    "invsqrtm",
    "logm",
    "newton_schulz",
    "powm",
    "sqrtm",
]
