"""Inputs and assertions that the test modules share."""

import math

import torch


def random_orthogonal(*batch, n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.linalg.qr(torch.randn(*batch, n, n, dtype=torch.float64, generator=generator)).Q


def with_spectrum(values, *batch, dtype=torch.float64, seed=0):
    """Symmetric matrices with the given eigenvalues and random eigenvectors."""
    values = torch.as_tensor(values, dtype=torch.float64)
    U = random_orthogonal(*batch, n=values.shape[-1], seed=seed)
    X = (U * values.unsqueeze(-2)) @ U.mT
    return ((X + X.mT) / 2).to(dtype)


def random_spd(*batch, n, cond=10.0, dtype=torch.float64, seed=0):
    """SPD matrices whose eigenvalues are log-uniform between 1 and ``cond``."""
    generator = torch.Generator().manual_seed(seed + 1_000_003)
    logs = torch.rand(*batch, n, dtype=torch.float64, generator=generator) * math.log(cond)
    return with_spectrum(logs.exp(), *batch, dtype=dtype, seed=seed)


def relative_error(actual, expected):
    """The largest relative Frobenius error among the matrices."""
    actual, expected = torch.as_tensor(actual).double(), torch.as_tensor(expected).double()
    norm = torch.linalg.matrix_norm
    return (norm(actual - expected) / norm(expected)).max().item()
