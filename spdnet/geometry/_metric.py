"""What a metric provides. Nothing here checks its input, so all of it can be traced."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from spdnet.geometry._chunks import map_trials, sum_weighted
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

    def distance(self, A: Tensor, B: Tensor) -> Tensor:
        return root(self.squared_distance(A, B))

    def distances(self, X: Tensor, prototypes: Tensor) -> Tensor:
        return root(self.squared_distances(X, prototypes))

    def tangent_frame(self, base: Tensor) -> Tensor:
        """What `to_tangent` needs of the base, for callers that map to one base many times."""
        return base

    def to_tangent(self, X: Tensor, base: Tensor, frame: Tensor | None = None) -> Tensor:
        """Feature vectors (..., n(n + 1)/2) for a linear model."""
        return vectorize(self.log_map(X, base))

    def from_tangent(self, v: Tensor, base: Tensor) -> Tensor:
        return self.exp_map(unvectorize(v), base)


class FlatMetric(Metric):
    """A metric that a change of coordinates turns into the Euclidean one."""

    @abstractmethod
    def chart(self, X: Tensor) -> Tensor:
        """The flat coordinates of X, as an n×n matrix."""

    @abstractmethod
    def unchart(self, Y: Tensor) -> Tensor: ...

    @abstractmethod
    def push(self, V: Tensor, base: Tensor) -> Tensor:
        """The derivative of `chart` at the base along V."""

    @abstractmethod
    def pull(self, D: Tensor, base: Tensor) -> Tensor:
        """The inverse of `push`."""

    def squared_distance(self, A: Tensor, B: Tensor) -> Tensor:
        return (self.chart(A) - self.chart(B)).square().sum((-2, -1))

    def squared_distances(self, X: Tensor, prototypes: Tensor) -> Tensor:
        targets = self.chart(prototypes).unsqueeze(-4)
        return map_trials(
            lambda part: (self.chart(part).unsqueeze(-3) - targets).square().sum((-2, -1)),
            X,
            prototypes,
        )

    def mean(self, X: Tensor, weights: Tensor) -> Tensor:
        return self.unchart(sum_weighted(self.chart, X, weights))

    def geodesic(self, A: Tensor, B: Tensor, t: Tensor) -> Tensor:
        return self.unchart(torch.lerp(self.chart(A), self.chart(B), t[..., None, None]))

    def log_map(self, X: Tensor, base: Tensor) -> Tensor:
        return self.pull(self.chart(X) - self.chart(base), base)

    def exp_map(self, V: Tensor, base: Tensor) -> Tensor:
        return self.unchart(self.chart(base) + self.push(V, base))

    def transport(self, V: Tensor, start: Tensor, end: Tensor) -> Tensor:
        return self.pull(self.push(V, start), end)
