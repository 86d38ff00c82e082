"""Batch normalization on the SPD manifold, of a whole batch or of each domain in it."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, distributed, nn

from spdnet._core.domains import online_rate
from spdnet._core.tensors import can_read
from spdnet._core.torch_private import is_transformed
from spdnet.geometry import METRICS, Groups, SoundGroups, one_step_mean, rescale_logs, whiten
from spdnet.geometry import mean as checked_mean
from spdnet.linalg import (
    Floor,
    Stage,
    can_decompose,
    can_fuse,
    congruence,
    exp,
    fuse,
    identity_like,
    invsqrt,
    log,
    product,
    symmetrize,
)
from spdnet.nn import _stages
from spdnet.nn._sequential import FusableLayer, Link, Shape
from spdnet.nn._shapes import as_matrices, check_sizes

# The momentum reaches its final value after this share of the epochs: 40 of 50 in the paper.
_DECAY_SHARE = 0.8


class _AllReduce(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor) -> Tensor:
        total = X.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _AllReduce.apply(gradient)


def _is_shared(sync: bool) -> bool:
    return sync and distributed.is_available() and distributed.is_initialized()


def _sum_over_ranks(X: Tensor, enabled: bool) -> Tensor:
    """Lightning syncs only torch's own batch norms."""
    return _AllReduce.apply(X) if _is_shared(enabled) else X


class RunningStatistics(nn.Module):
    """A running mean and variance for each of ``n_groups`` groups of matrices."""

    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor

    def __init__(
        self, num_features: int, n_groups: int, momentum: float, eps: float, sync: bool, **kind: Any
    ) -> None:
        super().__init__()
        check_sizes(num_features=num_features)
        if not 0 < momentum <= 1:
            raise ValueError(f"The momentum must lie in (0, 1], got {momentum}.")
        self.num_features, self.momentum, self.eps, self.sync = num_features, momentum, eps, sync
        means = torch.empty(n_groups, num_features, num_features, **kind)
        self.register_buffer("running_mean", means)
        self.register_buffer("running_var", means.new_empty(n_groups))
        self.register_buffer("num_batches_tracked", means.new_empty(n_groups, dtype=torch.long))

    def reset_running_stats(self) -> None:
        """Forget all batches: every mean is I, and every variance 1."""
        self.running_mean.copy_(identity_like(self.running_mean))
        self.running_var.fill_(1)
        self.num_batches_tracked.zero_()

    def _flatten(self, X: Tensor) -> Tensor:
        return as_matrices(X, self.num_features).reshape(-1, self.num_features, self.num_features)

    def _group(self, X: Tensor, index: Tensor | None) -> Groups:
        return Groups(X, index, len(self.running_var), partial(_sum_over_ranks, enabled=self.sync))

    def _rate(self, groups: Groups, momentum: float) -> Tensor:
        """How far each group moves. Its first batch replaces the identity, which has no unit."""
        present = groups.sizes > 0
        is_first = present & (self.num_batches_tracked.view(present.shape) == 0)
        return (present * groups.sizes.new_full((), momentum)).masked_fill(is_first, 1)

    def _blend_mean(self, batch_mean: Tensor, rate: Tensor) -> Tensor:
        running = self.running_mean.to(batch_mean.dtype).view(batch_mean.shape)
        present, replaces = (rate > 0)[..., None, None], (rate == 1)[..., None, None]
        start = torch.where(replaces, batch_mean, running)
        moved = METRICS["riemann"].geodesic(start, torch.where(present, batch_mean, running), rate)
        return torch.where(present, symmetrize(moved), running)

    def _running_variance(self, like: Tensor) -> Tensor:
        """A copy, as a backward pass may need it after the buffer has moved on."""
        return self.running_var.to(like.dtype, copy=True)

    def _variance_or_running(
        self, variance: Tensor, spread: Tensor, running: Tensor | None = None
    ) -> Tensor:
        """One matrix, or copies of it, says nothing of the variance. A 0 would saturate all."""
        running = self._running_variance(variance) if running is None else running
        return torch.where(spread > self.eps, variance, running)

    def _blend_variance(self, batch_variance: Tensor, rate: Tensor) -> Tensor:
        return torch.lerp(self._running_variance(rate), batch_variance, rate)

    @torch.no_grad()
    def _track(self, mean: Tensor, variance: Tensor | None, rate: Tensor) -> None:
        # Under vmap and grad, a function may not change what it has captured.
        if is_transformed():
            return
        # A matrix with a negative eigenvalue gives its whole group a NaN.
        total = mean.sum((-2, -1)) if variance is None else mean.sum((-2, -1)) + variance
        moves = (total.abs() < math.inf) & (rate > 0)
        self.running_mean.copy_(torch.where(moves[..., None, None], mean, self.running_mean))
        self.num_batches_tracked.add_(moves)
        if variance is not None:
            self.running_var.copy_(torch.where(moves, variance, self.running_var))


