"""What the optimizers share: each parameter is stepped in the way that its manifold asks for."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from spdnet._core.torch_private import foreach_mul_
from spdnet.optim._spd import SPDManifold
from spdnet.optim._stiefel import StiefelStack, orthonormalize_, similar_in_size

Group = dict[str, Any]
State = dict[str, Any]
_SPD = SPDManifold()


class Operands(NamedTuple):
    """The contiguous tensors of one Euclidean step; ``moments`` has a list for each name."""

    states: list[State]
    points: list[Tensor]
    grads: list[Tensor]
    moments: list[list[Tensor]]

    def join(self, other: "Operands") -> "Operands":
        moments = [a + b for a, b in zip(self.moments, other.moments, strict=True)]
        states, points = self.states + other.states, self.points + other.points
        return Operands(states, points, self.grads + other.grads, moments)


def _manifold_of(parameter: Tensor) -> Any:
    manifold = getattr(parameter, "manifold", None)
    if type(manifold) is geoopt.Euclidean:
        return None
    return _SPD if type(manifold) is geoopt.SymmetricPositiveDefinite else manifold


def _sort(params: list[Tensor]) -> Iterable[tuple[list[Any], list[Any], list[Any]]]:
    """For each device and dtype: the flat, the orthonormal and the other parameters."""
    kinds: dict[tuple[torch.device, torch.dtype], Any] = {}
    for parameter in params:
        if (grad := parameter.grad) is None:
            continue
        if grad.is_sparse:
            raise ValueError("A gradient is sparse: use geoopt's sparse optimizers for that one.")
        manifold = _manifold_of(parameter)
        kind = 0 if manifold is None else 1 if type(manifold) is geoopt.EuclideanStiefel else 2
        kinds.setdefault((grad.device, grad.dtype), ([], [], []))[kind].append(parameter)
    return kinds.values()


def _real(tensors: list[Tensor]) -> list[Tensor]:
    return [torch.view_as_real(X) for X in tensors] if tensors[0].is_complex() else tensors


class RiemannianOptimizer(torch.optim.Optimizer):
    """Sorts the parameters by their manifolds. The state has the layout of geoopt's optimizers."""

    def __init__(self, params: Iterable[Any], defaults: Group) -> None:
        for name in ("lr", "weight_decay", "eps", "momentum"):
            if not defaults.get(name, 0) >= 0:
                raise ValueError(f"{name} must not be negative, got {defaults[name]}.")
        super().__init__(params, defaults)
        self._stacks: dict[tuple[int, ...], list[StiefelStack]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._stacks = {}
        for group in self.param_groups:
            group.update(self.defaults | group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every parameter that has a gradient.

        Args:
            closure: computes the loss and its gradients anew, and returns the loss.

        Returns:
            That loss, or None without a closure.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            for group in self.param_groups:
                for flat, orthonormal, curved in _sort(group["params"]):
                    self._step_fused(group, flat, orthonormal)
                    for parameter in curved:
                        self._step_curved(group, parameter)
                if group["stabilize"]:
                    self._stabilize(group)
        return loss

    def _step_fused(self, group: Group, flat: list[Any], orthonormal: list[Tensor]) -> None:
        """All in one kernel call, if possible. Weight decay points straight off the manifold."""
        stacks = self._stacks_of(group, orthonormal) if orthonormal else []
        parts = [self._stiefel_operands(group, stack) for stack in stacks]
        # The kernels walk through memory, whatever the strides.
        points, decay = [p.contiguous() for p in flat], group["weight_decay"]
        if flat:
            if decay and group["decoupled_weight_decay"]:
                foreach_mul_(points, 1 - group["lr"] * decay)
                decay = 0.0
            states = [self._state_of(group, p) for p in flat]
            moments = [_real([state[name] for state in states]) for name in self._moments(group)]
            grads = _real([p.grad.contiguous() for p in flat])
            operands = Operands(states, _real(points), grads, moments)
            if parts and not decay and points[0].dtype == parts[0].points[0].dtype:
                parts.append(operands)
            else:
                self._descend(group, operands, decay)
        if parts:
            self._descend(group, functools.reduce(Operands.join, parts), 0.0)
        for stack in stacks:
            stack.retract()
        for parameter, point in zip(flat, points, strict=True):
            if point is not parameter:
                parameter.copy_(point)
        increment_version(flat)

    def _stacks_of(self, group: Group, params: list[Tensor]) -> list[StiefelStack]:
        key, names, first = tuple(map(id, params)), self._moments(group), params[0]
        stacks = self._stacks.get(key)
        if stacks and all(
            (stack.names, stack.dtype, stack.device) == (names, first.dtype, first.device)
            and stack.holds([self.state[W] for W in stack.params])
            for stack in stacks
        ):
            return stacks
        for W in params:
            orthonormalize_(W)
        self._stacks = {old: s for old, s in self._stacks.items() if set(old).isdisjoint(key)}
        self._stacks[key] = [
            StiefelStack(similar, [self._state_of(group, W) for W in similar], names)
            for similar in similar_in_size(params)
        ]
        return self._stacks[key]

    def _stiefel_operands(self, group: Group, stack: StiefelStack) -> Operands:
        lr, slabs = group["lr"], stack.slabs
        stack.gather(math.inf if isinstance(lr, Tensor) else lr and lr * self._reach(group))
        self._prepare_stiefel(group, stack)
        states, moments = [self.state[W] for W in stack.params], [slabs[k] for k in stack.names]
        return Operands(states, slabs["point"], slabs["grad"], moments)

    def _step_curved(self, group: Group, point: Any) -> None:
        manifold, state, grad = _manifold_of(point), self._state_of(group, point), point.grad
        if group["weight_decay"] and not group["decoupled_weight_decay"]:
            grad = grad.add(point, alpha=group["weight_decay"])
        grad = manifold.egrad2rgrad(point, grad)
        step = -group["lr"] * self._direction(group, state, grad, manifold, point)
        if names := self._moments(group):
            moved, momentum = manifold.retr_transp(point, step, state[names[0]])
            state[names[0]].copy_(momentum)
        else:
            moved = manifold.retr(point, step)
        point.copy_(moved)

    def _stabilize(self, group: Group) -> None:
        group["step"] = group.get("step", 0) + 1
        if group["step"] % group["stabilize"]:
            return
        for *_, curved in _sort(group["params"]):
            for point in curved:
                manifold = _manifold_of(point)
                point.copy_(manifold.projx(point))
                for name in self._moments(group)[:1]:
                    self.state[point][name].copy_(manifold.proju(point, self.state[point][name]))

    def _state_of(self, group: Group, parameter: Tensor) -> State:
        state = self.state[parameter]
        for name in self._moments(group):
            moment = state.get(name)
            if moment is None:
                state[name] = torch.zeros_like(parameter, memory_format=torch.contiguous_format)
            elif moment.dtype != parameter.dtype or not moment.is_contiguous():
                state[name] = moment.to(parameter.dtype).contiguous()
        return state

    def _moments(self, group: Group) -> tuple[str, ...]:
        """The names of the state's tensors. The first is the momentum, a tangent vector."""
        raise NotImplementedError

    def _reach(self, group: Group) -> float:
        """The longest step of one matrix at a rate of 1."""
        return math.inf

    def _prepare_stiefel(self, group: Group, stack: StiefelStack) -> None:
        pass

    def _descend(self, group: Group, operands: Operands, decay: float) -> None:
        """The Euclidean step, in place."""
        raise NotImplementedError

    def _direction(
        self, group: Group, state: State, grad: Tensor, manifold: Any, point: Tensor
    ) -> Tensor:
        """Update the state by a Riemannian gradient, and return the direction of ascent."""
        raise NotImplementedError
