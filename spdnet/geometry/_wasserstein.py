"""The Bures–Wasserstein metric: d(A, B)² = tr(A + B − 2 (B^½ A B^½)^½) (Bhatia et al., 2019)."""

import itertools
import math

import torch
from torch import Tensor

from spdnet.geometry._chunks import map_trials, sum_weighted, weighted_sum
from spdnet.geometry._fixed_point import fixed_point
from spdnet.geometry._metric import Metric
from spdnet.linalg import (
    congruence,
    identity_like,
    mean_eigenvalue,
    product,
    roots,
    solve_lyapunov,
    sqrt,
    symmetrize,
)

_TRANSPORT_STEPS = 48


def _aligned_factor(X: Tensor, root: Tensor, inverse_root: Tensor) -> Tensor:
    """The F with F Fᵀ = X that lies nearest to the base's square root."""
    # Without the scale, the product of two covariances in tesla underflows float32.
    scale = mean_eigenvalue(root.detach())[..., None, None]
    return product(inverse_root * scale, sqrt(congruence(X, root / scale)))


def _squared_gap(X: Tensor, root: Tensor, inverse_root: Tensor) -> Tensor:
    # Unlike the trace formula, this difference does not cancel for close matrices.
    return (_aligned_factor(X, root, inverse_root) - root).square().sum((-2, -1))


class Wasserstein(Metric):
    def squared_distance(self, A: Tensor, B: Tensor) -> Tensor:
        return _squared_gap(A, *roots(B))

    def squared_distances(self, X: Tensor, prototypes: Tensor) -> Tensor:
        factors = roots(prototypes.unsqueeze(-4))
        return map_trials(lambda part: _squared_gap(part.unsqueeze(-3), *factors), X, prototypes)

    def coordinates(self, X: Tensor, base: Tensor) -> Tensor:
        root, inverse_root = roots(base)
        return (_aligned_factor(X, root, inverse_root) - root).flatten(-2)

    def mean(self, X: Tensor, weights: Tensor) -> Tensor:
        def step(M: Tensor) -> Tensor:
            factors = roots(M.unsqueeze(-3))
            copies = M.shape[:-2].numel() // max(X.shape[:-3].numel(), 1)
            F = sum_weighted(lambda part: _aligned_factor(part, *factors), X, weights, copies)
            return product(F, F.mT)

        return fixed_point(step, weighted_sum(X, weights), "The Wasserstein mean")

    def geodesic(self, A: Tensor, B: Tensor, t: Tensor) -> Tensor:
        root, inverse_root = roots(A)
        F = torch.lerp(root, _aligned_factor(B, root, inverse_root), t[..., None, None])
        return product(F, F.mT)

    def log_map(self, X: Tensor, base: Tensor) -> Tensor:
        root, inverse_root = roots(base)
        return 2 * symmetrize(product(_aligned_factor(X, root, inverse_root) - root, root))

    def exp_map(self, V: Tensor, base: Tensor) -> Tensor:
        return congruence(base, identity_like(base) + solve_lyapunov(base, V))

    def transport(self, V: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """There is no closed form: integrate the lift H of V along the factor's straight line."""
        root, inverse_root = roots(start)
        velocity = _aligned_factor(end, root, inverse_root) - root

        def rate(t: float, H: Tensor) -> Tensor:
            # H may only turn with the factor, by just enough to keep Fᵀ H symmetric.
            F, twist = root + t * velocity, product(H.mT, velocity)
            return product(F, solve_lyapunov(product(F.mT, F), twist - twist.mT))

        H = product(solve_lyapunov(start, V), root)
        # Runge–Kutta steps, short near the ends, where the factor is worst conditioned.
        times = [
            math.sin(math.pi / 2 * k / _TRANSPORT_STEPS) ** 2 for k in range(_TRANSPORT_STEPS + 1)
        ]
        for t, next_t in itertools.pairwise(times):
            h = next_t - t
            k1 = rate(t, H)
            k2 = rate(t + h / 2, H + h / 2 * k1)
            k3 = rate(t + h / 2, H + h / 2 * k2)
            H = H + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(next_t, H + h * k3))
        return 2 * symmetrize(product(H, (root + velocity).mT))
