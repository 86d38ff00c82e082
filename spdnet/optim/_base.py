"""What the optimizers share: each parameter is stepped in the way that its manifold asks for."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from spdnet._core.torch_private import foreach_mul_, watches_steps
from spdnet.optim._spd import SPDManifold
from spdnet.optim._stiefel import StiefelStack, orthonormalize_, similar_in_size

Group = dict[str, Any]
State = dict[str, Any]
_SPD = SPDManifold()


class Operands(NamedTuple):
    """The contiguous tensors of one Euclidean step, but for the gradients.

    ``moments`` has a list for each name, and ``counts`` is empty if the optimizer keeps none.
    """

    states: list[State]
    points: list[Tensor]
    moments: list[list[Tensor]]
    counts: list[Tensor]

    def join(self, other: "Operands") -> "Operands":
        moments = [a + b for a, b in zip(self.moments, other.moments, strict=True)]
        states, points = self.states + other.states, self.points + other.points
        return Operands(states, points, moments, self.counts + other.counts)


class _Batch(NamedTuple):
    """A group's parameters of one device and dtype, sorted once for all their steps.

    Attributes:
        staged: flat parameters that are not contiguous, each with a copy that is.
        flat_operands: None if they are the last among ``operands``, after the stacks'.
    """

    flat: list[Any]
    staged: list[tuple[Tensor, Tensor]]
    stacks: list[StiefelStack]
    curved: list[Tensor]
    operands: Operands | None
    flat_operands: Operands | None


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


def _operands(states: list[State], points: list[Tensor], moments: list[list[Tensor]]) -> Operands:
    return Operands(states, points, moments, [state["step"] for state in states if "step" in state])


def _reported_if_watched(step: Callable[..., Any]) -> Callable[..., Any]:
    """torch wraps every ``step`` for hooks and profilers, which costs a fifth of a small one."""
    reported = torch.optim.Optimizer.profile_hook_step(step)

    @functools.wraps(step)
    def choose(self: torch.optim.Optimizer, *args: Any, **kwargs: Any) -> Any:
        return (reported if watches_steps(self) else step)(self, *args, **kwargs)

    choose.hooked = True  # type: ignore[attr-defined]
    return choose


class RiemannianOptimizer(torch.optim.Optimizer):
    """Sorts the parameters by their manifolds. The state has the layout of geoopt's optimizers."""

    def __init__(self, params: Iterable[Any], defaults: Group) -> None:
        for name in ("lr", "weight_decay", "eps", "momentum"):
            if not defaults.get(name, 0) >= 0:
                raise ValueError(f"{name} must not be negative, got {defaults[name]}.")
        super().__init__(params, defaults)
        self._batches: dict[int, tuple[list[Any], list[_Batch]]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._batches = {}
        for group in self.param_groups:
            group.update(self.defaults | group)

    @_reported_if_watched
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
            for index, group in enumerate(self.param_groups):
                for batch in self._batches_of(index, group):
                    self._step_fused(group, batch)
                    for parameter in batch.curved:
                        self._step_curved(group, parameter)
                if group["stabilize"]:
                    self._stabilize(group)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Forget the gradients.

        Args:
            set_to_none: False fills them with zeros instead.
        """
        if not set_to_none:
            super().zero_grad(set_to_none)
            return
        # torch's own takes longer to tell its profiler than to do this.
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def _fingerprint(self, group: Group) -> list[Any]:
        """All that a `_Batch` depends on. Loading or moving the state replaces its tensors."""
        found, state = [self._moments(group), self._couples_decay(group)], self.state
        for p in group["params"]:
            if p.grad is not None:
                found += id(p), p.data_ptr(), p.dtype, p.stride(), *map(id, state[p].values())
        return found

    def _couples_decay(self, group: Group) -> bool:
        return bool(group["weight_decay"]) and not group["decoupled_weight_decay"]

    def _batches_of(self, index: int, group: Group) -> list[_Batch]:
        fingerprint, batches = self._batches.get(index, (None, []))
        if fingerprint != self._fingerprint(group):
            batches = [self._batch(group, *kinds) for kinds in _sort(group["params"])]
            self._batches[index] = self._fingerprint(group), batches
        return batches

    def _batch(
        self, group: Group, flat: list[Tensor], orthonormal: list[Tensor], curved: list[Tensor]
    ) -> _Batch:
        names, stacks, parts = self._moments(group), [], []
        for parameter in curved:
            self._state_of(group, parameter)
        for W in orthonormal:
            orthonormalize_(W)
        for similar in similar_in_size(orthonormal):
            states = [self._state_of(group, W) for W in similar]
            stacks.append(stack := StiefelStack(similar, states, names))
            parts.append(_operands(states, stack.slabs["point"], [stack.slabs[k] for k in names]))
        # The kernels walk through memory, whatever the strides.
        points, own = [p.contiguous() for p in flat], None
        if flat:
            states = [self._state_of(group, p) for p in flat]
            own = _operands(states, _real(points), [_real([s[k] for s in states]) for k in names])
            # Weight decay points straight off the manifold, and half precision is widened there.
            is_alike = not stacks or stacks[0].slabs["point"][0].dtype == points[0].dtype
            if is_alike and not self._couples_decay(group):
                parts, own = [*parts, own], None
        staged = [(p, point) for p, point in zip(flat, points, strict=True) if p is not point]
        joined = functools.reduce(Operands.join, parts) if parts else None
        return _Batch(flat, staged, stacks, curved, joined, own)

    def _step_fused(self, group: Group, batch: _Batch) -> None:
        """The flat and the orthonormal parameters, in one kernel call if possible."""
        lr, decay, grads = group["lr"], group["weight_decay"], list[Tensor]()
        for stack in batch.stacks:
            stack.gather(math.inf if isinstance(lr, Tensor) else lr and lr * self._reach(group))
            self._prepare_stiefel(group, stack)
            grads += stack.slabs["grad"]
        if batch.flat:
            if decay and group["decoupled_weight_decay"]:
                foreach_mul_(batch.flat, 1 - lr * decay)
                decay = 0.0
            for parameter, point in batch.staged:
                point.copy_(parameter)
            flat_grads = _real([p.grad.contiguous() for p in batch.flat])
            if batch.flat_operands is None:
                grads += flat_grads
            else:
                self._descend(group, batch.flat_operands, flat_grads, decay)
        if batch.operands is not None:
            self._descend(group, batch.operands, grads, 0.0)
        for stack in batch.stacks:
            stack.retract()
        for parameter, point in batch.staged:
            parameter.copy_(point)
        increment_version(batch.flat)

    def _step_curved(self, group: Group, point: Any) -> None:
        manifold, state, grad = _manifold_of(point), self.state[point], point.grad
        if self._couples_decay(group):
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

    def _descend(self, group: Group, operands: Operands, grads: list[Tensor], decay: float) -> None:
        """The Euclidean step, in place."""
        raise NotImplementedError

    def _direction(
        self, group: Group, state: State, grad: Tensor, manifold: Any, point: Tensor
    ) -> Tensor:
        """Update the state by a Riemannian gradient, and return the direction of ascent."""
        raise NotImplementedError
