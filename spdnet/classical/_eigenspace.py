"""The common eigenspace of a set of covariances, and minimum distance to the mean in it."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from spdnet.classical._base import Transformer, average, class_weights
from spdnet.classical._domains import (
    domain_indices,
    encode_domains,
    map_by_domain,
    merge_domains,
    warn_of_missing_domain,
)
from spdnet.classical._mdm import DistanceClassifier
from spdnet.classical._metric import OnManifold
from spdnet.classical._state import FittedModule, Role
from spdnet.geometry import (
    check_method,
    check_output,
    diagonalizer,
    log_diagonals,
    reconstruct,
    squared_log_distances,
)
from spdnet.linalg import invsqrt, product


class CommonEigenspace(Transformer, OnManifold):
    """Covariances ``(N, ..., n, n)`` in the basis U that nearly diagonalizes them all.

    By default U is orthogonal (Kalaganis et al., 2022). With ``domain``, each subject or session
    gets its own U and scaling, as in `Recenter`. Their sources differ, so compare their
    reconstructions. Channels in unlike units are first brought to one scale, by ``gains_``.

    Args:
        output: ``"log_diagonal"`` is log diag(UᵀXU), ``(N, ..., n)``, whose Euclidean distances are
            geodesic. ``"diagonal"`` omits the log, and ``"reconstruction"`` is U⁻ᵀ diag(UᵀXU) U⁻¹.
        method: As in `spdnet.geometry.ajd`: ``"jacobi"``, ``"whitened"`` or ``"pham"``.
        recenter: Scale each source so that the training mean is the identity.
        subsample: Fit the eigenspace on this many matrices; by default on all.
        trainable: Make an orthogonal U a parameter, for fine-tuning by gradient descent.

    Attributes:
        basis_: U, ``(..., n, n)``: one for each band.
        log_mean_: The mean log-diagonal, ``(..., n)``.
        domains_: The domains' names; ``domain_bases_`` and ``domain_log_means_`` follow them.

    >>> X = torch.tensor([[[2.0, 1.0], [1.0, 2.0]], [[5.0, 3.0], [3.0, 5.0]]])
    >>> CommonEigenspace(output="diagonal").fit_transform(X).round(decimals=3)
    tensor([[3., 1.],
            [8., 2.]])
    """

    method = "jacobi"
    metric = "riemann"
    basis_: Tensor
    log_mean_: Tensor
    domain_bases_: Tensor
    domain_log_means_: Tensor
    domains_: np.ndarray

    def __init__(
        self,
        output: str = "log_diagonal",
        *,
        method: str = "jacobi",
        recenter: bool = False,
        subsample: int | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.output = output
        self.method = method
        self.recenter = recenter
        self.subsample = subsample
        self.trainable = trainable

    @property
    def _tensors(self) -> Mapping[str, Role]:  # type: ignore[override]
        basis: Role = "stiefel" if self.method == "jacobi" else "fixed"
        fixed = ("gains_", "log_mean_", "domain_bases_", "domain_log_means_")
        return {"basis_": basis, **dict.fromkeys(fixed, "fixed")}

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, domain: Any = None) -> Self:
        """Find the eigenspace of all trials, and of each domain.

        Args:
            X: Covariances ``(N, ..., n, n)``.
            y: Ignored.
            sample_weight: ``(N,)``, by default equal.
            domain: Each trial's subject or session, ``(N,)``.
        """
        return self._fit_checked(self._check_training(X), y, sample_weight, domain=domain)

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, domain: Any = None
    ) -> Any:
        """`fit`, then `transform`.

        Args:
            X: Covariances ``(N, ..., n, n)``.
            y: Ignored.
            sample_weight: ``(N,)``, by default equal.
            domain: Each trial's subject or session, ``(N,)``.
        """
        return self.fit(X, y, sample_weight, domain=domain).transform(X, domain)

    def transform(self, X: Any, domain: Any = None) -> Any:
        """Project on the eigenspace of each trial's domain or, without one, on ``basis_``.

        Args:
            X: Covariances ``(N, ..., n, n)``.
            domain: Each trial's subject or session, ``(N,)``.
        """
        if domain is None:
            self._require_fitted()
            if not self._is_adapted:
                warn_of_missing_domain(self, self.domains_)
            return self._run(self, X)
        checked = self._check(X)
        return map_by_domain(self, checked, domain_indices(self.domains_, domain, checked), X)

    def adapt(self, X: Any, domain: Any = None) -> Self:
        """Learn or replace the eigenspaces of these trials' domains; without any, ``basis_``.

        Args:
            X: Covariances ``(N, ..., n, n)``.
            domain: Each trial's subject or session, ``(N,)``.
        """
        checked = self._balanced(self._check(X).detach())
        if len(checked) == 0:
            raise ValueError("CommonEigenspace cannot adapt to zero trials.")
        weights = checked.new_ones(len(checked))
        if domain is None:
            basis, log_mean = self._pooled(checked, weights)
            self._store(basis_=basis.to(self.log_mean_), log_mean_=log_mean.to(self.log_mean_))
            self._is_adapted = True
            return self
        names, bases, log_means = self._by_domain(checked, weights, domain)
        kept, self.domains_ = merge_domains(self.domains_, names)
        for name, new in {"domain_bases_": bases, "domain_log_means_": log_means}.items():
            self._store(**{name: torch.cat([getattr(self, name)[kept], new.to(self.log_mean_)])})
        return self

    def forward(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        """`transform`, unchecked and traceable.

        Args:
            X: Covariances ``(N, ..., n, n)``.
            domain: Indices into ``domains_``, ``(N,)``.
        """
        if domain is None:
            U, log_mean = self._fitted("basis_", X), self._fitted("log_mean_", X)
        else:
            U = self._fitted("domain_bases_", X)[domain]
            log_mean = self._fitted("domain_log_means_", X)[domain]
        logs = log_diagonals(self._balanced(X), U)
        logs = logs - log_mean if self.recenter else logs
        if self.output != "reconstruction":
            return logs.exp() if self.output == "diagonal" else logs
        if not self.recenter:
            return self._matrices(logs.exp(), U)
        if self.method != "jacobi":
            # The sources' axes after whitening by the mean's inverse root, as in `Recenter`.
            U = U * (-log_mean / 2).exp().unsqueeze(-2)
            U = product(U, invsqrt(product(U.mT, U)))
        return reconstruct(logs.exp(), U)

    def _matrices(self, values: Tensor, U: Tensor | None = None) -> Tensor:
        """The covariances, in the input's units, whose sources have these powers."""
        U = self._fitted("basis_", values) if U is None else U
        patterns = U if self.method == "jacobi" else torch.linalg.inv_ex(U.mT).inverse
        return self._restored(reconstruct(values, patterns))

    def _fit(self, X: Tensor, y: Any, weights: Tensor, domain: Any = None) -> None:
        check_output(self.output)
        check_method(self.method)
        X = self._fit_gains(X, weights)
        basis, log_mean = self._pooled(X, weights)
        if domain is None:
            self.domains_ = np.array([], dtype=str)
            bases, log_means = X.new_empty(0, *basis.shape), X.new_empty(0, *log_mean.shape)
        else:
            self.domains_, bases, log_means = self._by_domain(X, weights, domain)
        self._store(basis_=basis, log_mean_=log_mean)
        self._store(domain_bases_=bases, domain_log_means_=log_means)

    def _pooled(self, X: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        basis = diagonalizer(X.movedim(0, -3), weights, self.method, subsample=self.subsample)
        return basis, average(log_diagonals(X, basis), weights / weights.sum())

    def _by_domain(
        self, X: Tensor, weights: Tensor, domain: Any
    ) -> tuple[np.ndarray, Tensor, Tensor]:
        names, codes = encode_domains(domain, X, weights)
        shares = class_weights(codes, weights)
        by_band = shares.reshape(len(names), *[1] * (X.ndim - 3), len(X))
        bases = diagonalizer(X.movedim(0, -3), by_band, self.method, subsample=self.subsample)
        return names, bases, average(log_diagonals(X, bases[codes]), shares)


class DiagonalMDM(DistanceClassifier):
    """`MDM` on the reconstructions of covariances ``(N, ..., n, n)`` in their common eigenspace.

    There the class means have a closed form, and a distance costs O(n) after one matrix product
    (Kalaganis et al.). The probabilities are softmax(−d²), and ``transform`` gives the distances.

    Args:
        method: As in `spdnet.geometry.ajd`. ``"pham"`` usually comes nearest to `MDM`.
        subsample: Fit the eigenspace on this many matrices; by default on all.
        trainable: Make the fitted state parameters, for fine-tuning by gradient descent.

    Attributes:
        eigenspace_: The fitted `CommonEigenspace`.
        log_means_: Each class's mean log-diagonal, ``(classes, ..., n)``.
        covmeans_: Those means as matrices.

    >>> X = torch.tensor([1.0, 2.0, 8.0, 16.0]).reshape(4, 1, 1) * torch.eye(3)
    >>> DiagonalMDM().fit(X, [0, 0, 1, 1]).predict(9 * torch.eye(3)[None])
    tensor([1])
    """

    method = "jacobi"
    metric = "riemann"
    _tensors: ClassVar[Mapping[str, Role]] = {"log_means_": "euclidean"}
    log_means_: Tensor
    eigenspace_: CommonEigenspace

    def __init__(
        self, *, method: str = "jacobi", subsample: int | None = None, trainable: bool = False
    ) -> None:
        super().__init__()
        self.method = method
        self.subsample = subsample
        self.trainable = trainable

    @property
    def covmeans_(self) -> Tensor:
        """The class means as matrices, ``(classes, ..., n, n)``."""
        return self.eigenspace_._matrices(self.log_means_.exp())

    def _parts(self) -> Mapping[str, FittedModule]:
        return {"eigenspace_": CommonEigenspace(**self.get_params())}  # type: ignore[operator]

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self._fit_part(self.eigenspace_, X, y, weights)
        self._store(log_means_=average(self.eigenspace_(X), class_weights(y, weights)))

    def _distances(self, X: Tensor) -> tuple[Tensor, Tensor | float]:
        means = self._fitted("log_means_", X)
        logs = self.eigenspace_(X).flatten(1 - means.ndim)
        return squared_log_distances(logs, means.flatten(1)), 1.0
