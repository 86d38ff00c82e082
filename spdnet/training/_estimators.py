"""Any network as a scikit-learn classifier or regressor."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import nn

from spdnet._core.inputs import holds_covariances
from spdnet._core.matching import same_rate
from spdnet._core.tensors import as_tensor
from spdnet._pipeline.models import CUSTOM, name_in_table
from spdnet.classical import as_labels, check_weights
from spdnet.data import Trials, as_column, check_usable
from spdnet.inference import as_trials
from spdnet.training._fine_tuner import fitter_for, open_pretrained
from spdnet.training._settings import Settings, shipped
from spdnet.training._splitter import check_for_measurements


class _NetworkEstimator(BaseEstimator):
    _task: ClassVar[str]
    callbacks = logger = pretrained = None  # for pickles that are older than these arguments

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
        callbacks: Any = None,
        logger: Any = None,
        pretrained: Any = None,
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
        self.callbacks = callbacks
        self.logger = logger
        self.pretrained = pretrained

    def fit(self, X: Any, y: Any, domain: Any = None, sample_weight: Any = None) -> Self:
        """Train on labelled trials.

        Args:
            X: trials ``(N, channels, times)`` or covariances ``(N, n, n)``; or MNE's Epochs or
                `spdnet.data.Trials`, whose channels are then matched by name.
            y: a label for each; for a regressor, targets ``(N,)`` or ``(N, targets)``.
            domain: the name of each one's subject or session, for the validation split and for
                models that treat them apart.
            sample_weight: a weight of zero or more for each, ``(N,)``. The classes still weigh
                the same in all, unless ``options={"fit.balance_classes": False}``.
        """
        trials = self._trials(X, y, domain)
        check_usable(trials)
        like = as_tensor(np.zeros(len(trials)))
        weights = None if sample_weight is None else check_weights(sample_weight, like)
        fitter = fitter_for(self._settings(), trials, weights)
        self.decoder_, self.history_ = fitter.fit(np.arange(len(trials)))
        return self

    def predict(self, X: Any, domain: Any = None) -> np.ndarray:
        """The label, or the targets, of each trial.

        Args:
            X: as in `fit`.
            domain: for each trial or for all, one that `fit` or `adapt` has seen.
        """
        check_is_fitted(self)
        return self.decoder_.predict(X, domain)

    def score(self, X: Any, y: Any, sample_weight: Any = None, domain: Any = None) -> float:
        """The accuracy of a classifier, or the R² of a regressor.

        Args:
            X, y, sample_weight: as in `fit`.
            domain: as in `predict`.
        """
        predicted = self.predict(X, domain)
        return self.decoder_.task.main_score(y, predicted, sample_weight)

    def adapt(self, X: Any, domain: Any = None, *, online: bool = False) -> Self:
        """Adapt to new sessions' unlabelled trials.

        Args:
            X, domain, online: as in `spdnet.inference.Decoder.adapt`.
        """
        check_is_fitted(self)
        self.decoder_.adapt(X, domain, online=online)
        return self

    def _trials(self, X: Any, y: Any, domain: Any) -> Trials:
        if not isinstance(trials := as_trials(X), Trials):
            X = as_tensor(X).detach().cpu()
            if X.ndim != 3:
                raise ValueError(
                    "Expected trials (N, channels, times) or covariances, "
                    f"got shape {tuple(X.shape)}."
                )
            trials = Trials(X.numpy(), is_covariance=holds_covariances(X))
        if self.sfreq and trials.sfreq and not same_rate(self.sfreq, trials.sfreq):
            raise ValueError(f"sfreq={self.sfreq}, but the trials are at {trials.sfreq:g} Hz.")
        if self.pretrained is None and trials.paradigm not in (None, self.paradigm):
            warnings.warn(
                f"The trials are {trials.paradigm}, but get the preset of {self.paradigm}. "
                f"Give paradigm={trials.paradigm!r}.",
                stacklevel=3,
            )
        if domain is not None:
            trials = replace(trials, subject=None, session=as_labels(domain, len(trials), "domain"))  # type: ignore[arg-type]
        return replace(trials, y=self._labels(y, len(trials)), sfreq=trials.sfreq or self.sfreq)

    def _labels(self, y: Any, count: int) -> np.ndarray:
        raise NotImplementedError

    def _settings(self) -> Settings:
        name = self.network if isinstance(self.network, str) else name_in_table(self.network)
        pretrained = self.pretrained
        if pretrained is not None:
            pretrained = open_pretrained(pretrained, self.network if name == CUSTOM else None)
            name = pretrained.name if name == "spdnet" else name
        config = shipped(name, self.paradigm)
        config.update(task=self._task, pretrained=pretrained)
        named = {
            "model.network": self.network if name == CUSTOM else None,
            "trainer.max_epochs": self.max_epochs,
            "fit.lr": self.lr,
            "fit.batch_size": self.batch_size,
            "trainer.accelerator": self.device,
            "trainer.enable_progress_bar": False,
            "trainer.callbacks": self.callbacks,
            "trainer.logger": self.logger,
            "seed": self.random_state,
        }
        given = {key: value for key, value in named.items() if value is not None}
        for key, value in (given | dict(self.options or {})).items():
            group, _, option = key.rpartition(".")
            if (group or option) not in config:
                raise ValueError(f"Unknown option {key}. Name it as the command does: fit.lr.")
            value = value.item() if isinstance(value, np.generic) else value
            (config[group] if group else config)[option] = value
        return Settings.of(config)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


class NetworkClassifier(ClassifierMixin, _NetworkEstimator):
    """Trains a network as ``spdnet train`` does, on trials or covariances ``(N, channels, ...)``.

    Args:
        network: a model's name; a class of `spdnet.models`; a module of your own that returns
            logits, which is copied; or a class or function that makes one from those of
            ``n_chans``, ``n_outputs``, … that it takes. Yours gets covariances, or signals if it
            takes ``n_times`` or has a layer for them, such as `spdnet.nn.Covariance`. The warm
            start replaces its first weights, unless ``options={"fit.warm_start": False}``.
        sfreq: the sampling rate, for models that filter into bands.
        paradigm: whose preset applies, such as "motor_imagery", "ssvep" or "p300".
        max_epochs, lr, batch_size: None leaves each as the preset has it.
        device: where to train, such as "cpu", "cuda:1" or "auto".
        random_state: the seed of the weights, the batches and the validation split.
        options: any other keys of the command, such as ``{"model.dims": [16], "adapt": True}``.
        callbacks, logger: Lightning's own, one or a list.
        pretrained: a model to fine-tune a copy of, with its own layers and preprocessing: a model
            file, the folder of its run, or a `spdnet.inference.Decoder`.

    Attributes:
        classes_: the labels, in the order of the probabilities.
        decoder_: the trained `spdnet.inference.Decoder`, which can be saved and exported.
        history_: each epoch's losses.

    >>> X, y = torch.randn(20, 4, 50).numpy(), ["left", "right"] * 10
    >>> NetworkClassifier("spdnet", max_epochs=2).fit(X, y).predict_proba(X).shape
    (20, 2)
    """

    _task = "classification"
    score = _NetworkEstimator.score

    def fit(self, X: Any, y: Any, domain: Any = None, sample_weight: Any = None) -> Self:
        self.classes_ = super().fit(X, y, domain, sample_weight).decoder_.classes
        return self

    def predict_proba(self, X: Any, domain: Any = None) -> Any:
        """Probabilities ``(N, classes)``.

        Args:
            X, domain: as in `predict`.
        """
        check_is_fitted(self)
        return self.decoder_.predict_proba(X, domain)

    def _labels(self, y: Any, count: int) -> np.ndarray:
        labels = np.array(as_labels(y, count).tolist())
        if labels.dtype.kind == "f":
            check_for_measurements(Trials(np.zeros((count, 1, 1)), labels), "use NetworkRegressor")
        return labels


class NetworkRegressor(RegressorMixin, _NetworkEstimator):
    """Trains a network on one continuous target or several, as ``task=regression`` does.

    The loss is the squared error of the standardized targets; predictions are in their own units.

    Args:
        network: as in `NetworkClassifier`; your own gives an output for each target.
        sfreq, paradigm, max_epochs, lr, batch_size, device, random_state: as there.
        options, callbacks, logger, pretrained: likewise.

    Attributes:
        decoder_: the trained `spdnet.inference.Decoder`, which can be saved and exported.
        history_: each epoch's losses.

    >>> X = torch.randn(20, 4, 50).numpy()
    >>> NetworkRegressor("spdnet", max_epochs=2).fit(X, X[:, 0].std(-1)).predict(X).shape
    (20,)
    """

    _task = "regression"
    score = _NetworkEstimator.score

    def _labels(self, y: Any, count: int) -> np.ndarray:
        return as_column(y)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
