"""Coding over atoms: the non-negative sum of diagonal matrices that is nearest to a given one.

This is equation 7 of Kalaganis et al.: minimise Σⱼ log²(λⱼ / Σₖ wₖ Dₖⱼ) over w ≥ 0. All trials take
Newton steps together. Below, ``descent`` and ``hessian`` are half of −∇f and of ∇²f.
"""

import warnings

import torch
from torch import Tensor

from spdnet._core.tensors import can_read
from spdnet.linalg import identity_like, needs_gradient, product, uses_matmul

_MAX_STEPS = 300
_ATOM_STARTS = 3
# A mean squared log-ratio. Large misfits turn terms concave: other minima were seen from 0.9 up.
_DOUBTFUL_MISFIT = 0.6
# A term is concave where the sum is over e times its target. Its curvature is raised to this.
_LEAST_CURVATURE = 0.05


def code_over_atoms(logs: Tensor, atom_logs: Tensor) -> Tensor:
    """The weights (N, K) for log-diagonals (N, n), over atoms with log-diagonals (K, n).

    Where values cannot be read, as in an exported graph, the number of steps is fixed.
    """
    # The objective is blind to each axis's scale, and the scales of trials and atoms factor out.
    centre = atom_logs.detach().mean(0)
    logs, atom_logs = logs - centre, atom_logs - centre
    level, atom_level = logs.detach().mean(-1, keepdim=True), atom_logs.detach().mean(-1)
    logs, atoms = logs - level, (atom_logs - atom_level.unsqueeze(-1)).exp()
    weights = _minimize(logs.detach(), atoms.detach())
    if needs_gradient(logs, atoms):
        weights = _with_gradient(weights, logs, atoms)
    return weights * (level - atom_level).exp()


