"""Fine-tuning: a trained decoder goes on learning, from a new subject's few labelled trials."""

import copy
import dataclasses
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from spdnet._core.messages import listing
from spdnet._pipeline import models
from spdnet._pipeline.module import Pipeline
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet._pipeline.tasks import Task
from spdnet.data import Trials
from spdnet.inference import Decoder, Prepare, load, recipe_difference
from spdnet.training._fitter import Fitter
from spdnet.training._settings import Settings, shipped


def fitter_for(settings: Settings, trials: Trials, *options: Any) -> Fitter:
    return (Fitter if settings.pretrained is None else FineTuner)(settings, trials, *options)


def open_pretrained(pretrained: Any, network: Any) -> Decoder:
    """From a model file or its folder, a Decoder, or a fitted estimator that holds one."""
    given = getattr(pretrained, "decoder_", pretrained)
    if isinstance(given, Decoder):
        return copy.deepcopy(given).to("cpu")
    if hasattr(given, "fit"):
        raise ValueError(
            "The pretrained estimator is not fitted. Cross-validation unfits it: pass its decoder_."
        )
    return load(given if hasattr(given, "__fspath__") else str(given), network=network)


class FineTuner(Fitter):
    """Its model, classes and preprocessing are the pretrained decoder's, and not the settings'."""

    is_pretrained = True

    @cached_property
    def base(self) -> Decoder:
        base = open_pretrained(self.settings.pretrained, self.settings.model.network)
        for key, own, asked in (
            ("model", base.name, self.name),
            ("task", base.task_name, self.settings.task),
        ):
            if own != asked:
                raise ValueError(f"The pretrained model has {key}={own}, but this run {asked}.")
        if difference := recipe_difference(base.recipe, self.trials.recipe):
            raise ValueError(f"The pretrained model {difference}")
        return base

    @cached_property
    def _matched(self) -> Prepare:
        return self.base.match(self.trials)

    def summary(self) -> list[str]:
        *lines, model = super().summary()
        return [*lines, f"{model}; fine-tuned from {self.settings.pretrained}"]

    def logits(self, decoder: Decoder, indices: np.ndarray) -> np.ndarray:
        seen = sorted({*self.base.trained_on} & {*self.domains[indices].tolist()})
        if seen and self.trials.is_identified:
            warnings.warn(
                f"The pretrained model has learnt from a subject and session named as the tested "
                f"{listing(seen)}. If they are the same, these scores are too high.",
                stacklevel=2,
            )
        return super().logits(decoder, indices)

    def _task(self) -> Task:
        task, own = self.base.task, super()._task()
        if not task.has_classes and len(own.names) != len(task.names):
            raise ValueError(f"The pretrained model has {len(task.names)} targets; y must too.")
        if task.has_classes and (new := {*own.names.tolist()} - {*task.names.tolist()}):
            raise ValueError(
                f"The pretrained model has the classes {task.names.tolist()}, and not "
                f"{listing(map(repr, sorted(new)))}. Name yours as it does."
            )
        return task

    def _model(self) -> tuple[models.Model, Preprocessing]:
        base = self.base
        record = models.MODELS.get(self.name) or self._own_record()
        if not (record.is_network or base.arguments.get("trainable")):
            raise ValueError(
                f"The pretrained {self.name} model has no weights to fine-tune. Train it with "
                "model.trainable=true, or take a network; adapt=true needs no labels."
            )
        if self.settings.adapt and not base.module.can_adapt:
            raise ValueError("adapt=true needs a pretrained model that was trained with it.")
        if ignored := self._ignored_keys():
            warnings.warn(
                f"{listing(ignored)} has no effect: the pretrained model keeps its own layers and "
                "preprocessing.",
                stacklevel=2,
            )
        # What is an artefact among other people's trials says little of this one's.
        reject = self.settings.preprocessing.reject
        return record, dataclasses.replace(base.preprocessing, reject=reject)

    def _ignored_keys(self) -> list[str]:
        settings, defaults = self.settings, shipped(self.name, self.settings.paradigm)
        keys = [
            f"model.{key}"
            for key, value in settings.model.options.items()
            if value not in (defaults["model"].get(key), self.base.arguments.get(key))
        ]
        return keys + [
            f"preprocessing.{key}"
            for key, value in vars(settings.preprocessing).items()
            if value != defaults["preprocessing"][key] and key not in ("passband", "reject")
        ]

    def _descends(self) -> bool:
        return True

    def _prepare(self, steps: Preprocessing) -> Prepare:
        return self._matched

    def _screening(self, indices: np.ndarray) -> Pipeline:
        module = copy.deepcopy(self.base.module)
        module.reject_from(self.preprocessing.reject)
        module.fit_potato(self.features, indices)
        return module

    def _before_training(
        self, module: Pipeline, rows: np.ndarray, labelled: np.ndarray
    ) -> tuple[Decoder, Tensor, np.ndarray]:
        module.forget_domains()
        self._adapt(module, rows)
        module.model.requires_grad_(True)
        # The new sessions borrow the old ones' places in the model, for as long as it trains.
        domain = np.unique(self.domains[rows], return_inverse=True)[1]
        domain %= max(self.base.arguments.get("n_domains", 1), 1)
        # Later input will be the new subject's, with that amplifier's events and unit.
        recipe = self.base.recipe and (self.trials.recipe or self.base.recipe)
        is_plain = module.preprocessing.is_plain or not self.trials.is_covariance
        scale = self._amplitude(module.preprocessing, rows) if is_plain else self.base.scale
        decoder = dataclasses.replace(self.base, module=module, recipe=recipe, scale=scale)
        return decoder, self._input(module, rows), domain

    def _finished(self, decoder: Decoder, rows: np.ndarray) -> Decoder:
        if decoder.module.model_adapts:  # its statistics are of features that have changed
            decoder.to("cpu").module.eval().forget_domains()
            self._adapt(decoder.module, rows)
        return super()._finished(decoder, rows)

    def _adapt(self, module: Pipeline, rows: np.ndarray) -> None:
        """From here on, the average session is the new subject's."""
        if not module.can_adapt:
            return
        if module.recenter == "domains" or module.model_adapts:
            for name in np.unique(self.domains[rows]).tolist():
                module.adapt(self.features[rows[self.domains[rows] == name]], name)
        module.adapt(self.features[rows])
        module.is_adapted = False
