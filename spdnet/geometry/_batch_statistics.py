"""The mean and spread of each group in a mini-batch, as batch normalization estimates them."""

from collections.abc import Callable

import torch
from torch import Tensor

from spdnet.geometry._chunks import weighted_sum
from spdnet.linalg import congruence, exp, identity_like, invsqrt, log, product, symmetrize


class Groups:
    """Assigns each of N matrices to one of ``count`` groups; with no index, all to a single one.

    A single group's results have no group axis. ``total`` adds a sum up over the processes that
    share the batch.
    """

    def __init__(
        self, X: Tensor, index: Tensor | None, count: int, total: Callable[[Tensor], Tensor]
    ) -> None:
        self.index, self.total = index, total
        if index is None:
            self.sizes = total(X.new_full((), X.shape[0]))
        else:
            self.members = (index == torch.arange(count, device=X.device)[:, None]).to(X.dtype)
            self.sizes = total(self.members.sum(-1))
        self.divisors = self.sizes.clamp_min(1)

    def average(self, X: Tensor) -> Tensor:
        """Matrices (N, n, n) or numbers (N,) to one for each group: zero for an empty one."""
        if self.index is None:
            return self.total(X.sum(0)) / self.divisors
        weights = self.members / self.divisors[:, None]
        return self.total(product(weights, X) if X.ndim == 1 else weighted_sum(X, weights))

    def spread_out(self, values: Tensor) -> Tensor:
        """One value for each group, to values that broadcast against the N members."""
        return values if self.index is None else values[self.index]


def one_step_mean(X: Tensor, groups: Groups) -> Tensor:
    """Each group's arithmetic mean, improved by one Karcher step. An empty group gets I."""
    empty = (groups.sizes == 0)[..., None, None]
    start = symmetrize(groups.average(X)) + empty * identity_like(X)
    inverse_root = invsqrt(start)
    logs = log(congruence(X, groups.spread_out(inverse_root)))
    return congruence(exp(groups.average(logs)), product(inverse_root, start))


def rescale_logs(logs: Tensor, variance: Tensor, spread: Tensor, eps: float) -> Tensor:
    """Stretch centred logs whose mean squared norm is ``variance``, so that it becomes spread²."""
    return logs * (spread * (variance + eps).rsqrt())[..., None, None]
