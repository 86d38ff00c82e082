"""The mean and spread of each group in a mini-batch, as batch normalization estimates them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from spdnet.geometry._chunks import weighted_sum
from spdnet.linalg import congruence, exp, identity_like, invsqrt, log, product, symmetrize


class Groups:
    """Assigns each of N matrices to one of ``count`` groups; with no index, all to a single one.

    A single group's results have no group axis. ``total`` adds a sum up over the processes that
    share the batch. A matrix counts for nothing if it is not finite, holds only zeros, or has an
    index that names no group. Nothing is read back to the host to find those.
    """

    def __init__(
        self, X: Tensor, index: Tensor | None, count: int, total: Callable[[Tensor], Tensor]
    ) -> None:
        self.index, self.total = index, total
        is_sound = X.detach().abs().amax((-2, -1)).log().abs() < math.inf
        members = is_sound
        if index is not None:
            members = is_sound & (index == torch.arange(count, device=X.device)[:, None])
            self.index, is_sound = index.clamp(0, count - 1), members.any(0)
        self.is_sound, members = is_sound[:, None, None], members.to(X.dtype)
        self.sizes = total(members.sum(-1))
        self.weights = members / self.sizes.clamp_min(1).unsqueeze(-1)

    def average(self, X: Tensor) -> Tensor:
        """Finite matrices (N, n, n) or numbers (N,) to one for each group: 0 for an empty one."""
        return self.total(
            product(self.weights, X) if X.ndim == 1 else weighted_sum(X, self.weights)
        )

    def spread_out(self, values: Tensor) -> Tensor:
        """One value for each group, to values that broadcast against the N members."""
        return values if self.index is None else values[self.index]

    def variance(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's mean ‖log‖², and the part of it by which the members differ (a constant)."""
        variance = self.average(logs.square().sum((-2, -1)))
        return variance, variance.detach() - self.average(logs.detach()).square().sum((-2, -1))


class SoundGroups(Groups):
    """Groups of the given ``sizes``, none empty, in one process and with every matrix counted."""

    def __init__(self, index: Tensor, sizes: Tensor, dtype: torch.dtype) -> None:
        self.index, self.sizes = index if len(sizes) > 1 else None, sizes
        self.total = lambda total: total
        self.members = torch.eye(len(sizes), dtype=dtype, device=index.device)[index]
        self.weights = (self.members / sizes).mT


def arithmetic_mean(X: Tensor, groups: Groups) -> tuple[Tensor, Tensor]:
    """Each group's mean, I for an empty one; and X with it in place of what does not count."""
    empty = (groups.sizes == 0)[..., None, None]
    mean = symmetrize(groups.average(torch.where(groups.is_sound, X, 0)))
    mean = torch.where(empty, identity_like(X), mean)
    return mean, torch.where(groups.is_sound, X, groups.spread_out(mean.detach()))


def one_step_mean(X: Tensor, groups: Groups) -> tuple[Tensor, Tensor]:
    """`arithmetic_mean`, with the means improved by one Karcher step."""
    start, X = arithmetic_mean(X, groups)
    inverse_root = invsqrt(start)
    logs = log(congruence(X, groups.spread_out(inverse_root)))
    return congruence(exp(groups.average(logs)), product(inverse_root, start)), X


def rescale_logs(logs: Tensor, variance: Tensor, spread: Tensor, eps: float) -> Tensor:
    """Stretch centred logs whose mean squared norm is ``variance``, so that it becomes spread²."""
    return logs * (spread * (variance + eps).rsqrt())[..., None, None]
