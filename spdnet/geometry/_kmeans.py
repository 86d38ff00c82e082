"""k-means in any space that has distances and weighted means. The restarts run as one batch."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from spdnet.geometry._metrics import get_metric
from spdnet.linalg import cholesky, product

_MAX_STEPS = 300
_LEAST_GAIN = 1e-7


@dataclass(frozen=True)
class _Space:
    """Points (N, ...), with their squared distances (N, M) to prototypes, and means for (M, N)."""

    points: Tensor
    squared_distances: Callable[[Tensor, Tensor], Tensor]
    mean: Callable[[Tensor, Tensor], Tensor]

    def costs(self, prototypes: Tensor) -> Tensor:
        """Prototypes (restarts, K, ...) give (restarts, K, N)."""
        squared = self.squared_distances(self.points, prototypes.flatten(0, 1))
        return squared.mT.unflatten(0, prototypes.shape[:2])

    def means(self, members: Tensor) -> Tensor:
        """Weights (restarts, K, N) give (restarts, K, ...)."""
        shares = (members / members.sum(-1, keepdim=True)).flatten(0, 1)
        return self.mean(self.points, shares).unflatten(0, members.shape[:2])


def cluster_matrices(X: Tensor, weights: Tensor, k: int, restarts: int, seed: int) -> Tensor:
    """Riemannian k-means of (N, n, n): the prototypes (k, n, n), by rising determinant."""
    metric = get_metric("riemann")
    prototypes = _kmeans(
        _Space(X, metric.squared_distances, metric.mean), weights, k, restarts, seed
    )
    return prototypes[
        cholesky(prototypes).diagonal(dim1=-2, dim2=-1).log().sum(-1).argsort(stable=True)
    ]


def cluster_logs(logs: Tensor, weights: Tensor, k: int, restarts: int, seed: int) -> Tensor:
    """The same for log-diagonals (N, n), where the mean has a closed form."""
    centre = logs.mean(0)  # cdist expands the square, which an offset would make inexact
    space = _Space(
        logs - centre, lambda a, b: torch.cdist(a, b).square(), lambda a, w: product(w, a)
    )
    prototypes = _kmeans(space, weights, k, restarts, seed) + centre
    return prototypes[prototypes.sum(-1).argsort(stable=True)]


def _kmeans(space: _Space, weights: Tensor, k: int, restarts: int, seed: int) -> Tensor:
    prototypes, costs = _spread(space, weights, k, restarts, seed)
    nearest, labels = costs.min(-2)
    active = torch.arange(restarts, device=weights.device)
    for _ in range(_MAX_STEPS):
        before, old_labels = (nearest[active] * weights).sum(-1), labels[active]
        prototypes[active] = space.means(_members(old_labels, nearest[active], weights, k))
        nearest[active], labels[active] = space.costs(prototypes[active]).min(-2)
        gains = 1 - (nearest[active] * weights).sum(-1) / before
        active = active[(labels[active] != old_labels).any(-1) & (gains > _LEAST_GAIN)]
        if len(active) == 0:
            break
    best = (nearest * weights).sum(-1).argmin()
    if (active == best).any():
        _warn(f"stopped unconverged after {_MAX_STEPS} steps, with a residual of {gains.max():.1e}")
    if (used := len(labels[best, weights > 0].unique())) < k:
        _warn(f"found only {used} distinct clusters of the {k} asked for: the matrices repeat")
    return prototypes[best]


def _warn(message: str) -> None:
    warnings.warn(f"k-means {message}.", RuntimeWarning, stacklevel=4)


def _spread(
    space: _Space, weights: Tensor, k: int, restarts: int, seed: int
) -> tuple[Tensor, Tensor]:
    """k-means++ (Arthur and Vassilvitskii, 2007): draw each seed by its squared distance."""
    generator = torch.Generator().manual_seed(seed)
    draws = 1 - torch.rand(restarts, k, generator=generator, dtype=torch.float32, device="cpu")
    chances = weights.expand(restarts, -1)
    seeds, costs = [], []
    for draw in draws.to(weights).unbind(-1):
        totals = chances.cumsum(-1)
        seeds.append(space.points[torch.searchsorted(totals, draw[:, None] * totals[:, -1:])])
        costs.append(space.costs(seeds[-1]))
        chances = weights * torch.cat(costs, 1).amin(1)
    return torch.cat(seeds, 1), torch.cat(costs, 1)


def _members(labels: Tensor, nearest: Tensor, weights: Tensor, k: int) -> Tensor:
    """Each cluster's weights, (restarts, k, N). Empty ones take the worst-served points."""
    members = (labels.unsqueeze(-2) == torch.arange(k, device=labels.device)[:, None]) * weights
    empty = members.sum(-1) == 0
    worst = nearest.masked_fill(weights == 0, -1).topk(k).indices
    adopted = worst.gather(-1, (empty.cumsum(-1) - 1).clamp_min(0))
    return members.scatter_add(-1, adopted.unsqueeze(-1), empty.unsqueeze(-1).to(members))
