"""Batch normalization in the Lie groups that a metric makes of the SPD matrices."""

from typing import Any

import torch
from torch import Tensor, nn

from spdnet.geometry import METRICS, Groups, arithmetic_mean, one_step_mean, rescale_logs, whiten
from spdnet.linalg import congruence, exp, log, power, symmetrize
from spdnet.nn._batch_norm import RunningStatistics

_METRICS = ("riemann", "logeuclid", "logchol")


class LieBatchNorm(RunningStatistics):
    """X ↦ G ⊙ (B⁻¹ ⊙ X)^p with p = s / √(v + eps), for X ``(..., n, n)``, over all leading axes.

    ⊙ is the group operation under which the metric is invariant. B and v are the batch's mean and
    variance in training, and their running averages in evaluation; G and s are learnt. For
    ``"riemann"``, A ⊙ X is A^½ X A^½, where the paper takes A's Cholesky factor: that differs by a
    rotation, and needs no factorization on any device. The other two metrics add matrices in their
    flat coordinates. Matrices that are not finite, or all zero, are left out of the statistics.
    From Chen et al., "A Lie group approach to Riemannian batch normalization", 2024.

    Args:
        num_features: n, the size of the matrices.
        metric: ``"riemann"``, ``"logeuclid"`` or ``"logchol"``. The last depends on the data's
            unit, and cannot be exported to ONNX.
        theta: the layer acts on X^theta, and undoes that power afterwards.
        alpha, beta: a tangent vector V has the squared length alpha ‖V‖² + beta (tr V)².
        momentum: how far each batch moves the running statistics, in (0, 1].
        eps: added to the variance.
        sync: whether distributed ranks share their statistics.
        device, dtype: of the parameters, as for any torch layer.

    Attributes:
        bias: the logarithm of G^theta, or its log-Cholesky coordinates, ``(n, n)``.
        spread: s.
        running_mean: B^theta for ``"riemann"``, and else its flat coordinates, ``(1, n, n)``.
        running_var: v, ``(1,)``.

    >>> X = torch.tensor([1.0, 100.0]).view(2, 1, 1)
    >>> LieBatchNorm(1, "logeuclid")(X).log().flatten().detach().round(decimals=3)
    tensor([-1.,  1.])
    """

    def __init__(
        self,
        num_features: int,
        metric: str = "riemann",
        *,
        theta: float = 1.0,
        alpha: float = 1.0,
        beta: float = 0.0,
        momentum: float = 0.1,
        eps: float = 1e-5,
        sync: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_features, 1, momentum, eps, sync, device=device, dtype=dtype)
        if metric not in _METRICS:
            raise ValueError(f"Unknown metric {metric!r}: choose one of {', '.join(_METRICS)}.")
        if theta == 0 or min(alpha, alpha + num_features * beta) <= 0:
            raise ValueError(
                "theta must not be 0, and alpha and alpha + n × beta must be positive, got "
                f"theta={theta}, alpha={alpha} and beta={beta}."
            )
        # A power changes nothing under the log-Euclidean metric.
        self.metric, self.theta = metric, 1.0 if metric == "logeuclid" else theta
        self.alpha, self.beta = alpha, beta
        self.bias = nn.Parameter(torch.empty_like(self.running_mean[0]))
        self.spread = nn.Parameter(self.bias.new_empty(()))
        self.reset_parameters()

    def reset_running_stats(self) -> None:
        """Forget all batches: the mean is I, and the variance 1."""
        super().reset_running_stats()
        if self.metric != "riemann":
            self.running_mean.zero_()

    def reset_parameters(self) -> None:
        """Forget the running statistics and what was learnt."""
        self.reset_running_stats()
        nn.init.zeros_(self.bias)
        nn.init.ones_(self.spread)

    def forward(self, X: Tensor) -> Tensor:
        shape, X = X.shape, self._flatten(X)
        groups = self._group(X, None) if self.training else None
        sound = X if groups is None else arithmetic_mean(X, groups)[1]
        mean, logs = self._centre(self._raise(sound, self.theta), groups)
        variance = self.running_var.to(X.dtype, copy=True)
        if groups is not None:
            traces = logs.diagonal(dim1=-2, dim2=-1).sum(-1)
            norms, spread = groups.variance(logs)
            variance = self.alpha * norms + self.beta * groups.average(traces.square())
            variance = self._variance_or_running(variance / self.theta**2, spread)
            self._update(mean, variance, groups)
        Y = self._shift(rescale_logs(logs, variance, self.spread, self.eps))
        Y = self._raise(Y, 1 / self.theta)
        return (Y if groups is None else torch.where(groups.is_sound, Y, X)).reshape(shape)

    @staticmethod
    def _raise(X: Tensor, exponent: float) -> Tensor:
        return X if exponent == 1 else power(X, exponent)

    def _centre(self, X: Tensor, groups: Groups | None) -> tuple[Tensor, Tensor]:
        """The mean, and each matrix's tangent vector at I once the mean is taken out."""
        mean = self.running_mean[0].to(X.dtype, copy=True)
        if self.metric == "riemann":
            mean = mean if groups is None else one_step_mean(X, groups)[0]
            return mean, log(whiten(X, mean))
        flat: Any = METRICS[self.metric]
        coordinates = flat.chart(X)
        mean = mean if groups is None else groups.average(coordinates)
        return mean, coordinates - mean

    def _shift(self, logs: Tensor) -> Tensor:
        bias = self.bias.to(logs.dtype)
        if self.metric == "riemann":
            return congruence(exp(logs), exp(symmetrize(bias) / 2))
        flat: Any = METRICS[self.metric]
        return flat.unchart(logs + (bias if self.metric == "logchol" else symmetrize(bias)))

    @torch.no_grad()
    def _update(self, mean: Tensor, variance: Tensor, groups: Groups) -> None:
        rate = self._rate(groups, self.momentum)
        if self.metric == "riemann":
            mean = self._blend_mean(mean, rate)
        else:
            mean = self.running_mean[0].to(mean.dtype).lerp(mean, rate)
        self._track(mean, self._blend_variance(variance, rate), rate)

    def extra_repr(self) -> str:
        return f"{self.num_features}, metric={self.metric!r}, theta={self.theta}"
