"""The geometric median, which minimises the sum of the distances rather than of their squares."""

import torch
from torch import Tensor

from spdnet.geometry._chunks import sum_weighted, weighted_sum
from spdnet.geometry._fixed_point import fixed_point
from spdnet.geometry._metric import Metric

# Weiszfeld's full step overshoots where the manifold curves away between distant matrices.
_DAMPING = 0.5


def geometric_median(metric: Metric, X: Tensor, weights: Tensor) -> Tensor:
    """Weiszfeld's iteration: step towards the mean weighted by the inverse distances."""
    precision = torch.finfo(X.dtype)

    def step(M: Tensor) -> Tensor:
        base = M.unsqueeze(-3)
        distances = metric.distances(X, base).squeeze(-1)
        typical = (weights * distances).sum(-1, keepdim=True).detach().clamp_min(precision.tiny)
        # The median can be one of the matrices, whose weight must then stay finite.
        pull = weights / (distances / typical + precision.eps)
        pull = pull / pull.sum(-1, keepdim=True)
        direction = sum_weighted(lambda part: metric.log_map(part, base), X, pull)
        return metric.exp_map(_DAMPING * direction, M)

    return fixed_point(step, weighted_sum(X, weights), "The geometric median")
