"""Any network as a scikit-learn classifier."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import nn

from spdnet._core.inputs import holds_covariances
from spdnet._core.tensors import as_tensor
from spdnet._pipeline.models import CUSTOM, name_in_table
from spdnet.classical import as_labels
from spdnet.data import Trials, check_two_classes, check_usable
from spdnet.training._fitter import Fitter
from spdnet.training._settings import Settings, shipped


class NetworkClassifier(ClassifierMixin, BaseEstimator):
    """Trains a network as ``spdnet train`` does, on trials or covariances ``(N, channels, ...)``.

    Args:
        network: a model's name; a class of `spdnet.models`; a module of your own that returns
            logits, which is copied; or a class or function that makes one from those of
            ``n_chans``, ``n_outputs``, … that it takes. Yours gets covariances, or signals if it
            has a `spdnet.nn.Covariance` layer. The warm start replaces its first weights, unless
            ``options={"fit.warm_start": False}``.
        sfreq: the sampling rate, for models that filter into bands.
        paradigm: whose preset applies, such as "motor_imagery", "ssvep" or "p300".
        max_epochs, lr, batch_size: None leaves each as the preset has it.
        device: where to train, such as "cpu", "cuda:1" or "auto".
        random_state: the seed of the weights, the batches and the validation split.
        options: any other keys of the command, such as ``{"model.dims": [16], "adapt": True}``.
        callbacks, logger: Lightning's own, one or a list.

    Attributes:
        classes_: the labels, in the order of the probabilities.
        decoder_: the trained `spdnet.inference.Decoder`, which can be saved and exported.
        history_: each epoch's losses.

    >>> X, y = torch.randn(20, 4, 50).numpy(), ["left", "right"] * 10
    >>> NetworkClassifier("spdnet", max_epochs=2).fit(X, y).predict_proba(X).shape
    (20, 2)
    """

    callbacks = logger = None  # for pickles that are older than these arguments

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

    def fit(self, X: Any, y: Any, domain: Any = None) -> Self:
        """Train on labelled trials.

        Args:
            X: trials ``(N, channels, times)`` or covariances ``(N, n, n)``.
            y: a label for each.
            domain: the name of each one's subject or session, for models that treat them apart.
        """
        X = as_tensor(X).detach().cpu()
        if X.ndim != 3:
            raise ValueError(
                f"Expected trials (N, channels, times) or covariances, got shape {tuple(X.shape)}."
            )
        y = np.array(as_labels(y, len(X)).tolist())
        check_two_classes(y, "y")
        session = np.array("1") if domain is None else as_labels(domain, len(X), "domain")
        trials = Trials(
            X.numpy(), y, session=session, sfreq=self.sfreq, is_covariance=holds_covariances(X)
        )
        check_usable(trials)
        self.decoder_, self.history_ = Fitter(self._settings(), trials).fit(np.arange(len(X)))
        self.classes_ = self.decoder_.classes
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The label of each trial.

        Args:
            X: as in `fit`.
        """
        check_is_fitted(self)
        return self.decoder_.predict(X)

    def predict_proba(self, X: Any) -> Any:
        """Probabilities ``(N, classes)``.

        Args:
            X: as in `fit`.
        """
        check_is_fitted(self)
        return self.decoder_.predict_proba(X)

    def adapt(self, X: Any, *, online: bool = False) -> Self:
        """Adapt to a new session's unlabelled trials.

        Args:
            X, online: as in `spdnet.inference.Decoder.adapt`.
        """
        check_is_fitted(self)
        self.decoder_.adapt(X, online=online)
        return self

    def _settings(self) -> Settings:
        name = self.network if isinstance(self.network, str) else name_in_table(self.network)
        config = shipped(name, self.paradigm)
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
