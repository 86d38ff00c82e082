"""What must hold for every layer and network."""

import copy
import pickle
import subprocess
import sys

import geoopt
import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

import spdnet
from helpers import with_spectrum
from modules import LAYERS, MODULES, NETWORKS, TAKE_SIGNALS, build, output_and_gradients
from spdnet.linalg import backend

every_module = pytest.mark.parametrize("name", MODULES)


def test_the_sweep_covers_every_public_class():
    classes = {name for name in (*spdnet.nn.__all__, *spdnet.models.__all__) if name[0].isupper()}
    assert {name.split("-")[0] for name in MODULES} == classes


def check_gradients(module, X):
    parameters = {key: value.detach().clone() for key, value in module.named_parameters()}

    def run(X, *values):
        # Fresh buffers, since a pass in training mode moves the running statistics.
        buffers = {key: value.clone() for key, value in module.named_buffers()}
        X = (X + X.mT) / 2 if X.shape[-1] == X.shape[-2] else X
        return functional_call(module, (dict(zip(parameters, values, strict=True)), buffers), X)

    inputs = [x.requires_grad_() for x in (X, *parameters.values())]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@every_module
@pytest.mark.parametrize("training", [True, False])
def test_gradcheck(name, training):
    module, X = build(name)
    module(X)
    check_gradients(module.train(training), X)


@pytest.mark.parametrize("name", [name for name in LAYERS if name not in TAKE_SIGNALS])
@pytest.mark.parametrize("values", [(1, 1, 1, 1), (0.5, 0.5, 2, 2), (0.5, 1, 1 + 1e-7, 2)])
def test_gradcheck_at_repeated_eigenvalues(name, values):
    module, X = build(name)
    check_gradients(module, with_spectrum(values, *X.shape[:-2]))


@every_module
@pytest.mark.parametrize("other", ["simd", "matmul"])
def test_backends_agree(name, other):
    module, X = build(name)
    with backend("torch"):
        expected = output_and_gradients(copy.deepcopy(module), X)
    with backend(other):
        assert_close(output_and_gradients(module, X), expected, rtol=1e-7, atol=1e-8)


@every_module
def test_dtype_follows_the_input(name):
    module, X = build(name, torch.float32)
    expected = module.eval()(X.double())
    assert expected.dtype == torch.float64
    assert_close(module(X), expected.float(), rtol=1e-4, atol=1e-4)
    # Half precision takes the plain layers, which round differently from a fused pass.
    assert_close(module(X.bfloat16()), module(X.bfloat16().float()))


@every_module
def test_a_trial_does_not_depend_on_its_batch(name):
    module, X = build(name)
    module(X)
    together = module.eval()(X)
    assert_close(module(X[2:3]), together[2:3])
    assert module(X[:0]).shape == together[:0].shape


@pytest.mark.parametrize("name", LAYERS)
def test_any_leading_axes(name):
    module, X = build(name)
    flat = module.eval()(X)
    assert_close(module(X.unflatten(0, (2, 3))), flat.unflatten(0, (2, 3)))
    assert_close(module(X[0]), flat[0])


@pytest.mark.parametrize(
    "name", [name for name in MODULES if name not in {*LAYERS} & {*TAKE_SIGNALS}]
)
def test_a_wrong_shape_is_named(name):
    module, X = build(name)
    with pytest.raises(ValueError, match=r"got \(6, .*3, "):
        module(X[..., :3, :])


@pytest.mark.parametrize("name", NETWORKS)
def test_copies_predict_the_same_and_stay_on_their_manifolds(name):
    module, X = build(name)
    module(X)
    reloaded = build(name)[0]
    reloaded.load_state_dict(module.state_dict())
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), reloaded):
        assert torch.equal(twin.eval()(X), module.eval()(X))
        optimizer = geoopt.optim.RiemannianAdam(twin.train().parameters(), lr=0.1)
        twin(X).sin().sum().backward()
        optimizer.step()
        for original, W in zip(module.parameters(), twin.parameters(), strict=True):
            if isinstance(original, geoopt.ManifoldParameter):
                assert not torch.allclose(W, original)
                assert (W.mT @ W - torch.eye(W.shape[-1])).abs().max() < 1e-12


def test_importing_the_layers_loads_no_framework():
    heavy = {"lightning", "hydra", "mne", "moabb", "matplotlib", "numba", "sklearn", "geoopt"}
    code = "import sys, spdnet.nn; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert heavy & set(run.stdout.split()) == set()
