"""Layers for SPD matrices. Each takes any leading axes, and follows its input's dtype."""

from spdnet._core.pickles import publish
from spdnet.nn._batch_norm import DomainBatchNorm, RiemannianBatchNorm, RunningStatistics
from spdnet.nn._bimap import BiMap
from spdnet.nn._covariance import Covariance, Shrinkage, SPDDropout
from spdnet.nn._diagonal_ajd import DiagonalAJD
from spdnet.nn._head import FeatureNorm, Linear, Vectorize
from spdnet.nn._lie_batch_norm import LieBatchNorm
from spdnet.nn._manifolds import ManifoldModule, spd_parameter, stiefel_parameter
from spdnet.nn._sequential import Sequential
from spdnet.nn._shapes import as_matrices, as_signals, check_sizes
from spdnet.nn._spectral import ExpEig, LogEig, NewtonSchulzSqrt, ReEig
from spdnet.nn._temporal import WaveletConv, convolve, delayed_copies
from spdnet.nn._units import UnitGains

__all__ = [
    "BiMap",
    "Covariance",
    "DiagonalAJD",
    "DomainBatchNorm",
    "ExpEig",
    "LieBatchNorm",
    "LogEig",
    "NewtonSchulzSqrt",
    "ReEig",
    "RiemannianBatchNorm",
    "SPDDropout",
    "Sequential",
    "Shrinkage",
    "UnitGains",
    "Vectorize",
    "WaveletConv",
]

publish(__name__)
