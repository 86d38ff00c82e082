"""Riemannian Procrustes analysis: subjects or sessions brought to one mean, spread and pose."""

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.messages import listing
from spdnet.classical import _inputs
from spdnet.classical._base import Estimator, Transformer
from spdnet.classical._domains import domain_indices, map_by_domain
from spdnet.classical._recenter import Recenter
from spdnet.classical._rotation import best_rotations
from spdnet.classical._state import Role
from spdnet.linalg import congruence, identity_like, log, power, symmetrize


class Procrustes(Transformer):
    """Recentre, stretch and rotate each domain (Rodrigues et al., 2019): X → Uᵀ (M^−½ X M^−½)ᵖ U.

    X is ``(N, ..., n, n)``, and a domain is a subject or a session. M is its Riemannian mean. The
    power p gives all domains one dispersion, the mean squared distance to M. The orthogonal U
    brings its classes onto the ``anchors_``: it minimises Σₖ ‖Aₖ − Uᵀ Lₖ U‖², with Lₖ the mean
    logarithm of its stretched trials of class k. Only U needs labels, and a few are enough.

    Args:
        stretch: Whether to equalise the dispersions.
        rotate: Whether to rotate.
        dispersion: The one that all domains get; by default, the mean of the training domains'.
        target: The training domain whose classes are the anchors. By default they are the means
            over all training domains, once these are rotated onto each other.

    Attributes:
        domains_: The names of the known domains.
        recenter_: The fitted `Recenter`, which holds each M.
        powers_, rotations_: p and U of each known domain and, last, for trials without a domain:
            ``(domains + 1, ...)`` and ``(domains + 1, ..., n, n)``.
        dispersion_: The common dispersion, ``(...)``.
        anchors_: A for each of ``classes_``, ``(classes, ..., n, n)``.

    >>> X = torch.tensor([[1.0, 4], [4, 1]]).diag_embed()
    >>> model = Procrustes().fit(X, ["left", "right"])
    >>> swapped = 9 * X.flip(-1, -2) ** 3
    >>> aligned = model.adapt(swapped, y=["left", None]).transform(swapped)
    >>> aligned.diagonal(0, 1, 2).round(decimals=3)
    tensor([[0.5000, 2.0000],
            [2.0000, 0.5000]])
    """

    _tensors: ClassVar[Mapping[str, Role]] = dict.fromkeys(
        ("powers_", "rotations_", "dispersion_", "anchors_"), "fixed"
    )
    recenter_: Recenter
    powers_: Tensor
    rotations_: Tensor
    dispersion_: Tensor
    anchors_: Tensor

    def __init__(
        self,
        *,
        stretch: bool = True,
        rotate: bool = True,
        dispersion: float | None = None,
        target: Any = None,
    ) -> None:
        super().__init__()
        self.stretch = stretch
        self.rotate = rotate
        self.dispersion = dispersion
        self.target = target

    @property
    def domains_(self) -> np.ndarray:
        return self.recenter_.domains_

    def _parts(self) -> dict[str, Estimator]:
        return {"recenter_": Recenter()}

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, domain: Any = None) -> Self:
        """Learn the anchors, and the map of each training domain.

        Args:
            X: Covariances ``(N, ..., n, n)``.
            y: A label for each trial, or None or NaN for one that has none.
            sample_weight: A weight of zero or more for each trial, ``(N,)``.
            domain: A name for each trial; by default, all are of one domain.

        Returns:
            The estimator itself.
        """
        checked = self._check_training(X)
        return self._fit_checked(checked, None, sample_weight, labels=y, domain=domain)

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, domain: Any = None
    ) -> Any:
        """Fit, and align each domain by its own map.

        Args:
            X, y, sample_weight, domain: As in `fit`.

        Returns:
            Covariances of the shape of X.
        """
        return self.fit(X, y, sample_weight, domain=domain).transform(X, domain)

    def transform(self, X: Any, domain: Any = None) -> Any:
        """Align by the maps already learnt.

        Args:
            X: Covariances ``(N, ..., n, n)``.
            domain: For each trial, one of ``domains_``. None takes the map of the last `adapt`
                without a domain, or else the training domains' average, which does not rotate.

        Returns:
            Covariances of the shape of X.
        """
        checked = self._check(X)
        centred = self.recenter_.transform(checked, domain)
        if domain is None:
            return self._run(lambda block: self._align(block, -1), X, centred)
        return map_by_domain(
            self._align, centred, domain_indices(self.domains_, domain, checked), X
        )

    def adapt(self, X: Any, domain: Any = None, *, y: Any = None) -> Self:
        """Learn or replace the maps of these trials' domains. A call that fails changes nothing.

        Args:
            X: Covariances ``(N, ..., n, n)``. All of them give the mean and the dispersion.
            domain: A name for each trial; None sets the map for trials without a domain.
            y: Labels for the rotation, with None or NaN for the trials that have none.

        Returns:
            The estimator itself.
        """
        checked = self._check(X).detach().to(self.powers_)
        weights, members = checked.new_ones(len(checked)), self._members(y, checked)
        recenter = Recenter().to(checked.device)
        recenter.load_state_dict(self.recenter_.state_dict())
        recenter.adapt(checked, domain)
        names, codes = _codes(domain, checked)
        logs = in_blocks(log, recenter.transform(checked, domain))
        powers = self._powers(_dispersions(logs, codes, weights), names, checked)
        means = _class_logs(logs, codes, members, powers)
        rotations = self._rotations(means, self.anchors_, names)
        # Recenter decides the order of the domains: follow it by name.
        rows = {name: row for row, name in enumerate([*self.domains_.tolist(), None])}
        rows |= {name: len(self.powers_) + row for row, name in enumerate(names)}
        order = [rows[name] for name in [*recenter.domains_.tolist(), None]]
        self.recenter_ = recenter
        self._store(
            powers_=torch.cat([self.powers_, powers])[order],
            rotations_=torch.cat([self.rotations_, rotations])[order],
        )
        return self

    def forward(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        """The unchecked path.

        Args:
            X: Covariances ``(N, ..., n, n)``.
            domain: Indices ``(N,)`` into ``domains_``.
        """
        self._require_fitted()
        return self._align(self.recenter_(X, domain), -1 if domain is None else domain)

    def _align(self, X: Tensor, domain: Tensor | int) -> Tensor:
        if self.stretch:
            X = power(X, self._fitted("powers_", X)[domain])
        if self.rotate:
            X = congruence(X, self._fitted("rotations_", X)[domain])
        return symmetrize(X)

    def _fit(
        self, X: Tensor, y: Any, weights: Tensor, labels: Any = None, domain: Any = None
    ) -> None:
        if self.dispersion is not None:
            _inputs.check_positive("dispersion", self.dispersion)
        names, codes = _codes(domain, X)
        if self.target is not None and self.target not in names:
            raise ValueError(f"target must be one of the domains {names}, got {self.target!r}.")
        self.classes_ = self._find_classes(labels, X)
        logs = in_blocks(log, self.recenter_.fit_transform(X, None, weights, domain=domain))
        dispersions = _dispersions(logs, codes, weights)
        usual = dispersions.mean(0)
        common = usual if self.dispersion is None else torch.full_like(usual, self.dispersion)
        self._store(dispersion_=common)
        powers = self._powers(dispersions, names, X)
        members = self._members(labels, X) * weights.unsqueeze(-1)
        means = _class_logs(logs, codes, members, powers)
        anchors = self._find_anchors(means, names)
        rotations = self._rotations(means, anchors, names)
        if domain is not None:
            powers = torch.cat([powers, self._powers(usual.unsqueeze(0), [None], X)])
            rotations = torch.cat([rotations, identity_like(X).expand_as(rotations[:1])])
        self._store(powers_=powers, rotations_=rotations, anchors_=anchors)

    def _find_classes(self, y: Any, X: Tensor) -> np.ndarray:
        if not self.rotate:
            return np.array([], dtype=str)
        labelled = [] if y is None else _inputs.split_labelled(y, len(X))[1]
        if len(labelled) == 0:
            raise ValueError("Procrustes rotates by labels: call fit(X, y), or set rotate=False.")
        return _inputs.encode_labels(labelled, X[: len(labelled)])[0]

    def _members(self, y: Any, X: Tensor) -> Tensor:
        """``(N, classes)``: one where the trial has that label."""
        members = np.zeros((len(X), len(self.classes_)))
        if self.rotate and y is not None:
            trials, labels = _inputs.split_labelled(y, len(X))
            columns = {label: column for column, label in enumerate(self.classes_.tolist())}
            if unknown := [label for label in labels if label not in columns]:
                raise ValueError(
                    f"The class {unknown[0]!r} is not among those fitted, {[*columns]}."
                )
            members[trials, [columns[label] for label in labels]] = 1
        return X.new_tensor(members)

    def _powers(self, dispersions: Tensor, names: list[Any], like: Tensor) -> Tensor:
        if not self.stretch:
            return torch.ones_like(dispersions)
        is_flat = (dispersions <= torch.finfo(like.dtype).eps).reshape(len(names), -1).any(-1)
        if is_flat.any():
            raise ValueError(
                f"{_named(names, is_flat)} has no spread to stretch: its trials are all alike. "
                "Give it more trials, or set stretch=False."
            )
        return (self.dispersion_ / dispersions).sqrt()

    def _find_anchors(self, means: Tensor, names: list[Any]) -> Tensor:
        is_present = _is_present(means)
        if self.target is not None:
            row = names.index(self.target)
            if self.rotate and not is_present[row].any():
                raise ValueError(f"The target domain {self.target!r} has no labelled trial.")
            return means[row]
        first = means[is_present.sum(-1).argmax()]
        if len(means) == 1 or not self.rotate:
            return first
        aligned = congruence(means, best_rotations(means, first).unsqueeze(1))
        return (aligned.sum(0).movedim(0, -1) / is_present.sum(0).clamp_min(1)).movedim(-1, 0)

    def _rotations(self, means: Tensor, anchors: Tensor, names: list[Any]) -> Tensor:
        if not self.rotate:
            return identity_like(means).repeat(len(means), *means.shape[2:-2], 1, 1)
        if (is_unlabelled := ~_is_present(means).any(-1)).any():
            warnings.warn(
                f"{_named(names, is_unlabelled)} has no labelled trial, and is not rotated. "
                "Pass a few labels as y, or set rotate=False.",
                stacklevel=3,
            )
        return best_rotations(means, anchors)


def _codes(domain: Any, X: Tensor) -> tuple[list[Any], Tensor]:
    """The domains' names and each trial's index into them; without any, the one name None."""
    if domain is None:
        return [None], torch.zeros(len(X), dtype=torch.long, device=X.device)
    names, codes = _inputs.encode_labels(domain, X, "domain")
    return names.tolist(), codes


def _named(names: list[Any], is_meant: Tensor) -> str:
    meant = [name for name, flag in zip(names, is_meant.tolist(), strict=True) if flag]
    return "X" if meant == [None] else f"Domain {listing(meant)}"


def _group_means(values: Tensor, groups: Tensor, weights: Tensor, count: int) -> Tensor:
    """Weighted means ``(count, ...)`` of values ``(N, ...)``; zero for a group without weight."""
    totals = weights.new_zeros(count).index_add_(0, groups, weights)
    shares = torch.where(weights > 0, weights / totals[groups], 0)
    shares = shares.view(-1, *[1] * (values.ndim - 1))
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, groups, values * shares)


def _dispersions(logs: Tensor, codes: Tensor, weights: Tensor) -> Tensor:
    return _group_means(logs.square().sum((-2, -1)), codes, weights, int(codes.max()) + 1)


def _class_logs(logs: Tensor, codes: Tensor, members: Tensor, powers: Tensor) -> Tensor:
    """L, ``(domains, classes, ..., n, n)``. A missing class has zeros, which pull no rotation."""
    n_domains, n_classes = len(powers), members.shape[1]
    if n_classes == 0:
        return logs.new_zeros(n_domains, 0, *logs.shape[1:])
    weights, classes = members.max(-1)
    means = _group_means(logs, codes * n_classes + classes, weights, n_domains * n_classes)
    return means.unflatten(0, (n_domains, n_classes)) * powers.unsqueeze(1)[..., None, None]


def _is_present(means: Tensor) -> Tensor:
    return means.flatten(2).any(-1)
