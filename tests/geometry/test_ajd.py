import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
from emulated_mps import Emulation
from pyriemann.geometry.ajd import ajd_pham, rjd

from helpers import random_orthogonal, random_spd, relative_error
from spdnet.geometry import ajd
from spdnet.geometry._rotations import rotate_together
from spdnet.linalg import backend

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
methods = pytest.mark.parametrize("method", ["jacobi", "whitened", "pham"])


def mixtures(*batch, n, noise=0.05, seed=0):
    """Matrices that one orthogonal basis diagonalizes, up to the noise."""
    generator = torch.Generator().manual_seed(seed)
    U = random_orthogonal(n=n, seed=seed)
    powers = torch.randn(*batch, 1, n, dtype=torch.float64, generator=generator).exp()
    return (U * powers) @ U.mT + noise * random_spd(*batch, n=n, seed=seed + 1)


def off_share(D):
    D = torch.as_tensor(D)
    return float(1 - D.diagonal(dim1=-2, dim2=-1).square().sum() / D.square().sum())


def pham_criterion(D):
    D = torch.as_tensor(D)
    return float((D.diagonal(dim1=-2, dim2=-1).log().sum(-1) - D.logdet()).mean())


@pytest.mark.parametrize("n", [2, 3, 6, 7])
def test_jacobi_finds_the_basis_of_pyriemann(n):
    X = mixtures(8, n=n)
    U, D = ajd(X)
    V, expected = rjd(X.numpy())
    assert off_share(D) == pytest.approx(off_share(expected), rel=1e-9)
    assert np.allclose(abs(V.T @ U.numpy()).max(0), 1)
    assert relative_error(U.mT @ U, torch.eye(n)) < 1e-14
    assert relative_error(D, U.mT @ X @ U) < 1e-14


@pytest.mark.parametrize("n", [2, 5, 8])
def test_pham_reaches_the_criterion_of_pyriemann(n):
    mixing = torch.randn(n, n, dtype=torch.float64)
    X = mixing @ mixtures(6, n=n) @ mixing.mT
    _, D = ajd(X, "pham")
    expected = ajd_pham(X.numpy(), eps=1e-14, n_iter_max=500)[1]
    assert pham_criterion(D) == pytest.approx(pham_criterion(expected), rel=1e-7)
    assert torch.allclose(D.mean(0).diagonal(), torch.ones(n, dtype=D.dtype))


def test_whitened_is_pyriemanns_jacobi_after_a_whitening_and_ignores_the_mixing():
    X, mixing = mixtures(8, n=5), torch.randn(5, 5, dtype=torch.float64)
    W = np.linalg.inv(scipy.linalg.sqrtm(X.mean(0).numpy()))
    _, D = ajd(mixing @ X @ mixing.mT, "whitened")
    assert off_share(D) == pytest.approx(off_share(rjd(W @ X.numpy() @ W)[1]), rel=1e-8)
    assert relative_error(D.mean(0), torch.eye(5)) < 1e-10


def test_pham_on_two_matrices_is_the_generalized_eigenproblem():
    X = random_spd(2, n=7, cond=1e4)
    _, D = ajd(X, "pham")
    expected = scipy.linalg.eigvalsh(X[0], X.mean(0))
    assert np.allclose(D[0].diagonal().sort().values, expected)
    assert abs(off_share(D)) < 1e-14


@methods
def test_exactly_diagonal_sets_whose_mean_tells_nothing(method):
    U = random_orthogonal(n=5)
    X = (U * (1 + torch.eye(5).unsqueeze(-2))) @ U.mT
    assert abs(off_share(ajd(X, method)[1])) < 1e-12


@methods
def test_order_and_signs_are_canonical(method):
    X = mixtures(8, n=6)
    U, D = ajd(X, method)
    powers = D.diagonal(dim1=-2, dim2=-1)
    keys = powers.mean(0) if method == "jacobi" else powers.log().var(0)
    assert (keys.diff() < 0).all()
    assert (U.amax(0) == U.abs().amax(0)).all()
    assert relative_error(ajd(X.flip(0), method, init=-U.flip(-1))[0], U) < 1e-5


@methods
@pytest.mark.parametrize("name", ["auto", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e4, 1e-26])
def test_every_backend_dtype_and_unit_gives_one_answer(method, name, dtype, scale):
    X = mixtures(2, 8, n=7)
    with backend(name):
        U, D = ajd((scale * X).to(dtype), method)
    assert U.dtype == D.dtype == dtype
    U = U.double() * (1 if method == "jacobi" else scale**0.5)
    assert relative_error(U, ajd(X, method)[0]) < (1e-3 if dtype == torch.float32 else 1e-9)


@methods
def test_a_set_does_not_depend_on_its_batch(method):
    X = torch.stack([mixtures(6, n=5), random_spd(6, n=5), 1e-9 * mixtures(6, n=5, noise=0)])
    together = ajd(X, method)[0]
    assert relative_error(together, torch.stack([ajd(one, method)[0] for one in X])) < 1e-10


