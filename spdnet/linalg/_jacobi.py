"""One sweep of a joint diagonalization: every pair of axes is mixed once.

Step k of a sweep pairs axis i with axis (k - i) mod n. The pairs of a step are disjoint, so they
are mixed together, and n steps visit each pair once, whether n is even or odd.

A set of N matrices is held as (n, n, N), so that the innermost loop runs over the matrices.
"""

import torch
from torch import Tensor

from spdnet.linalg._backend import allows_kernels

# Beyond this size a step of Pham's is far from its quadratic model: a longer one can be singular.
_LARGEST_RELAXED_SHEAR = 0.3


def sweep(A: Tensor, V: Tensor, weights: Tensor | None, relaxation: Tensor, floor: float) -> Tensor:
    """Replace A by T A Tᵀ and V by T V, in place, with T a product of 2 × 2 mixings.

    Args:
        A: Sets of symmetric matrices, (sets, n, n, N). Only a later sweep may read it afterwards.
        V: The filters so far, in rows, (sets, n, n).
        weights: (sets, N), summing to one, for Pham's shears; None for Jacobi's rotations.
        relaxation: (sets,). Each step is lengthened by this factor; zero leaves the set alone.
        floor: What counts as rounding noise in a diagonal entry (rotations) or in the
            determinant of a pair's Hessian (shears).

    Returns:
        (sets,): the root sum of squares of the correlations that the steps would remove.
    """
    if not allows_kernels(A):
        return _sweep_in_torch(A, V, weights, relaxation, floor)
    from spdnet.linalg import _kernels

    weights = A.new_empty(len(A), 0) if weights is None else weights.contiguous()
    arrays = (tensor.numpy() for tensor in (A, V, weights, relaxation))
    return torch.from_numpy(_kernels.sweep_sets(*arrays, (floor, _LARGEST_RELAXED_SHEAR)))


def _sweep_in_torch(
    A: Tensor, V: Tensor, weights: Tensor | None, relaxation: Tensor, floor: float
) -> Tensor:
    n = A.shape[1]
    axes = torch.arange(n, device=A.device)
    relaxation = relaxation.unsqueeze(-1)
    mixed, filters, total = A, V, A.new_zeros(len(A))
    for step in range(n):
        partner = (step - axes) % n
        p, q = torch.minimum(axes, partner), torch.maximum(axes, partner)
        block = mixed[:, p, p], mixed[:, q, q], mixed[:, p, q] * (p != q).unsqueeze(-1)
        if weights is None:
            own, upper, lower, gain = _rotations(*block, relaxation, floor)
        else:
            own, upper, lower, gain = _shears(*block, weights.unsqueeze(-2), relaxation, floor)
        other = torch.where(axes < partner, upper, lower)
        own, other = own.unsqueeze(-1), other.unsqueeze(-1)
        filters = own * filters + other * filters[:, partner]
        mixed = own[..., None] * mixed + other[..., None] * mixed[:, partner]
        mixed = own[:, None] * mixed + other[:, None] * mixed[:, :, partner]
        total = total + gain.sum(-1) / 2
    A.copy_(mixed)
    V.copy_(filters)
    return total.sqrt() * (relaxation.squeeze(-1) > 0)


def _rotations(
    first: Tensor, second: Tensor, between: Tensor, relaxation: Tensor, floor: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Cardoso and Souloumiac's angle, which minimises the sum of squares of ``between``."""
    gap, twice = first - second, 2 * between
    a, b = (gap * gap - twice * twice).sum(-1), 2 * (gap * twice).sum(-1)
    angle = torch.atan2(b, a) / 4
    size = (first.norm(dim=-1) + floor) * (second.norm(dim=-1) + floor)
    sine = torch.sin(relaxation * angle)
    return torch.cos(relaxation * angle), sine, -sine, angle**2 * torch.hypot(a, b) / size


def _shears(
    first: Tensor,
    second: Tensor,
    between: Tensor,
    weights: Tensor,
    relaxation: Tensor,
    floor: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Pham's quasi-Newton step, scaled to determinant one."""
    g, h = (weights * between / first).sum(-1), (weights * between / second).sum(-1)
    a, b = (weights * second / first).sum(-1), (weights * first / second).sum(-1)
    determinant = (a * b - 1).clamp_min(floor)
    x, y = (b * g - h) / determinant, (a * h - g) / determinant
    length = 2 / (1 + (1 - 4 * x * y).clamp_min(0).sqrt())
    small = (x * y).abs() < _LARGEST_RELAXED_SHEAR**2
    length = length * torch.where(small, relaxation, relaxation.clamp_max(1))
    own = (1 - length**2 * x * y).rsqrt()
    return own, -own * length * x, -own * length * y, (x * g + y * h).abs()
