"""Every layer and network under PyTorch's compiler, exporter, transforms and autocast."""

import copy
import shutil

import pytest
import torch
from torch.func import grad, vmap
from torch.testing import assert_close

from modules import MODULES, build, output_and_gradients
from spdnet.linalg import backend

every_module = pytest.mark.parametrize("name", MODULES)


def check_compiled(name, compiler):
    torch.compiler.reset()
    module, X = build(name)
    twin = copy.deepcopy(module)
    compiled = torch.compile(twin, fullgraph=True, backend=compiler)
    assert_close(output_and_gradients(compiled, X), output_and_gradients(module, X))
    assert_close(twin.state_dict(), module.state_dict())


@every_module
def test_compile_captures_training_whole(name):
    check_compiled(name, "aot_eager")


@pytest.mark.parametrize("route", ["auto", "matmul"])
def test_compile_captures_inference_whole(route):
    torch.compiler.reset()
    module, X = build("SPDNet-batch-norm", torch.float32)
    with torch.no_grad(), backend(route):
        assert_close(torch.compile(module.eval(), fullgraph=True, backend="eager")(X), module(X))


def test_compile_with_dynamic_shapes_under_autocast():
    torch.compiler.reset()
    module = build("SPDNet-batch-norm", torch.float32)[0].eval()
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager", dynamic=True)
    for count in (5, 9):
        X = build("SPDNet", torch.float32, count)[1]
        with torch.autocast("cpu"):
            found = output_and_gradients(compiled, X)
        assert_close(found, output_and_gradients(module, X))


@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
def test_inductor():
    check_compiled("SPDNet", "inductor")


@every_module
def test_export_with_a_dynamic_batch(name):
    module, X = build(name)
    module(X)
    program = torch.export.export(module.eval(), (X,), dynamic_shapes=[{0: torch.export.Dim("N")}])
    for count in (1, 11):
        X = build(name, batch=count)[1]
        assert_close(program.module()(X), module(X))


@every_module
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.filterwarnings("error:.*batching rule")
def test_vmap_of_grad(name, training):
    module, X = build(name, batch=8)
    groups = X.unflatten(0, (2, 4))
    found = vmap(grad(lambda x: module.train(training)(x).sin().sum()), randomness="same")(groups)
    assert_close(list(found), [output_and_gradients(copy.deepcopy(module), x)[1] for x in groups])


@every_module
def test_autocast_and_reduced_matmul_precision_cost_no_digits(name):
    module, X = build(name, torch.float32)
    expected = output_and_gradients(copy.deepcopy(module), X)
    with torch.autocast("cpu"):
        assert_close(output_and_gradients(copy.deepcopy(module), X), expected)
    before = torch.backends.mkldnn.matmul.fp32_precision
    torch.backends.mkldnn.matmul.fp32_precision = "bf16"
    try:
        assert_close(output_and_gradients(module, X), expected, rtol=1e-3, atol=1e-4)
    finally:
        torch.backends.mkldnn.matmul.fp32_precision = before


@every_module
def test_a_second_derivative_is_right_or_raises(name):
    module, X = build(name)
    V = X.roll(1, 0)

    def slope(X, create_graph=False):
        total = module.eval()(X.requires_grad_()).sin().sum()
        return (torch.autograd.grad(total, X, create_graph=create_graph)[0] * V).sum()

    expected = (slope(X + 1e-6 * V) - slope(X - 1e-6 * V)) / 2e-6
    try:
        found = (torch.autograd.grad(slope(X, create_graph=True), X)[0] * V).sum()
    except NotImplementedError as error:
        assert "no second derivative" in str(error)
    else:
        assert_close(found, expected, rtol=1e-5, atol=1e-6)
