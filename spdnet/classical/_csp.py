"""Common spatial patterns, and their counterpart for a continuous target."""

import warnings
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical._base import (
    Classifier,
    Estimator,
    OnTargets,
    Regressor,
    average,
    class_weights,
)
from spdnet.classical._inputs import check_count
from spdnet.classical._linear import LDA, Penalties, Ridge, WithLinearHead
from spdnet.classical._metric import overall_mean
from spdnet.classical._plain_csp import solve_plain_csp
from spdnet.classical._spatial import (
    SINGULAR_SHRINKAGE,
    SpatialFilters,
    Subspace,
    filter_covariances,
    transposed,
)
from spdnet.classical._state import Role, on_host
from spdnet.classical._units import with_gains
from spdnet.geometry import ajd, get_metric
from spdnet.linalg import find_faults
from spdnet.signal import shrink

# A class may have no variance at all along a filter; its logarithm must stay finite.
_LEAST_VARIANCE = 1e-12

#: Filters in columns (..., n, n), each class's share of their variance (..., K, n), their scores.
_Solution = tuple[np.ndarray, np.ndarray, np.ndarray]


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
    def n_filters_(self) -> int:
        return self.rotation_.shape[-1]

    def _fit_plainly(self, X: Any, y: Any, sample_weight: Any) -> bool:
        is_plain = sample_weight is None and self.metric == "euclid" and not self.trainable
        if not (is_plain and type(self.n_filters) is int and self.n_filters > 0):
            return False
        solved = solve_plain_csp(X, y, self.n_filters) if self._device().type == "cpu" else None
        if solved is None:
            return False
        self._reset()
        self.__dict__.update(_trial_shape=X.shape[1:], classes_=solved[0])
        self._buffers.update(solved[1])
        return True

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        _check_n_filters(self.n_filters)
        means = average(X, class_weights(y, weights))
        subspace = Subspace.of(means.mean(0), "CSP")
        if get_metric(self.metric).needs_definite:
            means = subspace.curved_means(X, y, weights, self.metric, "CSP")
            subspace = subspace.whitening(means.mean(0))
        if len(means) == 2:
            filters, variances, scores = _two_classes(means, subspace)
        else:
            priors = np.bincount(y.numpy(force=True), on_host(weights))
            filters, variances, scores = _more_classes(means, subspace, priors, self.metric)
        order = np.argsort(-scores, kind="stable")[..., None, :]
        variances = np.take_along_axis(variances, order, -1)
        riemann_shares = _shares(np.log(variances))
        count = _count_filters(self.n_filters, riemann_shares)
        self._store_filters(np.take_along_axis(filters, order, -1), count, subspace, X)
        self._store_arrays(
            X,
            eigenvalues_=variances[..., 0, :] if len(means) == 2 else variances,
            riemann_shares_=riemann_shares,
            euclid_shares_=_shares(variances),
        )

    def forward(self, X: Tensor) -> Tensor:
        return filter_covariances(X, self._filters(X), self.log)


