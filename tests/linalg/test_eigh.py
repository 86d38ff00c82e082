import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import random_spd, with_spectrum
from spdnet.linalg import backend, eigh, eigvalsh
from spdnet.linalg._kernels import _eigh_alone

DTYPES = [torch.float32, torch.float64]


@pytest.fixture(autouse=True, scope="module", params=[math.inf, -1], ids=["in lanes", "alone"])
def on_the_kernel(request):
    with pytest.MonkeyPatch.context() as patch, backend("simd"):
        patch.setattr(_eigh_alone, "_LARGEST_BLOCK", request.param)
        yield


def assert_decomposes(X):
    """Residual, orthogonality and eigenvalues (against SciPy) within 20 n eps."""
    n = X.shape[-1]
    bound = 20 * n * torch.finfo(X.dtype).eps
    values, vectors = eigh(X)
    assert values.dtype == vectors.dtype == X.dtype
    assert (values.diff() >= 0).all()
    assert torch.equal(eigvalsh(X), values)
    scale = X.double().abs().amax((-2, -1), keepdim=True).clamp_min(1e-300)
    A, values, U = X.double() / scale, values.double() / scale[..., 0], vectors.double()
    norm = torch.linalg.matrix_norm
    assert (norm(A @ U - U * values.unsqueeze(-2)) <= bound * norm(A)).all()
    assert (norm(U.mT @ U - torch.eye(n)) <= bound).all()
    expected = np.stack([scipy.linalg.eigvalsh(a) for a in A.reshape(-1, n, n).numpy()])
    error = (values - torch.from_numpy(expected).reshape(values.shape)).abs().amax(-1)
    assert (error <= bound * norm(A)).all()


def tridiagonal(diagonal, beside):
    return diagonal.diag() + beside.diag(1) + beside.diag(-1)


