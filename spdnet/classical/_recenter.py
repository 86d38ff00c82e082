"""Recentring: each subject's or session's mean is moved to the identity."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from spdnet._core.devices import widen
from spdnet._core.domains import online_rate
from spdnet._core.tensors import can_read
from spdnet.classical import _inputs
from spdnet.classical._base import Transformer
from spdnet.classical._domains import (
    domain_indices,
    encode_domains,
    map_by_domain,
    merge_domains,
    warn_of_missing_domain,
)
from spdnet.classical._metric import OnManifold, class_means, kept_frame, overall_mean, resolve
from spdnet.classical._state import Role
from spdnet.linalg import congruence, invsqrt, symmetrize, uses_matmul


class Recenter(Transformer, OnManifold):
    """X → M^−½ X M^−½, with M the mean of the trial's domain (Zanini et al., 2018).

    X is ``(N, ..., n, n)``, and a domain is a subject or a session. ``transform`` never learns
    from its batch: ``adapt`` does, and needs no class labels. Channels that differ in unit
    are first brought to one scale.

    Args:
        metric: of the means.

    Attributes:
        domains_, means_: the names of the known domains, and their means ``(domains, ..., n, n)``.
        reference_: the mean for trials without a domain: that of the training trials, or of
            their domains' means, until ``adapt`` moves it.
        counts_: the trials behind each of ``means_`` and, last, those that moved ``reference_``.

    >>> X = torch.tensor([1.0, 4.0, 100.0, 400.0]).reshape(4, 1, 1)
    >>> Recenter().fit_transform(X, domain=["ann", "ann", "bob", "bob"]).flatten()
    tensor([0.5000, 2.0000, 0.5000, 2.0000])
    """

    _tensors: ClassVar[Mapping[str, Role]] = {
        **OnManifold._tensors,
        **dict.fromkeys(("reference_", "means_", "counts_"), "fixed"),
    }
    reference_: Tensor
    means_: Tensor
    counts_: Tensor
    domains_: np.ndarray

    def __init__(self, metric: str = "riemann") -> None:
        super().__init__(metric)

    def _input_kind(self) -> _inputs.InputKind:
        return "definite"

    def _is_blind_to_gains(self) -> bool:
        return False  # they turn the result

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, domain: Any = None) -> Self:
        """Learn the mean of each domain.

        Args:
            X: covariances ``(N, ..., n, n)``.
            y: ignored.
            sample_weight: ``(N,)``.
            domain: a name for each trial.
        """
        return self._fit_checked(self._check_training(X), y, sample_weight, domain=domain)

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, domain: Any = None
    ) -> Any:
        """Recentre each domain by its own mean.

        Args:
            X, y, sample_weight, domain: as in `fit`.
        """
        checked = self._check_training(X)
        self._fit_checked(checked, y, sample_weight, domain=domain)
        return self._recenter(X, checked, domain)

    def transform(self, X: Any, domain: Any = None) -> Any:
        """Recentre by the means already learnt.

        Args:
            X: covariances ``(N, ..., n, n)``.
            domain: for each trial, one of ``domains_``; None takes ``reference_``.
        """
        return self._recenter(X, self._check(X), domain)

    def adapt(self, X: Any, domain: Any = None, *, online: bool = False) -> Self:
        """Learn or replace the means of these trials' domains.

        Args:
            X: unlabelled covariances ``(N, ..., n, n)``.
            domain: a name for each trial; None moves ``reference_``.
            online: add the trials to the domain's earlier ones. A new domain starts from
                ``reference_``, which stands in for whatever it lacks of six trials.
        """
        checked = self._check(X).detach()
        if len(checked) == 0:
            raise ValueError("Recenter cannot adapt to zero trials.")
        self._adapt(checked, domain, restarts=not online, has_prior=online)
        return self

    def forward(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        """The unchecked path.

        Args:
            X: covariances ``(N, ..., n, n)``.
            domain: indices ``(N,)`` into ``domains_``.
        """
        return symmetrize(congruence(X, self._whitener(X, domain)))

    def _whitener(self, like: Tensor, domain: Tensor | int | None = None) -> Tensor:
        """W with Wᵀ M W = I. It is symmetric unless there are gains."""
        means = self._balanced(self._fitted("reference_" if domain is None else "means_", like))
        if isinstance(domain, Tensor):
            whitener = _inverse_root(means)[domain]
        else:
            mean = means if domain is None else means[domain]
            kept = kept_frame(self, _inverse_root, mean)
            whitener = _inverse_root(mean) if kept is None else kept
        gains = self._buffers.get("gains_")
        return whitener if gains is None else gains.to(like).unsqueeze(-1) * whitener

    def _fit(self, X: Tensor, y: Any, weights: Tensor, domain: Any = None) -> None:
        self.domains_, means, counts = np.array([], dtype=str), X[:0].clone(), X.new_empty(0)
        X = self._fit_gains(X, weights)
        if domain is not None:
            self.domains_, means, counts = self._domain_means(X, weights, domain)
            X, weights = means, means.new_ones(len(means))
        reference = overall_mean(X, weights, self.metric)
        self._store(reference_=self._restored(reference), means_=self._restored(means))
        self._store(counts_=torch.cat([counts, counts.new_zeros(1)]))

    def _domain_means(
        self, X: Tensor, weights: Tensor, domain: Any
    ) -> tuple[np.ndarray, Tensor, Tensor]:
        names, codes = encode_domains(domain, X, weights)
        return names, class_means(X, codes, weights, self.metric), codes.bincount().to(X)

    def _adapt(
        self, X: Tensor, domain: Any, *, restarts: bool, has_prior: bool, forgetting: float = 1.0
    ) -> None:
        labels = np.zeros(len(X)) if domain is None else domain
        names, means, counts = self._domain_means(self._balanced(X), X.new_ones(len(X)), labels)
        places = {name: index for index, name in enumerate(self.domains_.tolist())}
        for k, name in enumerate(names.tolist() if has_prior else ()):
            place = None if domain is None else places.get(name)
            prior = self.reference_ if place is None else self.means_[place]
            is_new = restarts or (domain is not None and place is None)
            seen = 0 if is_new else float(self.counts_[-1 if place is None else place])
            if (rate := online_rate(seen, int(counts[k]), forgetting)) < 1:
                geodesic = resolve(self.metric, "mean").geodesic
                means[k] = geodesic(
                    self._balanced(prior.to(means)), means[k], means.new_tensor(rate)
                )
            counts[k] += seen
        means, counts = self._restored(means).to(self.means_), counts.to(self.counts_)
        if domain is None:
            self._store(reference_=means[0], counts_=torch.cat([self.counts_[:-1], counts]))
            return
        kept, self.domains_ = merge_domains(self.domains_, names)
        counts = torch.cat([self.counts_[kept], counts, self.counts_[-1:]])
        self._store(means_=torch.cat([self.means_[kept], means]), counts_=counts)

    def _recenter(self, X: Any, checked: Tensor, domain: Any) -> Any:
        if domain is None:
            if not self.counts_[-1]:
                warn_of_missing_domain(self, self.domains_)
            return self._run(self, X, checked)
        return map_by_domain(self, checked, domain_indices(self.domains_, domain, checked), X)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        _add_counts(state, prefix)
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _add_counts(self._buffers)


def _inverse_root(means: Tensor) -> Tensor:
    """In float64 where that can be: a large EMG beside EEG is beyond float32's reach."""
    is_eager = can_read(means) and not uses_matmul(means)
    return invsqrt(widen(means)).to(means) if is_eager else invsqrt(means)


def _add_counts(tensors: dict[str, Any], prefix: str = "") -> None:
    """What was stored without counts takes each mean for a prior."""
    if (means := tensors.get(f"{prefix}means_")) is not None:
        tensors.setdefault(f"{prefix}counts_", means.new_zeros(len(means) + 1))
