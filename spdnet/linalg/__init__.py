"""Eigendecomposition and functions of symmetric matrices, batched and differentiable."""

from spdnet.linalg._api import eigh, eigvalsh, expm, invsqrtm, logm, newton_schulz, powm, sqrtm
from spdnet.linalg._backend import backend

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
