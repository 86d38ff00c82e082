"""The mathematics of CSP: class means within a subspace, and their joint diagonalization."""

import warnings

import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical._metric import class_means, mapped_class_means, overall_mean
from spdnet.classical._spatial import Subspace
from spdnet.geometry import ajd
from spdnet.linalg import congruence, find_faults, invsqrt, mean_eigenvalue, refuse
from spdnet.signal import shrink

_SINGULAR_SHRINKAGE = 1e-3
# A class may have no variance at all along a filter; its logarithm must stay finite.
_LEAST_VARIANCE = 1e-12

#: Filters in columns (..., n, n), each class's share of their variance (..., K, n), their scores.
Solution = tuple[Tensor, Tensor, Tensor]


def curved_means(X: Tensor, y: Tensor, weights: Tensor, subspace: Subspace, metric: str) -> Tensor:
    """Class means under a metric that needs definite matrices, of matrices that need not be."""
    complement = subspace.complement().to(X)

    def fill(block: Tensor) -> Tensor:
        return block + mean_eigenvalue(block)[..., None, None] * complement

    is_full_rank = subspace.rank == X.shape[-1]
    singular = (
        find_faults(X) if is_full_rank else in_blocks(lambda x: find_faults(fill(x)), X)
    ) > 0
    if is_full_rank and not singular.any():
        return class_means(X, y, weights, metric)

    def repaired(trials: Tensor) -> Tensor:
        return shrink(fill(X[trials]), singular[trials].to(X) * _SINGULAR_SHRINKAGE)

    if singular.any():
        trials = torch.arange(len(X), device=X.device)
        refuse(X, in_blocks(lambda i: find_faults(repaired(i)), trials, X[0].numel()) > 0)
        warnings.warn(
            f"{int(singular.sum())} matrices are singular (first in trial "
            f"{int(singular.nonzero()[0, 0])}), as with fewer samples than channels: CSP shrinks "
            f"them by {_SINGULAR_SHRINKAGE} to take their {metric!r} mean.",
            stacklevel=5,
        )
    return mapped_class_means(repaired, y, weights, metric)


def two_classes(means: Tensor, subspace: Subspace) -> Solution:
    """Whiten P₁ + P₂; what then diagonalizes P₁ diagonalizes P₂ = I − P₁ too."""
    whitener = invsqrt(subspace.whiten(means, padding=0.5).sum(0))
    # At −1 the missing axes cannot mix with a real one, and are easy to tell.
    values, vectors = torch.linalg.eigh(congruence(subspace.whiten(means[0], -1), whitener))
    is_missing = values < -0.5
    values = values.masked_fill(is_missing, 0.5).clamp(_LEAST_VARIANCE, 1 - _LEAST_VARIANCE)
    filters = subspace.whitener @ whitener @ vectors * ~is_missing.unsqueeze(-2)
    scores = (values - 0.5).abs().masked_fill(is_missing, -torch.inf)
    return filters, torch.stack([values, 1 - values], -2), scores


def more_classes(means: Tensor, subspace: Subspace, priors: Tensor, metric: str) -> Solution:
    """Pham's joint diagonalization, scaled to unit variance at the mean of the class means."""
    white = subspace.whiten(means, padding=1)
    if find_faults(white).any():
        warnings.warn(
            "A class's mean is singular, as with very few samples: CSP shrinks the class means by "
            f"{_SINGULAR_SHRINKAGE}.",
            stacklevel=5,
        )
        white = shrink(white, _SINGULAR_SHRINKAGE)
    vectors, diagonalized = ajd(white.movedim(0, -3), method="pham")
    overall = subspace.whiten(overall_mean(means, means.new_ones(len(means)), metric), padding=1)
    scale = congruence(overall, vectors).diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    variances = diagonalized.diagonal(dim1=-2, dim2=-1) / scale
    energy = vectors.square()
    is_missing = (energy * subspace.is_live.unsqueeze(-1)).sum(-2) < energy.sum(-2) / 2
    filters = subspace.whitener @ vectors * scale.rsqrt() * ~is_missing.unsqueeze(-2)
    scores = _mutual_information(variances, priors).masked_fill(is_missing, -torch.inf)
    variances = variances.masked_fill(is_missing.unsqueeze(-2), 1)
    return filters, variances / variances.sum(-2, keepdim=True), scores


def _mutual_information(variances: Tensor, priors: Tensor) -> Tensor:
    """Between the class and a filtered signal, taking the signal of all classes for Gaussian.

    The usual correction for its kurtosis is left out. It holds only for weak filters: it turns the
    score of the strongest ones negative, and so ranks them last.
    """
    priors = priors / priors.sum()
    return ((priors @ variances).log() - priors @ variances.log()) / 2


def shares(coordinates: Tensor) -> Tensor:
    """Each filter's share of the squared distances between the classes, ``(..., K, n)``."""
    spread = coordinates.var(-2)
    return spread / spread.sum(-1, keepdim=True).clamp_min(torch.finfo(spread.dtype).tiny)
