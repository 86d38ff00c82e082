"""torch promises nothing about these names, so each is held to what spdnet needs of it."""

import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

import spdnet
from modules import Witness
from spdnet._core import torch_private as private


def answer_under(transform, question):
    answers = []

    def function(X):
        answers.append(question(X))
        return X.sum()

    transform(function)(torch.ones(2))
    return answers[0]


def test_no_other_file_uses_a_private_name_of_torch():
    pattern = re.compile(r"\btorch(\.\w+)*\._[A-Za-z]|^from torch\S* import .*\b_[A-Za-z]", re.M)
    files = Path(spdnet.__file__).parent.rglob("*.py")
    users = {file.name for file in files if pattern.search(file.read_text("utf-8"))}
    assert users == {"torch_private.py"}


@pytest.mark.filterwarnings("ignore:.*trace")
def test_every_kind_of_tracing_is_seen():
    assert not private.is_traced()
    assert not private.is_transformed()
    for transform in (torch.func.vmap, torch.func.grad):
        assert answer_under(transform, lambda _: private.is_transformed() and private.is_traced())
    with Witness():
        assert private.is_traced()

    def mark(X):
        return X + 1 if private.is_traced() else X

    assert torch.jit.trace(mark, torch.zeros(()), check_trace=False)(torch.zeros(())) == 1
    assert torch.compile(mark, fullgraph=True, backend="eager")(torch.zeros(())) == 1


def test_a_batched_tensor_has_no_storage():
    assert private.has_storage(torch.ones(2))
    assert not answer_under(torch.func.vmap, private.has_storage)


def test_forward_mode_is_seen():
    with forward_ad.dual_level():
        assert private.in_forward_mode()
    assert not private.in_forward_mode()


def test_autograd_is_skipped():
    X = torch.ones(2, requires_grad=True)
    with private.below_autograd():
        assert not (2 * X).requires_grad


@pytest.mark.parametrize(
    "register",
    [
        nn.Module.register_forward_hook,
        nn.Module.register_forward_pre_hook,
        nn.Module.register_full_backward_hook,
        nn.Module.register_full_backward_pre_hook,
        lambda _, hook: nn.modules.module.register_module_forward_pre_hook(hook),
    ],
)
def test_a_layers_hooks_are_seen(register):
    layer = nn.Identity()
    with register(layer, print):
        assert private.has_hooks(layer)
    assert not private.has_hooks(layer)


@pytest.mark.parametrize(
    "watch",
    [
        lambda optimizer: optimizer.register_step_pre_hook(print),
        lambda optimizer: optimizer.register_step_post_hook(print),
        lambda _: register_optimizer_step_pre_hook(print),
        lambda _: register_optimizer_step_post_hook(print),
        lambda _: torch.profiler.profile(),
    ],
)
def test_whoever_watches_an_optimizer_is_seen(watch):
    optimizer = torch.optim.SGD([nn.Parameter(torch.ones(1))])
    with watch(optimizer):
        assert private.watches_steps(optimizer)
    assert not private.watches_steps(optimizer)


def test_a_lowered_precision_is_seen():
    before = torch.backends.cuda.matmul.fp32_precision
    try:
        for precision in ("tf32", "ieee"):
            torch.backends.cuda.matmul.fp32_precision = precision
            assert private.matmul_precision("cuda") == precision
    finally:
        torch.backends.cuda.matmul.fp32_precision = before


def test_the_compiler_takes_a_marked_function_for_a_constant():
    @private.constant_when_compiled
    def untraceable():
        return len(Path(__file__).read_bytes())

    compiled = torch.compile(lambda X: X + untraceable(), fullgraph=True, backend="eager")
    assert compiled(torch.zeros(())) == untraceable()


def test_an_exported_cast_asserts_its_metadata():
    class Cast(nn.Module):
        def forward(self, X):
            return X.to(torch.float64)

    graph = torch.export.export(Cast(), (torch.ones(2),)).graph
    assert private.metadata_assertion() in [node.target for node in graph.nodes]
