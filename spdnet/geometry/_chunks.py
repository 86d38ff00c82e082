"""Work on a set of matrices a slice at a time, so that memory does not grow with the set."""

from collections.abc import Callable

import torch
from torch import Tensor

from spdnet._core.blocks import blocks
from spdnet.linalg import product

_FEWEST_MATRICES = 16


def slices(X: Tensor, copies: int = 1) -> list[slice]:
    """Slices of axis −3, for work that makes ``copies`` matrices of each one in X."""
    return blocks(X, -3, 2 * copies, _FEWEST_MATRICES // max(copies, 1))


def map_trials(function: Callable[[Tensor], Tensor], X: Tensor, prototypes: Tensor) -> Tensor:
    """Join function(slice of X), of shape (..., slice, K), which pairs it with K prototypes."""
    parts = slices(X, prototypes.shape[-3])
    if len(parts) == 1:
        return function(X)
    return torch.cat([function(X[..., part, :, :]) for part in parts], -2)


def weighted_sum(X: Tensor, weights: Tensor) -> Tensor:
    """Σ wᵢ Xᵢ over axis −3."""
    return product(weights.unsqueeze(-2), X.flatten(-2)).squeeze(-2).unflatten(-1, X.shape[-2:])


def sum_weighted(
    function: Callable[[Tensor], Tensor], X: Tensor, weights: Tensor, copies: int = 1
) -> Tensor:
    """Σ wᵢ function(Xᵢ) over axis −3."""
    first, *rest = slices(X, copies)
    total = weighted_sum(function(X[..., first, :, :]), weights[..., first])
    for part in rest:
        total = total + weighted_sum(function(X[..., part, :, :]), weights[..., part])
    return total
