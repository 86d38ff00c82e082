"""What the fit of one model is given: its data, and the ``fit`` and ``trainer`` settings."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from torch import Tensor

from spdnet._core.settings import Config, bounded, parse
from spdnet._pipeline.models import Model
from spdnet._pipeline.tasks import Task

History = dict[str, list[float]]
_MANY_TRIALS = 300
_STEPS = 800


@dataclass(frozen=True)
class FitSettings:
    """The ``fit`` keys, which configs/fit.yaml explains."""

    balance_classes: bool = True
    warm_start: bool = True
    warm_shrinkage: float | Literal["auto"] = bounded(0.9, 0, 1)
    keep_start: bool = False
    small_steps: bool = False
    optimizer: Literal["adam", "adamw", "sgd"] = "adam"
    lr: float | Literal["auto"] = bounded(0.001, 0)
    manifold_lr: float | Literal["auto"] = bounded(0.001, 0)
    schedule: Literal["constant", "cosine", "one_cycle"] = "cosine"
    weight_decay: float = bounded(0.0, 0)
    label_smoothing: float | Literal["auto"] = bounded(0.1, 0, 1)
    batch_size: int | Literal["auto"] = bounded(32, 1)
    domains_per_batch: int | None = bounded(5, 1)
    validation: float | Literal["auto"] = bounded("auto", 0, 1)
    patience: int | None = bounded(10, 1)

    def validation_share(self, n_trials: int) -> float:
        # A handful of trials would pick the epoch by chance, and be missed in training.
        return 0.1 * (n_trials >= _MANY_TRIALS) if self.validation == "auto" else self.validation


@dataclass(frozen=True)
class _TrainerCounts:
    max_epochs: int | Literal["auto"] = bounded(1, 1)
    num_nodes: int = bounded(1, 1)
    enable_progress_bar: bool = True


def check_trainer(trainer: Config) -> None:
    """The keys that we read ourselves. Lightning checks the others."""
    own = {key: trainer[key] for key in _TrainerCounts.__dataclass_fields__}
    parse(_TrainerCounts, own, "trainer.")


@dataclass(frozen=True)
class Job:
    """All that one model's fit needs, beside the model.

    Attributes:
        data: each trial's ``X``, ``y``, ``domain`` (an index) and ``weight``, on the device.
            ``X`` may instead be a memory map.
        train, validation: indices into those.
        trainer: the arguments of Lightning's Trainer.
        claim_folder: gives the folder for a checkpoint and the log, if there is one.
        after_start: is called with the model once its closed-form start is set, before any descent.
        is_pretrained: the model has its weights already, and gets no such start.
        note: is told what the user should know of the fit.
    """

    record: Model
    task: Task
    data: dict[str, Tensor]
    train: np.ndarray
    validation: np.ndarray
    settings: FitSettings
    trainer: Config
    seed: int
    descends: bool
    claim_folder: Callable[[], Path] | None = None
    after_start: Callable[[Any], None] | None = None
    is_pretrained: bool = False
    note: Callable[[str], object] = logging.getLogger("spdnet").info

    def __getstate__(self) -> dict[str, Any]:
        """Without the hooks: they are closures, and a spawned rank calls none."""
        hooks = "claim_folder", "after_start", "note"
        return {key: value for key, value in vars(self).items() if key not in hooks}

    def part(self, indices: np.ndarray) -> dict[str, Tensor]:
        is_whole = len(indices) == len(self.data["y"])
        return self.data if is_whole else {key: each[indices] for key, each in self.data.items()}

    def resolved(self) -> "Job":
        """With a number for each rate and count that is "auto"."""
        from spdnet.models import smoothing_for

        settings, n_trials = self.settings, len(self.data["y"])
        size = settings.batch_size
        if size == "auto":
            size = min(max(2 ** round(math.log2(n_trials / 16)), 32), 256)
        epochs = min(max(math.ceil(_STEPS / math.ceil(len(self.train) / size)), 15), 60)
        if self.is_pretrained:
            lr, manifold_lr, epochs = 4e-3, 1e-3, min(epochs, 30)
        elif settings.warm_start and (settings.small_steps or n_trials < _MANY_TRIALS):
            # No trials can be spared to check the steps, so they must not undo the start.
            lr, manifold_lr, epochs = 1e-4, 1e-3, 10
        elif n_trials >= _MANY_TRIALS:
            lr, manifold_lr = 4e-3, 1e-3 if settings.warm_start else 1e-2
        else:
            lr, manifold_lr = 1e-2, 1e-2
        rules: dict[str, Any] = {"lr": lr, "manifold_lr": manifold_lr, "batch_size": size}
        rules["label_smoothing"] = smoothing_for(len(self.task.names))
        chosen = {key: value for key, value in rules.items() if getattr(settings, key) == "auto"}
        counts = {"max_epochs": epochs} if self.trainer["max_epochs"] == "auto" else {}
        return replace(
            self, settings=replace(settings, **chosen), trainer={**self.trainer, **counts}
        )
