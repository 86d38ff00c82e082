import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from helpers import random_orthogonal, relative_error
from spdnet import geometry, signal
from spdnet.classical import AtomCoder, CommonEigenspace, Quantizer
from spdnet.geometry import _atoms
from spdnet.linalg import backend

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def draw(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def equation_7(weights, values, atoms):
    """The objective and its gradient."""
    sums = weights @ atoms
    errors = np.log(values / sums)
    return errors @ errors, -2 * atoms @ (errors / sums)


def assert_no_worse_than_scipy(weights, values, atoms):
    assert (weights >= 0).all()
    start, bounds = np.full(len(atoms), 1 / len(atoms)), [(1e-14, None)] * len(atoms)
    for ours, trial in zip(weights, values, strict=True):
        peer = minimize(equation_7, start, (trial, atoms), jac=True, bounds=bounds, tol=1e-14)
        assert equation_7(ours, trial, atoms)[0] <= peer.fun + 1e-6


@pytest.mark.parametrize(("n", "k"), [(16, 1), (16, 4), (8, 8), (3, 7)])
@pytest.mark.parametrize("spread", [0.3, 1.0])
def test_the_objective_is_no_higher_than_scipy_s(n, k, spread):
    values, atoms = ((spread * draw(count, n)).exp() for count in (30, k))
    weights = AtomCoder(atoms=atoms.diag_embed()).fit_transform(values.diag_embed())
    assert_no_worse_than_scipy(weights.numpy(), values.numpy(), atoms.numpy())


@pytest.mark.parametrize("k", [4, 12])
def test_the_same_on_physionet(physionet, k):
    X = signal.covariance(signal.windows(physionet(1)[0], 320, 320)).reshape(-1, 64, 64)
    coder = AtomCoder(k).fit(X)
    values, atoms = np.exp(coder.eigenspace_.transform(X)), coder.log_atoms_.exp().numpy()
    assert_no_worse_than_scipy(coder.transform(X), values, atoms)


@pytest.mark.parametrize("name", ["auto", "matmul"])
@pytest.mark.parametrize(("dtype", "unit"), [(torch.float64, 1.0), (torch.float32, 1e-26)])
def test_exact_sums_give_back_their_weights(name, dtype, unit):
    U, weights = random_orthogonal(n=8), torch.rand(20, 3, dtype=torch.float64) + 0.1
    weights[::2, 1] = 0
    atoms = unit * U @ draw(3, 8).exp().diag_embed() @ U.mT
    X = torch.einsum("nk,kij->nij", weights, atoms).to(dtype)
    coder = AtomCoder(atoms=atoms).fit(X)
    with backend(name):
        found = coder.transform(X)
    tolerance = 1e-9 if dtype == torch.float64 else 1e-4
    assert_allclose(found, weights, atol=tolerance)
    assert relative_error(coder.inverse_transform(found), X) < tolerance


def test_the_atoms_are_the_quantizer_s_and_their_sum_is_nearer_than_any_one(simulate):
    X = torch.tensor(simulate(3)[1])
    coder, prototypes = AtomCoder(3).fit(X), Quantizer(3).fit(X).prototypes_
    assert relative_error(coder.atoms_, prototypes) < 1e-12
    assert_allclose(AtomCoder(atoms=prototypes).fit_transform(X), coder.transform(X), atol=1e-7)
    rebuilt = CommonEigenspace("reconstruction").fit_transform(X)
    nearest = geometry.pairwise_distance(rebuilt, prototypes).amin(1)
    assert (geometry.distance(rebuilt, coder.inverse_transform(coder.transform(X))) < nearest).all()


def test_a_repeated_atom_changes_no_sum():
    X, atoms = draw(20, 6).exp().diag_embed(), (0.5 * draw(3, 6)).exp().diag_embed()
    plain, repeated = (AtomCoder(atoms=each).fit(X) for each in (atoms, atoms[[0, 1, 2, 0]]))
    sums = [coder.inverse_transform(coder.transform(X)) for coder in (plain, repeated)]
    assert relative_error(*sums) < 1e-5


def test_gradients_in_trials_and_atoms_equal_finite_differences():
    inputs = (0.4 * draw(4, 6)).requires_grad_(), (0.4 * draw(3, 6)).requires_grad_()
    assert (_atoms.code_over_atoms(*inputs) == 0).any()
    assert torch.autograd.gradcheck(_atoms.code_over_atoms, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(_atoms.code_over_atoms, inputs, fast_mode=True)


def test_it_warns_when_cut_short(monkeypatch):
    monkeypatch.setattr(_atoms, "_MAX_STEPS", 1)
    with pytest.warns(RuntimeWarning, match=r"unconverged .* residual of \d"):
        AtomCoder(3).fit_transform(draw(20, 6).exp().diag_embed())


def test_bad_weights_are_named():
    coder = AtomCoder(2).fit(draw(9, 4).exp().diag_embed())
    for weights, message in [
        (np.ones((2, 3)), r"shape \(trials, 2\)"),
        ([[1, 1], [np.nan, 1]], "Trial 1 holds a NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            coder.inverse_transform(weights)


def test_rounding_does_not_choose_among_more_atoms_than_channels():
    atoms = (0.6 * draw(5, 3)).exp()
    X = (torch.rand(50, 5, dtype=torch.float64) @ atoms).diag_embed()
    coder = AtomCoder(atoms=atoms.diag_embed()).fit(X)
    assert_allclose(
        coder.transform(X * (1 + 1e-14 * draw(50, 3, 3))), coder.transform(X), atol=1e-6
    )