class RiemannianBatchNorm(FusableLayer, RunningStatistics):
    """X ↦ G^½ B^−½ X B^−½ G^½ for X ``(..., n, n)``, over all leading axes.

    B is the batch's mean in training, and the running mean R ← R #_momentum B in evaluation, where
    # is the geodesic. The learnt bias is G = exp(``bias``), so any optimizer keeps it definite.
    A matrix that is not finite, or all zero, is left out of the statistics and comes out as it
    went in. From Brooks et al., "Riemannian batch normalization for SPD neural networks", 2019.

    Args:
        num_features: n, the size of the matrices.
        momentum: how far each batch moves the running statistics, in (0, 1].
        scale_variance: also raise the centred matrices to the power s / √(v + eps), where v is
            their mean squared distance from I, and s is learnt.
        eps: added to that variance.
        sync: whether distributed ranks share their statistics.
        device, dtype: of the parameters, as for any torch layer.

    Attributes:
        bias: log G, ``(n, n)``.
        spread: s, or None without ``scale_variance``.
        running_mean, running_var: R ``(1, n, n)`` and the running v ``(1,)``.

    >>> X = torch.stack([torch.eye(2), 4 * torch.eye(2)])
    >>> RiemannianBatchNorm(2)(X)[:, 0, 0].detach()
    tensor([0.5000, 2.0000])
    """

    def __init__(
        self,
        num_features: int,
        *,
        momentum: float = 0.1,
        scale_variance: bool = False,
        eps: float = 1e-5,
        sync: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_features, 1, momentum, eps, sync, device=device, dtype=dtype)
        self.bias = nn.Parameter(torch.empty_like(self.running_mean[0]))
        self.spread = nn.Parameter(self.bias.new_empty(())) if scale_variance else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Forget the running statistics and what was learnt."""
        self.reset_running_stats()
        nn.init.zeros_(self.bias)
        if self.spread is not None:
            nn.init.ones_(self.spread)

    def _link(self, shape: Shape, like: Tensor) -> Link | None:
        n = self.num_features
        if self.spread is not None or shape[-1] != n or not can_decompose(n, like):
            return None
        if not self.training:
            return Link(
                Stage(_stages.batch_norm, (self.bias,), (self.running_mean.clone(),)), shape
            )
        if _is_shared(self.sync):
            return None
        inertia = self.num_batches_tracked.clamp_max(1).to(like.dtype).mul_(1 - self.momentum)
        stage = Stage(_stages.batch_norm, (self.bias,), (self.running_mean, inertia))
        return Link(stage, shape, self._store)

    def _store(self, mean: Tensor) -> None:
        self.running_mean.copy_(mean)
        self.num_batches_tracked.add_(1)

    def _plain(self, X: Tensor) -> Tensor:
        shape, X = X.shape, self._flatten(X)
        bias_root = exp(symmetrize(self.bias.to(X.dtype)) / 2)
        if not self.training:
            mean = self.running_mean[0].to(X.dtype, copy=True)
            return self._normalize(X, mean, bias_root, None)[0].reshape(shape)
        groups = self._group(X, None)
        mean, sound = one_step_mean(X, groups)
        Y, variance = self._normalize(sound, mean, bias_root, groups)
        with torch.no_grad():
            rate = self._rate(groups, self.momentum)
            variance = None if variance is None else self._blend_variance(variance, rate)
            self._track(self._blend_mean(mean, rate), variance, rate)
        return torch.where(groups.is_sound, Y, X).reshape(shape)

    def _normalize(
        self, X: Tensor, mean: Tensor, bias_root: Tensor, groups: Groups | None
    ) -> tuple[Tensor, Tensor | None]:
        """The output, and the variance that it was scaled by."""
        if self.spread is None:
            return congruence(X, product(invsqrt(mean), bias_root)), None
        logs, variance = log(whiten(X, mean)), self._running_variance(X)
        if groups is not None:
            variance = self._variance_or_running(*groups.variance(logs))
        scaled = exp(rescale_logs(logs, variance, self.spread, self.eps))
        return congruence(scaled, bias_root), variance

    def extra_repr(self) -> str:
        scales = self.spread is not None
        return f"{self.num_features}, momentum={self.momentum}, scale_variance={scales}"


class DomainBatchNorm(RunningStatistics):
    """X ↦ (G^−½ X G^−½)^p with p = s / √(v + eps), for X ``(batch, ..., n, n)``.

    Each domain, such as one session, has its own running mean G and variance v; s is learnt. The
    call is ``layer(X, domain)``, where ``domain`` ``(batch,)`` numbers the trials' domains from 0.
    Without it, the layer uses the statistics of a new domain: the average of the known ones, until
    `adapt` refits them. A number out of range is refused, or gives NaN where checking it would
    stall a GPU. Matrices that are not finite, or all zero, are left out of the statistics. From
    Kobler et al., "SPD domain-specific batch normalization to crack interpretable unsupervised
    domain adaptation in EEG", 2022.

    Args:
        num_features: n, the size of the matrices.
        n_domains: the number of training domains.
        momentum: how far each batch moves its domains' statistics, in (0, 1]; see `set_epoch`.
        eps: added to the variance.
        sync: whether distributed ranks share their statistics.
        device, dtype: of the parameters, as for any torch layer.

    Attributes:
        spread: s.
        running_mean, running_var: G ``(n_domains + 1, n, n)`` and v ``(n_domains + 1,)``, with
            the new domain last.

    >>> layer = DomainBatchNorm(2).eval()
    >>> session = torch.stack([2 * torch.eye(2), 8 * torch.eye(2)])
    >>> layer.adapt(session)
    >>> torch.allclose(layer(4 * torch.eye(2)), torch.eye(2), atol=1e-5)
    True
    """

    num_adapted: Tensor

    def __init__(
        self,
        num_features: int,
        n_domains: int = 1,
        *,
        momentum: float = 0.2,
        eps: float = 1e-5,
        sync: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_sizes(n_domains=n_domains)
        n_rows = n_domains + 1  # the last is the new domain's
        super().__init__(num_features, n_rows, momentum, eps, sync, device=device, dtype=dtype)
        self.n_domains, self._epoch_momentum = n_domains, momentum
        self.spread = nn.Parameter(self.running_var.new_empty(()))
        self.register_buffer("num_adapted", self.num_batches_tracked.new_empty(()))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Forget the running statistics and what was learnt."""
        self.reset_running_stats()
        self.num_adapted.zero_()
        nn.init.ones_(self.spread)

    def set_epoch(self, epoch: int, n_epochs: int) -> None:
        """Let the momentum fall from 1 in epoch 0 to its final value: 1 − m^(share to go) + m.

        Args:
            epoch: the epoch that begins, from 0.
            n_epochs: of the whole training. The fall ends after four fifths of them.
        """
        last = max(round(_DECAY_SHARE * n_epochs) - 1, 1)
        self._epoch_momentum = 1 - self.momentum ** (max(last - epoch, 0) / last) + self.momentum

    def forward(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        """Normalize each matrix by its domain's statistics.

        Args:
            X: matrices ``(batch, ..., n, n)``.
            domain: each trial's domain ``(batch,)``, or None for the new domain.
        """
        return exp(self.forward_log(X, domain))

    def forward_log(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        """The logarithm of the output, which saves the two decompositions of a `LogEig` after it.

        Args:
            X: matrices ``(batch, ..., n, n)``.
            domain: each trial's domain ``(batch,)``, or None for the new domain.

        Returns:
            Symmetric matrices of X's shape.
        """
        shape, X = X.shape, self._flatten(X)
        index = self._index(domain, shape, X)
        fused = self._centre_and_track_fused(X, index) if self.training else None
        if self.training:
            logs, variance = fused or self._centre_and_track(X, index)
            if domain is not None:
                self._average_known_domains(has_any=fused is not None)
        else:
            # A domain that training never met is a new one.
            own = index.masked_fill(self.num_batches_tracked[index] == 0, self.n_domains)
            whiteners = invsqrt(self.running_mean.to(X.dtype, copy=True))
            logs = log(congruence(X, whiteners[-1] if domain is None else whiteners[own]))
            variance = self.running_var.to(X.dtype)[own]
        if domain is not None and fused is None:
            variance = variance.masked_fill(index < 0, math.nan)
        return rescale_logs(logs, variance, self.spread, self.eps).reshape(shape)

    def _index(self, domain: Tensor | None, shape: torch.Size, X: Tensor) -> Tensor:
        """Each matrix's row of the statistics, or −1 for a domain that has none."""
        if domain is None:
            return torch.full_like(X[:, 0, 0], self.n_domains, dtype=torch.long)
        if domain.shape != shape[:-2][: domain.ndim]:
            raise ValueError(
                f"Expected a domain for each trial of {tuple(shape)}, got {tuple(domain.shape)}."
            )
        index = domain.long()
        is_unknown = index.clamp(0, self.n_domains - 1) != domain
        if domain.is_cpu and can_read(domain) and is_unknown.any():
            raise ValueError(
                f"With n_domains={self.n_domains}, the domains are numbered from 0 to "
                f"{self.n_domains - 1}, but got {domain[is_unknown][0].item()}. Renumber them, "
                "or give no domain for trials of a new one."
            )
        index = index.masked_fill(is_unknown, -1).to(X.device)
        index = index.reshape(*domain.shape, *[1] * (len(shape) - 2 - domain.ndim))
        return index.expand(shape[:-2]).reshape(-1)

    def _centre_and_track(self, X: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """The centred logs, and the variance of each one's domain."""
        groups = self._group(X, index)
        (mean, sound), rate = one_step_mean(X, groups), self._rate(groups, self._epoch_momentum)
        mean = self._blend_mean(mean, rate)
        logs = log(congruence(sound, groups.spread_out(invsqrt(mean))))
        variance = self._moved_variance(groups, logs, rate, self._running_variance(X))
        self._track(mean, variance, rate)
        return torch.where(groups.is_sound, logs, X), groups.spread_out(variance)

    def _moved_variance(
        self, groups: Groups, logs: Tensor, rate: Tensor, running: Tensor
    ) -> Tensor:
        variance, spread = groups.variance(logs)
        # Unless the mean has just jumped to it, even one matrix has a distance from it.
        spread = torch.where(rate < 1, variance.detach(), spread)
        return running.lerp(self._variance_or_running(variance, spread, running), rate)

    def _can_fuse(self, X: Tensor) -> bool:
        return can_fuse(X) and can_decompose(self.num_features, X)

    def _centre_and_track_fused(self, X: Tensor, index: Tensor) -> tuple[Tensor, Tensor] | None:
        """`_centre_and_track` on the batch's own domains, or None unless every matrix is sound."""
        if not self._can_fuse(X) or _is_shared(self.sync):
            return None
        rows, place, sizes = index.unique(return_inverse=True, return_counts=True)
        if int(rows[0]) < 0:
            return None
        groups, seen = SoundGroups(place, sizes, X.dtype), self.num_batches_tracked[rows]
        rate = X.new_full(rows.shape, self._epoch_momentum).masked_fill_(seen == 0, 1)
        tables = (groups.weights, groups.members) if len(rows) > 1 else ()
        centre = Stage(_stages.centre_domains, (), (self.running_mean[rows], rate, *tables))
        result = fuse(X, [centre, Stage(_stages.logarithm, options=(Floor(),))])
        if result is None:
            return None
        logs, (mean,) = result
        variance = self._moved_variance(groups, logs, rate, self.running_var[rows].to(X.dtype))
        self.running_mean[rows] = mean.to(self.running_mean.dtype)
        self.running_var[rows] = variance.detach().to(self.running_var.dtype)
        self.num_batches_tracked[rows] = seen + 1
        return logs, groups.spread_out(variance)

    @torch.no_grad()
    def _average_known_domains(self, has_any: bool = False) -> None:
        """``has_any`` spares the look at whether any domain is known."""
        if is_transformed():
            return
        mean, variance, seen = (
            self.running_mean[:-1],
            self.running_var[:-1],
            self.num_batches_tracked[:-1],
        )
        if self.n_domains > 1:
            groups = Groups(mean, seen.clamp_max(1) - 1, 1, lambda total: total)
            stage = Stage(_stages.weighted_mean, (), (groups.weights,))
            fused = fuse(mean, [stage]) if self._can_fuse(mean) else None
            mean, variance = (fused or one_step_mean(mean, groups))[0], groups.average(variance)
        for running, average in ((self.running_mean, mean[0]), (self.running_var, variance[0])):
            running[-1] = average if has_any else torch.where(seen.any(), average, running[-1])
        self.num_adapted.zero_()

    @torch.no_grad()
    def adapt(self, X: Tensor, *, online: bool = False, forgetting: float = 1.0) -> None:
        """Fit the new domain's statistics.

        Until it has six matrices, the statistics from training make up the rest.

        Args:
            X: its unlabelled matrices, ``(..., n, n)``.
            online: join X to the matrices of the earlier calls, so that trials can be added as
                they arrive. Otherwise X starts another new domain.
            forgetting: each new matrix leaves the earlier ones at most this share of their weight.
        """
        if not 0 < forgetting <= 1:
            raise ValueError(f"forgetting must lie in (0, 1], got {forgetting}.")
        riemann, X = METRICS["riemann"], self._flatten(X)
        mean, n_seen = checked_mean(X), int(self.num_adapted) if online else 0
        if not online:
            self._average_known_domains()
        rate, variance = online_rate(n_seen, len(X), forgetting), self.running_var[-1].to(X.dtype)
        earlier = variance
        # An untrained layer has no prior: its identity is in no unit.
        if not self.num_batches_tracked.any():
            rate, earlier = max(len(X) / (n_seen + len(X)), rate), variance * (n_seen > 1)
        if rate < 1:
            previous = self.running_mean[-1].to(X.dtype)
            mean = riemann.geodesic(previous, mean, X.new_tensor(rate))
            earlier = earlier + riemann.squared_distance(previous, mean)
        if rate < 1 or (X[0] != X).any():
            variance = earlier.lerp(riemann.squared_distance(X, mean).mean(), rate)
        self.running_mean[-1], self.running_var[-1] = mean, variance
        self.num_adapted.fill_(n_seen + len(X))

    def extra_repr(self) -> str:
        return f"{self.num_features}, n_domains={self.n_domains}, momentum={self.momentum}"
