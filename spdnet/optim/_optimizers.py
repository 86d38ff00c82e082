"""Adam and SGD, around torch's fused kernels."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from spdnet._core.torch_private import foreach_add_, foreach_copy_, fused_adam_, fused_sgd_
from spdnet.optim._base import Group, Operands, RiemannianOptimizer, State
from spdnet.optim._stiefel import StiefelStack

# On the CPU, a Python number would be wrapped anew for each tensor that it is added to.
_ONE = torch.ones((), dtype=torch.float32, device="cpu")


class RiemannianAdam(RiemannianOptimizer):
    """Adam for flat and manifold parameters (Bécigneul and Ganea, 2019).

    A flat parameter moves as under ``torch.optim.Adam``. A geoopt parameter moves by
    x ← retract(x, −lr m̂ / (√v̂ + eps)), where m averages the Riemannian gradients and v their
    squared norms. So there is one v for each matrix, a step's Frobenius norm is about ``lr``, and
    the rate can be larger than Adam's. Orthonormal weights are retracted to the nearest orthonormal
    matrix, by products alone, and a step longer than 1 is cut to 1.

    No step reads a value back to the host. `load_state_dict` takes the state of geoopt's
    ``RiemannianAdam`` too.

    Args:
        params: parameters, or groups of them with their own settings.
        lr: the learning rate. Give a tensor on the device to change it within a CUDA graph.
        betas: the decay of the averages m and v.
        eps: added to the denominator.
        weight_decay: the factor of an L2 penalty. It cannot affect orthonormal weights.
        amsgrad: divide by the largest v so far.
        decoupled_weight_decay: shrink the flat parameters by 1 − lr × ``weight_decay`` instead, as
            AdamW does, and leave those on a manifold alone.
        stabilize: project onto the manifold once in so many steps. Orthonormal weights need none.

    >>> from spdnet.nn import BiMap
    >>> layer = BiMap(4, 2)
    >>> optimizer = RiemannianAdam(layer.parameters(), lr=0.1)
    >>> layer(torch.arange(4.0).diag()).trace().backward()
    >>> optimizer.step()
    >>> torch.allclose(layer.weight.T @ layer.weight, torch.eye(2), atol=1e-6)
    True
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        decoupled_weight_decay: bool = False,
        stabilize: int | None = None,
    ) -> None:
        if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas must be two numbers in [0, 1), got {betas}.")
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        defaults |= {"amsgrad": amsgrad, "decoupled_weight_decay": decoupled_weight_decay}
        super().__init__(params, defaults | {"stabilize": stabilize})

    def _moments(self, group: Group) -> tuple[str, ...]:
        return ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 3 if group["amsgrad"] else 2]

    def _betas(self, group: Group) -> tuple[float, float]:
        """The second is never quite 0, as `_prepare_stiefel` divides by it."""
        return group["betas"][0], max(group["betas"][1], 1e-12)

    def _reach(self, group: Group) -> float:
        """By the Cauchy–Schwarz inequality, whatever the gradients."""
        first, second = self._betas(group)
        slack = (1 - second) * (1 - first**2 / second)
        return max((1 - first) / math.sqrt(slack), 1) if slack > 0 else math.inf

    def _prepare_stiefel(self, group: Group, stack: StiefelStack) -> None:
        """The kernel averages each entry's square. Add the other entries', for the squared norm."""
        grad, second = stack.stacks["grad"], self._betas(group)[1]
        squares = torch.mul(grad, grad, out=stack.stacks["spare"])
        squares.sub_(squares.sum((1, 2), keepdim=True))
        stack.stacks["exp_avg_sq"].sub_(squares, alpha=(1 - second) / second)

    def _state_of(self, group: Group, parameter: Tensor) -> State:
        """The step count lives on the device, where geoopt's is an integer."""
        state, kind = super()._state_of(group, parameter), (parameter.device, torch.float32)
        count = state.get("step", 0)
        if not isinstance(count, Tensor) or (count.device, count.dtype) != kind:
            state["step"] = torch.full((), float(count), device=kind[0], dtype=kind[1])
        return state

    def _descend(self, group: Group, operands: Operands, grads: list[Tensor], decay: float) -> None:
        _, points, moments, counts = operands
        foreach_add_(counts, [_ONE] * len(counts) if points[0].is_cpu else 1)
        first, second = self._betas(group)
        largest = moments[2] if group["amsgrad"] else []
        options = {"lr": group["lr"], "eps": group["eps"], "amsgrad": group["amsgrad"]}
        options |= {"beta1": first, "beta2": second, "weight_decay": decay, "maximize": False}
        fused_adam_(points, grads, moments[0], moments[1], largest, counts, **options)

    def _direction(
        self, group: Group, state: State, grad: Tensor, manifold: Any, point: Tensor
    ) -> Tensor:
        first, second = self._betas(group)
        count = state["step"].add_(1).to(torch.promote_types(grad.dtype, torch.float32))
        mean = state["exp_avg"].lerp_(grad, 1 - first)
        square = state["exp_avg_sq"].lerp_(manifold.component_inner(point, grad), 1 - second)
        if group["amsgrad"]:
            square = state["max_exp_avg_sq"].clamp_min_(square)
        divisor = (square / (1 - second**count)).sqrt_().add_(group["eps"])
        return mean / (divisor * (1 - first**count))


