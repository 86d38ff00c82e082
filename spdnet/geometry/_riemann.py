"""The affine-invariant metric: d(A, B) = ‖log(B^−½ A B^−½)‖_F (Pennec et al., 2006)."""

from collections.abc import Callable

from torch import Tensor

from spdnet.geometry._chunks import map_trials
from spdnet.geometry._karcher import karcher_mean
from spdnet.geometry._metric import Metric
from spdnet.linalg import (
    congruence,
    exp,
    invsqrt,
    log,
    power,
    product,
    roots,
    sqrt,
    squared_log_norm,
    unvectorize,
    vectorize,
    whitener,
)


def whiten(X: Tensor, base: Tensor) -> Tensor:
    """base^−½ X base^−½, which moves the base to the identity."""
    return congruence(X, invsqrt(base))


def _seen_from(base: Tensor, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    root, inverse_root = roots(base)
    return congruence(function(congruence(X, inverse_root)), root)


class Riemann(Metric):
    def squared_distance(self, A: Tensor, B: Tensor) -> Tensor:
        return squared_log_norm(congruence(A, whitener(B)))

    def squared_distances(self, X: Tensor, prototypes: Tensor) -> Tensor:
        W = whitener(prototypes).unsqueeze(-4)
        return map_trials(
            lambda part: squared_log_norm(congruence(part.unsqueeze(-3), W)), X, prototypes
        )

    def mean(self, X: Tensor, weights: Tensor) -> Tensor:
        return karcher_mean(X, weights)

    def geodesic(self, A: Tensor, B: Tensor, t: Tensor) -> Tensor:
        return _seen_from(A, lambda white: power(white, t), B)

    def log_map(self, X: Tensor, base: Tensor) -> Tensor:
        return _seen_from(base, log, X)

    def exp_map(self, V: Tensor, base: Tensor) -> Tensor:
        return _seen_from(base, exp, V)

    def transport(self, V: Tensor, start: Tensor, end: Tensor) -> Tensor:
        root, inverse_root = roots(start)
        return congruence(V, product(inverse_root, sqrt(congruence(end, inverse_root)), root))

    def tangent_frame(self, base: Tensor) -> Tensor:
        return invsqrt(base)

    def to_tangent(self, X: Tensor, base: Tensor, frame: Tensor | None = None) -> Tensor:
        # Whitened, so that the vector's norm is the distance.
        return vectorize(log(congruence(X, self.tangent_frame(base) if frame is None else frame)))

    def from_tangent(self, v: Tensor, base: Tensor) -> Tensor:
        return congruence(exp(unvectorize(v)), sqrt(base))
