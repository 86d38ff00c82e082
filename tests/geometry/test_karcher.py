import numpy as np
import pytest
import scipy.linalg
import torch
from pyriemann.geometry.median import median_riemann

from helpers import random_spd, relative_error
from spdnet.geometry import _fixed_point, mean, median

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("cond", [1e3, 1e9])
def test_widely_spread_matrices_converge(cond):
    X = random_spd(100, n=15, cond=cond)
    whitener = np.linalg.inv(scipy.linalg.sqrtm(mean(X).numpy()))
    values, U = np.linalg.eigh(whitener @ X.numpy() @ whitener)
    assert np.linalg.norm((U * np.log(values)[:, None] @ U.mT).mean(0)) < 1e-7


def test_two_distant_matrices_meet_half_way():
    A, B = X = random_spd(2, n=10, cond=1e5)
    expected = A.numpy() @ scipy.linalg.sqrtm(np.linalg.solve(A, B))
    assert relative_error(mean(X), expected) < 1e-7


def test_float32_settles_quietly_on_real_eeg(physionet):
    X = torch.from_numpy(np.stack([physionet(subject)[1] for subject in range(1, 6)]))
    assert relative_error(mean(X.float()), mean(X)) < 1e-3


def test_stopping_early_warns_with_the_residual(monkeypatch):
    monkeypatch.setattr(_fixed_point, "MAX_STEPS", 2)
    with pytest.warns(RuntimeWarning, match=r"did not converge in 2 steps: its residual is \d"):
        mean(random_spd(20, n=5, cond=1e4))


def test_the_second_derivative_raises():
    X = random_spd(4, n=3).requires_grad_()
    (gradient,) = torch.autograd.grad(mean(X).square().sum(), X, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        gradient.sum().backward()


def test_the_median_agrees_with_pyriemann():
    X = random_spd(15, n=5)
    assert relative_error(median(X), median_riemann(X.numpy(), tol=1e-10, maxiter=500)) < 1e-7


@pytest.mark.parametrize("spread", [0.0, 1e-8, 0.3])
def test_float32_passes_leave_a_float64_result(spread):
    centre = random_spd(n=20, cond=1e6).numpy()
    factor = np.linalg.cholesky(centre)
    noise = spread * torch.randn(60, 20, 20, dtype=torch.float64)
    logs = noise + noise.mT - (noise + noise.mT).mean(0)
    found = mean(torch.from_numpy(factor @ logs.matrix_exp().numpy() @ factor.T)).numpy()
    assert np.abs(np.log(scipy.linalg.eigvalsh(found, centre))).max() < 1e-8


def test_scales_beyond_float32_average():
    scales = torch.tensor([1e-60, 1e60], dtype=torch.float64).repeat(30)[:, None, None]
    X = random_spd(60, n=20)
    assert relative_error(mean(X * scales), mean(X)) < 1e-8
