"""From matrices to logits."""

import math

import torch
from torch import Tensor, nn

from spdnet._core.torch_private import BatchNormBase, is_transformed
from spdnet.linalg import Stage, affine, vectorize
from spdnet.nn import _stages
from spdnet.nn._sequential import FusableLayer, Link, Shape
from spdnet.nn._shapes import as_matrices


class Vectorize(FusableLayer):
    """``(..., n, n)`` to the upper triangle ``(..., n(n + 1)/2)``, row by row.

    The entries off the diagonal are multiplied by √2, so that the vector has the matrix's Frobenius
    norm (Barachant et al., 2012).

    >>> Vectorize()(torch.ones(2, 2))
    tensor([1.0000, 1.4142, 1.0000])
    """

    def _link(self, shape: Shape, like: Tensor) -> Link:
        return Link(Stage(_stages.triangle), (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))

    def _plain(self, X: Tensor) -> Tensor:
        return vectorize(as_matrices(X))


class Linear(nn.Linear):
    """A linear layer that, like the SPD layers, follows its input's dtype at full precision."""

    def forward(self, input: Tensor) -> Tensor:
        return affine(input, self.weight.to(input.dtype), self.bias.to(input.dtype))


class FeatureNorm(BatchNormBase):
    """torch's batch norm of features ``(..., features)``, with the habits of the SPD layers.

    It follows its input's dtype, takes a batch of one, starts its running statistics at the first
    batch's, and stores none that is not finite. Without ``centred``, it only has `divisors`.
    """

    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor
    momentum: float

    def __init__(self, num_features: int, centred: bool = True) -> None:
        super().__init__(num_features, bias=centred)

    def forward(self, input: Tensor) -> Tensor:
        rows = input.reshape(-1, self.num_features)
        if self.training and len(rows) > 1:
            variance, mean = torch.var_mean(rows, 0, correction=0)
            self._track(variance, mean)
        else:
            variance = self.running_var.to(input.dtype, copy=True)
            mean = self.running_mean.to(input.dtype)
        gains = self.weight.to(input.dtype) * (variance + self.eps).rsqrt()
        return torch.addcmul(self.bias.to(input.dtype), input - mean, gains)

    def divisors(self, variance: Tensor) -> Tensor:
        """The standard deviations of signals in any unit, given the batch's variances."""
        if self.training:
            self._track(variance, torch.zeros_like(variance))
        else:
            variance = self.running_var.to(variance.dtype)
        return (variance + self.eps * variance.mean()).sqrt()

    @torch.no_grad()
    def _track(self, variance: Tensor, mean: Tensor) -> None:
        if is_transformed():
            return
        moves = variance.sum().log().abs() < math.inf
        rate = self.running_var.new_full((), self.momentum)
        rate = rate.masked_fill(self.num_batches_tracked == 0, 1)
        for running, batch in ((self.running_var, variance), (self.running_mean, mean)):
            running.copy_(torch.where(moves, running * (1 - rate) + batch * rate, running))
        self.num_batches_tracked.add_(moves)
