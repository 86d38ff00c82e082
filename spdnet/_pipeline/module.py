"""The fitted steps between raw features and a model's outputs, as one traceable module."""

import copy
import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._core.devices import widen
from spdnet._core.matching import signal_scale
from spdnet._pipeline.models import Model
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet.classical import Recenter, XdawnCovariances
from spdnet.linalg import congruence, find_faults, product, refuse, symmetrize
from spdnet.signal import covariance, shrink


class Pipeline(nn.Module):
    """Raw features to outputs: scaling, any Xdawn filters, shrinkage, recentring, the model.

    A domain is given by name. None, or a name that is not among `domains`, takes the statistics
    of a new domain: the training trials' average, until `adapt` replaces them.

    Attributes:
        unit: the training features' amplitude.
        model_domains: for a model that keeps statistics of its own, the name behind each of its
            domain indices, and last that of its new domain. A name is None once it is outdated.
    """

    unit: Tensor

    def __init__(self, preprocessing: Preprocessing, record: Model) -> None:
        super().__init__()
        self.preprocessing, self.model_adapts = preprocessing, record.adapts
        filters = preprocessing.xdawn
        self.xdawn = XdawnCovariances(filters, None, "oas", "oas") if filters else None
        self.recentring = None if preprocessing.recenter == "none" else Recenter()
        self.model: Any = nn.Identity()
        self.model_domains: list[str | None] = []
        # Our models follow their input's dtype, but torch's own layers take only their own.
        self.casts_input = not isinstance(record.source, str)
        self.register_buffer("unit", torch.ones((), dtype=torch.float64))

    @property
    def gives_signals(self) -> bool:
        return self.preprocessing.keeps_signals and self.xdawn is None

    @property
    def recenter(self) -> str:
        return self.preprocessing.recenter

    @property
    def whitener(self) -> Tensor:
        """The inverse root of a new domain's mean."""
        assert self.recentring is not None
        return self.recentring._whitener(self.recentring.reference_)

    @property
    def domains(self) -> list[str]:
        """Those whose own statistics are known."""
        own = [] if self.recentring is None else self.recentring.domains_.tolist()
        return [name for name in self.model_domains or own if name is not None]

    def forward(self, X: Tensor, domain: str | None = None) -> Tensor:
        X = self.condition(X, domain)
        if domain is None or domain not in self.model_domains[:-1]:
            return self.model(X)
        index = self.model_domains.index(domain)
        return self.model(X, torch.full(X.shape[:1], index, device=X.device))

    def condition(self, X: Tensor, domain: str | None = None) -> Tensor:
        """The model's own input."""
        X = self._regularize(X)
        if self.recentring is not None:
            known = self.recentring.domains_.tolist()
            index = known.index(domain) if domain in known else None
            X = self._whiten(X, self.recentring._whitener(X, index))
        return self.cast(X)

    def cast(self, X: Tensor) -> Tensor:
        weight = next(self.model.parameters(), None) if self.casts_input else None
        return X if weight is None else X.to(weight.dtype)

    @torch.no_grad()
    def fit_condition(self, X: Tensor, y: Tensor, domain: np.ndarray) -> Tensor:
        """Fit all steps but the model, and return its input. ``domain`` names each trial's."""
        sample = X[:: max(len(X) // 256, 1)].numpy(force=True)
        self.unit.fill_(signal_scale(sample, not self.preprocessing.keeps_signals) or 1)
        if self.xdawn is not None:
            self.xdawn.fit(self._scale(X), y)
        X = self._regularize(X)
        if self.recentring is None:
            return X
        matrices = self._matrices(X)
        if self.recenter == "pooled":
            return self._whiten(X, self.recentring.fit(matrices)._whitener(X))
        self.recentring.fit(matrices, domain=domain.repeat(len(matrices) // len(X)))
        index = torch.from_numpy(np.searchsorted(self.recentring.domains_, domain))
        whiteners = self.recentring._whitener(X, index)
        return self._whiten(X, whiteners.unsqueeze(1) if whiteners.ndim < X.ndim else whiteners)

    @torch.no_grad()
    def adapt(self, X: Tensor, *, online: bool = False) -> None:
        """Recentre on a new session's features; with ``online``, add them to the earlier ones."""
        if self.recentring is None and not self.model_adapts:
            raise ValueError(
                "This model was trained without recentring, so it cannot adapt. "
                "Train it with adapt=true."
            )
        if self.recentring is not None:
            matrices = self._matrices(self._regularize(X))
            self.recentring._adapt(matrices, None, restarts=not online, has_prior=True)
        if self.model_adapts:
            self.model.adapt(self.condition(X), online=online)

    def with_whitening_absorbed(self) -> "Pipeline":
        """A copy whose model whitens for a new domain, if that is exact; or else this one."""
        if self.recentring is None or self.preprocessing.mean_shrinkage:
            return self
        merged = copy.deepcopy(self)
        merged.recentring = None
        merged.preprocessing = dataclasses.replace(self.preprocessing, recenter="none")
        return merged if merged.model._absorb_whitening(self.whitener) else self

    def find_faults(self, X: Tensor) -> Tensor:
        """Which trials' covariances, ``(N,)``, are faulty even after shrinkage."""
        if self.preprocessing.keeps_signals:
            return X.new_zeros(len(X), dtype=torch.bool)
        faults = find_faults(self._regularize(X)) > 0
        return faults.flatten(1).any(1) if faults.ndim > 1 else faults

    def check(self, X: Tensor) -> None:
        """Name the first trial that `find_faults` finds, and its fault."""
        if not self.preprocessing.keeps_signals:
            X = self._regularize(X)
            refuse(X, find_faults(X) > 0)

    def _scale(self, X: Tensor) -> Tensor:
        return X * self.unit.pow(-1 if self.preprocessing.keeps_signals else -2).to(X.dtype)

    def _regularize(self, X: Tensor) -> Tensor:
        X = self._scale(X)
        if self.gives_signals:
            return X
        if self.xdawn is not None:
            X = self.xdawn(X)[(slice(None), *[np.newaxis] * len(self.preprocessing.axes))]
        return shrink(X, self.preprocessing.shrinkage) if self.preprocessing.shrinkage else X

    def _matrices(self, X: Tensor) -> Tensor:
        """Those whose mean is a domain's."""
        X = widen(X)
        if self.gives_signals:
            X = shrink(covariance(X, self.preprocessing.estimator), self.preprocessing.shrinkage)
        return X.flatten(0, 1) if self.preprocessing.pools_windows else X

    def _whiten(self, X: Tensor, whitener: Tensor) -> Tensor:
        if self.gives_signals:
            return product(whitener, X)
        X, amount = symmetrize(congruence(X, whitener)), self.preprocessing.mean_shrinkage
        return shrink(X, amount) if amount else X

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if (recentring := _take_first_format(state, prefix)) is not None:
            state |= recentring.state_dict(prefix=f"{prefix}recentring.")
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "mean" in self._buffers:
            del self.__dict__["recenter"]
            self.recentring, self.model_domains = _take_first_format(self._buffers), []
            self.model_adapts = hasattr(self.model, "adapt")
            self.casts_input = self.__dict__.pop("model_dtype") is not None


def _take_first_format(tensors: dict[str, Any], prefix: str = "") -> Recenter | None:
    """Remove the one mean that format 1 kept, and return it as a recentring, if it was fitted."""
    mean, _, count = (tensors.pop(prefix + key, None) for key in ("mean", "whitener", "n_adapted"))
    if mean is None or not mean.numel():
        return None
    recentring = Recenter()
    recentring._start_fit(mean[None], None)
    recentring.domains_ = np.array([], dtype=str)
    recentring._store(reference_=mean, means_=mean[None][:0], counts_=count.to(mean).reshape(1))
    return recentring
