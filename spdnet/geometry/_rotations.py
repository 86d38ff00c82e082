"""Orthogonal joint diagonalization for accelerators: every pair of axes turns at once.

A sweep of Jacobi's method is n dependent steps, each of dozens of launches. Here one step takes
all the angles together. Alone they would interfere, so they precondition L-BFGS, whose memory
learns how the pairs are coupled. It needs about as many steps as Jacobi's method needs sweeps.
"""

import math

import torch
from torch import Tensor

from spdnet.linalg import product

_MEMORY = 12
_STEPS_PER_CHECK = 3
# A curvature so large that the step which it belongs to drops out of the memory.
_IGNORED = 1e20


def rotate_together(D: Tensor, floor: float, tol: float, limit: int) -> tuple[Tensor, bool]:
    """Rotations (sets, n, n) for the sets D, (sets, N, n, n), and whether all have converged.

    ``floor`` and the residual that ``tol`` bounds are those of `spdnet.linalg.sweep`.
    """
    sets, _, n, _ = D.shape
    # As (sets, n, N, n), a set turns by one product from each side, with no copy.
    D = D.transpose(1, 2).contiguous()
    identity = torch.eye(n, dtype=D.dtype, device=D.device)
    U, steps, changes = identity.expand(sets, n, n), *D.new_empty(2, sets, 0, n * n)
    # Four times the longest step, which turns each axis by about half a radian.
    previous, longest = None, 4 * math.sqrt(n) / 3
    for count in range(limit):
        angles, curvature = _jacobi_angles(D)
        gradient = angles * curvature
        if count % _STEPS_PER_CHECK == 0:
            sizes = D.diagonal(dim1=1, dim2=3).norm(dim=1, keepdim=True) + floor
            gains = (angles * gradient).view(sets, n, n) / (sizes * sizes.mT)
            moving = ~(gains.sum((1, 2), keepdim=True) <= 4 * tol**2)
            if not moving.any():
                return U, True
            reach = moving.to(D.dtype) * longest
        if previous is not None:
            changes = torch.cat([changes[:, 1 - _MEMORY :], previous - gradient], 1)
        step = _quasi_newton(gradient, curvature + floor**4, steps, changes)
        length = torch.linalg.vector_norm(step, dim=-1, keepdim=True)
        step = step * (reach / length.clamp_min(longest))
        steps, previous = torch.cat([steps[:, 1 - _MEMORY :], step], 1), gradient
        Q = _cayley(step.view(sets, n, n), identity)
        turned = product(Q.mT, D.view(sets, n, -1))
        U, D = product(U, Q), product(turned.view(sets, -1, n), Q).view_as(D)
    return U, False


def _jacobi_angles(D: Tensor) -> tuple[Tensor, Tensor]:
    """Four times each pair's best angle, and the curvature there, as rows (sets, 1, n²)."""
    halves = D.diagonal(dim1=1, dim2=3) / 2
    gaps = halves.mT.unsqueeze(-1) - halves.unsqueeze(1)
    a, b = torch.addcmul(gaps * gaps, D, D, value=-1).sum(2), 2 * (gaps * D).sum(2)
    return torch.atan2(b, a).triu(1).view(len(D), 1, -1), torch.hypot(a, b).view(len(D), 1, -1)


def _quasi_newton(gradient: Tensor, curvature: Tensor, steps: Tensor, changes: Tensor) -> Tensor:
    """L-BFGS, with each of its two loops as one triangular solve (Byrd et al., 1994)."""
    if steps.shape[1] == 0:
        return gradient / curvature
    overlaps = product(changes, steps.mT)
    own = overlaps.diagonal(dim1=1, dim2=2).unsqueeze(1)
    own.masked_fill_(own <= 0, _IGNORED)
    solve = torch.linalg.solve_triangular
    first = solve(overlaps, product(gradient, steps.mT), upper=False, left=False)
    step = (gradient - product(first, changes)) / curvature
    excess = torch.addcmul(product(step, changes.mT), own, first, value=-1)
    return step - product(solve(overlaps.mT, excess, upper=True, left=False), steps)


def _cayley(angles: Tensor, identity: Tensor) -> Tensor:
    """An orthogonal matrix that turns each pair by a quarter of its entry in the upper triangle."""
    half = torch.add(identity, angles - angles.mT, alpha=1 / 8)
    return torch.linalg.solve_ex(half, half.mT).result
