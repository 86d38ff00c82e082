"""The Euclidean metric: d(A, B) = ‖A − B‖_F."""

import torch
from torch import Tensor

from spdnet.geometry._metric import FlatMetric


class Euclid(FlatMetric):
    needs_definite = False

    def chart(self, X: Tensor) -> Tensor:
        return X

    def unchart(self, Y: Tensor) -> Tensor:
        return Y

    def push(self, V: Tensor, base: Tensor) -> Tensor:
        return torch.broadcast_tensors(V, base)[0]

    pull = push
