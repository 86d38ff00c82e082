"""Run a chain of stages as one autograd node: in one kernel call each way, or few torch operators.

This is a short cut for ordinary input. Where a result is not finite, the caller gets None and takes
the long way, which knows what to do about a bad trial or a singular matrix.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spdnet._core.torch_private import has_storage, in_forward_mode, is_traced
from spdnet.linalg._autograd import apply_directly, forbid_second_derivative
from spdnet.linalg._backend import LARGEST_IN_LANES, allows_kernels, uses_matmul
from spdnet.linalg._operations import Matrices, Operations
from spdnet.linalg._small_products import Shape, is_plain


class Outcome(NamedTuple):
    """What a stage's formula gives.

    ``pull_back(G, wants_input)`` takes the output's symmetric gradient. It gives the input's, or
    None if that is not wanted, and then one for each parameter. ``statistics`` have no gradient.
    """

    output: Matrices
    pull_back: Callable[[Matrices, bool], Sequence[Matrices]]
    statistics: Matrices = None
    is_symmetric: bool = False


class Stage(NamedTuple):
    """``formula(operations, X, *parameters, *constants, *options)`` gives an `Outcome`."""

    formula: Callable[..., Outcome]
    parameters: tuple[Tensor, ...] = ()
    constants: tuple[Tensor, ...] = ()
    options: tuple[Any, ...] = ()


# Each stage's formula, numbers of parameters and of constants, and options.
_Chain = tuple[tuple[Callable[..., Outcome], int, int, tuple[Any, ...]], ...]


def can_fuse(X: object) -> bool:
    """Whether `fuse` may take X. It reads a value, so only where the eigensolver waits as well."""
    if is_traced() or not isinstance(X, Tensor) or type(X) not in (Tensor, torch.nn.Parameter):
        return False
    if X.dtype not in (torch.float32, torch.float64) or X.ndim < 2 or in_forward_mode():
        return False
    is_allowed = allows_kernels(X) if X.is_cpu else not (X.is_meta or uses_matmul(X))
    return is_allowed and X.shape[-1] == X.shape[-2] and X.numel() > 0 and has_storage(X)


def can_decompose(n: int, like: Tensor) -> bool:
    """Whether a stage may decompose matrices of size n, on the device of ``like``."""
    return n <= LARGEST_IN_LANES or not like.is_cpu


def _runs_on_kernels(X: Tensor) -> bool:
    return X.is_cpu


def _evaluate(
    operations: Operations, chain: _Chain, wants_input: bool, X: Matrices, *tensors: Matrices
) -> tuple[list[Matrices], Callable[[Matrices], list[Matrices]]]:
    """The output and the statistics; and the map from the output's gradient to the wanted ones."""
    count = sum(link[1] for link in chain)
    parameters, constants = iter(tensors[:count]), iter(tensors[count:])
    statistics, steps, is_wanted = [], [], wants_input
    for formula, n_parameters, n_constants, options in chain:
        own = [next(parameters) for _ in range(n_parameters)]
        outcome = formula(
            operations, X, *own, *[next(constants) for _ in range(n_constants)], *options
        )
        if is_wanted or own:
            steps.append((outcome.pull_back, is_wanted))
        shape, X, is_wanted = X.shape, outcome.output, is_wanted or bool(own)
        statistics += [] if outcome.statistics is None else [outcome.statistics]
    is_vector, is_symmetric = len(X.shape) < len(shape), outcome.is_symmetric

    def pull_back(G: Matrices) -> list[Matrices]:
        G = G if is_vector else operations.symmetrize(G)
        gradients: list[Matrices] = []
        for step, passes_on in reversed(steps):
            G, *gradients_of_step = step(G, passes_on)
            gradients = [*gradients_of_step, *gradients]
        return [G] * wants_input + gradients

    return [X if is_vector or is_symmetric else operations.symmetrize(X), *statistics], pull_back


