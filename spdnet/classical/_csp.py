"""Common spatial patterns, as Barachant et al. (2010) read them through Riemannian geometry."""

import warnings
from collections.abc import Mapping
from numbers import Integral, Real
from typing import ClassVar

import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical._base import Classifier, Estimator
from spdnet.classical._linear import LDA
from spdnet.classical._metric import class_means, mapped_class_means, overall_mean
from spdnet.classical._spatial import SpatialFilters, Subspace
from spdnet.classical._state import Role, precise
from spdnet.geometry import ajd, get_metric
from spdnet.linalg import (
    congruence,
    find_faults,
    invsqrt,
    mean_eigenvalue,
    product,
    refuse,
    symmetrize,
)
from spdnet.signal import shrink

_SINGULAR_SHRINKAGE = 1e-3
# A class may have no variance at all along a filter; its logarithm must stay finite.
_LEAST_VARIANCE = 1e-12

#: Filters in columns (..., n, n), each class's share of their variance (..., K, n), their scores.
Solution = tuple[Tensor, Tensor, Tensor]


class CSP(SpatialFilters):
    """Common spatial patterns: covariances ``(N, ..., n, n)`` to log-variances.

    For class means P₁ and P₂, the filters W give W P₁ Wᵀ = diag(λ) and W P₂ Wᵀ = I − diag(λ), in
    order of |λ − ½|. More classes are diagonalized jointly by Pham's method, and the filters
    ordered by a bound on their mutual information with the class. Each band has its own filters.

    Barachant et al. (2010) have three variants: CSP is the default; CSP+ takes Riemannian means,
    ``metric="riemann"``; CSP++ adds ``n_filters=0.99``, the fewest filters that carry that share
    of the Riemannian distance between the means (of the distance, not of its square). All bands
    keep as many as the band that needs most, and never more than the data's rank.

    Args:
        n_filters: How many filters to keep, or as a float the share of the distance that they
            carry.
        metric: The metric of the class means.
        log: Whether to give log-variances ``(N, bands · filters)``, or else the filtered
            covariances ``(N, ..., filters, filters)``.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        filters_: The filters kept, in rows, ``(..., filters, n)``.
        patterns_: Their sources as seen at the electrodes, ``(..., filters, n)``.
        n_filters_: How many were kept.
        eigenvalues_: λ of all n filters, ``(..., n)``; with more than two classes, a row a class.
        riemann_shares_: Each filter's share of the squared Riemannian distance, ``(..., n)``.
        euclid_shares_: The same for the Euclidean distance.

    >>> X = torch.tensor([[1.0, 1], [1, 1], [3, 1], [3, 1]]).diag_embed()
    >>> CSP(n_filters=1).fit(X, [0, 0, 1, 1]).eigenvalues_
    tensor([0.2500, 0.5000])
    """

    _input = "semidefinite"
    _tensors: ClassVar[Mapping[str, Role]] = {
        **SpatialFilters._tensors,
        **dict.fromkeys(("eigenvalues_", "riemann_shares_", "euclid_shares_"), "fixed"),
    }
    eigenvalues_: Tensor
    riemann_shares_: Tensor
    euclid_shares_: Tensor

    def __init__(
        self,
        n_filters: float = 6,
        metric: str = "euclid",
        *,
        log: bool = True,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_filters = n_filters
        self.metric = metric
        self.log = log
        self.trainable = trainable

    @property
    def filters_(self) -> Tensor:
        return self._filters(self.basis_)

    @property
    def patterns_(self) -> Tensor:
        """How each filter's source appears at the electrodes: the rows of W⁻ᵀ."""
        return self._patterns(self.basis_)

    @property
    def n_filters_(self) -> int:
        return self.rotation_.shape[-1]

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        _check_n_filters(self.n_filters)
        means = class_means(X, y, weights, "euclid")
        subspace = Subspace.of(means.mean(0), "CSP")
        if get_metric(self.metric).needs_definite:
            means = _curved_means(X, y, weights, subspace, self.metric)
        if len(means) == 2:
            filters, variances, scores = _two_classes(means, subspace)
        else:
            priors = precise(weights.new_zeros(len(means)).index_add_(0, y, weights))
            filters, variances, scores = _more_classes(means, subspace, priors, self.metric)
        order = scores.argsort(dim=-1, descending=True, stable=True).unsqueeze(-2)
        variances = variances.take_along_dim(order, -1)
        riemann_shares = _shares(variances.log())
        count = min(_count_filters(self.n_filters, riemann_shares), subspace.rank)
        self._store_filters(filters.take_along_dim(order, -1).mT, count, X)
        self._store(
            eigenvalues_=(variances[..., 0, :] if len(means) == 2 else variances).to(X),
            riemann_shares_=riemann_shares.to(X),
            euclid_shares_=_shares(variances).to(X),
        )

    def forward(self, X: Tensor) -> Tensor:
        filters = self._filters(X)
        if not self.log:
            return symmetrize(congruence(X, filters.mT))
        variances = (product(X, filters.mT) * filters.mT).sum(-2)
        # A singular trial's variance may round to zero or below: floor it at the rounding error.
        peaks = filters.abs().amax(-1)
        floor = mean_eigenvalue(X).unsqueeze(-1) * peaks * peaks * torch.finfo(X.dtype).eps
        return torch.maximum(variances, floor.detach()).log().flatten(1)


class CSPClassifier(Classifier):
    """`CSP` and `LDA` on covariances ``(N, ..., n, n)``: the chain of Barachant et al. (2010).

    Args:
        n_filters: How many filters to keep, or as a float the share of the distance that they
            carry.
        metric: The metric of the class means.
        shrinkage: That of the `LDA`; ``"auto"`` suits a filter bank, with its many features.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        classes_: The labels, sorted.
        csp_: The fitted `CSP`.
        head_: The fitted `LDA`.

    >>> X = torch.tensor([[1.0, 3], [2, 4], [8, 1], [9, 2]]).diag_embed()
    >>> CSPClassifier(n_filters=0.99, metric="riemann").fit(X, [0, 0, 1, 1]).predict(X)
    tensor([0, 0, 1, 1])
    """

    _input = "semidefinite"
    csp_: CSP
    head_: LDA

    def __init__(
        self,
        n_filters: float = 6,
        metric: str = "euclid",
        shrinkage: float | str | None = None,
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_filters = n_filters
        self.metric = metric
        self.shrinkage = shrinkage
        self.trainable = trainable

    def _parts(self) -> dict[str, Estimator]:
        return {
            "csp_": CSP(self.n_filters, self.metric, trainable=self.trainable),
            "head_": LDA(self.shrinkage, trainable=self.trainable),
        }

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self._fit_part(self.csp_, X, y, weights)
        self._fit_part(self.head_, in_blocks(self.csp_, X), y, weights)

    def forward(self, X: Tensor) -> Tensor:
        self._require_fitted()
        return self.head_(self.csp_(X))


def _check_n_filters(n_filters: float) -> None:
    is_count = isinstance(n_filters, Integral) and n_filters >= 1
    if not (is_count or (isinstance(n_filters, Real) and 0 < n_filters <= 1)):
        raise ValueError(
            "n_filters must be a positive whole number, or a share of the distance such as 0.99, "
            f"got {n_filters!r}."
        )


def _count_filters(n_filters: float, riemann_shares: Tensor) -> int:
    if isinstance(n_filters, Integral):
        return int(n_filters)
    return int((riemann_shares.cumsum(-1).sqrt() < n_filters).sum(-1).amax()) + 1


def _curved_means(X: Tensor, y: Tensor, weights: Tensor, subspace: Subspace, metric: str) -> Tensor:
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


def _two_classes(means: Tensor, subspace: Subspace) -> Solution:
    """Whiten P₁ + P₂; what then diagonalizes P₁ diagonalizes P₂ = I − P₁ too."""
    whitener = invsqrt(subspace.whiten(means, padding=0.5).sum(0))
    # At −1 the missing axes cannot mix with a real one, and are easy to tell.
    values, vectors = torch.linalg.eigh(congruence(subspace.whiten(means[0], -1), whitener))
    is_missing = values < -0.5
    values = values.masked_fill(is_missing, 0.5).clamp(_LEAST_VARIANCE, 1 - _LEAST_VARIANCE)
    filters = subspace.whitener @ whitener @ vectors * ~is_missing.unsqueeze(-2)
    scores = (values - 0.5).abs().masked_fill(is_missing, -torch.inf)
    return filters, torch.stack([values, 1 - values], -2), scores


def _more_classes(means: Tensor, subspace: Subspace, priors: Tensor, metric: str) -> Solution:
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
    is_missing = (energy * subspace.in_range.unsqueeze(-1)).sum(-2) < energy.sum(-2) / 2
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


def _shares(coordinates: Tensor) -> Tensor:
    """Each filter's share of the squared distances between the classes, ``(..., K, n)``."""
    spread = coordinates.var(-2)
    return spread / spread.sum(-1, keepdim=True).clamp_min(torch.finfo(spread.dtype).tiny)
