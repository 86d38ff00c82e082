"""Any network as a scikit-learn classifier."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import nn

from spdnet._core.tensors import as_tensor
from spdnet._pipeline.models import MODELS, Entry, look_up
from spdnet.classical import as_labels
from spdnet.data import Trials, check_two_classes, check_usable
from spdnet.linalg import ASYMMETRIC, find_faults
from spdnet.training._config import check_config, shipped
from spdnet.training._problem import Problem


class NetworkClassifier(ClassifierMixin, BaseEstimator):
    """Trains a network as ``spdnet train`` does, on trials or covariances ``(N, channels, ...)``.

    Args:
        network: a model's name; a class of `spdnet.models`; a module of your own that returns
            logits, which is copied; or a function of ``n_chans`` and ``n_outputs`` that makes one.
            Yours gets covariances, or signals if it has a `spdnet.nn.Covariance` layer. The warm
            start replaces its first weights, unless ``options={"fit.warm_start": False}``.
        sfreq: the sampling rate, for models that filter into bands.
        paradigm: "motor_imagery", "ssvep" or "p300", whose preset applies.
        max_epochs, lr, batch_size: None leaves each as the preset has it.
        options: any other keys of the command, such as ``{"model.dims": [16], "adapt": True}``.

    After the fit, ``decoder_`` is a `spdnet.inference.Decoder`, and ``history_`` has the losses.

    >>> X, y = torch.randn(20, 4, 50).numpy(), ["left", "right"] * 10
    >>> NetworkClassifier("spdnet", max_epochs=2).fit(X, y).predict_proba(X).shape
    (20, 2)
    """

    def __init__(
        self,
        network: str | nn.Module | Callable[..., nn.Module] = "spdnet",
        *,
        sfreq: float | None = None,
        paradigm: str = "motor_imagery",
        max_epochs: int | None = None,
        lr: float | None = None,
        batch_size: int | None = None,
        device: str = "auto",
        random_state: int = 0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.network = network
        self.sfreq = sfreq
        self.paradigm = paradigm
        self.max_epochs = max_epochs
        self.lr = lr
        self.batch_size = batch_size
        self.device = device
        self.random_state = random_state
        self.options = options

    def fit(self, X: Any, y: Any, domain: Any = None) -> Self:
        """``domain`` names each trial's subject or session, for models that treat them apart."""
        X = as_tensor(X).detach().cpu()
        if X.ndim != 3:
            raise ValueError(
                f"Expected trials (N, channels, times) or covariances, got shape {tuple(X.shape)}."
            )
        y = np.array(as_labels(y, len(X)).tolist())
        check_two_classes(y, "y")
        is_square = X.shape[1] == X.shape[2]
        trials = Trials(
            X.numpy(),
            y,
            session=np.array("1") if domain is None else as_labels(domain, len(X), "domain"),
            sfreq=self.sfreq,
            is_covariance=is_square and not (find_faults(X, False) == ASYMMETRIC).all(),
        )
        check_usable(trials)
        name = self._name()
        entry = look_up(name) if name else self._own_entry(X.shape[1], len(np.unique(y)))
        problem = Problem(self._config(name), trials, entry)
        self.decoder_, self.history_ = problem.fit(np.arange(len(X)))
        self.classes_ = problem.classes
        if name is None:
            self.decoder_.module.model_dtype = next(self.decoder_.model.parameters()).dtype
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.decoder_.predict(X)

    def predict_proba(self, X: Any) -> Any:
        check_is_fitted(self)
        return self.decoder_.predict_proba(X)

    def adapt(self, X: Any, *, online: bool = False) -> Self:
        """Adapt to a new session's unlabelled trials, as `Decoder.adapt` does."""
        check_is_fitted(self)
        self.decoder_.adapt(X, online=online)
        return self

    def _name(self) -> str | None:
        if isinstance(self.network, str):
            return self.network
        return next((key for key, own in MODELS.items() if own.constructor is self.network), None)

    def _own_entry(self, n_chans: int, n_outputs: int) -> Entry:
        from spdnet.nn import Covariance

        network: Any = self.network
        make = (lambda: copy.deepcopy(network)) if isinstance(network, nn.Module) else network
        sizes = () if isinstance(network, nn.Module) else (n_chans, n_outputs)
        with torch.random.fork_rng(devices=[]):
            layers = list(make(*sizes).modules())
        takes_signals = any(isinstance(layer, Covariance) for layer in layers)
        return Entry("signals" if takes_signals else "matrix", make, network="own")

    def _config(self, name: str | None) -> dict[str, Any]:
        config = shipped(name, self.paradigm)
        named = {
            "trainer.max_epochs": self.max_epochs,
            "fit.lr": self.lr,
            "fit.batch_size": self.batch_size,
            "trainer.accelerator": self.device,
            "trainer.enable_progress_bar": False,
            "seed": self.random_state,
        }
        given = {key: value for key, value in named.items() if value is not None}
        for key, value in (given | dict(self.options or {})).items():
            group, _, option = key.rpartition(".")
            if (group or option) not in config:
                raise ValueError(f"Unknown option {key}. Name it as the command does: fit.lr.")
            value = value.item() if isinstance(value, np.generic) else value
            (config[group] if group else config)[option] = value
        check_config(config)
        return config

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags
