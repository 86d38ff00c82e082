import numpy as np
import pytest
import scipy.linalg
import torch
from emulated_mps import Emulation
from torch.autograd import forward_ad, gradcheck
from torch.overrides import TorchFunctionMode

from helpers import random_spd, relative_error, with_spectrum
from spdnet.linalg import (
    affine,
    backend,
    eigvalsh,
    expm,
    invsqrtm,
    logm,
    newton_schulz,
    powm,
    product,
    sqrtm,
)

FUNCTIONS = {
    "logm": (logm, scipy.linalg.logm),
    "expm": (expm, scipy.linalg.expm),
    "sqrtm": (sqrtm, scipy.linalg.sqrtm),
    "invsqrtm": (invsqrtm, lambda X: np.linalg.inv(scipy.linalg.sqrtm(X))),
    "powm": (lambda X: powm(X, -0.3), lambda X: scipy.linalg.fractional_matrix_power(X, -0.3)),
}
every_function = pytest.mark.parametrize("name", FUNCTIONS)
every_backend = pytest.mark.parametrize("route", ["simd", "torch", "matmul"])
SPECTRA = [[1, 1, 1], [0.5, 1, 1, 2, 2], [1, 1 + 1e-7, 3], [0.1, 0.7, 4]]


@every_function
@every_backend
@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
def test_agrees_with_scipy(name, route, dtype, bound):
    ours, reference = FUNCTIONS[name]
    X = random_spd(2, 3, n=7)
    expected = np.stack([reference(x) for x in X.flatten(0, 1).numpy()]).reshape(X.shape)
    with backend(route):
        result = ours(X.to(dtype))
    assert result.dtype == dtype
    assert relative_error(result, expected) < bound


@every_function
@every_backend
@pytest.mark.parametrize("spectrum", SPECTRA, ids=str)
def test_gradient_equals_finite_differences(name, route, spectrum):
    X = with_spectrum(spectrum).requires_grad_()
    with backend(route):
        assert gradcheck(FUNCTIONS[name][0], X, fast_mode=route == "matmul")


@every_backend
def test_the_exponent_broadcasts_and_has_a_gradient(route):
    X, p = random_spd(2, n=3).requires_grad_(), torch.tensor([[0.0], [0.7], [-2.0]]).double()
    with backend(route):
        torch.testing.assert_close(powm(X, p)[2], torch.linalg.matrix_power(X, -2))
        inputs = (X, p.requires_grad_())
        assert gradcheck(powm, inputs, fast_mode=True)


@every_backend
@pytest.mark.parametrize("name", ["logm", "sqrtm", "invsqrtm", "powm"])
@pytest.mark.parametrize("unit", [1e-28, 1e-12, 1e4])
def test_float32_values_and_gradients_hold_in_any_unit(name, route, unit):
    function, X = FUNCTIONS[name][0], unit * random_spd(4, n=6)
    # The cotangent has the size that a loss of order one would give it.
    cotangent = torch.randn(4, 6, 6).double() / function(X).abs().max()
    results = []
    for dtype, chosen in ((torch.float64, "torch"), (torch.float32, route)):
        with backend(chosen):
            value, pull_back = torch.func.vjp(function, X.to(dtype))
        results.append((value, *pull_back(cotangent.to(dtype))))
    for exact, ours in zip(*results, strict=True):
        assert relative_error(ours, exact) < 1e-4


@every_backend
def test_exp_undoes_log(route):
    X = with_spectrum([0.5, 2], 4)
    with backend(route):
        torch.testing.assert_close(expm(logm(X)), X)


@every_function
@every_backend
def test_second_derivatives_are_right_or_raise(name, route):
    function, X = FUNCTIONS[name][0], random_spd(n=3).requires_grad_()
    with backend(route):
        if (name, route) == ("expm", "matmul"):
            assert torch.autograd.gradgradcheck(function, X, fast_mode=True)
            return
        (gradient,) = torch.autograd.grad(function(X).sum() + X.pow(3).sum(), X, create_graph=True)
        with pytest.raises(NotImplementedError, match="second derivative"):
            torch.autograd.grad(gradient.sum(), X)
        with pytest.raises(NotImplementedError, match="second derivative"):
            torch.func.jacrev(torch.func.grad(lambda X: function(X).sum()))(X.detach())


