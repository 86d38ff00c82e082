"""Recentring: each subject's or session's mean is moved to the identity."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical import _inputs
from spdnet.classical._base import Transformer
from spdnet.classical._domains import domain_indices, merge_domains
from spdnet.classical._metric import class_means, overall_mean
from spdnet.classical._state import Role
from spdnet.linalg import congruence, invsqrt, symmetrize


class Recenter(Transformer):
    """X → M^−½ X M^−½, with M the mean of the trial's domain (Zanini et al., 2018).

    X is ``(N, ..., n, n)``. ``domain`` has a label for each trial, such as its subject or session;
    ``domains_`` and ``means_`` list those known. Trials without a domain use ``reference_``: the
    mean of the training trials, or of their domains' means. ``transform`` never learns from its
    batch: ``adapt`` does, and needs no class labels.

    >>> X = torch.tensor([1.0, 4.0, 100.0, 400.0]).reshape(4, 1, 1)
    >>> Recenter().fit_transform(X, domain=["ann", "ann", "bob", "bob"]).flatten()
    tensor([0.5000, 2.0000, 0.5000, 2.0000])
    """

    _tensors: ClassVar[Mapping[str, Role]] = {"reference_": "fixed", "means_": "fixed"}
    reference_: Tensor
    means_: Tensor
    domains_: np.ndarray

    def __init__(self, metric: str = "riemann") -> None:
        super().__init__()
        self.metric = metric

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, domain: Any = None) -> Self:
        """Learn the mean of each domain. The class labels y are ignored."""
        return self._fit_checked(self._check_training(X), y, sample_weight, domain=domain)

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, domain: Any = None
    ) -> Any:
        checked = self._check_training(X)
        self._fit_checked(checked, y, sample_weight, domain=domain)
        return self._recenter(X, checked, domain)

    def transform(self, X: Any, domain: Any = None) -> Any:
        """Recentre by the means already learnt."""
        return self._recenter(X, self._check(X), domain)

    def adapt(self, X: Any, domain: Any = None) -> Self:
        """Learn or replace the means of these trials' domains; without any, ``reference_``."""
        checked = self._check(X).detach()
        if len(checked) == 0:
            raise ValueError("Recenter cannot adapt to zero trials.")
        weights = checked.new_ones(len(checked))
        if domain is None:
            self._store(reference_=overall_mean(checked, weights, self.metric).to(self.means_))
            return self
        names, means = self._domain_means(checked, weights, domain)
        kept, self.domains_ = merge_domains(self.domains_, names)
        self._store(means_=torch.cat([self.means_[kept], means.to(self.means_)]))
        return self

    def forward(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        """Here ``domain`` holds indices into ``domains_``."""
        if domain is None:
            return symmetrize(congruence(X, invsqrt(self._fitted("reference_", X))))
        return symmetrize(congruence(X, invsqrt(self._fitted("means_", X))[domain]))

    def _fit(self, X: Tensor, y: Any, weights: Tensor, domain: Any = None) -> None:
        if domain is None:
            self.domains_, means = np.array([], dtype=str), X.new_empty(0, *X.shape[1:])
        else:
            self.domains_, means = self._domain_means(X, weights, domain)
            X, weights = means, means.new_ones(len(means))
        self._store(reference_=overall_mean(X, weights, self.metric), means_=means)

    def _domain_means(self, X: Tensor, weights: Tensor, domain: Any) -> tuple[np.ndarray, Tensor]:
        names, codes = _inputs.encode_labels(domain, X, "domain")
        _inputs.check_groups_weighted(names, codes, weights, "domain")
        return names, class_means(X, codes, weights, self.metric)

    def _recenter(self, X: Any, checked: Tensor, domain: Any) -> Any:
        if domain is None:
            return self._run(self, X, checked)
        indices = domain_indices(self.domains_, domain, checked)
        trials = torch.arange(len(checked), device=checked.device)
        size = checked.shape[1:].numel()
        result = in_blocks(lambda block: self(checked[block], indices[block]), trials, size)
        return result if isinstance(X, Tensor) else result.numpy(force=True)
