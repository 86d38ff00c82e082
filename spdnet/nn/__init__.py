"""Layers for SPD matrices. Each takes any leading axes, and follows its input's dtype."""

from spdnet._core.pickles import publish
from spdnet.nn._batch_norm import RiemannianBatchNorm, RunningStatistics
from spdnet.nn._bimap import BiMap
from spdnet.nn._covariance import Covariance, Shrinkage
from spdnet.nn._diagonal_ajd import DiagonalAJD
from spdnet.nn._domain_batch_norm import DomainBatchNorm
from spdnet.nn._linear import Linear
from spdnet.nn._manifolds import spd_parameter, stiefel_parameter
from spdnet.nn._shapes import admit, check_sizes
from spdnet.nn._spectral import ExpEig, LogEig, NewtonSchulzSqrt, ReEig
from spdnet.nn._vectorize import Vectorize

__all__ = [
    "BiMap",
    "Covariance",
    "DiagonalAJD",
    "DomainBatchNorm",
    "ExpEig",
    "LogEig",
    "NewtonSchulzSqrt",
    "ReEig",
    "RiemannianBatchNorm",
    "Shrinkage",
    "Vectorize",
]

publish(__name__)
