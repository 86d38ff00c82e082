"""The Stein distance: d(A, B)² = log det((A + B)/2) − log det(A B)/2 (Sra, 2016).

It is no geodesic distance. Between close matrices it is the affine-invariant one over √8, so
geodesics, tangent vectors and transport are that metric's.
"""

import torch
from torch import Tensor

from spdnet.geometry._chunks import weighted_sum
from spdnet.geometry._fixed_point import Progress, fixed_point, largest
from spdnet.geometry._riemann import TOLERANCE, Riemann, factors, inner, whitened_mean
from spdnet.linalg import (
    congruence,
    eigenvalues,
    frobenius_norm,
    identity_like,
    log,
    mean_eigenvalue,
    product,
    uses_matmul,
    whitener,
)

_SUBJECT = "The log-det mean"
# Their product is below one, so that no step can make the mean singular.
_NEAR, _LONGEST_STEP = 0.2, 4.0


def _inverse(X: Tensor) -> Tensor:
    W = whitener(X)
    return product(W, W.mT)


def _inverse_midpoint(white: Tensor) -> Tensor:
    return _inverse(torch.lerp(white, identity_like(white), 0.5))


class LogDet(Riemann):
    def squared_distance_to_identity(self, X: Tensor) -> Tensor:
        if uses_matmul(X):
            gaps = log((X + identity_like(X)) / 2) - log(X) / 2
            return (X.shape[-1] * mean_eigenvalue(gaps)).clamp_min(0)
        # log((1 + λ) / 2√λ), in a form that does not cancel for close matrices.
        roots = eigenvalues(X).abs().clamp_min(torch.finfo(X.dtype).tiny).sqrt()
        return ((roots - 1).square() / (2 * roots)).log1p().sum(-1)

    def mean(self, X: Tensor, weights: Tensor) -> Tensor:
        """Where M = I, the mean has R = Σ wᵢ 2 (Xᵢ + I)⁻¹ = I.

        The usual step to R⁻¹ only halves the error. That to R⁻² is Newton's for close matrices, and
        too short for others: near the limit, Barzilai and Borwein's rule lengthens it.
        """
        start = weighted_sum(X, weights)

        def solve() -> Tensor:
            mean_inverse = whitened_mean(_inverse_midpoint, X, weights, start.shape)
            progress, W = Progress(_SUBJECT, X.dtype, TOLERANCE[X.dtype]), whitener(start)
            identity = identity_like(W)
            previous = step = torch.zeros_like(W)
            while True:
                gap = mean_inverse(W, X.dtype) - identity
                size = frobenius_norm(gap)
                length = (inner(step, step) / inner(step, previous - gap)).nan_to_num(1)
                step, previous = gap * length.clamp(1, _LONGEST_STEP).where(size < _NEAR, 1), gap
                W = product(W, identity + step)
                if progress.is_done(largest(size) / W.shape[-1] ** 0.5):
                    factor = torch.linalg.inv_ex(W).inverse
                    return product(factor.mT, factor)

        return fixed_point(lambda M: self.step_towards(X, weights, M), start, _SUBJECT, solve)

    def step_towards(self, X: Tensor, weights: Tensor, M: Tensor) -> Tensor:
        factor, W = factors(M)
        R = weighted_sum(_inverse_midpoint(congruence(X, W.unsqueeze(-3))), weights)
        half = product(_inverse(R), factor)
        return product(half.mT, half)
