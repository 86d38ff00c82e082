"""Work on a set of matrices a slice at a time, so that memory does not grow with the set."""

from collections.abc import Callable

import torch
from torch import Tensor

from spdnet.linalg._backend import is_traced
from spdnet.linalg._products import product

# A CPU is fastest while the temporaries stay in its cache; a GPU wants few, large launches.
_CPU_ELEMENTS = 1 << 19
_GPU_ELEMENTS = 1 << 25
_FEWEST_MATRICES = 16


def slices(X: Tensor, copies: int = 1) -> list[slice]:
    """Slices of axis −3, for work that makes ``copies`` matrices of each one in X."""
    if is_traced():
        return [slice(None)]
    count = X.shape[-3]
    budget = _CPU_ELEMENTS if X.is_cpu else _GPU_ELEMENTS
    size = max(budget * count // max(X.numel(), 1), _FEWEST_MATRICES) // max(copies, 1) or 1
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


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
