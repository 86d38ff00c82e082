import numpy as np
import pytest
import torch

from helpers import random_spd
from spdnet.linalg import backend
from spdnet.linalg._checks import check_matrices, find_faults


@pytest.fixture(autouse=True, params=["simd", "torch"])
def route(request):
    with backend(request.param):
        yield


def spoil(X, fault):
    if fault == "NaN":
        X[0, 2] = torch.nan
    elif fault == "infinity":
        X[3, 3] = torch.inf
    elif fault == "only zeros":
        X.zero_()
    elif fault == "not symmetric":
        X[0, 1] += X.max()
    elif fault == "negative eigenvalue":
        X[0, 1] = X[1, 0] = 2 * X.max()
    else:
        X[1, :] = X[:, 1] = 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "fault", ["NaN", "infinity", "only zeros", "not symmetric", "negative eigenvalue", "3 of 4"]
)
def test_one_bad_matrix_among_thousands_is_named(fault, dtype):
    X = 1e-26 * random_spd(3000, n=4, dtype=dtype)
    check_matrices(X)
    spoil(X[2717], fault)
    assert find_faults(X).nonzero().tolist() == [[2717]]
    with pytest.raises(ValueError, match=f"Matrix 2717 .*{fault}"):
        check_matrices(X)
    with pytest.raises(ValueError, match=r"Matrix \(27, 17\)"):
        check_matrices(X.unflatten(0, (30, 100)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [4, 8, 22, 64])
def test_average_referencing_is_always_noticed(n, dtype):
    signals = torch.randn(500, n, 200, dtype=dtype) * torch.rand(n, 1).add(0.3)
    signals -= signals.mean(1, keepdim=True)
    # Rounded once: the error of a float32 sum depends on the order in which BLAS adds.
    X = (signals.double() @ signals.double().mT).to(dtype)
    assert find_faults(X).all()
    assert not find_faults(X, definite=False).any()
    with pytest.raises(ValueError, match=f"rank is {n - 1} of {n}"):
        check_matrices(X)


def test_channels_in_different_units_are_no_fault():
    units = torch.tensor([1e-13, 1e-13, 1e-5, 1e-5], dtype=torch.float64)
    assert not find_faults(units[:, None] * random_spd(9, n=4) * units).any()


def test_real_eeg_passes_in_float32(physionet):
    X = np.concatenate([physionet(subject)[1] for subject in range(1, 6)])
    assert not find_faults(torch.from_numpy(X).float()).any()