class SPoC(OnTargets, SpatialFilters):
    """Source power comodulation (Dähne et al., 2014): covariances to log-variances.

    The filters w make their power covary most with a continuous target. With z the standardised
    target and C the mean covariance, they solve mean(z X) w = λ C w with wᵀ C w = 1, in order of
    |λ|. Each band and each target has its own; X is ``(N, ..., n, n)``.

    Args:
        n_filters: How many filters each target gets, at most the data's rank.
        metric: The metric of the mean C.
        log: Whether to give log-variances ``(N, bands · targets · filters)``, or else the filtered
            covariances, of size targets · filters.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        filters_: A row a filter, target by target, ``(..., targets · filters, n)``.
        patterns_: Their sources as seen at the electrodes, in the same shape.
        eigenvalues_: λ of each of those filters, ``(..., targets · filters)``.

    >>> X = torch.tensor([[1.0, 1], [1, 2], [1, 3]]).diag_embed()
    >>> SPoC(1).fit(X, [10, 20, 30]).filters_.abs()
    tensor([[0.0000, 0.7071]])
    """

    _input = "semidefinite"
    _has_sets = True
    _tensors: ClassVar[Mapping[str, Role]] = {**SpatialFilters._tensors, "eigenvalues_": "fixed"}
    eigenvalues_: Tensor

    def __init__(
        self,
        n_filters: int = 4,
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

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        check_count("n_filters", self.n_filters)
        shares, targets = on_host(weights) / float(weights.sum()), y.numpy()
        if not (varies := np.ptp(targets[shares > 0], axis=0) > 0).all():
            raise ValueError(
                f"Target {varies.argmin()} of y is constant: no power covaries with it."
            )
        scores = targets - np.average(targets, 0, shares)
        scores /= np.sqrt(shares @ scores**2)
        sums = average(X, X.new_tensor(np.vstack([shares, shares * scores.T]))).movedim(0, -3)
        subspace = Subspace.of(sums[..., :1, :, :], "SPoC")
        if get_metric(self.metric).needs_definite:
            alike = torch.zeros_like(weights, dtype=torch.long)
            mean = subspace.curved_means(X.unsqueeze(-3), alike, weights, self.metric, "SPoC")[0]
            subspace = subspace.whitening(mean)
        values, filters = subspace.diagonalize(sums[..., 1:, :, :])
        order = np.argsort(np.where(subspace.in_range, -abs(values), np.inf), kind="stable")
        filters = np.take_along_axis(filters, order[..., None, :], -1)
        self._store_filters(filters, int(self.n_filters), subspace, X)
        values = np.take_along_axis(values, order[..., : self.rotation_.shape[-1]], -1)
        self._store_arrays(X, eigenvalues_=values.reshape(*values.shape[:-2], -1))

    def forward(self, X: Tensor) -> Tensor:
        return filter_covariances(X, self._filters(X), self.log)


class _FilterDecoder(WithLinearHead):
    """A linear model on the log-variances of spatial filters."""

    _input = "semidefinite"

    def _spatial(self) -> CSP | SPoC:
        raise NotImplementedError

    @property
    def filters_(self) -> Tensor:
        return self._spatial().filters_

    @property
    def patterns_(self) -> Tensor:
        return self._spatial().patterns_

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self._fit_part(self._spatial(), X, y, weights)
        self._fit_part(self.head_, in_blocks(self._spatial(), X), y, weights)

    def forward(self, X: Tensor) -> Tensor:
        self._require_fitted()
        return self.head_(self._spatial()(X))


class CSPClassifier(Classifier, _FilterDecoder):
    """`CSP` and `LDA` on covariances ``(N, ..., n, n)``: the chain of Barachant et al. (2010).

    Args:
        n_filters: How many filters to keep, or as a float the share of the distance that they
            carry.
        metric: The metric of the class means.
        shrinkage: That of the `LDA`; ``"auto"`` suits a filter bank, with its many features.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        classes_: The labels, sorted.
        csp_: The fitted `CSP`, whose ``filters_`` and ``patterns_`` show here too.
        head_: The fitted `LDA`, whose ``coef_`` and ``intercept_`` show here too.

    >>> X = torch.tensor([[1.0, 3], [2, 4], [8, 1], [9, 2]]).diag_embed()
    >>> CSPClassifier(n_filters=0.99, metric="riemann").fit(X, [0, 0, 1, 1]).predict(X)
    tensor([0, 0, 1, 1])
    """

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

    def _spatial(self) -> CSP:
        return self.csp_


class SPoCRegressor(Regressor, _FilterDecoder):
    """`SPoC` and a ridge regression, on covariances ``(N, ..., n, n)`` (Sabbagh et al., 2020).

    Args:
        n_filters: How many filters each target gets, at most the data's rank.
        metric: The metric of the mean covariance.
        alpha: The ridge's penalty or its candidates, as in `TangentRegressor`.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        spoc_: The fitted `SPoC`, whose ``filters_`` and ``patterns_`` show here too.
        coef_, intercept_: The linear model on the log-variances.

    >>> X = torch.tensor([[1.0, 1], [1, 2], [1, 4], [1, 8]]).diag_embed()
    >>> SPoCRegressor(1).fit(X, [1, 2, 3, 4]).predict(X).round(decimals=3)
    tensor([1., 2., 3., 4.])
    """

    spoc_: SPoC
    head_: Ridge

    def __init__(
        self,
        n_filters: int = 4,
        metric: str = "euclid",
        alpha: Penalties = None,
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_filters = n_filters
        self.metric = metric
        self.alpha = alpha
        self.trainable = trainable

    @property
    def n_targets_(self) -> int:
        return self.head_.n_targets_

    def _parts(self) -> dict[str, Estimator]:
        return {
            "spoc_": SPoC(self.n_filters, self.metric, trainable=self.trainable),
            "head_": Ridge(self.alpha, trainable=self.trainable),
        }

    def _spatial(self) -> SPoC:
        return self.spoc_


def _check_n_filters(n_filters: float) -> None:
    is_count = isinstance(n_filters, Integral) and n_filters >= 1
    if not (is_count or (isinstance(n_filters, Real) and 0 < n_filters <= 1)):
        raise ValueError(
            "n_filters must be a positive whole number, or a share of the distance such as 0.99, "
            f"got {n_filters!r}."
        )


def _count_filters(n_filters: float, riemann_shares: np.ndarray) -> int:
    if isinstance(n_filters, Integral):
        return int(n_filters)
    return int((np.sqrt(riemann_shares.cumsum(-1)) < n_filters).sum(-1).max()) + 1


def _two_classes(means: Tensor, subspace: Subspace) -> _Solution:
    """Once P₁ + P₂ is white, what diagonalizes P₁ diagonalizes P₂ = I − P₁ too."""
    # The subspace whitens half of that sum.
    values, filters = subspace.diagonalize(means[0])
    values = np.where(subspace.in_range, values / 2, 0.5).clip(_LEAST_VARIANCE, 1 - _LEAST_VARIANCE)
    scores = np.where(subspace.in_range, abs(values - 0.5), -np.inf)
    return filters / 2**0.5, np.stack([values, 1 - values], -2), scores


def _more_classes(means: Tensor, subspace: Subspace, priors: np.ndarray, metric: str) -> _Solution:
    """Pham's joint diagonalization, scaled to unit variance at the mean of the class means."""
    white = torch.from_numpy(subspace.whiten(means))
    if find_faults(white).any():
        warnings.warn(
            "A class's mean is singular, as with very few samples: CSP shrinks the class means by "
            f"{SINGULAR_SHRINKAGE}.",
            stacklevel=5,
        )
        white = shrink(white, SINGULAR_SHRINKAGE)
    vectors, diagonalized = map(on_host, ajd(white.movedim(0, -3), method="pham"))
    overall = overall_mean(with_gains(means, subspace.gains), means.new_ones(len(means)), metric)
    overall_white = subspace._replace(gains=None).whiten(overall)
    scale = (transposed(vectors) @ overall_white @ vectors).diagonal(0, -2, -1)[..., None, :]
    variances = diagonalized.diagonal(0, -2, -1) / scale
    energy = vectors**2
    is_real = (energy * subspace.in_range[..., None]).sum(-2) >= energy.sum(-2) / 2
    filters = subspace.whitener @ vectors / np.sqrt(scale) * is_real[..., None, :]
    scores = np.where(is_real, _mutual_information(variances, priors), -np.inf)
    variances = np.where(is_real[..., None, :], variances, 1)
    return filters, variances / variances.sum(-2, keepdims=True), scores


def _mutual_information(variances: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Between the class and a filtered signal, taking the signal of all classes for Gaussian.

    The usual correction for its kurtosis is left out. It holds only for weak filters: it turns the
    score of the strongest ones negative, and so ranks them last.
    """
    priors = priors / priors.sum()
    return (np.log(priors @ variances) - priors @ np.log(variances)) / 2


def _shares(coordinates: np.ndarray) -> np.ndarray:
    """Each filter's share of the squared distances between the classes, ``(..., K, n)``."""
    spread = ((coordinates[..., None, :] - coordinates[..., None, :, :]) ** 2).sum((-3, -2))
    return spread / np.maximum(spread.sum(-1, keepdims=True), 1e-300)
