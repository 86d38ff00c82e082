"""The common eigenspace of a set of covariances."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical import _inputs
from spdnet.classical._base import Transformer, class_weights
from spdnet.classical._domains import domain_indices, merge_domains
from spdnet.classical._state import Role
from spdnet.geometry import check_output, diagonalizer, express, log_diagonals
from spdnet.linalg import product


class CommonEigenspace(Transformer):
    """Covariances ``(N, ..., n, n)`` in the orthogonal basis U that nearly diagonalizes them all.

    The output is log diag(UᵀXU), whose Euclidean distances are geodesic; or the ``"diagonal"``
    itself; or the ``"reconstruction"`` U diag(UᵀXU) Uᵀ (Kalaganis et al.). ``basis_`` holds U, one
    for each band. ``recenter`` scales each source so that the training mean is the identity, and
    ``subsample`` fits U on that many trials.

    With ``domain``, a label for each trial, each subject or session gets its own U and scaling, as
    in `Recenter`. Their sources differ, so compare domains by their reconstructions.

    >>> X = torch.tensor([[[2.0, 1.0], [1.0, 2.0]], [[5.0, 3.0], [3.0, 5.0]]])
    >>> CommonEigenspace(output="diagonal").fit_transform(X)
    tensor([[3.0000, 1.0000],
            [8.0000, 2.0000]])
    """

    _tensors: ClassVar[Mapping[str, Role]] = {
        "basis_": "stiefel",
        "log_mean_": "fixed",
        "domain_bases_": "fixed",
        "domain_log_means_": "fixed",
    }
    basis_: Tensor
    log_mean_: Tensor
    domain_bases_: Tensor
    domain_log_means_: Tensor
    domains_: np.ndarray

    def __init__(
        self,
        output: str = "log_diagonal",
        *,
        recenter: bool = False,
        subsample: int | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.output = output
        self.recenter = recenter
        self.subsample = subsample
        self.trainable = trainable

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, domain: Any = None) -> Self:
        """Find the eigenspace of all trials, and of each domain. The labels y are ignored."""
        return self._fit_checked(self._check_training(X), y, sample_weight, domain=domain)

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, domain: Any = None
    ) -> Any:
        return self.fit(X, y, sample_weight, domain=domain).transform(X, domain)

    def transform(self, X: Any, domain: Any = None) -> Any:
        """Project on the eigenspace of each trial's domain or, without one, on ``basis_``."""
        if domain is None:
            return self._run(self, X)
        checked = self._check(X)
        indices = domain_indices(self.domains_, domain, checked)
        trials, size = torch.arange(len(checked), device=checked.device), checked.shape[1:].numel()
        result = in_blocks(lambda block: self(checked[block], indices[block]), trials, size)
        return result if isinstance(X, Tensor) else result.numpy(force=True)

    def adapt(self, X: Any, domain: Any = None) -> Self:
        """Learn or replace the eigenspaces of these trials' domains; without any, ``basis_``."""
        checked = self._check(X).detach()
        if len(checked) == 0:
            raise ValueError("CommonEigenspace cannot adapt to zero trials.")
        weights = checked.new_ones(len(checked))
        if domain is None:
            basis, log_mean = self._pooled(checked, weights)
            self._store(basis_=basis.to(self.log_mean_), log_mean_=log_mean.to(self.log_mean_))
            return self
        names, bases, log_means = self._by_domain(checked, weights, domain)
        kept, self.domains_ = merge_domains(self.domains_, names)
        self._store(
            domain_bases_=torch.cat([self.domain_bases_[kept], bases.to(self.log_mean_)]),
            domain_log_means_=torch.cat(
                [self.domain_log_means_[kept], log_means.to(self.log_mean_)]
            ),
        )
        return self

    def forward(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        """Here ``domain`` holds indices into ``domains_``."""
        if domain is None:
            U, log_mean = self._fitted("basis_", X), self._fitted("log_mean_", X)
        else:
            U = self._fitted("domain_bases_", X)[domain]
            log_mean = self._fitted("domain_log_means_", X)[domain]
        logs = log_diagonals(X, U)
        return express(logs - log_mean if self.recenter else logs, U, self.output)

    def _fit(self, X: Tensor, y: Any, weights: Tensor, domain: Any = None) -> None:
        check_output(self.output)
        basis, log_mean = self._pooled(X, weights)
        if domain is None:
            self.domains_ = np.array([], dtype=str)
            bases, log_means = X.new_empty(0, *basis.shape), X.new_empty(0, *log_mean.shape)
        else:
            self.domains_, bases, log_means = self._by_domain(X, weights, domain)
        self._store(basis_=basis, log_mean_=log_mean)
        self._store(domain_bases_=bases, domain_log_means_=log_means)

    def _pooled(self, X: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        basis = diagonalizer(X.movedim(0, -3), weights, subsample=self.subsample)
        return basis, average(log_diagonals(X, basis), weights / weights.sum())

    def _by_domain(
        self, X: Tensor, weights: Tensor, domain: Any
    ) -> tuple[np.ndarray, Tensor, Tensor]:
        names, codes = _inputs.encode_labels(domain, X, "domain")
        _inputs.check_groups_weighted(names, codes, weights, "domain")
        shares = class_weights(codes, weights)
        by_band = shares.reshape(len(names), *[1] * (X.ndim - 3), len(X))
        bases = diagonalizer(X.movedim(0, -3), by_band, subsample=self.subsample)
        return names, bases, average(log_diagonals(X, bases[codes]), shares)


def average(logs: Tensor, shares: Tensor) -> Tensor:
    """Log-diagonals ``(N, ..., n)``, averaged with shares ``(N,)`` or ``(K, N)``."""
    return product(shares, logs.flatten(1)).unflatten(-1, logs.shape[1:])
