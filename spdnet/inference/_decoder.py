"""A trained model with all that it needs to read new data."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._core.blocks import in_blocks
from spdnet._core.devices import resolve_device
from spdnet._core.matching import scale_warning, signal_scale
from spdnet._core.tensors import as_tensor
from spdnet._pipeline.module import Pipeline, by_domain
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet._pipeline.tasks import TASKS, Task
from spdnet.classical import check_values
from spdnet.data import Trials
from spdnet.inference import _file
from spdnet.inference._domains import known_domains, named_domains
from spdnet.inference._input import Prepare, are_covariances, as_trials, match, recipe_difference
from spdnet.inference._stream import Stream


@dataclass(eq=False, repr=False)
class Decoder:
    """What `spdnet.load` returns: a trained model, its preprocessing and its class names.

    Its methods take trials ``(N, channels, times)`` or covariances, as an array, a tensor or
    `spdnet.data.Trials`, or as MNE's Epochs. Given ``ch_names`` and ``sfreq``, they match the
    channels by name and resample. Trials must be filtered and cut as the training trials were.

    Args:
        name, arguments: the model's name and its constructor's arguments.
        module: the traceable path from raw features ``(N, *input_shape)`` to outputs.
        classes: the labels, in the order of the probabilities; or the targets' names.
        scale: the training trials' typical amplitude.
        ch_names: the training trials' channels, if known.
        network: for a user's own network, its dotted name.
        recipe: how recordings were filtered and cut, if the training trials came from any.
        task_name: "classification" or "regression".
        trained_on: "SUBJECT/SESSION" of the training trials, if the data named them.
    """

    name: str
    arguments: dict[str, Any]
    module: Pipeline
    classes: np.ndarray
    scale: float
    ch_names: tuple[str, ...] | None = None
    recipe: dict[str, Any] | None = None
    network: str | None = None
    task_name: str = "classification"
    trained_on: tuple[str, ...] = ()

    @property
    def task(self) -> Task:
        return TASKS[self.task_name](self.classes)

    @property
    def domains(self) -> list[str]:
        """The sessions whose own statistics the model keeps, as "SUBJECT/SESSION"."""
        return self.module.domains

    @property
    def model(self) -> nn.Module:
        """The network or the estimator itself."""
        return self.module.model

    @property
    def preprocessing(self) -> Preprocessing:
        return self.module.preprocessing

    @property
    def n_chans(self) -> int:
        return self.preprocessing.n_chans

    @property
    def sfreq(self) -> float | None:
        return self.preprocessing.sfreq

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.preprocessing.shape

    @property
    def takes_signals(self) -> bool:
        return self.preprocessing.keeps_signals

    @property
    def device(self) -> torch.device:
        return self.module.unit.device

    def to(self, device: str | torch.device) -> Self:
        """Move the model.

        Args:
            device: such as "cpu" or "cuda:1"; "auto" is the GPU if there is one.
        """
        target = resolve_device(device)
        if target.type == "mps":  # which lacks float64
            self.module.float()
        self.module.to(target)
        return self

    def predict(self, X: Any, domain: Any = None, **about: Any) -> np.ndarray:
        """The label of each trial; in a regression, its targets ``(N,)`` or ``(N, targets)``.

        Args:
            X: trials ``(N, channels, times)`` or covariances.
            domain: one of `domains` for each trial, or for all. Where the model knows one subject
                alone, the session will do, and likewise the subject. By default, what `Trials`
                state; or else the new session that `adapt` was given last.
            about: the input's ``ch_names`` and ``sfreq``.
        """
        return self.task.decide(self._outputs(X, domain, about).numpy(force=True))

    def predict_proba(self, X: Any, domain: Any = None, **about: Any) -> Any:
        """Probabilities ``(N, classes)``: a tensor for a tensor, on its device, else an array.

        Args:
            X, domain, about: as in `predict`.
        """
        if not self.task.has_classes:
            raise ValueError("A regression has no probabilities: call predict.")
        probabilities = self._outputs(X, domain, about).softmax(-1)
        return probabilities.to(X) if _is_float_tensor(X) else probabilities.numpy(force=True)

    def score(self, X: Any, y: Any, domain: Any = None, **about: Any) -> float:
        """The accuracy; in a regression, R².

        Args:
            X, domain, about: as in `predict`.
            y: the true label or targets of each trial.
        """
        return self.task.main_score(y, self.predict(X, domain, **about))

    def is_artefact(self, X: Any, **about: Any) -> np.ndarray:
        """Which trials, ``(N,)``, a model that was trained with ``preprocessing.reject`` rejects.

        Args:
            X, about: as in `predict`.
        """
        if self.module.potato is None:
            raise ValueError("This model knows no artefacts: train with preprocessing.reject=3.")
        return in_blocks(self.module.find_artefacts, self.features(X, **about)).numpy(force=True)

    def adapt(self, X: Any, domain: Any = None, *, online: bool = False, **about: Any) -> Self:
        """Adapt to new sessions' unlabelled trials.

        Args:
            X, about: as in `predict`.
            domain: a name for each trial, or for all, under which the statistics are kept.
                Without it, the trials are one session, which `predict` then assumes; sessions that
                `Trials` state are kept by name as well.
            online: add the trials to those of earlier calls.
        """
        X = as_trials(X, self.ch_names)
        features = self.features(X, **about)
        if len(features) == 0:
            raise ValueError("The model cannot adapt to zero trials.")
        names = named_domains(self.module, X, domain, len(features))
        for name in () if names is None else np.unique(names).tolist():
            self.module.adapt(features[names == name], name, online=online)
        if domain is None:
            self.module.adapt(features, online=online)
        return self

    def stream(self, step: float | None = 0.1, **options: Any) -> Stream:
        """Decode samples as they arrive: ``for decision in stream.push(samples)``.

        Args:
            step: seconds between decisions; None decides after each marker.
            options: those of `Stream`, such as ``ch_names``, ``sfreq`` and ``adapt``.
        """
        return Stream(self, step, **options)

    def _outputs(self, X: Any, domain: Any, about: dict[str, Any]) -> Tensor:
        X = as_trials(X, self.ch_names)
        features = self.features(X, **about)
        names, fallback = known_domains(self.module, X, domain, len(features))
        if fallback:
            warnings.warn(f"{fallback} Pass domain=, or call adapt on new ones.", stacklevel=3)
        return self.logits(features, names)

    def match(self, X: Any) -> Prepare:
        """The function from a chunk of this input to its features. Warns of how it differs.

        Args:
            X: the whole input.
        """
        X = as_trials(X, self.ch_names)
        prepare = match(X, self.preprocessing, self.ch_names, self.device)
        data, recipe = (X.X, X.recipe) if isinstance(X, Trials) else (X, None)
        if difference := recipe_difference(self.recipe, recipe):
            warnings.warn(f"The model {difference}", stacklevel=4)
        # Filtered covariances have a scale of their own.
        is_filtered = prepare.is_covariance and not self.preprocessing.is_plain
        sample = as_tensor(prepare.pick(data[:: max(len(data) // 16, 1)]))
        values = self.preprocessing.balanced(sample, prepare.is_covariance).numpy(force=True)
        trained = float(self.module.unit) if is_filtered else self.scale
        if complaint := scale_warning(signal_scale(values, prepare.is_covariance), trained):
            warnings.warn(complaint, stacklevel=4)
        return prepare

    @torch.no_grad()
    def features(
        self, X: Any, *, ch_names: Sequence[str] | None = None, sfreq: float | None = None
    ) -> Tensor:
        """The input of ``module``, after a check of every trial.

        Args:
            X: as in `predict`.
            ch_names, sfreq: of X, by which it is matched and resampled.
        """
        if not isinstance(X := as_trials(X, self.ch_names), Trials):
            X = as_tensor(X)
            if ch_names is not None or sfreq is not None:
                X = Trials(
                    X.numpy(force=True), is_covariance=are_covariances(X, self.preprocessing)
                )
        if isinstance(X, Trials):
            names = X.ch_names if ch_names is None else tuple(ch_names)
            X = dataclasses.replace(X, ch_names=names, sfreq=sfreq or X.sfreq)
        prepare, data = self.match(X), as_tensor(X.X if isinstance(X, Trials) else X)
        if not prepare.is_covariance:
            check_values(prepare.pick(data), "trials")
        features = prepare(data)
        self.module.check(features)
        return features

    @torch.no_grad()
    def logits(self, features: Tensor, domains: np.ndarray | None = None) -> Tensor:
        """``module(features)`` in bounded memory, refusing a result that is not finite.

        Args:
            features: from `features`.
            domains: each trial's name among `domains`; any other takes a new session's statistics.
        """
        if len(features) == 0:
            return features.new_empty(0, len(self.classes))
        logits = by_domain(
            lambda X, name: in_blocks(lambda block: self.module(block, name), X), features, domains
        )
        if not (is_finite := logits.isfinite().all(-1)).all():
            raise ValueError(
                f"The model's output for trial {int((~is_finite).nonzero()[0])} is not finite. "
                "Check that trial and its units, or train with a larger preprocessing.shrinkage."
            )
        return logits

    def metadata(self) -> dict[str, Any]:
        """All but the tensors, as plain JSON values."""
        return {
            "model": {"name": self.name, "arguments": self.arguments, "network": self.network},
            "task": self.task_name,
            "domains": {key: getattr(self.module, key) for key in _file.DOMAIN_FACTS},
            "trained_on": self.trained_on,
            "preprocessing": dataclasses.asdict(self.preprocessing),
            "classes": self.classes.tolist(),
            "ch_names": self.ch_names,
            "scale": self.scale,
            "recipe": self.recipe,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file, atomically.

        Args:
            path: by convention, it ends in .safetensors.
        """
        _file.write(path, self.module, self.metadata())

    def __repr__(self) -> str:
        outputs = f"classes {self.classes.tolist()}" if self.task.has_classes else self.task_name
        return f"Decoder({self.name}, {self.n_chans} channels, {outputs})"


def _is_float_tensor(X: Any) -> bool:
    return isinstance(X, Tensor) and X.is_floating_point()


def load(
    path: str | os.PathLike[str], device: str | torch.device = "cpu", network: Any = None
) -> Decoder:
    """Open a model file. Nothing that it names is unpickled, imported or called.

    Args:
        path: the file, or the folder of its run.
        device: such as "cpu" or "cuda:1"; "auto" is the GPU if there is one.
        network: for a model of your own, what it was trained from: the class or function, its
            dotted name, or a module of the same layers.

    Returns:
        The model with its preprocessing, channel names and class names.
    """
    device = resolve_device(device)
    return Decoder(**_file.read(path, network)).to(device)
