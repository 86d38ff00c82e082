"""A run's data, prepared once, and the fit of a decoder on any part of it."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet._core.devices import resolve_device, supported
from spdnet._core.domains import domain_names
from spdnet._core.matching import signal_scale
from spdnet._core.messages import listing
from spdnet._core.seeds import seeded
from spdnet._core.storage import collect, is_large
from spdnet._core.tensors import as_tensor
from spdnet._pipeline import models
from spdnet._pipeline.module import Pipeline
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet._pipeline.tasks import TASKS, Task
from spdnet.data import Trials, labels_of, summarize
from spdnet.inference import Decoder, Prepare
from spdnet.training._job import History, Job
from spdnet.training._model_fit import fit_model
from spdnet.training._model_input import choose_bands, choose_preprocessing, describe, with_gains
from spdnet.training._ranks import local_device
from spdnet.training._settings import Settings
from spdnet.training._splitter import Splitter

# With fewer numbers of input than this, a fit is all launches, and "auto" leaves it on the CPU.
_FEWEST_FOR_GPU = 2**22


class Fitter:
    """Labelled trials with their features, for one model and its settings.

    ``is_first_release`` is for a run that release 0.1.0 began, and that must end as it began.
    """

    is_pretrained = False

    def __init__(
        self,
        settings: Settings,
        trials: Trials,
        sample_weight: Tensor | None = None,
        is_first_release: bool = False,
    ) -> None:
        self.settings, self.trials, self.name = settings, trials, settings.model.name
        self.sample_weight, self.is_first_release = sample_weight, is_first_release
        self.splitter = Splitter(settings, trials, is_first_release)
        self.domains = domain_names(trials.subject, trials.session)
        self.splitter.check_labels()
        self.task = self._task()
        self.y = self.task.encode(labels_of(trials))
        self.record, self.preprocessing = self._model()
        self.descends = self._descends()
        self._kept: tuple[Preprocessing, Tensor] | None = None
        self.device, self.trainer = self._place()
        Pipeline(self.preprocessing, self.record).check(self.features)

    @property
    def features(self) -> Tensor:
        return self._features(self.preprocessing)

    @property
    def keeps_domains(self) -> bool:
        """Whether each training session has statistics of its own."""
        return self.preprocessing.recenter == "domains" or self._model_keeps_domains

    @property
    def _model_keeps_domains(self) -> bool:
        is_pooled = "by_domain" in self.record.sizes and not self.settings.adapt
        return self.record.takes_domain and not is_pooled

    def summary(self) -> list[str]:
        steps = describe(self.preprocessing, self.trials, self.settings.preprocessing)
        data = summarize(self.trials, is_continuous=not self.task.has_classes)
        how = f"{self.name} for paradigm={self.settings.paradigm}, on {self.device}"
        return [*data, *steps, f"Fitting {how}"]

    def fit(
        self,
        indices: np.ndarray,
        claim_folder: Callable[[], Path] | None = None,
        on_start: Callable[[Decoder], object] | None = None,
        note: Callable[[str], object] = Job.note,
    ) -> tuple[Decoder, History]:
        """Fit every step on those trials alone.

        ``claim_folder`` is for the checkpoint. ``on_start`` gets a copy from before any descent.
        ``note`` is told what the user should know of the fit.
        """
        settings = self.settings
        if self.sample_weight is not None:
            is_counted = self.sample_weight.numpy()[indices] > 0
            indices = self._kept_of(indices, is_counted, "has a weight of zero. Leave it out")
        module = self._screening(indices)
        is_clean = ~self.artefacts(module, indices)
        rows = self._kept_of(indices, is_clean, "is an artefact. Raise preprocessing.reject")
        share = settings.fit.validation_share(len(rows)) if self.descends else 0
        train, validation = self.splitter.validation(rows, share)
        with seeded(settings.seed):
            labelled = rows if self.is_first_release else rows[train]
            decoder, X, domain = self._before_training(module, rows, labelled)
            if (amount := module.preprocessing.mean_shrinkage) != self.preprocessing.mean_shrinkage:
                note(f"Cross-validation chose a shrinkage of {amount:g} towards the mean.")
            model, y = module.model.to(self.device), module.coded(self.y[rows])
            weights = self._weights(y, rows).to(X.dtype)
            y = y.to(X.dtype) if y.is_floating_point() else y
            data = {"y": y, "domain": torch.from_numpy(domain), "weight": weights}
            data = {key: self._on_device(values) for key, values in data.items()}
            # A network reads large input from its mapped file, a batch at a time.
            data["X"] = X if self.record.is_network and is_large(X) else self._on_device(X)

            def after_start(_: Any) -> None:
                if on_start is not None and self.descends:
                    on_start(self._finished(copy.deepcopy(decoder), rows))

            options = settings.fit, self.trainer, settings.seed, self.descends, claim_folder
            hooks = after_start, self.is_pretrained, note
            job = Job(self.record, self.task, data, train, validation, *options, *hooks)
            with nullcontext() if self.record.is_network else self._blaming_options():
                history = fit_model(model, job)
        return self._finished(decoder, rows), history

    def logits(self, decoder: Decoder, indices: np.ndarray) -> np.ndarray:
        """Of held-out trials; with ``adapt``, after adapting to each session's share of them."""
        features = self._features(decoder.preprocessing)
        outputs = np.empty((len(indices), len(self.task.names)))
        decoder = copy.deepcopy(decoder) if self.settings.adapt else decoder
        for domain in np.unique(self.domains[indices]):
            members = self.domains[indices] == domain
            own, name = self._on_device(features[indices[members]]), np.full(members.sum(), domain)
            if self.settings.adapt:
                decoder.module.adapt(own)
            logits = decoder.logits(own, None if self.settings.adapt else name)
            outputs[members] = logits.numpy(force=True)
        return outputs

    def artefacts(self, module: Pipeline, indices: np.ndarray) -> np.ndarray:
        """Which of those trials its potato rejects."""
        if module.potato is None:
            return np.zeros(len(indices), bool)
        X, device = self._features(module.preprocessing), module.unit.device

        def found(part: slice) -> Tensor:
            block = X[indices[part]]
            return module.find_artefacts(block.to(device, supported(block.dtype, device))).cpu()

        return collect(found, len(indices), X[0].numel()).numpy()

    def _task(self) -> Task:
        return TASKS[self.settings.task].of(labels_of(self.trials))

    def _model(self) -> tuple[models.Model, Preprocessing]:
        settings, is_own = self.settings, self.name == models.CUSTOM
        record = self._own_record() if is_own else models.look_up(self.name, settings.task)
        steps = choose_preprocessing(
            settings.preprocessing, self.trials, self.name, record, adapts=settings.adapt
        )
        if steps.xdawn and not self.task.has_classes:
            raise ValueError("Xdawn needs classes. For a regression, set preprocessing.xdawn=null.")
        return record, self._balancing(steps, np.arange(len(self.trials)))

    def _descends(self) -> bool:
        return self.record.is_network or bool(self.settings.model.options.get("trainable"))

    def _balancing(self, steps: Preprocessing, indices: np.ndarray) -> Preprocessing:
        return steps if self.is_first_release else with_gains(steps, self.trials, indices)

    def _prepare(self, steps: Preprocessing) -> Prepare:
        return Prepare(steps, torch.device("cpu"), self.trials.is_covariance, margin=steps.margin)

    def _features(self, steps: Preprocessing) -> Tensor:
        """Of all trials. Folds differ in their steps only where channels need gains."""
        steps = dataclasses.replace(steps, reject=None, mean_shrinkage=0.0)
        if self._kept is None or self._kept[0] != steps:
            X, prepare = self.trials.X, self._prepare(steps)
            if self.trials.is_covariance and steps.gains is None:
                self._kept = steps, prepare(X)  # a view
            else:
                self._kept = steps, collect(lambda part: prepare(X[part]), len(X), X[0].size)
        return self._kept[1]

    def _place(self) -> tuple[torch.device, dict[str, Any]]:
        trainer = dict(self.settings.trainer)
        is_small = not self.record.is_network or self.features.numel() < _FEWEST_FOR_GPU
        is_single = trainer["devices"] == trainer["num_nodes"] == 1
        if trainer["accelerator"] == "auto" and is_small and is_single:
            trainer["accelerator"] = "cpu"
        return local_device(resolve_device(trainer["accelerator"])), trainer

    def _screening(self, indices: np.ndarray) -> Pipeline:
        module = Pipeline(self._balancing(self.preprocessing, indices), self.record)
        module.fit_unit(self._features(module.preprocessing), indices)
        module.fit_potato(self._features(module.preprocessing), indices)
        return module

    def _kept_of(self, indices: np.ndarray, is_kept: np.ndarray, cause: str) -> np.ndarray:
        y = labels_of(self.trials)[indices]
        if self.task.has_classes and (lost := np.setdiff1d(y, y[is_kept]).tolist()):
            raise ValueError(f"Every training trial of class {listing(lost)} {cause}.")
        return indices[is_kept]

    def _before_training(
        self, module: Pipeline, rows: np.ndarray, labelled: np.ndarray
    ) -> tuple[Decoder, Tensor, np.ndarray]:
        """The decoder around a new model, that model's input, and each trial's domain index."""
        settings, trials = self.settings, self.trials
        features = self._features(module.preprocessing)
        module.fit_conditioning(features, self.y, self.domains, rows, labelled, self.sample_weight)
        if settings.preprocessing.mean_shrinkage == "auto":
            self._choose_mean_shrinkage(module, labelled)
        names, domain = np.unique(self.domains[rows], return_inverse=True)
        sizes = self._sizes(module.condition(features[rows[:1]]), len(names))
        arguments = self.record.arguments(settings.model.options, sizes | {"n_trials": len(rows)})
        with self._blaming_options():
            module.model = self.record.constructor(**arguments)
        module.model_domains = names.tolist() if self._model_keeps_domains else []
        decoder = Decoder(
            self.name,
            arguments,
            module,
            self.task.names,
            self._amplitude(module.preprocessing, rows),
            trials.ch_names,
            trials.recipe,
            models.name_of(settings.model.network),
            self.task.name,
        )
        return decoder, self._input(module, rows), domain

    def _choose_mean_shrinkage(self, module: Pipeline, rows: np.ndarray) -> None:
        if module.recentring is None or module.gives_signals:
            return
        from spdnet.models import bounded_sample, mean_shrinkage_for

        size = self._features(module.preprocessing)[0].numel()
        rows = rows[bounded_sample(self.y[rows], size).numpy()]
        groups = torch.from_numpy(np.unique(self.domains[rows], return_inverse=True)[1])
        X, y = self._input(module, rows), module.coded(self.y[rows])
        amount = mean_shrinkage_for(X, y, self._weights(y, rows), groups)
        module.preprocessing = dataclasses.replace(module.preprocessing, mean_shrinkage=amount)

    def _weights(self, y: Tensor, rows: np.ndarray) -> Tensor:
        given = None if self.sample_weight is None else self.sample_weight[rows]
        return self.task.weights(y, self.settings.fit.balance_classes, given)

    def _amplitude(self, steps: Preprocessing, rows: np.ndarray) -> float:
        prepare = self._prepare(steps)
        sample = as_tensor(prepare.pick(self.trials.X[rows[:: max(len(rows) // 32, 1)]]))
        sample = steps.balanced(sample, prepare.is_covariance)
        return signal_scale(sample.numpy(), prepare.is_covariance)

    def _input(self, module: Pipeline, rows: np.ndarray) -> Tensor:
        features, dtype = self._features(module.preprocessing), torch.float64
        if self.record.is_network or self.device.type != "cpu":
            dtype = module.cast(torch.empty(0, dtype=torch.float32)).dtype
        return module.training_input(features, self.domains, rows, dtype)

    def _finished(self, decoder: Decoder, rows: np.ndarray) -> Decoder:
        decoder.module.eval().requires_grad_(False)
        if self.trials.is_identified:
            decoder.trained_on = tuple(sorted({*decoder.trained_on, *self.domains[rows].tolist()}))
        return decoder.to(self.device)

    def _on_device(self, X: Tensor) -> Tensor:
        return X.to(self.device, supported(X.dtype, self.device))

    def _own_record(self) -> models.Model:
        own, trials = self.settings.model, self.trials
        bare = models.Model(models.constructor_of(own.network))
        bare.check_options(own.name, own.options)
        # The input's layout is not known yet, and any sizes will show what the network can do.
        sizes = dict(self._data_sizes(trials.X, 1), n_windows=1, n_bands=1, nodes=[[0, 1, 0, 1]])
        taken = {key: sizes[key] for key in models.sizes_taken_by(bare.constructor)}
        with seeded(), self._blaming_options():
            network = bare.constructor(**taken | dict(own.options))
        return models.describe(bare.constructor, network, own.takes)

    def _data_sizes(self, X: Any, n_domains: int) -> dict[str, Any]:
        return {
            "n_chans": X.shape[-2],
            "n_times": X.shape[-1],
            "n_trials": len(X),
            "n_outputs": len(self.task.names),
            "n_domains": n_domains,
            "sfreq": self.trials.sfreq,
            "random_state": self.settings.seed,
        }

    def _sizes(self, X: Tensor, n_domains: int) -> dict[str, Any]:
        preprocessing, options = self.preprocessing, self.settings.preprocessing
        return self._data_sizes(X, n_domains) | {
            "bands": choose_bands(options, self.trials) if self.record.filters_itself else None,
            "n_evoked": options.xdawn,
            "by_domain": self.settings.adapt,
            "margin": preprocessing.margin,
            "n_windows": preprocessing.windows,
            "n_bands": preprocessing.axes[-1] if preprocessing.axes else None,
            "nodes": preprocessing.bands_and_windows(),
        }

    @contextmanager
    def _blaming_options(self) -> Iterator[None]:
        """Around the first use of the model's options."""
        try:
            yield
        except TypeError as error:
            given = " ".join(f"model.{k}={v}" for k, v in self.settings.model.options.items())
            blame = f"A value of the wrong type among {given}" if given else f"model={self.name}"
            raise ValueError(f"{blame}: {error}.") from error
