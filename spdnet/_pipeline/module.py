"""The fitted steps between raw features and a model's outputs, as one traceable module."""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._core.blocks import in_blocks
from spdnet._core.devices import for_bulk, widen
from spdnet._core.matching import signal_scale
from spdnet._core.storage import collect
from spdnet._pipeline.models import Model
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet.classical import Potato, Recenter, XdawnCovariances
from spdnet.geometry import mean
from spdnet.linalg import congruence, find_faults, product, refuse, symmetrize
from spdnet.signal import covariance, shrink


class Pipeline(nn.Module):
    """Raw features to outputs: scaling, any Xdawn filters, shrinkage, recentring, the model.

    A domain is given by name. None, or a name that is not among `domains`, takes the statistics
    of a new domain: the training trials' average, until `adapt` replaces them.

    Attributes:
        unit: the training features' amplitude.
        targets: for a regression, the training targets' means and deviations, ``(2, targets)``.
        potato: with ``preprocessing.reject``, what tells artefacts from clean trials.
        model_domains: for a model that takes domains, the name behind each of its indices.
        adapted_domains, adapted_models: the names that `adapt` was given and, if the model keeps
            statistics of its own, a copy of it for each.
        is_adapted: whether `adapt` has replaced a new domain's statistics.
    """

    unit: Tensor
    targets: Tensor | None

    def __init__(self, preprocessing: Preprocessing, record: Model) -> None:
        super().__init__()
        self.preprocessing, self.model_adapts = preprocessing, record.adapts
        filters = preprocessing.xdawn
        self.xdawn = XdawnCovariances(filters, None, "oas", "oas") if filters else None
        self.recentring = None if preprocessing.recenter == "none" else Recenter()
        self.model: Any = nn.Identity()
        # Our models follow their input's dtype, but torch's own layers take only their own.
        self.casts_input = not isinstance(record.source, str)
        self.register_buffer("unit", torch.ones((), dtype=torch.float64))
        self._add_what_format_1_lacks()

    def _add_what_format_1_lacks(self) -> None:
        self.reject_from(self.preprocessing.reject)
        self.model_domains: list[str] = []
        self.adapted_domains: list[str] = []
        self.adapted_models, self.is_adapted = nn.ModuleList(), False
        self.register_buffer("targets", None)

    def reject_from(self, threshold: float | None) -> None:
        """Take an unfitted potato with this threshold, or none."""
        self.preprocessing = dataclasses.replace(self.preprocessing, reject=threshold)
        self.potato = Potato(threshold=threshold) if threshold else None

    def forget_domains(self) -> None:
        self.model_domains, self.adapted_domains, self.adapted_models = [], [], nn.ModuleList()
        if self.recentring is not None:
            _keep_reference_alone(self.recentring, self.recentring.reference_, torch.zeros(()))

    @property
    def gives_signals(self) -> bool:
        return self.preprocessing.keeps_signals and self.xdawn is None

    @property
    def recenter(self) -> str:
        return self.preprocessing.recenter

    @property
    def can_adapt(self) -> bool:
        return self.recentring is not None or self.model_adapts

    @property
    def can_forget(self) -> bool:
        """Whether `adapt` may be given ``forgetting``, which a user's network need not take."""
        parameters = inspect.signature(self.model.adapt).parameters if self.model_adapts else None
        return parameters is None or "forgetting" in parameters

    @property
    def whitener(self) -> Tensor:
        """W, for which Wᵀ M W is the identity at a new domain's mean M."""
        assert self.recentring is not None
        return self.recentring._whitener(self.recentring.reference_)

    @property
    def domains(self) -> list[str]:
        """Those whose own statistics are known."""
        own = [] if self.recentring is None else self.recentring.domains_.tolist()
        return list(dict.fromkeys([*own, *self.model_domains, *self.adapted_domains]))

    def forward(self, X: Tensor, domain: str | None = None) -> Tensor:
        X = self.condition(X, domain)
        if self.model_adapts and domain in self.adapted_domains:
            outputs = self.adapted_models[self.adapted_domains.index(domain)](X)
        elif domain in self.model_domains:
            index = self.model_domains.index(domain)
            outputs = self.model(X, torch.full(X.shape[:1], index, device=X.device))
        else:
            outputs = self.model(X)
        if self.targets is None:
            return outputs
        outputs = outputs.unsqueeze(-1) if outputs.ndim == 1 else outputs
        return outputs * self.targets[1].to(outputs) + self.targets[0].to(outputs)

    def condition(self, X: Tensor, domain: str | None = None) -> Tensor:
        """The model's own input."""
        return self.cast(self._recentred(self._regularize(X), domain))

    def cast(self, X: Tensor) -> Tensor:
        weight = next(self.model.parameters(), None) if self.casts_input else None
        return X if weight is None else X.to(weight.dtype)

    def coded(self, y: Tensor) -> Tensor:
        """What the model itself is to give for these targets."""
        return y if self.targets is None else (y - self.targets[0].to(y)) / self.targets[1].to(y)

    def fit_unit(self, X: Tensor, rows: np.ndarray) -> None:
        """From those rows of the features, like the other fits."""
        sample = X[rows[:: max(len(rows) // 256, 1)]].numpy(force=True)
        self.unit.fill_(signal_scale(sample, not self.preprocessing.keeps_signals) or 1)

    def fit_potato(self, X: Tensor, rows: np.ndarray) -> None:
        if self.potato is not None:
            self.potato.fit(_of_rows(self._unfiltered_matrices, X, rows))

    @torch.no_grad()
    def fit_conditioning(
        self,
        X: Tensor,
        y: Tensor,
        domains: np.ndarray,
        rows: np.ndarray,
        labelled: np.ndarray,
        weights: Tensor | None,
    ) -> None:
        """Fit the remaining steps on those rows. Only the ``labelled`` ones may show their y."""
        if y.is_floating_point():
            deviations, means = torch.std_mean(y[labelled], 0, correction=0)
            self.targets = torch.stack([means, torch.where(deviations > 0, deviations, 1)])
        if self.xdawn is not None:
            weights = None if weights is None else weights[labelled]
            self.xdawn.fit(_of_rows(self._scale, X, labelled), y[labelled], weights)
        if self.recentring is not None:
            matrices = _of_rows(lambda block: self._matrices(self._regularize(block)), X, rows)
            names = domains[rows].repeat(len(matrices) // len(rows))
            self.recentring.fit(matrices, domain=names if self.recenter == "domains" else None)

    @torch.no_grad()
    def training_input(
        self, X: Tensor, domains: np.ndarray, rows: np.ndarray, dtype: torch.dtype
    ) -> Tensor:
        """The model's input for those rows, each with its domain's statistics."""

        def conditioned(part: slice) -> Tensor:
            block = self._regularize(widen(X[rows[part]]))
            return by_domain(self._recentred, block, domains[rows[part]]).to(dtype)

        return collect(conditioned, len(rows), X[0].numel())

    @torch.no_grad()
    def adapt(
        self, X: Tensor, domain: str | None = None, *, online: bool = False, forgetting: float = 1.0
    ) -> None:
        """Take a domain's statistics from its features; with ``online``, add to the earlier ones.

        ``forgetting`` is as in `online_rate`.
        """
        if not self.can_adapt:
            raise ValueError(
                "This model was trained without recentring, so it cannot adapt. "
                "Train it with adapt=true."
            )
        if self.recentring is not None:
            self._adapt_recentring(self.recentring, X, domain, online, forgetting)
        if self.model_adapts:
            self._adapt_model(self.condition(X, domain), domain, online, forgetting)
        if domain is None:
            self.is_adapted = True
        elif domain not in self.adapted_domains:
            self.adapted_domains.append(str(domain))

    def _adapt_recentring(
        self, recentring: Recenter, X: Tensor, domain: str | None, online: bool, forgetting: float
    ) -> None:
        matrices = self._matrices(self._regularize(X))
        # It counts matrices, but the prior and the forgetting are in trials, however many windows.
        n_windows = len(matrices) // len(X) if online else 1
        if n_windows > 1:
            matrices = mean(matrices.unflatten(0, (len(X), n_windows)).movedim(1, -3))
        names = None if domain is None else np.full(len(matrices), domain)
        recentring.counts_.div_(n_windows)
        recentring._adapt(
            matrices, names, restarts=not online, has_prior=True, forgetting=forgetting
        )
        recentring.counts_.mul_(n_windows)

    def _adapt_model(self, X: Tensor, domain: str | None, online: bool, forgetting: float) -> None:
        options = {"forgetting": forgetting} if forgetting < 1 else {}
        if domain is None or domain in self.adapted_domains:
            place = None if domain is None else self.adapted_domains.index(domain)
            own: Any = self.model if place is None else self.adapted_models[place]
            own.adapt(X, online=online, **options)
            return
        model = copy.deepcopy(self.model)
        if domain in self.model_domains and hasattr(model, "_start_from_domain"):
            model._start_from_domain(self.model_domains.index(domain))
        elif self.is_adapted:  # it must not go on from another session's trials
            online = False
        model.adapt(X, online=online, **options)
        self.adapted_models.append(model)

    def with_whitening_absorbed(self) -> "Pipeline":
        """A copy whose model whitens for a new domain, if that is exact; or else this one."""
        if self.recentring is None or self.preprocessing.mean_shrinkage:
            return self
        merged = copy.deepcopy(self)
        merged.recentring = None
        merged.preprocessing = dataclasses.replace(self.preprocessing, recenter="none")
        return merged if merged.model._absorb_whitening(self.whitener) else self

    @torch.no_grad()
    def find_artefacts(self, X: Tensor) -> Tensor:
        """Which trials, ``(N,)``, the potato rejects; none if there is no potato."""
        if self.potato is None:
            return X.new_zeros(len(X), dtype=torch.bool)
        return ~(self.potato(self._unfiltered_matrices(X)) < self.potato.threshold)

    def find_faults(self, X: Tensor) -> Tensor:
        """Which trials' covariances, ``(N,)``, are faulty even after shrinkage."""
        if self.preprocessing.keeps_signals:
            return X.new_zeros(len(X), dtype=torch.bool)
        faults = find_faults(self._regularize(X)) > 0
        return faults.flatten(1).any(1) if faults.ndim > 1 else faults

    def check(self, X: Tensor) -> None:
        """Name the first trial that `find_faults` finds, and its fault."""
        if not self.preprocessing.keeps_signals and in_blocks(self.find_faults, X).any():
            X = self._regularize(X)
            refuse(X, find_faults(X) > 0)

    def _scale(self, X: Tensor) -> Tensor:
        X = X * self.unit.pow(-1 if self.preprocessing.keeps_signals else -2).to(X.dtype)
        return for_bulk(X)

    def _regularize(self, X: Tensor) -> Tensor:
        X = self._scale(X)
        if self.gives_signals:
            return X
        if self.xdawn is not None:
            X = self.xdawn(X)[(slice(None), *[np.newaxis] * len(self.preprocessing.axes))]
        return shrink(X, self.preprocessing.shrinkage) if self.preprocessing.shrinkage else X

    def _covariances(self, signals: Tensor) -> Tensor:
        matrices = covariance(widen(signals), self.preprocessing.estimator)
        return shrink(matrices, self.preprocessing.shrinkage)

    def _unfiltered_matrices(self, X: Tensor) -> Tensor:
        """The covariances before any Xdawn filters, which labels have shaped."""
        if self.preprocessing.keeps_signals:
            return self._covariances(self._scale(X))
        return self._regularize(X)

    def _matrices(self, X: Tensor) -> Tensor:
        """Those whose mean is a domain's."""
        X = self._covariances(X) if self.gives_signals else widen(X)
        return X.flatten(0, 1) if self.preprocessing.pools_windows else X

    def _recentred(self, X: Tensor, domain: str | None) -> Tensor:
        if self.recentring is None:
            return X
        known = self.recentring.domains_.tolist()
        whitener = self.recentring._whitener(X, known.index(domain) if domain in known else None)
        if self.gives_signals:
            return product(whitener.mT, X)
        X, amount = symmetrize(congruence(X, whitener)), self.preprocessing.mean_shrinkage
        return shrink(X, amount) if amount else X

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if (recentring := _take_first_format(state, prefix)) is not None:
            state |= recentring.state_dict(prefix=f"{prefix}recentring.")
        if (targets := state.get(f"{prefix}targets")) is not None:
            self.targets = targets.to(self.unit, copy=True)
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "mean" in self._buffers:
            del self.__dict__["recenter"]
            self.recentring = _take_first_format(self._buffers)
            self.model_adapts = hasattr(self.model, "adapt")
            self.casts_input = self.__dict__.pop("model_dtype") is not None
            self._add_what_format_1_lacks()


def by_domain(
    function: Callable[[Tensor, Any], Tensor], X: Tensor, domains: np.ndarray | None
) -> Tensor:
    """``function(trials, domain)`` for each domain's trials, in the order of X."""
    names = [None] if domains is None else list(dict.fromkeys(domains.tolist()))
    if len(names) == 1:
        return function(X, names[0])
    members = [np.flatnonzero(domains == name) for name in names]
    parts = [function(X[rows], name) for rows, name in zip(members, names, strict=True)]
    return torch.cat(parts)[np.argsort(np.concatenate(members))]


def _of_rows(function: Callable[[Tensor], Tensor], X: Tensor, rows: np.ndarray) -> Tensor:
    """The function of those trials, in float64. It may give several results for each."""
    first = function(widen(X[rows[:1]]))

    def results(part: slice) -> Tensor:
        return function(widen(X[rows[part]])).unflatten(0, (-1, len(first)))

    return collect(results, len(rows), X[0].numel()).flatten(0, 1)


def _take_first_format(tensors: dict[str, Any], prefix: str = "") -> Recenter | None:
    """Remove the one mean that format 1 kept, and return it as a recentring, if it was fitted."""
    keys = "mean", "whitener", "n_adapted"
    reference, _, count = (tensors.pop(prefix + key, None) for key in keys)
    if reference is None or not reference.numel():
        return None
    recentring = Recenter()
    recentring._start_fit(reference[None], None)
    _keep_reference_alone(recentring, reference, count)
    return recentring


def _keep_reference_alone(recentring: Recenter, reference: Tensor, count: Tensor) -> None:
    recentring.domains_, counts = np.array([], dtype=str), count.to(reference).reshape(1)
    recentring._store(reference_=reference, means_=reference[None][:0], counts_=counts)