class RiemannianSGD(RiemannianOptimizer):
    """Gradient descent with momentum for flat and manifold parameters (Bonnabel, 2013).

    A flat parameter moves as under ``torch.optim.SGD``. A geoopt parameter moves by
    x ← retract(x, −lr b), where b ← momentum × b + (1 − dampening) × the Riemannian gradient.
    Orthonormal weights are retracted to the nearest orthonormal matrix, by products alone, and a
    step longer than 1 is cut to 1.

    No step reads a value back to the host. `load_state_dict` takes the state of geoopt's
    ``RiemannianSGD`` too.

    Args:
        params: parameters, or groups of them with their own settings.
        lr: the learning rate. Give a tensor on the device to change it within a CUDA graph.
        momentum: the decay of b; 0 steps along the gradient itself.
        dampening: the share of each gradient that b leaves out.
        weight_decay: the factor of an L2 penalty. It cannot affect orthonormal weights.
        nesterov: step along the gradient + momentum × b.
        decoupled_weight_decay: shrink the flat parameters by 1 − lr × ``weight_decay`` instead,
            and leave those on a manifold alone.
        stabilize: project onto the manifold once in so many steps. Orthonormal weights need none.

    >>> weight = torch.nn.Parameter(torch.ones(1))
    >>> weight.square().sum().backward()
    >>> RiemannianSGD([weight], lr=0.25).step()
    >>> weight.detach()
    tensor([0.5000])
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1e-3,
        momentum: float = 0.0,
        dampening: float = 0.0,
        weight_decay: float = 0.0,
        nesterov: bool = False,
        *,
        decoupled_weight_decay: bool = False,
        stabilize: int | None = None,
    ) -> None:
        if nesterov and (momentum <= 0 or dampening):
            raise ValueError("nesterov needs a momentum above 0, and no dampening.")
        defaults = {"lr": lr, "momentum": momentum, "dampening": dampening, "nesterov": nesterov}
        defaults |= {"weight_decay": weight_decay, "decoupled_weight_decay": decoupled_weight_decay}
        super().__init__(params, defaults | {"stabilize": stabilize})

    def _moments(self, group: Group) -> tuple[str, ...]:
        return ("momentum_buffer",) if group["momentum"] else ()

    def _state_of(self, group: Group, parameter: Tensor) -> State:
        state = self.state[parameter]
        if group["momentum"] and group["dampening"] and state.get("momentum_buffer") is None:
            state["is_new"] = True
        return super()._state_of(group, parameter)

    def _undamp(self, group: Group, state: State, buffer: Tensor, grad: Tensor) -> None:
        """Start the buffer so that, as in torch, dampening spares the first gradient."""
        if state.pop("is_new", False):
            buffer.copy_(grad * (group["dampening"] / group["momentum"]))

    def _descend(self, group: Group, operands: Operands, grads: list[Tensor], decay: float) -> None:
        states, points, moments, _ = operands
        for k, state in enumerate(states):
            if "is_new" in state:
                self._undamp(group, state, moments[0][k], grads[k] + decay * points[k])
        options = {name: group[name] for name in ("lr", "momentum", "dampening", "nesterov")}
        options |= {"weight_decay": decay, "maximize": False, "is_first_step": False}
        tensors = points, grads, moments[0] if moments else []
        if points[0].itemsize >= 4:
            fused_sgd_(*tensors, **options)
            return
        # In half precision, torch's CPU kernel skips entries.
        wide = [[X.float() for X in listed] for listed in tensors]
        fused_sgd_(*wide, **options)
        foreach_copy_(points + tensors[2], wide[0] + wide[2])

    def _direction(
        self, group: Group, state: State, grad: Tensor, manifold: Any, point: Tensor
    ) -> Tensor:
        if not group["momentum"]:
            return grad
        buffer = state["momentum_buffer"]
        self._undamp(group, state, buffer, grad)
        buffer.mul_(group["momentum"]).add_(grad, alpha=1 - group["dampening"])
        return grad.add(buffer, alpha=group["momentum"]) if group["nesterov"] else buffer
