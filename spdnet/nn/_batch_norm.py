"""Batch normalization on the SPD manifold, of a whole batch or of each domain in it."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, distributed, nn

from spdnet._core.torch_private import is_transformed
from spdnet.geometry import METRICS, Groups, one_step_mean, rescale_logs, whiten
from spdnet.geometry import mean as checked_mean
from spdnet.linalg import congruence, exp, identity_like, invsqrt, log, product, symmetrize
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


def _sum_over_ranks(X: Tensor, enabled: bool) -> Tensor:
    """Lightning syncs only torch's own batch norms."""
    is_shared = enabled and distributed.is_available() and distributed.is_initialized()
    return _AllReduce.apply(X) if is_shared else X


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

    def _blend_mean(
        self, batch_mean: Tensor, groups: Groups, momentum: float
    ) -> tuple[Tensor, Tensor]:
        """The running means moved towards the batch's, and how far each one moved."""
        present = groups.sizes > 0
        first = present & (self.num_batches_tracked.view(present.shape) == 0)
        rate = (present * batch_mean.new_full((), momentum)).masked_fill(first, 1)
        running = self.running_mean.to(batch_mean.dtype).view(batch_mean.shape)
        present = present[..., None, None]
        # A group's first batch replaces the identity, which is in no particular unit.
        start = torch.where(first[..., None, None], batch_mean, running)
        moved = METRICS["riemann"].geodesic(start, torch.where(present, batch_mean, running), rate)
        return torch.where(present, symmetrize(moved), running), rate

    def _blend_variance(self, batch_variance: Tensor, rate: Tensor) -> Tensor:
        return torch.lerp(self.running_var.to(rate.dtype, copy=True), batch_variance, rate)

    @torch.no_grad()
    def _track(self, mean: Tensor, variance: Tensor | None, groups: Groups) -> None:
        # Under vmap and grad, a function may not change what it has captured.
        if is_transformed():
            return
        self.running_mean.copy_(mean)
        self.num_batches_tracked.add_(groups.sizes > 0)
        if variance is not None:
            self.running_var.copy_(variance)


class RiemannianBatchNorm(RunningStatistics):
    """X ↦ G^½ B^−½ X B^−½ G^½ for X ``(..., n, n)``, over all leading axes.

    B is the batch's mean in training, and the running mean R ← R #_momentum B in evaluation, where
    # is the geodesic. The learnt bias is G = exp(``bias``), so any optimizer keeps it definite.
    From Brooks et al., "Riemannian batch normalization for SPD neural networks", 2019.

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

    def forward(self, X: Tensor) -> Tensor:
        shape, X = X.shape, self._flatten(X)
        groups = self._group(X, None) if self.training else None
        mean = one_step_mean(X, groups) if groups else self.running_mean[0].to(X.dtype, copy=True)
        bias_root = exp(symmetrize(self.bias.to(X.dtype)) / 2)
        variance = None
        if self.spread is None:
            Y = congruence(X, product(invsqrt(mean), bias_root))
        else:
            logs = log(whiten(X, mean))
            variance = self.running_var.to(X.dtype, copy=True)
            if groups:
                variance = groups.average(logs.square().sum((-2, -1)))
            Y = congruence(exp(rescale_logs(logs, variance, self.spread, self.eps)), bias_root)
        if groups:
            with torch.no_grad():
                mean, rate = self._blend_mean(mean, groups, self.momentum)
                variance = None if variance is None else self._blend_variance(variance, rate)
            self._track(mean, variance, groups)
        return Y.reshape(shape)

    def extra_repr(self) -> str:
        scales = self.spread is not None
        return f"{self.num_features}, momentum={self.momentum}, scale_variance={scales}"


class DomainBatchNorm(RunningStatistics):
    """X ↦ (G^−½ X G^−½)^p with p = s / √(v + eps), for X ``(batch, ..., n, n)``.

    Each domain, such as one session, has its own running mean G and variance v; s is learnt. The
    call is ``layer(X, domain)``, where ``domain`` ``(batch,)`` numbers the trials' domains from 0.
    Without it, the layer uses the statistics of a new domain: the average of the known ones, until
    `adapt` refits them. From Kobler et al., "SPD domain-specific batch normalization to crack
    interpretable unsupervised domain adaptation in EEG", 2022.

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
        if self.training:
            logs, variance = self._centre_and_track(X, index)
            if domain is not None:
                self._average_known_domains()
        else:
            index = index.masked_fill(self.num_batches_tracked[index] == 0, self.n_domains)
            whiteners = invsqrt(self.running_mean.to(X.dtype, copy=True))
            logs = log(congruence(X, whiteners[-1] if domain is None else whiteners[index]))
            variance = self.running_var.to(X.dtype)
        return rescale_logs(logs, variance[index], self.spread, self.eps).reshape(shape)

    def _index(self, domain: Tensor | None, shape: torch.Size, X: Tensor) -> Tensor:
        if domain is None:
            return torch.full_like(X[:, 0, 0], self.n_domains, dtype=torch.long)
        if domain.shape != shape[:-2][: domain.ndim]:
            raise ValueError(
                f"Expected a domain for each trial of {tuple(shape)}, got {tuple(domain.shape)}."
            )
        domain = domain.reshape(*domain.shape, *[1] * (len(shape) - 2 - domain.ndim))
        return domain.to(X.device, torch.long).expand(shape[:-2]).reshape(-1)

    def _centre_and_track(self, X: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        groups = self._group(X, index)
        mean, rate = self._blend_mean(one_step_mean(X, groups), groups, self._epoch_momentum)
        logs = log(congruence(X, invsqrt(mean)[index]))
        variance = self._blend_variance(groups.average(logs.square().sum((-2, -1))), rate)
        self._track(mean, variance, groups)
        return logs, variance

    @torch.no_grad()
    def _average_known_domains(self) -> None:
        if is_transformed():
            return
        means, unseen = self.running_mean[:-1], (self.num_batches_tracked[:-1] == 0).long()
        groups = Groups(means, unseen, 2, lambda total: total)
        self.running_var[-1] = groups.average(self.running_var[:-1])[0]
        self.running_mean[-1] = one_step_mean(means, groups)[0]
        self.num_adapted.zero_()

    @torch.no_grad()
    def adapt(self, X: Tensor, *, online: bool = False) -> None:
        """Fit the new domain's statistics.

        Args:
            X: its unlabelled matrices, ``(..., n, n)``.
            online: join X to the matrices of the earlier calls, so that trials can be added as
                they arrive. Otherwise X starts another new domain.
        """
        riemann, X = METRICS["riemann"], self._flatten(X)
        earlier = int(self.num_adapted) if online else 0
        mean, rate, variance = checked_mean(X), X.new_tensor(len(X) / (earlier + len(X))), 0.0
        if earlier:
            previous = self.running_mean[-1].to(X.dtype)
            mean = riemann.geodesic(previous, mean, rate)
            drift = riemann.squared_distance(previous, mean)
            variance = float((1 - rate) * (self.running_var[-1] + drift))
        self.running_var[-1] = variance + rate * riemann.squared_distance(X, mean).mean()
        self.running_mean[-1] = mean
        self.num_adapted.fill_(earlier + len(X))

    def extra_repr(self) -> str:
        return f"{self.num_features}, n_domains={self.n_domains}, momentum={self.momentum}"
