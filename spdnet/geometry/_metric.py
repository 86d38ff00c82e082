"""What a metric provides. Nothing here checks its input, so all of it can be traced."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from spdnet.geometry._chunks import sum_weighted, weighted_sum
from spdnet.geometry._fixed_point import fixed_point
from spdnet.linalg import unvectorize, vectorize


def root(squares: Tensor) -> Tensor:
    """The square root, with a zero gradient at zero."""
    zero = squares == 0
    return squares.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


class Metric(ABC):
    """A Riemannian metric. Tangent vectors are symmetric matrices: velocities of curves."""

    needs_definite = True

    @abstractmethod
    def squared_distance(self, A: Tensor, B: Tensor) -> Tensor:
        """Leading axes broadcast. Where only one side must be factored, it is B."""

    @abstractmethod
    def mean(self, X: Tensor, weights: Tensor) -> Tensor:
        """The mean over axis −3, for weights (..., N) that sum to one."""

    @abstractmethod
    def geodesic(self, A: Tensor, B: Tensor, t: Tensor) -> Tensor:
        """The point at time t, of shape (...), on the way from A to B."""

    @abstractmethod
    def log_map(self, X: Tensor, base: Tensor) -> Tensor: ...

    @abstractmethod
    def exp_map(self, V: Tensor, base: Tensor) -> Tensor: ...

    @abstractmethod
    def transport(self, V: Tensor, start: Tensor, end: Tensor) -> Tensor: ...

    @abstractmethod
    def squared_distances(self, X: Tensor, prototypes: Tensor) -> Tensor:
        """(..., N, n, n) and (..., K, n, n) to (..., N, K), in bounded memory."""

    @abstractmethod
    def coordinates(self, X: Tensor, base: Tensor) -> Tensor:
        """Vectors (..., d) whose dot products are the metric's own, of the `log_map`s of X."""

    def distance(self, A: Tensor, B: Tensor) -> Tensor:
        return root(self.squared_distance(A, B))

    def distances(self, X: Tensor, prototypes: Tensor) -> Tensor:
        return root(self.squared_distances(X, prototypes))

    def median(self, X: Tensor, weights: Tensor) -> Tensor:
        """Weiszfeld's iteration: step towards the mean weighted by the inverse distances."""
        precision = torch.finfo(X.dtype)

        def step(M: Tensor) -> Tensor:
            distances = self.distances(X, M.unsqueeze(-3)).squeeze(-1)
            typical = (weights * distances).sum(-1, keepdim=True).detach().clamp_min(precision.tiny)
            # The median can be one of the matrices, whose weight must then stay finite.
            pull = weights / (distances / typical + precision.eps)
            return self.step_towards(X, pull / pull.sum(-1, keepdim=True), M)

        return fixed_point(step, weighted_sum(X, weights), "The geometric median")

    def step_towards(self, X: Tensor, weights: Tensor, M: Tensor) -> Tensor:
        """A step from M towards the mean, which stays at M only if that is the mean."""
        direction = sum_weighted(lambda part: self.log_map(part, M.unsqueeze(-3)), X, weights)
        # The full step overshoots where the manifold curves away between distant matrices.
        return self.exp_map(direction / 2, M)

    def tangent_frame(self, base: Tensor) -> Tensor:
        """What `to_tangent` needs of the base, for callers that map to one base many times."""
        return base

    def to_tangent(self, X: Tensor, base: Tensor, frame: Tensor | None = None) -> Tensor:
        """Feature vectors (..., n(n + 1)/2) for a linear model."""
        return vectorize(self.log_map(X, base))

    def from_tangent(self, v: Tensor, base: Tensor) -> Tensor:
        return self.exp_map(unvectorize(v), base)
