"""Batch normalization on the SPD manifold, and the running statistics that it keeps."""

from functools import partial

import torch
from torch import Tensor, nn

from spdnet._core.torch_private import is_transformed
from spdnet.geometry import METRICS, Groups, one_step_mean, rescale_logs, whiten
from spdnet.linalg import congruence, exp, identity_like, invsqrt, log, product, symmetrize
from spdnet.nn._distributed import sum_over_ranks
from spdnet.nn._shapes import admit, check_sizes


class RunningStatistics(nn.Module):
    """A running mean and variance for each of ``n_groups`` groups of matrices."""

    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor

    def __init__(
        self,
        num_features: int,
        n_groups: int,
        momentum: float,
        eps: float,
        sync: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        check_sizes(num_features=num_features)
        if not 0 < momentum <= 1:
            raise ValueError(f"The momentum must lie in (0, 1], got {momentum}.")
        self.num_features, self.momentum, self.eps, self.sync = num_features, momentum, eps, sync
        means = torch.empty(n_groups, num_features, num_features, device=device, dtype=dtype)
        self.register_buffer("running_mean", means)
        self.register_buffer("running_var", means.new_empty(n_groups))
        self.register_buffer("num_batches_tracked", means.new_empty(n_groups, dtype=torch.long))

    def reset_running_stats(self) -> None:
        self.running_mean.copy_(identity_like(self.running_mean))
        self.running_var.fill_(1)
        self.num_batches_tracked.zero_()

    def _group(self, X: Tensor, index: Tensor | None) -> Groups:
        return Groups(X, index, len(self.running_var), partial(sum_over_ranks, enabled=self.sync))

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
    """X ↦ G^½ B^−½ X B^−½ G^½ for X (..., n, n), over all leading axes (Brooks et al., 2019).

    B is the batch's mean in training and the running mean R ← R #_momentum B in evaluation. The
    learnt bias is G = exp(``bias``), so any optimizer keeps it definite. With ``scale_variance``,
    the centred matrices are also raised to the power s / √(v + eps), where v is their mean squared
    distance from I and s is learnt. With ``sync``, distributed ranks share their statistics.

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
        super().__init__(num_features, 1, momentum, eps, sync, device, dtype)
        self.bias = nn.Parameter(torch.empty_like(self.running_mean[0]))
        self.spread = nn.Parameter(self.bias.new_empty(())) if scale_variance else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        self.reset_running_stats()
        nn.init.zeros_(self.bias)
        if self.spread is not None:
            nn.init.ones_(self.spread)

    def forward(self, X: Tensor) -> Tensor:
        shape = X.shape
        X = admit(X, self.num_features).reshape(-1, self.num_features, self.num_features)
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