def hard_matrices(n):
    ones, steps = torch.ones(n).double(), torch.arange(n).double()
    grades = torch.logspace(-3, 3, n).double()
    graded = grades[:, None] * random_spd(n=n) * grades
    split = torch.block_diag(random_spd(n=n // 2), 1e-6 * random_spd(n=n - n // 2))
    return {
        "graded up": graded,
        "graded down": graded.flip(0, 1),
        "graded spectrum": with_spectrum(grades**2),
        "rank one": torch.outer(steps + 1, steps + 1),
        "ones": torch.outer(ones, ones),
        "zeros": torch.zeros(n, n).double(),
        "identity": ones.diag(),
        "diagonal": (grades**2)[torch.randperm(n)].diag(),
        "repeated": with_spectrum(steps // 3),
        "nearly repeated": with_spectrum(1 + 1e-7 * steps),
        "plus and minus one": with_spectrum((-1) ** steps),
        "wilkinson": tridiagonal((steps - n // 2).abs(), ones[1:]),
        "zero diagonal": tridiagonal(0 * ones, ones[1:]),
        "glued": tridiagonal(steps % 3, torch.where(steps[1:] % 3 == 0, 1e-9, ones[1:])),
        "reversal": ones.diag().flip(0),
        "split": split,
        "split the other way": split.flip(0, 1),
        "tesla": 1e-28 * random_spd(n=n),
        "huge": 1e30 * random_spd(n=n),
        "negative": -random_spd(n=n, cond=1e6),
    }


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [2, 3, 5, 8, 21, 22, 64, 101])
def test_hard_spectra(n, dtype):
    assert_decomposes(torch.stack(list(hard_matrices(n).values())).to(dtype))


@given(
    n=st.integers(1, 40),
    count=st.integers(1, 40),
    decades=st.floats(0, 12),
    density=st.floats(0.05, 1),
    exponent=st.integers(-24, 20),
    dtype=st.sampled_from(DTYPES),
    seed=st.integers(0, 2**31),
)
def test_any_symmetric_matrix(n, count, decades, density, exponent, dtype, seed):
    rng = np.random.default_rng(seed)
    shape = (count, n, n)
    X = (
        rng.normal(size=shape)
        * 10 ** rng.uniform(0, decades, shape)
        * (rng.random(shape) < density)
    )
    assert_decomposes(torch.from_numpy((X + X.mT) * 10.0**exponent).to(dtype))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_matrix_gets_the_same_bits_in_any_company(dtype):
    X = torch.stack(list(hard_matrices(9).values())).to(dtype)
    values, vectors = eigh(X)
    for index, matrix in enumerate(X):
        alone = eigh(matrix)
        assert torch.equal(alone[0], values[index])
        assert torch.equal(alone[1], vectors[index])


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_non_finite_matrix_harms_no_other_lane(poison):
    X = random_spd(40, n=7, dtype=torch.float32)
    clean = eigh(X)
    X[5, 3, 2] = poison
    for result, expected in zip(eigh(X), clean, strict=True):
        assert result[5].isnan().all()
        assert torch.equal(result[torch.arange(40) != 5], expected[torch.arange(40) != 5])


def test_small_eigenvalues_of_real_eeg_are_as_accurate_as_lapacks(physionet):
    """LAPACK promises a modest multiple of eps ‖X‖; here √n, for n roundings of random sign.

    Its actual error is no yardstick: it varies severalfold with the channel order and the driver.
    """
    X = torch.from_numpy(np.concatenate([physionet(s)[1] for s in range(1, 6)])).float()
    orders = torch.arange(64), torch.arange(64).flip(0), torch.randperm(64)
    X = torch.cat([X[:, order][:, :, order] for order in orders])
    exact = torch.linalg.eigvalsh(X.double())
    error = (eigvalsh(X) - exact)[:, :32].abs() / exact[:, -1:]
    assert error.max() <= 64**0.5 * torch.finfo(X.dtype).eps


@pytest.mark.parametrize("shape", [(0, 4, 4), (3, 0, 5, 5), (2, 0, 0), (1, 1), (2, 3, 1, 1)])
def test_degenerate_shapes(shape):
    X = torch.full(shape, 3.0)
    for ours, expected in zip(eigh(X), torch.linalg.eigh(X), strict=True):
        assert torch.equal(ours, expected)


@pytest.mark.parametrize("route", ["simd", "torch"])
def test_strided_input_and_the_symmetric_part_is_read(route):
    X = random_spd(6, 4, n=9)[::2, :, 1:6, 1:6]
    assert_decomposes(X)
    with backend(route):
        torch.testing.assert_close(eigvalsh(X.tril() + X.tril(-1)), torch.linalg.eigvalsh(X))


def test_half_precision_is_computed_in_float32():
    X = random_spd(5, n=4).bfloat16()
    assert torch.equal(eigvalsh(X), eigvalsh(X.float()))


def test_gradients_match_torchs_and_stay_finite_at_ties():
    X = random_spd(3, n=5).requires_grad_()
    weights = torch.randn(5, 5).double()

    def gradient(solver, X):
        values, vectors = solver(X)
        return torch.autograd.grad(values.pow(3).sum() + (vectors**2 * weights).sum(), X)[0]

    torch.testing.assert_close(gradient(eigh, X), gradient(torch.linalg.eigh, X))
    assert gradient(eigh, torch.eye(5).double().requires_grad_()).isfinite().all()
    tied = with_spectrum([0.5, 1, 1, 2, 2]).requires_grad_()
    assert torch.autograd.gradcheck(lambda X: eigvalsh((X + X.mT) / 2).log().sum(), tied)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"\(\.\.\., n, n\), got \(2, 3, 4\)"):
        eigh(torch.zeros(2, 3, 4))
    with pytest.raises(ValueError, match="Unknown backend 'fast'"), backend("fast"):
        pass


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_torchs_solver_too_marks_only_the_matrix_that_is_not_finite(bad):
    X = random_spd(3, n=22)
    expected = torch.linalg.eigvalsh(X)
    X[1, 4, 3] = bad
    with backend("torch"):
        for values in (eigvalsh(X), eigh(X)[0]):
            assert values[1].isnan().all()
            torch.testing.assert_close(values[::2], expected[::2])