@lru_cache(maxsize=128)
def _record(
    chain: _Chain, shapes: tuple[Shape, ...], wants: tuple[bool, bool], *setting: Any
) -> tuple[Any, Any]:
    """The replays of both passes. ``wants`` is whether X, and whether anything, has a gradient."""
    from spdnet.linalg._recorder import Recorder, Replay

    dtype, threads = setting
    recorder = Recorder(dtype, threads)
    inputs = [recorder.input(shape) for shape in shapes]
    outputs, pull_back = _evaluate(recorder, chain, wants[0], *inputs)
    total = recorder.total(*outputs)
    calls = recorder.finish()
    if not wants[1]:
        return Replay(calls, dtype, inputs, outputs, probe=total), None
    G = recorder.input(outputs[0].shape)
    gradients = pull_back(G)
    later = recorder.finish()
    forward = Replay(calls, dtype, inputs, outputs, later, probe=total)
    return forward, Replay(later, dtype, [G, *inputs], gradients, inherited=forward)


class _Pass(NamedTuple):
    """A forward pass that has been run, and what its backward pass needs."""

    chain: _Chain
    output: Tensor
    constants: list[Tensor]
    kept: list[Tensor]
    replay: Any
    pull_back: Callable[[Tensor], list[Tensor]] | None


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, done: _Pass, *inputs: Tensor) -> Tensor:
        ctx.chain, output, ctx.constants, kept, ctx.replay, ctx.pull_back = done
        ctx.count = len(inputs)
        ctx.save_for_backward(*inputs, *kept)
        return output

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, ...]:
        saved, wants_input = ctx.saved_tensors, ctx.needs_input_grad[1]
        inputs = saved[: ctx.count]
        if ctx.replay is not None and is_plain(G) and not is_traced():
            gradients = ctx.replay(G, *inputs, *ctx.constants, *saved[ctx.count :])[0]
        else:
            # Dropping the closure frees what it holds. A second backward pass makes it again.
            pull_back, ctx.pull_back = ctx.pull_back, None
            with torch.no_grad():
                if pull_back is None:
                    tensors = tuple(X.detach() for X in (*inputs, *ctx.constants))
                    pull_back = _evaluate(Operations(), ctx.chain, wants_input, *tensors)[1]
                gradients = pull_back(G)
        if torch.is_grad_enabled():
            gradients = [forbid_second_derivative(x, G, *inputs) for x in gradients]
        return None, *[None] * (not wants_input), *gradients


def _cast(X: Tensor, dtype: torch.dtype) -> Tensor:
    return X if X.dtype is dtype else X.to(dtype)


def fuse(X: Tensor, stages: Sequence[Stage]) -> tuple[Tensor, list[Tensor]] | None:
    """The last stage's output and all stages' statistics, or None if any of it is not finite."""
    dtype = X.dtype
    chain = tuple([(s.formula, len(s.parameters), len(s.constants), s.options) for s in stages])
    inputs = [X, *[_cast(p, dtype) for s in stages for p in s.parameters]]
    constants = [_cast(c, dtype) for stage in stages for c in stage.constants]
    tensors = *inputs, *constants
    has_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    wants_input, replay, pull_back, kept = has_gradient and X.requires_grad, None, None, []
    if _runs_on_kernels(X):
        if not all(map(is_plain, tensors)):
            return None
        shapes = tuple([tensor.shape for tensor in tensors])
        wants = wants_input, has_gradient
        forward, replay = _record(chain, shapes, wants, dtype, torch.get_num_threads())
        (output, *statistics), kept, total = forward(*tensors)
    else:
        detached = [tensor.detach() for tensor in tensors]
        (output, *statistics), pull_back = _evaluate(Operations(), chain, wants_input, *detached)
        total = float(sum((part.sum() for part in statistics), output.sum()))
    if not math.isfinite(total):
        return None
    if has_gradient:
        done = _Pass(chain, output, constants, kept, replay, pull_back)
        output = apply_directly(_Node, done, *inputs)
    return output, statistics
