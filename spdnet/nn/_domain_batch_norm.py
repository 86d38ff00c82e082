import torch
from torch import Tensor, nn

from spdnet._core.torch_private import is_transformed
from spdnet.geometry import METRICS, Groups, one_step_mean, rescale_logs
from spdnet.geometry import mean as checked_mean
from spdnet.linalg import congruence, exp, invsqrt, log
from spdnet.nn._batch_norm import RunningStatistics
from spdnet.nn._shapes import admit, check_sizes

# The momentum reaches its final value after this share of the epochs: 40 of 50 in the paper.
_DECAY_SHARE = 0.8


class DomainBatchNorm(RunningStatistics):
    """X ↦ (G^−½ X G^−½)^p with p = s / √(v + eps), for X (batch, ..., n, n) (Kobler et al., 2022).

    Each domain, such as one session, has its own mean G and variance v; s is learnt. ``domain``
    (batch,) numbers the trials' domains from 0 to ``n_domains`` − 1. Without it, the layer uses the
    statistics of a new domain: the average of the known ones, until `adapt` refits them.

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
        # The last group is the new domain.
        super().__init__(num_features, n_domains + 1, momentum, eps, sync, device, dtype)
        self.n_domains, self._epoch_momentum = n_domains, momentum
        self.spread = nn.Parameter(self.running_var.new_empty(()))
        self.register_buffer("num_adapted", self.num_batches_tracked.new_empty(()))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        self.reset_running_stats()
        self.num_adapted.zero_()
        nn.init.ones_(self.spread)

    def set_epoch(self, epoch: int, n_epochs: int) -> None:
        """Let the momentum fall from 1 in epoch 0 to its final value: 1 − m^(share to go) + m."""
        last = max(round(_DECAY_SHARE * n_epochs) - 1, 1)
        self._epoch_momentum = 1 - self.momentum ** (max(last - epoch, 0) / last) + self.momentum

    def forward(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        return exp(self.forward_log(X, domain))

    def forward_log(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        """The logarithm of the output, which saves two decompositions before a `LogEig`."""
        shape = X.shape
        X = admit(X, self.num_features).reshape(-1, self.num_features, self.num_features)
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
        """Fit the new domain's statistics on its unlabelled matrices (..., n, n).

        With ``online``, X joins the matrices of the earlier calls, so that trials can be added as
        they arrive. Without, it starts a new domain.
        """
        riemann = METRICS["riemann"]
        X = admit(X, self.num_features).reshape(-1, self.num_features, self.num_features)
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
