"""The metrics that a change of coordinates makes Euclidean, where all has a closed form."""

from abc import abstractmethod

import torch
from torch import Tensor

from spdnet.geometry._chunks import map_trials, sum_weighted
from spdnet.geometry._metric import Metric, root
from spdnet.linalg import (
    cholesky,
    congruence,
    exp,
    exp_derivative,
    frobenius_norm,
    invert_lower,
    log,
    log_derivative,
    product,
    symmetrize,
    vectorize,
)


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

    def coordinates(self, X: Tensor, base: Tensor) -> Tensor:
        return vectorize(self.chart(X) - self.chart(base))

    def mean(self, X: Tensor, weights: Tensor) -> Tensor:
        return self.unchart(sum_weighted(self.chart, X, weights))

    def step_towards(self, X: Tensor, weights: Tensor, M: Tensor) -> Tensor:
        return self.mean(X, weights)

    def geodesic(self, A: Tensor, B: Tensor, t: Tensor) -> Tensor:
        return self.unchart(torch.lerp(self.chart(A), self.chart(B), t[..., None, None]))

    def log_map(self, X: Tensor, base: Tensor) -> Tensor:
        return self.pull(self.chart(X) - self.chart(base), base)

    def exp_map(self, V: Tensor, base: Tensor) -> Tensor:
        return self.unchart(self.chart(base) + self.push(V, base))

    def transport(self, V: Tensor, start: Tensor, end: Tensor) -> Tensor:
        return self.pull(self.push(V, start), end)


def _norm(D: Tensor) -> Tensor:
    """For covariances in tesla, float32 can hold this norm but not its square."""
    unit = frobenius_norm(D)
    return root((D / unit).square().sum((-2, -1))) * unit[..., 0, 0]


class Euclid(FlatMetric):
    """d(A, B) = ‖A − B‖_F."""

    needs_definite = False

    def chart(self, X: Tensor) -> Tensor:
        return X

    def unchart(self, Y: Tensor) -> Tensor:
        return Y

    def push(self, V: Tensor, base: Tensor) -> Tensor:
        return torch.broadcast_tensors(V, base)[0]

    def pull(self, D: Tensor, base: Tensor) -> Tensor:
        return self.push(D, base)

    def distance(self, A: Tensor, B: Tensor) -> Tensor:
        return _norm(A - B)

    def distances(self, X: Tensor, prototypes: Tensor) -> Tensor:
        targets = prototypes.unsqueeze(-4)
        return map_trials(lambda part: _norm(part.unsqueeze(-3) - targets), X, prototypes)


class LogEuclid(FlatMetric):
    """d(A, B) = ‖log A − log B‖_F (Arsigny et al., 2007)."""

    def chart(self, X: Tensor) -> Tensor:
        return log(X)

    def unchart(self, Y: Tensor) -> Tensor:
        return exp(Y)

    def push(self, V: Tensor, base: Tensor) -> Tensor:
        return log_derivative(base, V)

    def pull(self, D: Tensor, base: Tensor) -> Tensor:
        return exp_derivative(log(base), D)


def _diagonal(X: Tensor) -> Tensor:
    return X.diagonal(dim1=-2, dim2=-1)


def _lower(X: Tensor, diagonal: Tensor) -> Tensor:
    return X.tril(-1) + diagonal.diag_embed()


class LogCholesky(FlatMetric):
    """Euclidean in the Cholesky factor with its diagonal logged (Lin, 2019).

    The factor's off-diagonal entries carry the data's units, so this metric depends on them.
    """

    def chart(self, X: Tensor) -> Tensor:
        L = cholesky(X)
        return _lower(L, _diagonal(L).log())

    def unchart(self, Y: Tensor) -> Tensor:
        L = _lower(Y, _diagonal(Y).exp())
        return product(L, L.mT)

    def push(self, V: Tensor, base: Tensor) -> Tensor:
        L = cholesky(base)
        white = congruence(V, invert_lower(L).mT)
        growth = _diagonal(white) / 2
        return _lower(product(L, _lower(white, growth)), growth)

    def pull(self, D: Tensor, base: Tensor) -> Tensor:
        L = cholesky(base)
        return 2 * symmetrize(product(_lower(D, _diagonal(D) * _diagonal(L)), L.mT))

    def coordinates(self, X: Tensor, base: Tensor) -> Tensor:
        # The chart is a lower triangle, whose entries must count once.
        D = self.chart(X) - self.chart(base)
        return vectorize(_lower(D * 0.5**0.5, _diagonal(D)).mT)
