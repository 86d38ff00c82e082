"""Optimizers for flat parameters and geoopt's manifold parameters together."""

from spdnet._core.pickles import publish
from spdnet.optim._optimizers import RiemannianAdam, RiemannianSGD
from spdnet.optim._spd import SPDManifold

__all__ = ["RiemannianAdam", "RiemannianSGD"]

publish(__name__)
