"""Any metric on complex Hermitian matrices, by way of their real form."""

import math

import torch
from torch import Tensor

from spdnet.geometry._metric import Metric
from spdnet.linalg import as_complex, as_real, symmetrize, unvectorize, vectorize

# The real form holds every entry twice.
_ROOT_2 = math.sqrt(2)


class Hermitian(Metric):
    """Weights, distances and feature vectors are real."""

    def __init__(self, real: Metric) -> None:
        self.real, self.needs_definite = real, real.needs_definite

    def squared_distance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.real.squared_distance(as_real(A), as_real(B)) / 2

    def squared_distances(self, X: Tensor, prototypes: Tensor) -> Tensor:
        return self.real.squared_distances(as_real(X), as_real(prototypes)) / 2

    def distance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.real.distance(as_real(A), as_real(B)) / _ROOT_2

    def distances(self, X: Tensor, prototypes: Tensor) -> Tensor:
        return self.real.distances(as_real(X), as_real(prototypes)) / _ROOT_2

    def mean(self, X: Tensor, weights: Tensor) -> Tensor:
        return as_complex(self.real.mean(as_real(X), weights))

    def median(self, X: Tensor, weights: Tensor) -> Tensor:
        return as_complex(self.real.median(as_real(X), weights))

    def geodesic(self, A: Tensor, B: Tensor, t: Tensor) -> Tensor:
        return as_complex(self.real.geodesic(as_real(A), as_real(B), t))

    def log_map(self, X: Tensor, base: Tensor) -> Tensor:
        return as_complex(self.real.log_map(as_real(X), as_real(base)))

    def exp_map(self, V: Tensor, base: Tensor) -> Tensor:
        return as_complex(self.real.exp_map(as_real(V), as_real(base)))

    def transport(self, V: Tensor, start: Tensor, end: Tensor) -> Tensor:
        return as_complex(self.real.transport(as_real(V), as_real(start), as_real(end)))

    def tangent_frame(self, base: Tensor) -> Tensor:
        return self.real.tangent_frame(as_real(base))

    def to_tangent(self, X: Tensor, base: Tensor, frame: Tensor | None = None) -> Tensor:
        """n² features: the symmetric real part plus the antisymmetric imaginary part."""
        V = as_complex(unvectorize(self.real.to_tangent(as_real(X), as_real(base), frame)))
        return (V.real + V.imag).flatten(-2)

    def from_tangent(self, v: Tensor, base: Tensor) -> Tensor:
        both = v.unflatten(-1, base.shape[-2:])
        V = as_real(torch.complex(symmetrize(both), (both - both.mT) / 2))
        return as_complex(self.real.from_tangent(vectorize(V), as_real(base)))

    def coordinates(self, X: Tensor, base: Tensor) -> Tensor:
        return self.real.coordinates(as_real(X), as_real(base)) / _ROOT_2