@methods
def test_weights_repeat_and_drop_matrices(method):
    X = mixtures(5, n=4)
    U, D = ajd(X, method, weights=torch.tensor([[2, 1, 1, 0, 0], [0, 0, 0, 1, 1]]))
    assert D.shape == (2, 5, 4, 4)
    assert relative_error(U[0], ajd(X[[0, 0, 1, 2]], method)[0]) < 1e-5
    assert relative_error(U[1], ajd(X[3:], method)[0]) < 1e-5


def test_a_long_set_is_compressed_without_loss():
    X = mixtures(40, n=4, noise=0.5)
    assert off_share(ajd(X)[1]) == pytest.approx(off_share(rjd(X.numpy())[1]), rel=1e-9)


def test_a_subsample_is_repeatable_and_close():
    X = mixtures(60, n=6)
    U, D = ajd(X, subsample=15)
    assert D.shape == X.shape
    assert torch.equal(U, ajd(X, subsample=15)[0])
    best = off_share(ajd(X)[1])
    assert 1.001 * best < off_share(D) < 1.5 * best


@methods
def test_it_warns_when_cut_short_and_a_warm_start_needs_no_more(method):
    X = random_spd(10, n=8)
    with pytest.warns(RuntimeWarning, match=r"2 sweeps, with a residual of \d"):
        ajd(X, method, max_iter=2)
    ajd(X, method, init=ajd(X, method, tol=1e-9)[0], max_iter=1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degenerate_sets_converge(dtype):
    basis = random_orthogonal(n=8)[:, :4]
    singular = basis @ mixtures(10, n=4) @ basis.mT
    indefinite = mixtures(10, n=5) - 2 * torch.eye(5)
    identities = torch.eye(4).expand(3, 4, 4)
    for X in (singular, singular + torch.eye(8), indefinite, identities, torch.ones(3, 1, 1)):
        assert off_share(ajd(X.to(dtype))[1]) < 0.02
    for X in (singular + torch.eye(8), identities, torch.ones(3, 1, 1), random_spd(1, n=4)):
        assert pham_criterion(ajd(X.to(dtype), "pham")[1]) < 0.1
    assert ajd(torch.empty(0, 3, 4, 4))[0].shape == (0, 4, 4)


def test_gradients_pass_through_the_diagonalized_matrices():
    X = mixtures(3, n=4).requires_grad_()
    U, D = ajd(X)
    D[:, 0, 0].sum().backward()
    assert relative_error(X.grad, torch.outer(U[:, 0], U[:, 0])) < 1e-14


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "uwedge"}, "Unknown method"),
        ({"weights": [1, -1, 1]}, "non-negative"),
        ({"init": torch.ones(4, 4)}, "orthogonal"),
        ({"init": torch.ones(4, 4), "method": "pham"}, "invertible"),
        ({"init": torch.eye(4).expand(2, 4, 4)}, "init of shape"),
        ({"subsample": 0.5}, "subsample"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ajd(mixtures(3, n=4), **options)


def test_a_bad_matrix_is_named():
    X = mixtures(3, n=4)
    X[2, 0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"2 .*NaN"):
        ajd(X)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_physionet_converges_in_few_sweeps_to_the_energy_of_pyriemann(physionet, dtype):
    _, D = ajd(torch.tensor(physionet(1)[1], dtype=dtype), max_iter=40)
    assert off_share(D.double()) == pytest.approx(0.028268, rel=1e-4)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-4), (torch.float64, 1e-6)])
def test_turning_all_pairs_at_once_finds_the_same_basis_in_few_steps(physionet, dtype, tol):
    X = torch.tensor(physionet(1)[1][:, ::3, ::3])
    X = torch.stack([X, mixtures(len(X), n=22)])
    start = torch.linalg.eigh(X.mean(1, keepdim=True)).eigenvectors
    D = start.mT @ X @ start
    D = (D / D.flatten(1).norm(dim=1)[:, None, None, None]).to(dtype)
    U, has_converged = rotate_together(D, torch.finfo(dtype).eps ** 0.5, tol, 35)
    assert has_converged
    assert ((start[:, 0] @ U.double()).mT @ ajd(X)[0]).abs().amax(-1).min() > 1 - 1e-4


@pytest.mark.parametrize("joint_steps", [400, 1], ids=["together", "then sweeps"])
@pytest.mark.parametrize("method", ["jacobi", "whitened"])
def test_an_accelerator_gives_the_basis_of_the_cpu(method, joint_steps, monkeypatch):
    monkeypatch.setattr("spdnet.geometry._ajd._MAX_JOINT_STEPS", joint_steps)
    X = mixtures(2, 8, n=4).float()
    with Emulation() as mps:
        U = ajd(X.to("mps"), method)[0].cpu()
    assert not mps.refusals
    assert relative_error(U, ajd(X, method)[0]) < 1e-3


def test_the_weakest_axes_of_physionet_converge(physionet):
    _, D = ajd(torch.tensor(physionet(1)[1]))
    weakest = D[:, -8:, -8:]
    with warnings.catch_warnings(action="ignore"):
        V, _ = rjd((weakest / weakest.max()).numpy(), n_iter_max=3)
    assert abs(V - np.eye(8)).max() < 1e-4


def test_importing_does_not_load_numba():
    code = "import sys, spdnet.geometry._ajd; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