@pytest.mark.parametrize("function", [logm, eigvalsh])
def test_forward_mode_raises_rather_than_giving_zero(function):
    X = random_spd(8, n=3)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError):
        function(forward_ad.make_dual(X, X))


@pytest.mark.parametrize("function", [logm, invsqrtm, newton_schulz, lambda X: powm(X, -1)])
def test_a_singular_matrix_is_refused_with_its_rank(function):
    X = random_spd(6, n=4)
    X[2] = with_spectrum([0, 1, 2, 3])
    with pytest.raises(ValueError, match=r"Matrix 2 .* rank is 3 of 4.* shrinkage"):
        function(X)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_root_of_a_singular_matrix_exists(dtype):
    X = with_spectrum([0, 0, 0, 1, 2], 50, dtype=dtype)
    root = sqrtm(X)
    assert relative_error(root @ root, X) < 1e-5
    assert sqrtm(0 * X).abs().max() < 1e-15


@pytest.mark.parametrize("precision", ["autocast", "medium"])
@every_backend
def test_autocast_and_rounded_products_do_not_lower_the_precision(precision, route):
    X = random_spd(64, n=32, dtype=torch.float32).requires_grad_()
    exact = logm(X.double())
    torch.set_float32_matmul_precision("medium" if precision == "medium" else "highest")
    try:
        with backend(route), torch.autocast("cpu", enabled=precision == "autocast"):
            result = logm(X)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert result.dtype == torch.float32
    assert relative_error(result, exact) < 2e-5


@pytest.mark.parametrize(
    ("dtype", "log_bound", "root_bound"), [(torch.float32, 1e-3, 2e-3), (torch.float64, 1e-8, 1e-8)]
)
def test_products_alone_serve_real_eeg(physionet, dtype, log_bound, root_bound):
    X = torch.from_numpy(np.concatenate([physionet(s)[1] for s in range(1, 6)]))
    values, U = torch.linalg.eigh(X)
    with backend("matmul"):
        log, inverse_root = logm(X.to(dtype)), invsqrtm(X.to(dtype))
    assert relative_error(log, U * values.log()[:, None] @ U.mT) < log_bound
    assert relative_error(inverse_root, U * values.rsqrt()[:, None] @ U.mT) < root_bound


@pytest.mark.parametrize(
    ("dtype", "decades", "bound"), [(torch.float32, 6, 2e-2), (torch.float64, 12, 1e-4)]
)
def test_newton_schulz_default_steps_serve_ill_conditioned_matrices(dtype, decades, bound):
    spectrum = torch.logspace(-decades, 0, 32).double()
    root, inverse_root = newton_schulz(with_spectrum(spectrum, 4, dtype=dtype))
    assert relative_error(root, with_spectrum(spectrum**0.5, 4)) < 1e-4
    assert relative_error(inverse_root, with_spectrum(spectrum**-0.5, 4)) < bound


def test_newton_schulz_stores_no_iterates():
    X = random_spd(3, n=4).requires_grad_()

    def count_saved(steps):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
            newton_schulz(X, steps)
        return len(saved)

    assert count_saved(5) == count_saved(50) == 3
    with pytest.raises(ValueError, match="steps=0"):
        newton_schulz(X, 0)


def test_autocast_on_an_apple_gpu_is_switched_off_for_products():
    """torch's flag for any autocast leaves MPS out. The emulation cannot show the rounding."""
    seen = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ in ("matmul", "linear"):
                seen.append(torch.is_autocast_enabled("mps"))
            return function(*args, **(kwargs or {}))

    with Emulation(), Watch(), torch.autocast("mps"):
        A = torch.eye(3, device="mps")
        for multiply in (torch.matmul, product, lambda A, B: affine(A, B, A[0])):
            multiply(A, A)
    assert seen == [True, False, False]
