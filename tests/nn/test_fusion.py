"""The fused pass against the plain layers, which the "torch" backend runs on the CPU."""

import copy
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from helpers import random_spd, with_spectrum
from spdnet.linalg import _fused, _recorder, backend
from spdnet.nn import (
    BiMap,
    DomainBatchNorm,
    ExpEig,
    LogEig,
    ReEig,
    RiemannianBatchNorm,
    Sequential,
    Vectorize,
)

Norm = RiemannianBatchNorm
STACKS = {
    "spdnet": lambda: [BiMap(7, 5), ReEig(0.6), BiMap(5, 3), LogEig(0.8), Vectorize()],
    "batch norm": lambda: [BiMap(7, 5), Norm(5), ReEig(0.5), BiMap(5, 3), Norm(3), LogEig()],
    "depthwise": lambda: [BiMap(7, 6, depthwise=2), Norm(6), LogEig(0.3), Vectorize()],
    "widening": lambda: [
        BiMap(7, 19, depthwise=2),
        ReEig(0.4),
        BiMap(19, 37),
        BiMap(37, 1),
        LogEig(),
    ],
    "absolute floors": lambda: [ReEig(1.3, relative=False), LogEig(3.0, relative=False)],
    "nothing floored": lambda: [ReEig(), BiMap(7, 7)],
    "norm alone": lambda: [Norm(7, momentum=0.3)],
}
every_stack = pytest.mark.parametrize("name", STACKS)


@pytest.fixture(params=["kernels", "operators"])
def route(request, monkeypatch):
    """Both ways of running the node. The second is that of a GPU."""
    if request.param == "operators":
        monkeypatch.setattr(_fused, "_runs_on_kernels", lambda X: False)


def build(name, kind=Sequential, dtype=torch.float64):
    stack = kind(*STACKS[name]()).to(dtype)
    with torch.no_grad():
        for parameter in stack.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
    return stack


def step(module, X, *extra, wants_input=True):
    """The output, all gradients and the state after one pass."""
    module.zero_grad()
    X = X.clone().requires_grad_(wants_input)
    Y = module((X + X.mT) / 2, *extra)
    if Y.requires_grad:
        G = torch.randn(Y.shape, generator=torch.Generator().manual_seed(1)).to(Y)
        Y.backward((G + G.mT) / 2 if Y.ndim == X.ndim else G)
    return [Y, X.grad, *(p.grad for p in module.parameters()), *copy.deepcopy([*module.buffers()])]


def assert_same(ours, expected, tolerance=1e-8):
    for a, b in zip(ours, expected, strict=True):
        assert (a is None) == (b is None)
        if a is not None:
            bound = tolerance * b.double().nan_to_num().abs().max().item()
            torch.testing.assert_close(a.double(), b.double(), rtol=0, atol=bound, equal_nan=True)


def assert_as_plain(module, batches, tolerance=1e-8, **options):
    """Step by step; returns the name of each output's autograd node."""
    plain, nodes = copy.deepcopy(module).double(), []
    for X, *extra in batches:
        ours = step(module, X, *extra, **options)
        with backend("torch"):
            assert_same(ours, step(plain, X.double(), *extra, **options), tolerance)
        nodes.append(type(ours[0].grad_fn).__name__)
    return nodes


def batches(count=3, size=19, dtype=torch.float64, unit=1):
    return [[(unit * random_spd(size, 2, n=7, seed=seed)).to(dtype)] for seed in range(count)]


@every_stack
@pytest.mark.parametrize("kind", [Sequential, nn.Sequential])
def test_values_gradients_and_statistics_are_those_of_the_plain_layers(name, kind, route):
    stack = build(name, kind)
    nodes = assert_as_plain(stack, batches()) + assert_as_plain(stack.eval(), batches(1))
    assert kind is nn.Sequential or set(nodes) == {"_NodeBackward"}
    assert_as_plain(stack.train(), batches(1), wants_input=False)


@pytest.mark.parametrize("unit", [1e-28, 1, 1e4])
@pytest.mark.parametrize("name", ["spdnet", "batch norm"])
def test_float32_in_any_unit_and_under_autocast(name, unit, route):
    stack = build(name, dtype=torch.float32)
    with torch.autocast("cpu"):
        nodes = assert_as_plain(stack, batches(2, dtype=torch.float32, unit=unit), 2e-4)
    assert set(nodes) == {"_NodeBackward"}


@pytest.mark.parametrize("name", ["spdnet", "batch norm", "norm alone", "nothing floored"])
@pytest.mark.parametrize("spectrum", [[1] * 7, [0.5, 1, 1, 1 + 1e-7, 2, 2, 9]], ids=["I", "ties"])
def test_the_gradient_equals_finite_differences(name, spectrum, route):
    X = with_spectrum(spectrum, 3).requires_grad_()
    assert torch.autograd.gradcheck(build(name), X, fast_mode=True, check_batched_grad=True)


