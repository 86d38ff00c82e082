"""The kernels at each width of vector register. LLVM emulates those that this CPU lacks.

Compiling is slow, so this is float32 alone. SPDNET_VECTOR_BITS forces a width on any test run.
"""

import math

import pytest
import torch

from helpers import random_spd, relative_error, with_spectrum
from spdnet.linalg import _kernels, _small_products, backend, eigh, find_faults

EPS = torch.finfo(torch.float32).eps


@pytest.fixture(autouse=True, params=[128, 256, 512])
def lane_width(request, monkeypatch):
    monkeypatch.setenv("SPDNET_VECTOR_BITS", str(request.param))
    _kernels.register_bytes.cache_clear()
    assert 8 * _kernels.register_bytes() == request.param
    with backend("simd"):
        yield
    _kernels.register_bytes.cache_clear()


@pytest.mark.parametrize("n", [1, 3, 22, 37])
@pytest.mark.parametrize("block", [math.inf, -1], ids=["in lanes", "alone"])
def test_eigh(n, block, monkeypatch):
    monkeypatch.setattr(_kernels._eigh_alone, "_LARGEST_BLOCK", block)
    ties = with_spectrum(torch.arange(n) // 3 + 1, 4)
    X = torch.cat([random_spd(33, n=n, cond=1e5), ties, 1e-28 * ties]).float()
    values, U = (part.double() for part in eigh(X))
    assert relative_error(U * values[:, None] @ U.mT, X) < 20 * n * EPS
    assert relative_error(U.mT @ U, torch.eye(n)) < 20 * n * EPS
    assert (values.diff() >= 0).all()


def test_checks():
    X = random_spd(37, n=5, dtype=torch.float32)
    X[3, 0, 1], X[18, 2, 2], X[36] = 100, torch.nan, with_spectrum([0, 1, 1, 2, 3])
    assert find_faults(X).nonzero().flatten().tolist() == [3, 18, 36]


@pytest.mark.parametrize("m", [16, 22, 41])
def test_congruence(m):
    X, W = random_spd(9, n=19, dtype=torch.float32), torch.randn(m, 19).mT
    expected = W.double().mT @ X.double() @ W.double()
    assert relative_error(_small_products.kernel_congruence(X, W), expected) < 20 * EPS


@pytest.mark.parametrize("shape", [(9, 1, 3), (9, 7, 64), (9, 22, 131)])
def test_scatter(shape):
    X = torch.randn(shape) + 3
    centred = X.double() - X.double().mean(-1, keepdim=True)
    assert relative_error(_small_products.Scatter.apply(X), centred @ centred.mT) < 20 * EPS
