"""The `DiagonalAJD` layer and `DiagonalNet`."""

import copy
import pickle

import geoopt
import pytest
import torch
from torch.testing import assert_close

from helpers import random_orthogonal, random_spd, relative_error
from spdnet.classical import CommonEigenspace
from spdnet.geometry import diagonal_dominance
from spdnet.models import DiagonalNet
from spdnet.nn import DiagonalAJD


def two_classes(count=60, n=5):
    """Two bands, each with its own basis. In the second, one source follows the class."""
    y, U = torch.arange(count) % 2, random_orthogonal(2, n=n).float()
    logs = 0.3 * torch.randn(count, 2, n) + torch.arange(n) / 2
    logs[:, 1, 0] += 2 * y
    return U @ logs.exp().diag_embed() @ U.mT, y


def train(model, X, y, steps=30):
    optimizer = geoopt.optim.RiemannianAdam(model.parameters(), lr=0.05)
    for _ in range(steps):
        optimizer.zero_grad()
        (torch.nn.functional.cross_entropy(model(X), y) + model.penalty(X)).backward()
        optimizer.step()
    return model


@pytest.mark.parametrize("output", ["log_diagonal", "diagonal", "reconstruction"])
@pytest.mark.parametrize("bands", [(), (3,)])
def test_an_initialised_layer_is_the_common_eigenspace(output, bands):
    X = random_spd(10, *bands, n=4)
    layer = DiagonalAJD(4, output, depthwise=bands[0] if bands else None, dtype=X.dtype)
    layer.initialize(X)
    assert_close(layer(X), CommonEigenspace(output).fit_transform(X))
    D = layer.weight.mT @ X @ layer.weight
    assert_close(layer.penalty(X), 1 - diagonal_dominance(D).square().mean())


def test_gradients_equal_finite_differences_at_repeated_eigenvalues():
    layer = DiagonalAJD(3, "reconstruction", dtype=torch.float64)
    X = torch.stack([torch.eye(3).double(), random_spd(n=3)]).requires_grad_()
    U = layer.weight.detach().clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, u: torch.func.functional_call(layer, {"weight": u}, x), (X, U)
    )


def test_singular_matrices_give_finite_outputs_and_gradients():
    basis = random_orthogonal(n=4)[:, :3]
    X = (basis @ random_spd(8, n=3) @ basis.mT).float().requires_grad_()
    layer = DiagonalAJD(4)
    layer.initialize(X)
    layer(X).sum().backward()
    assert all(each.isfinite().all() for each in (layer(X), X.grad, layer.weight.grad))


def test_the_penalty_alone_finds_the_common_eigenspace():
    X, layer = two_classes()[0], DiagonalAJD(5, depthwise=2)
    assert layer.penalty(X) > 0.1
    optimizer = geoopt.optim.RiemannianAdam(layer.parameters(), lr=0.1)
    for _ in range(150):
        optimizer.zero_grad()
        layer.penalty(X).backward()
        optimizer.step()
    assert layer.penalty(X) < 1e-3


def test_the_network_learns_and_its_copies_stay_orthogonal():
    X, y = two_classes()
    model = DiagonalNet(5, 2, n_bands=2, off_diagonal_penalty=1.0)
    model.initialize(X[:30], y[:30])
    loaded = DiagonalNet(5, 2, n_bands=2)
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(other(X), model(X))
        U = train(other, X[:30], y[:30]).diagonal.weight
        assert (other(X[30:]).argmax(-1) == y[30:]).float().mean() > 0.9
        assert relative_error(U.mT @ U, torch.eye(5)) < 1e-5
        assert not torch.equal(U, model.diagonal.weight)


def test_further_bases_learn_what_lies_off_the_common_diagonal():
    """The first basis is held on the channels, and only a correlation follows the class."""
    y, X = torch.arange(120) % 2, torch.eye(3).repeat(120, 2, 1, 1)
    X[:, 1, 0, 1] = X[:, 1, 1, 0] = 0.6 * y - 0.3
    spread = (0.3 * torch.randn(120, 2, 3, 1)).exp()
    X = spread * X * spread.mT
    scores = []
    for n_bases in (1, "auto"):
        model = DiagonalNet(3, 2, n_bands=2, n_bases=n_bases)
        model.diagonal.weight.requires_grad_(False).copy_(torch.eye(3))
        train(model, X[:80], y[:80], 60)
        scores.append((model(X[80:]).argmax(-1) == y[80:]).float().mean())
    assert scores[0] < 0.7 and scores[1] > 0.95
    U = model.others.weight.detach().unflatten(0, (2, 5))
    assert relative_error(U.mT @ U, torch.eye(3).expand_as(U)) < 1e-5
    expected = (U.mT @ X[:, :, None] @ U).diagonal(dim1=-2, dim2=-1).log()
    assert_close(model._logs(X).unflatten(1, (2, 6, 3))[:, :, 1:], expected)


@pytest.mark.parametrize("unit", [1e-12, 1e-26])
def test_units_do_not_matter_to_the_network(unit):
    X, y = two_classes()
    plain = DiagonalNet(5, 2, n_bands=2, off_diagonal_penalty=1.0, n_bases=2)
    scaled = copy.deepcopy(plain)
    plain.initialize(X, y)
    scaled.initialize(unit * X, y)
    assert_close(scaled(unit * X), plain(X), atol=1e-3, rtol=0)
    assert train(scaled, unit * X, y, 3).diagonal.weight.isfinite().all()


def test_the_network_traces_with_no_eigendecomposition():
    X, model = two_classes()[0], DiagonalNet(5, 2, n_bands=2, n_bases=3).eval()
    axes = [{0: torch.export.Dim("batch")}]
    program = torch.export.export(model, (X[:3].clone(),), dynamic_shapes=axes)
    assert "eig" not in str(program.graph).replace("weight", "")
    assert_close(program.module()(X), model(X))
    with torch.autocast("cpu"):
        assert_close(model.diagonal(X), model.diagonal(X.double()).float())


def test_bad_input_is_named():
    X = random_spd(4, n=3)
    X[2] = torch.nan
    for call, message in [
        (lambda: DiagonalNet(3, 2, n_bases=0), "n_bases"),
        (lambda: DiagonalAJD(3).initialize(X), "Matrix 2 .*NaN"),
        (lambda: DiagonalAJD(3).initialize(X[:0]), "empty"),
        (lambda: DiagonalAJD(4)(X), r"\(\.\.\., 4, 4\)"),
        (lambda: DiagonalNet(3, 2, n_bands=2)(X), r"\(\.\.\., 2, 3, 3\)"),
        (lambda: DiagonalAJD(3, "log"), "Unknown output"),
        (lambda: DiagonalNet(3, 2, off_diagonal_penalty=-1), "off_diagonal_penalty"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