@pytest.mark.parametrize("n_domains", [1, 4])
def test_the_domain_batch_norm(n_domains, route, monkeypatch):
    layer = DomainBatchNorm(7, n_domains, dtype=torch.float64)
    domains = [torch.arange(19) % min(count, n_domains) for count in (2, 3, 1)]
    steps = [(X, domain) for (X,), domain in zip(batches(), domains, strict=True)]
    monkeypatch.setattr(layer, "_centre_and_track", None)
    plain = DomainBatchNorm(7, n_domains, dtype=torch.float64)
    for X, domain in [*steps, (steps[0][0], None)]:
        with backend("torch"):
            expected = step(plain, X, domain)
        assert_same(step(layer, X, domain), expected)


@pytest.mark.parametrize("fault", [torch.nan, torch.inf, 0.0])
def test_a_bad_trial_is_left_to_the_plain_layers(fault, route):
    steps = batches()
    steps[1][0][4] = fault
    stack = Sequential(Norm(7), ReEig(), LogEig(1e-4)).double()
    nodes = assert_as_plain(stack, steps, wants_input=False)
    assert [node == "_NodeBackward" for node in nodes] == [True, False, True]
    assert stack[0].running_mean.isfinite().all()


def test_a_network_makes_one_kernel_call_each_way(monkeypatch):
    calls, run = [], _recorder._kernels.run_jobs
    monkeypatch.setattr(_recorder._kernels, "run_jobs", lambda *x: (calls.append(1), run(*x)))
    build("batch norm")(random_spd(8, n=7)).sum().backward()
    assert len(calls) == 2


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(_recorder, "_WORK_PER_THREAD", 1)
    stack, before, results = build("batch norm"), torch.get_num_threads(), []
    for count in (1, 3):
        torch.set_num_threads(count)
        results.append(step(copy.deepcopy(stack), random_spd(53, n=7)))
    torch.set_num_threads(before)
    assert_same(*results, tolerance=0)


def test_a_trial_gets_the_same_bits_in_any_batch():
    stack, X = build("spdnet"), random_spd(40, n=7)
    assert torch.equal(torch.stack([stack(x) for x in X]), stack(X))


def test_hooks_subclasses_and_other_layers_are_called():
    class Doubled(ReEig):
        def forward(self, X):
            return 2 * super().forward(X)

    layers = BiMap(7, 5), LogEig(), ExpEig(), Doubled(), BiMap(5, 3), ReEig(), Vectorize()
    stack, X, seen = Sequential(*layers).double(), random_spd(6, n=7), []
    stack[4].register_forward_pre_hook(lambda layer, inputs: seen.append(inputs[0].shape))
    with backend("torch"):
        expected = nn.Sequential(*layers)(X)
    torch.testing.assert_close(stack(X), expected)
    assert seen == [(6, 5, 5)] * 2
    with nn.modules.module.register_module_forward_hook(lambda layer, *_: seen.append(layer)):
        stack(X)
    assert all(layer in seen for layer in layers)


def test_a_shared_batch_norm_tracks_both_of_its_calls():
    norm = Norm(7, dtype=torch.float64)
    assert_as_plain(Sequential(norm, ReEig(0.9), norm), batches(2))


@pytest.mark.parametrize("recomputes", [False, True])
def test_graphs_may_overlap_be_retained_and_be_checkpointed(recomputes, route):
    stack, (first, second) = build("depthwise"), random_spd(2, 5, 2, n=7)
    run = (lambda X: checkpoint(stack, X, use_reentrant=False)) if recomputes else stack
    gradients = []
    for context in (backend("torch"), nullcontext()):
        with context:
            loss = run(first).sin().sum() + run(second).mul_(2).cos().sum()
            for _ in range(2):
                gradients.append(
                    torch.autograd.grad(loss, [*stack.parameters()], retain_graph=True)
                )
    assert_same(gradients[2] + gradients[3], gradients[0] + gradients[1])


def test_a_second_derivative_and_a_changed_weight_raise(route):
    stack, X = build("spdnet"), random_spd(4, n=7).requires_grad_()
    (gradient,) = torch.autograd.grad(stack(X).square().sum(), X, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        gradient.sum().backward()
    Y = stack(X)
    with torch.no_grad():
        stack[2].weight.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        Y.sum().backward()


def test_wrong_shapes_get_the_layers_own_errors():
    with pytest.raises(ValueError, match=r"\(\.\.\., 4, 4\), got \(3, 5, 5\)"):
        Sequential(BiMap(7, 5), ReEig(), BiMap(4, 2))(random_spd(3, n=7))
    stack = build("batch norm")
    stack[1].bias = nn.Parameter(torch.zeros(4, 4))
    with pytest.raises(ValueError, match="do not fit"):
        stack(random_spd(3, n=7))
