"""The fitted steps between raw features and logits, as one traceable module."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spdnet import geometry
from spdnet._core.devices import widen
from spdnet._core.matching import signal_scale
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet.classical import XdawnCovariances
from spdnet.linalg import congruence, find_faults, invsqrtm, product, refuse, symmetrize
from spdnet.signal import covariance, shrink


class Pipeline(nn.Module):
    """Raw features to logits: scaling, any Xdawn filters, shrinkage, recentring, the model.

    ``unit`` is the training features' amplitude. ``whitener`` is the inverse root of ``mean``: the
    training trials' mean, until `adapt` replaces it by a new session's.
    """

    unit: Tensor
    mean: Tensor
    whitener: Tensor
    n_adapted: Tensor

    def __init__(self, preprocessing: Preprocessing) -> None:
        super().__init__()
        self.preprocessing, self.recenter = preprocessing, preprocessing.recenter
        self.xdawn = None
        if preprocessing.xdawn:
            self.xdawn = XdawnCovariances(preprocessing.xdawn, None, "oas", "oas")
        self.model: nn.Module = nn.Identity()
        # Our models follow their input's dtype, but torch's own layers take only their own.
        self.model_dtype: torch.dtype | None = None
        self.register_buffer("unit", torch.ones((), dtype=torch.float64))
        self.register_buffer("mean", torch.empty(0))
        self.register_buffer("whitener", torch.empty(0))
        self.register_buffer("n_adapted", torch.zeros((), dtype=torch.long))

    @property
    def gives_signals(self) -> bool:
        return self.preprocessing.keeps_signals and self.xdawn is None

    def forward(self, X: Tensor) -> Tensor:
        return self.model(self.condition(X))

    def condition(self, X: Tensor) -> Tensor:
        """The model's own input."""
        X = self._regularize(X)
        X = X if self.recenter == "none" else self._whiten(X, self.whitener)
        return X if self.model_dtype is None else X.to(self.model_dtype)

    @torch.no_grad()
    def fit_condition(self, X: Tensor, y: Tensor, domain: Tensor) -> Tensor:
        """Fit all steps but the model, and return its input. ``domain`` counts from 0."""
        sample = X[:: max(len(X) // 256, 1)].numpy(force=True)
        self.unit.fill_(signal_scale(sample, not self.preprocessing.keeps_signals) or 1)
        if self.xdawn is not None:
            self.xdawn.fit(self._scale(X), y)
        X = self._regularize(X)
        if self.recenter == "none":
            return X
        if self.recenter == "pooled" or not domain.any():
            self._set_mean(self._mean_of(X))
            return self._whiten(X, self.whitener)
        means = [self._mean_of(X[domain == index]) for index in range(int(domain.max()) + 1)]
        self._set_mean(geometry.mean(torch.stack(means, -3)))
        whiteners = invsqrtm(torch.stack(means))[domain]
        return self._whiten(X, whiteners.unsqueeze(1) if whiteners.ndim < X.ndim else whiteners)

    @torch.no_grad()
    def adapt(self, X: Tensor, *, online: bool = False) -> None:
        """Recentre on a new session's features; with ``online``, add them to the earlier ones."""
        own = getattr(self.model, "adapt", None)
        if self.recenter == "none" and own is None:
            raise ValueError(
                "This model was trained without recentring, so it cannot adapt. "
                "Train it with adapt=true."
            )
        if self.recenter != "none":
            mean, earlier = self._mean_of(self._regularize(X)), int(self.n_adapted) * online
            if earlier:
                mean = geometry.geodesic(self.mean.to(mean), mean, len(X) / (earlier + len(X)))
            self._set_mean(mean)
            self.n_adapted.fill_(earlier + len(X))
        if own is not None:
            own(self.condition(X), online=online)

    def find_faults(self, X: Tensor) -> Tensor:
        """Which trials' covariances, ``(N,)``, are unfit even after shrinkage."""
        if self.preprocessing.keeps_signals:
            return X.new_zeros(len(X), dtype=torch.bool)
        faults = find_faults(self._regularize(X)) > 0
        return faults.flatten(1).any(1) if faults.ndim > 1 else faults

    def check(self, X: Tensor) -> None:
        """Name the first trial that `find_faults` finds, and its fault."""
        if not self.preprocessing.keeps_signals:
            X = shrink(X, self.preprocessing.shrinkage)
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

    def _mean_of(self, X: Tensor) -> Tensor:
        X = widen(X)
        if self.gives_signals:
            X = shrink(covariance(X, self.preprocessing.estimator), self.preprocessing.shrinkage)
        if self.preprocessing.pools_windows:
            X = X.flatten(0, 1)
        return geometry.mean(X.movedim(0, -3))

    def _set_mean(self, mean: Tensor) -> None:
        self.mean, self.whitener = mean, invsqrtm(mean)

    def _whiten(self, X: Tensor, whitener: Tensor) -> Tensor:
        whitener = whitener.to(X.dtype)
        if self.gives_signals:
            return product(whitener, X)
        X, amount = symmetrize(congruence(X, whitener)), self.preprocessing.mean_shrinkage
        return shrink(X, amount) if amount else X

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name in ("mean", "whitener"):  # their shapes are known only once they are fitted
            if prefix + name in state_dict:
                saved = state_dict[prefix + name]
                setattr(self, name, torch.empty_like(saved, device=self.unit.device))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