def _minimize(logs: Tensor, atoms: Tensor) -> Tensor:
    """The objective is not convex: where the atoms fit badly, the best of several starts."""
    starts = _starts(logs, atoms)
    if uses_matmul(logs) or not can_read(logs):
        weights = starts
        for _ in range(8 + len(atoms) // 4):
            weights, _ = _step(weights, logs, atoms)
    else:
        first = _converge(starts[0], logs, atoms)
        doubtful = _misfit(first, logs, atoms) > _DOUBTFUL_MISFIT
        if not doubtful.any():
            return first
        weights = first.repeat(len(starts), 1, 1)
        others = starts[1:, doubtful]
        again = _converge(others.flatten(0, 1), logs[doubtful].repeat(len(others), 1), atoms)
        weights[1:, doubtful] = again.view_as(others)
    misfits = _misfit(weights, logs, atoms)
    # A later start must win by more than rounding, and only where both routes try it.
    wins = (misfits[0] > _DOUBTFUL_MISFIT) & (misfits < misfits[0] * (1 - 1e-6))
    return _pick(weights, -torch.where(wins, misfits, misfits[0]))


def _starts(logs: Tensor, atoms: Tensor) -> Tensor:
    """(starts, N, K): the nearest atoms alone, then all atoms alike.

    All logs have mean zero, so one is the best weight for an atom alone.
    """
    atom_logs = atoms.log()
    closeness = 2 * product(logs, atom_logs.mT) - atom_logs.square().sum(-1)
    nearest = closeness.topk(min(len(atoms), _ATOM_STARTS)).indices
    alike = torch.ones_like(closeness) / atoms.sum(0).log().mean().exp()
    return torch.cat([_only(nearest.mT, closeness).to(logs.dtype), alike.unsqueeze(0)])


def _misfit(weights: Tensor, logs: Tensor, atoms: Tensor) -> Tensor:
    return (logs - product(weights, atoms).log()).square().mean(-1)


def _converge(start: Tensor, logs: Tensor, atoms: Tensor) -> Tensor:
    tolerance = 1e-12 if logs.dtype == torch.float64 else 1e-9
    weights, active = start.clone(), torch.arange(len(logs), device=logs.device)
    for _ in range(_MAX_STEPS):
        weights[active], gains = _step(weights[active], logs[active], atoms)
        active = active[gains > tolerance * logs.shape[-1]]
        if len(active) == 0:
            return weights
    warnings.warn(
        f"Coding over atoms stopped unconverged for {len(active)} trials after {_MAX_STEPS} steps, "
        f"with a residual of {gains.max():.1e}. Use fewer atoms, or float64.",
        RuntimeWarning,
        stacklevel=2,
    )
    return weights


def _only(index: Tensor, like: Tensor) -> Tensor:
    """A mask that marks one place on the last axis."""
    return index.unsqueeze(-1) == torch.arange(like.shape[-1], device=like.device)


def _pick(candidates: Tensor, scores: Tensor) -> Tensor:
    """Along the first axis, the first of the candidates that score highest."""
    best = scores.argmax(0, keepdim=True).unsqueeze(-1)
    return candidates.gather(0, best.expand_as(candidates[:1])).squeeze(0)


def _hessian(curvatures: Tensor, sums: Tensor, atoms: Tensor) -> Tensor:
    pairs = (atoms.unsqueeze(-2) * atoms).flatten(0, 1)
    hessian = product(curvatures / sums.square(), pairs.mT).unflatten(-1, (len(atoms), len(atoms)))
    # A ridge keeps repeated atoms solvable. With more atoms than channels many weights give the
    # same sum, and it must be large enough that rounding does not choose among them.
    eps = torch.finfo(atoms.dtype).eps
    ridge = eps**0.5 if len(atoms) > atoms.shape[-1] else 16 * eps
    return hessian * (1 + ridge * identity_like(hessian))


def _step(weights: Tensor, logs: Tensor, atoms: Tensor) -> tuple[Tensor, Tensor]:
    """The best of a few feasible moves, and how much it lowers the objective."""
    sums = product(weights, atoms)
    errors = logs - sums.log()
    descent, curvatures = product(errors / sums, atoms.mT), 1 + errors
    convex = _hessian(curvatures.clamp_min(_LEAST_CURVATURE), sums, atoms)
    safe, free = _safe_move(weights, descent, convex)
    bold = _bold_move(weights, descent, _hessian(curvatures, sums, atoms), free)
    # Where the Hessian is indefinite the bold move climbs, and its reverse leaves the saddle.
    bold = bold * (bold * descent).sum(-1, keepdim=True).sign()
    moves = torch.stack([bold, 3 * bold, bold / 3, safe, safe / 8]).maximum(-weights)
    # Differences of the objective itself would drown in its rounding, long before w is exact.
    shifts = product(moves, atoms).div_(sums).clamp_min_(torch.finfo(logs.dtype).eps - 1).log1p_()
    gains = (2 * errors - shifts).mul_(shifts).sum(-1)
    gains = gains.masked_fill(gains.isnan(), -torch.inf)
    return weights + _pick(moves, gains), gains.amax(0)


def _safe_move(weights: Tensor, descent: Tensor, hessian: Tensor) -> tuple[Tensor, Tensor]:
    """A move sure to descend, and the atoms that it would keep.

    It adds a single new atom and stops at the first bound, as Lawson and Hanson do.
    """
    eps = torch.finfo(weights.dtype).eps
    used = weights > 0
    entering = _only(descent.masked_fill(used, 0).argmax(-1), descent) & (descent > 0)
    newton = _newton(weights, descent, hessian, used | entering)
    move = torch.where(used, newton, newton.clamp_min(0))
    length = (move * descent).sum(-1) / (move * _times(hessian, move)).sum(-1).clamp_min(eps**2)
    room = torch.where(move < 0, weights / -move, 1).amin(-1) * (1 + 4 * eps)
    free = _exchange(weights, descent, hessian, used | entering, newton)
    return move * torch.minimum(length, room).unsqueeze(-1), free


def _bold_move(weights: Tensor, descent: Tensor, hessian: Tensor, free: Tensor) -> Tensor:
    """Newton's move after exchanging many atoms at once, which usually finds the final ones."""
    move = _newton(weights, descent, hessian, free)
    return _newton(weights, descent, hessian, _exchange(weights, descent, hessian, free, move))


def _exchange(
    weights: Tensor, descent: Tensor, hessian: Tensor, free: Tensor, move: Tensor
) -> Tensor:
    """Drop the atoms that the move makes negative, and add those that would then help."""
    return (free & (weights + move > 0)) | (~free & (descent > _times(hessian, move)))


def _newton(weights: Tensor, descent: Tensor, hessian: Tensor, free: Tensor) -> Tensor:
    """The move that minimises the quadratic model, with every atom that is not free set to zero."""
    system = torch.where(free.unsqueeze(-1), hessian, identity_like(hessian))
    move = _solve(system, torch.where(free, descent, -weights))
    return torch.where(free, move, -weights)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def _solve(system: Tensor, target: Tensor) -> Tensor:
    if not (uses_matmul(system) or torch.onnx.is_in_onnx_export()):
        return torch.linalg.solve_ex(system, target.unsqueeze(-1))[0].squeeze(-1)
    # ONNX has no solver. Gauss-Jordan elimination needs no pivoting on a definite system.
    table = torch.cat([system, target.unsqueeze(-1)], -1)
    for k, unit in enumerate(identity_like(system).unsqueeze(-1)):
        row = table[..., k : k + 1, :]
        table = table - (table[..., k : k + 1] - unit) * (row / row[..., k : k + 1])
    return table[..., -1]


def _with_gradient(optimum: Tensor, logs: Tensor, atoms: Tensor) -> Tensor:
    """The optimum, with the derivatives of two exact Newton steps from it: right to third order."""
    weights = optimum
    for _ in range(2):
        sums = product(weights, atoms)
        errors = logs - sums.log()
        descent = product(errors / sums, atoms.mT)
        move = _newton(weights, descent, _hessian(1 + errors, sums, atoms), optimum > 0)
        weights = weights + (move - move.detach())
    return weights
