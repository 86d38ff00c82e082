"""The manifold of SPD parameters."""

import geoopt
from torch import Tensor

from spdnet.geometry import METRICS
from spdnet.linalg import congruence, product, symmetrize, whitener


class SPDManifold(geoopt.SymmetricPositiveDefinite):
    """geoopt's manifold, with the operations of an optimizer's step built on `spdnet.linalg`.

    So they keep their precision under TF32, and run on devices that have no eigensolver.
    """

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return congruence(symmetrize(u), x)

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, keepdim: bool = False) -> Tensor:
        W = whitener(x)
        white = congruence(u, W)
        return (white * (white if v is None else congruence(v, W))).sum((-2, -1), keepdim=keepdim)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """x + u + u x⁻¹ u / 2, which is definite for a step of any length."""
        half = product(u, whitener(x))
        return symmetrize(x + u + product(half, half.mT) / 2)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return METRICS["riemann"].transport(symmetrize(v), x, y)
