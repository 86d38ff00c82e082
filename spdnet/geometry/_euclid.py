"""The Euclidean metric: d(A, B) = ‖A − B‖_F."""

import torch
from torch import Tensor

from spdnet.geometry._chunks import map_trials
from spdnet.geometry._metric import FlatMetric, root
from spdnet.linalg import frobenius_norm


def _norm(D: Tensor) -> Tensor:
    """For covariances in tesla, float32 can hold this norm but not its square."""
    unit = frobenius_norm(D)
    return root((D / unit).square().sum((-2, -1))) * unit[..., 0, 0]


class Euclid(FlatMetric):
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
