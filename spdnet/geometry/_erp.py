"""The geometric mean of event-related potentials (Congedo and Barachant, 2014)."""

from numbers import Integral

import torch
from torch import Tensor

from spdnet._core.devices import widen
from spdnet._core.tensors import accepts_arrays
from spdnet.geometry._ajd import fix_signs
from spdnet.geometry._diagnostics import double_center
from spdnet.geometry._embedding import checked_data, matrix_mean
from spdnet.linalg import product


@accepts_arrays
def erp_mean(
    trials: Tensor,
    alpha: Tensor | float | None = None,
    rank: int | None = 8,
    *,
    center: bool = False,
) -> Tensor:
    """An average (..., channels, times) of trials (..., N, channels, times) that resists artefacts.

    Each trial is reduced to Uᵀ X V, with U and V the first ``rank`` singular vectors of the
    arithmetic mean (``None`` keeps the trials whole). The result is U M Vᵀ, with M the
    `matrix_mean` of the reduced trials; its default α follows their scale. ``center`` first removes
    each trial's row and column means.

    >>> trials = torch.randn(30, 8, 50, generator=torch.Generator().manual_seed(0)) + 1
    >>> trials[0, 0, :5] = -500
    >>> [round(float((erp - 1).abs().max())) for erp in (trials.mean(0), erp_mean(trials))]
    [17, 1]
    """
    trials = checked_data(trials)
    if trials.ndim < 3 or trials.shape[-3] == 0:
        raise ValueError(
            f"Expected trials of shape (..., N, channels, times), N ≥ 1, got {(*trials.shape,)}."
        )
    X = double_center(widen(trials)) if center else widen(trials)
    if rank is None:
        return matrix_mean(X, alpha=alpha).to(trials.dtype)
    U, V = signal_subspaces(X.mean(-3, keepdim=True), rank)
    reduced = product(U.mT.unsqueeze(-3), X, V.unsqueeze(-3))
    return product(U, matrix_mean(reduced, alpha=alpha), V.mT).to(trials.dtype)


def signal_subspaces(averages: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The leading row space (..., R, r) and column space (..., C, r) of averages (..., K, R, C)."""
    if not isinstance(rank, Integral) or rank < 1:
        raise ValueError(f"rank must be a whole number of at least 1, or None, got {rank!r}.")
    kept = min(int(rank), *averages.shape[-2:])
    U, V = (
        torch.linalg.svd(stack.flatten(-3, -2), full_matrices=False).Vh.mT[..., :kept]
        for stack in (averages.mT, averages)
    )
    return fix_signs(U), fix_signs(V)
