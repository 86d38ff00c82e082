"""Iterate M ← step(M) on SPD matrices until it settles, and differentiate the limit."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from spdnet._core.tensors import can_read
from spdnet.linalg import first_order, frobenius_norm, symmetrize, uses_matmul

Step = Callable[[Tensor], Tensor]

MAX_STEPS = 200
# Where the residual cannot be read, this many steps are taken.
_BLIND_STEPS = 20
_PATIENCE = 5


def largest(residuals: Tensor) -> float:
    return residuals.max().item() if residuals.numel() else 0.0


class Progress:
    """Tells when the residual is small, or stuck at the rounding level."""

    def __init__(self, subject: str, dtype: torch.dtype, tolerance: float) -> None:
        self.subject, self.tolerance = subject, tolerance
        # Rounding grows with the conditioning, so stalling below this is no failure.
        self.acceptable = max(tolerance, torch.finfo(dtype).eps ** (1 / 3))
        self.best = math.inf
        self.steps = self.idle_steps = 0

    def is_done(self, residual: float) -> bool:
        self.steps += 1
        self.idle_steps = 0 if residual < self.best else self.idle_steps + 1
        self.best = min(self.best, residual)
        if residual <= self.tolerance:
            return True
        if self.idle_steps >= _PATIENCE and residual <= self.acceptable:
            return True
        if self.steps < MAX_STEPS and math.isfinite(residual):
            return False
        warnings.warn(
            f"{self.subject} did not converge in {self.steps} steps: its residual is "
            f"{residual:.1e}. Shrinkage or float64 helps with ill-conditioned matrices.",
            RuntimeWarning,
            stacklevel=2,
        )
        return True


def _iterate(step: Step, M: Tensor, subject: str) -> Tensor:
    progress = Progress(subject, M.dtype, 1e-6 if M.dtype == torch.float32 else 1e-13)
    while True:
        previous, M = M, step(M)
        change = frobenius_norm(M - previous) / frobenius_norm(M).clamp_min(1e-37)
        if progress.is_done(largest(change)):
            return M


class _Limit(torch.autograd.Function):
    """Gives the limit as its value, and sends back the gradient of all the steps to it."""

    @staticmethod
    def forward(ctx: Any, stepped: Tensor, limit: Tensor, sum_steps: Step) -> Tensor:
        ctx.sum_steps = sum_steps
        return limit.clone()

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, None, None]:
        return ctx.sum_steps(symmetrize(G).detach()), None, None


def with_gradient(step: Step, limit: Tensor, subject: str) -> Tensor:
    """Make the limit differentiable in what ``step`` reads, by the implicit function theorem."""
    point = limit.detach().requires_grad_()
    probe = step(point)

    def sum_steps(G: Tensor) -> Tensor:
        def pull_back(total: Tensor) -> Tensor:
            return G + symmetrize(torch.autograd.grad(probe, point, total, retain_graph=True)[0])

        return _iterate(pull_back, G, f"{subject}'s gradient")

    return first_order(_Limit.apply(step(limit), limit, sum_steps))


def fixed_point(
    step: Step, start: Tensor, subject: str, solve: Callable[[], Tensor] | None = None
) -> Tensor:
    """The limit of a contraction from ``start``, which ``solve`` may find by a faster way.

    ``start`` must depend on all that ``step`` reads: it tells whether a gradient is needed.
    """
    if uses_matmul(start) or not can_read(start):
        for _ in range(_BLIND_STEPS):
            start = step(start)
        return symmetrize(start)
    with torch.no_grad():
        limit = symmetrize(solve() if solve else _iterate(step, start, subject))
    return with_gradient(step, limit, subject) if start.requires_grad else limit
