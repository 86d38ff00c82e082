"""Steps on the Stiefel manifold by matrix products alone, for many parameters at once."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from spdnet._core.torch_private import foreach_copy_
from spdnet.linalg import coupled_roots, identity_like, product, rounds_products

# Longer steps are cut to this Frobenius norm, at which one column turns by 45 degrees.
_LONGEST_STEP = 1.0
# The multiplications that padding may add to a product before a stack of its own is cheaper.
_MOST_PADDING = 300_000


def similar_in_size(params: Sequence[Tensor]) -> list[list[Tensor]]:
    """The parameters, in sets that are worth padding to one size."""
    sets: list[list[Tensor]] = []
    for W in sorted(params, key=lambda W: -W.shape[-2] * W.shape[-1] ** 2):
        joined = [*sets[-1], W] if sets else []
        if joined and _work(joined) - _work(joined[:-1]) - _work([W]) <= _MOST_PADDING:
            sets[-1] = joined
        else:
            sets.append([W])
    return sets


def _stack_shape(params: Sequence[Tensor]) -> tuple[int, int, int]:
    count = sum(math.prod(W.shape[:-2]) for W in params)
    return count, max(W.shape[-2] for W in params), max(W.shape[-1] for W in params)


def _work(params: Sequence[Tensor]) -> int:
    count, rows, columns = _stack_shape(params)
    return count * rows * columns**2


@functools.lru_cache(maxsize=64)
def _newton_schulz_steps(length: float, precision: float) -> tuple[tuple[float, float], ...]:
    """The (a, b) of each step Y ← aY + bYYᵀY that makes W + U orthonormal, for ‖U‖ ≤ length.

    The singular values of W + U lie from 1 to √(1 + length²). Each cubic is the one that takes
    their interval closest to 1.
    """
    low, high, steps = 1.0, math.hypot(1, length), list[tuple[float, float]]()
    while not steps or high - low > max(precision, 1e-15):
        scale = math.sqrt(3 / (low * low + low * high + high * high))
        least = scale * low * (3 - (scale * low) ** 2) / 2
        gain = 2 / (1 + least)
        steps.append((1.5 * gain * scale, -0.5 * gain * scale**3))
        low, high = gain * least, gain
    return tuple(steps)


class StiefelStack:
    """Parameters (..., n, m), padded with zeros into one tensor, and likewise their state.

    Zero rows and columns stay zero in every formula here. ``slabs`` holds the contiguous part of
    each stack that belongs to each parameter, for torch's fused kernels. The optimizer's state
    becomes views of the stacks, with the parameters' own shapes.
    """

    def __init__(
        self, params: list[Tensor], states: list[dict[str, Any]], names: Sequence[str]
    ) -> None:
        self.params, self._device_type = params, params[0].device.type
        kind: dict[str, Any] = {
            "dtype": torch.promote_types(params[0].dtype, torch.float32),
            "device": params[0].device,
        }
        count, rows, columns = _stack_shape(params)
        self.stacks = {
            name: torch.zeros(count, rows, columns, **kind)
            for name in ("point", "grad", "start", "spare", *names)
        }
        counts = [math.prod(W.shape[:-2]) for W in params]
        self.slabs = {name: list(stack.split(counts)) for name, stack in self.stacks.items()}
        self.views = {
            name: [
                slab.view(*W.shape[:-2], rows, columns)[..., : W.shape[-2], : W.shape[-1]]
                for slab, W in zip(slabs, params, strict=True)
            ]
            for name, slabs in self.slabs.items()
        }
        self.names, self._inputs = names, self.views["point"] + self.views["grad"]
        self._square, self._sum = self.stacks["point"].new_empty(2, count, columns, columns)
        self._square_t = self._square.mT
        self._transposes = {name: self.stacks[name].mT for name in ("point", "spare")}
        self._precision, self._is_rounded = torch.finfo(kind["dtype"]).eps, False
        for name in names:
            for state, view in zip(states, self.views[name], strict=True):
                state[name] = view.copy_(state[name])

    def gather(self, length: float) -> None:
        """Read the parameters and their Riemannian gradients, for a step of at most ``length``."""
        self._length, self._is_rounded = length, rounds_products(self._device_type)
        grads: list[Any] = [W.grad for W in self.params]
        foreach_copy_(self._inputs, self.params + grads)
        self._project(self.stacks["grad"], "point")
        if length > _LONGEST_STEP:
            self.stacks["start"].copy_(self.stacks["point"])

    def retract(self) -> None:
        """Take the stepped points to the nearest orthonormal ones, and the momentum along."""
        Y, here, there = self.stacks["point"], "point", "spare"
        if self._length > _LONGEST_STEP:
            start = self.stacks["start"]
            lengths = Y.sub_(start).square().sum((1, 2), keepdim=True).sqrt_()
            torch.addcdiv(start, Y, lengths.div_(_LONGEST_STEP).clamp_min_(1), out=Y)
        if self._length > 0:
            # A power of two, so that a scheduled rate finds its steps in the cache.
            length = 2.0 ** math.ceil(math.log2(min(self._length, _LONGEST_STEP)))
            for a, b in _newton_schulz_steps(length, self._precision):
                Y = self.stacks[here]
                self._inner_products(here, Y)
                self._multiply_add(Y, a, Y, self._square, b, self.stacks[there])
                here, there = there, here
            foreach_copy_(self.params, self.views[here])
        if self.names:
            self._project(self.stacks[self.names[0]], here)

    def _project(self, V: Tensor, at: str) -> None:
        """V ← V − W sym(WᵀV), its part that is tangent at the stack W of that name."""
        self._inner_products(at, V)
        S = torch.add(self._square, self._square_t, out=self._sum)
        self._multiply_add(V, 1, self.stacks[at], S, -0.5, V)

    # Autocast leaves alone what is written to ``out``. TF32 does not, hence the detours.
    def _inner_products(self, name: str, V: Tensor) -> None:
        if self._is_rounded:
            self._square.copy_(product(self._transposes[name], V))
        else:
            torch.bmm(self._transposes[name], V, out=self._square)

    def _multiply_add(
        self, V: Tensor, a: float, W: Tensor, S: Tensor, b: float, out: Tensor
    ) -> None:
        """aV + bWS."""
        if self._is_rounded:
            torch.add(a * V, product(W, S), alpha=b, out=out)
        else:
            torch.baddbmm(V, W, S, beta=a, alpha=b, out=out)


def orthonormalize_(W: Tensor) -> None:
    """Move matrices that are clearly off the manifold, as the steps assume none is, onto it."""
    Y = W.detach().to(torch.promote_types(W.dtype, torch.float32))
    square = product(Y.mT, Y)
    error = (square - identity_like(square)).abs().amax((-2, -1), keepdim=True)
    is_off = error > torch.finfo(W.dtype).eps ** 0.5
    W.copy_(torch.where(is_off, product(Y, coupled_roots(square)[1]), Y))
