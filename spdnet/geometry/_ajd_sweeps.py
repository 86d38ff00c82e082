"""The iteration of the joint diagonalization: over-relaxed sweeps until nothing moves."""

import warnings

import torch
from torch import Tensor

from spdnet.linalg import sweep

_SWEEPS_PER_ESTIMATE = 3
_LARGEST_RELAXATION = 1.9


def run_sweeps(D: Tensor, weights: Tensor | None, floor: float, tol: float, limit: int) -> Tensor:
    """The matrices U, (sets, n, n), that make the sets D, (sets, N, n, n), most diagonal.

    Each set has its own step length and stops on its own, so it does not depend on its batch.
    """
    sets, _, n, _ = D.shape
    A = D.permute(0, 2, 3, 1).clone(memory_format=torch.contiguous_format)
    V = torch.eye(n, dtype=D.dtype, device=D.device).repeat(sets, 1, 1)
    relaxation, earlier = D.new_ones(sets), None
    for count in range(limit):
        residual = sweep(A, V, weights, relaxation, floor)
        moving = ~(residual <= tol)  # a NaN must end in the warning
        if not moving.any():
            return V.mT
        if count % _SWEEPS_PER_ESTIMATE == 0:
            if earlier is not None:
                rate = (residual / earlier) ** (1 / _SWEEPS_PER_ESTIMATE)
                relaxation = _adapt(relaxation, rate)
            earlier = residual
        relaxation = torch.where(moving, relaxation, 0)
    warnings.warn(
        f"The joint diagonalization stopped unconverged after {limit} sweeps, with a residual of "
        f"{residual.max():.2g} (tol={tol:g}). Raise max_iter, or pass the result as init.",
        RuntimeWarning,
        stacklevel=4,
    )
    return V.mT


def _adapt(relaxation: Tensor, rate: Tensor) -> Tensor:
    """Young's optimal factor for successive over-relaxation, from the observed rate.

    Plain sweeps converge linearly and slowly. The energy along one rotation is symmetric about its
    minimum, so turning by any factor below two still lowers it, and the right factor takes about
    the square root of the number of sweeps.
    """
    rate = rate.clamp_max(1)
    coupling = ((rate + relaxation - 1) ** 2 / (rate * relaxation**2)).clamp_max(1)
    optimal = 2 / (1 + (1 - coupling).sqrt())
    longer = torch.minimum(optimal, (relaxation + _LARGEST_RELAXATION) / 2)
    # At or past the optimum the rate is the factor less one, which tells nothing: back off.
    return torch.where(rate > relaxation - 0.97, longer, (relaxation - 0.1).clamp_min(1))
