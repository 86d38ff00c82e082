"""Common spatial patterns, as Barachant et al. (2010) read them through Riemannian geometry."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import ClassVar

import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical._base import Classifier, Estimator
from spdnet.classical._csp_solve import curved_means, more_classes, shares, two_classes
from spdnet.classical._lda import LDA
from spdnet.classical._metric import class_means
from spdnet.classical._spatial import SpatialFilters, Subspace
from spdnet.classical._state import Role, precise
from spdnet.geometry import get_metric
from spdnet.linalg import congruence, mean_eigenvalue, product, symmetrize


class CSP(SpatialFilters):
    """Common spatial patterns: covariances ``(N, ..., n, n)`` to log-variances.

    For class means P₁ and P₂, the filters W give W P₁ Wᵀ = diag(λ) and W P₂ Wᵀ = I − diag(λ), in
    order of |λ − ½|. More classes are diagonalized jointly by Pham's method, and the filters
    ordered by a bound on their mutual information with the class. Each band has its own filters.

    Barachant et al. (2010) have three variants: CSP is the default; CSP+ takes Riemannian means,
    ``metric="riemann"``; CSP++ adds ``n_filters=0.99``, the fewest filters that carry that share
    of the Riemannian distance between the means (of the distance, not of its square). All bands
    keep as many as the band that needs most, and never more than the data's rank.

    The features are ``(N, bands · filters)``; ``log=False`` gives the filtered covariances instead.
    ``filters_`` and ``patterns_`` have a row for each filter kept. ``eigenvalues_`` (λ; with more
    than two classes, a row a class), ``riemann_shares_`` and ``euclid_shares_`` (of the squared
    distance, summing to one) cover all n filters.

    >>> X = torch.tensor([[1.0, 1], [1, 1], [3, 1], [3, 1]]).diag_embed()
    >>> CSP(n_filters=1).fit(X, [0, 0, 1, 1]).eigenvalues_
    tensor([0.2500, 0.5000])
    """

    _input = "semidefinite"
    _tensors: ClassVar[Mapping[str, Role]] = {
        **SpatialFilters._tensors,
        "eigenvalues_": "fixed",
        "riemann_shares_": "fixed",
        "euclid_shares_": "fixed",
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
            means = curved_means(X, y, weights, subspace, self.metric)
        if len(means) == 2:
            filters, variances, scores = two_classes(means, subspace)
        else:
            priors = precise(weights.new_zeros(len(means)).index_add_(0, y, weights))
            filters, variances, scores = more_classes(means, subspace, priors, self.metric)
        order = scores.argsort(dim=-1, descending=True, stable=True).unsqueeze(-2)
        variances = variances.take_along_dim(order, -1)
        riemann_shares = shares(variances.log())
        count = min(_count_filters(self.n_filters, riemann_shares), subspace.rank)
        self._store_filters(filters.take_along_dim(order, -1).mT, count, X)
        self._store(
            eigenvalues_=(variances[..., 0, :] if len(means) == 2 else variances).to(X),
            riemann_shares_=riemann_shares.to(X),
            euclid_shares_=shares(variances).to(X),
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

    ``shrinkage`` is the LDA's; ``"auto"`` suits a filter bank, with its many features. The fitted
    parts are ``csp_`` and ``head_``.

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
