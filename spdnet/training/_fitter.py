"""A run's data, prepared once, and the fit of a decoder on any part of it."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet._core.devices import resolve_device, supported, widen
from spdnet._core.domains import domain_names
from spdnet._core.matching import signal_scale
from spdnet._core.seeds import seeded
from spdnet._pipeline import models
from spdnet._pipeline.module import Pipeline
from spdnet._pipeline.tasks import Classification
from spdnet.data import Trials, labels_of, summarize, validation_split
from spdnet.inference import Decoder, Prepare
from spdnet.training._job import History, Job
from spdnet.training._model_fit import fit_model
from spdnet.training._model_input import choose_bands, choose_preprocessing, describe
from spdnet.training._ranks import local_device
from spdnet.training._settings import Settings


class Fitter:
    """Labelled trials with their features, for one model and its settings."""

    def __init__(self, settings: Settings, trials: Trials) -> None:
        self.settings, self.trials, self.name = settings, trials, settings.model.name
        self.device = local_device(resolve_device(settings.trainer["accelerator"]))
        self.task = Classification.of(labels_of(trials))
        self.y = self.task.encode(labels_of(trials))
        self.domains = domain_names(trials.subject, trials.session)
        self.record = models.MODELS.get(self.name) or self._own_record()
        self.descends = self.record.is_network or bool(settings.model.options.get("trainable"))
        self.preprocessing = choose_preprocessing(
            settings.preprocessing, trials, self.name, self.record, adapts=settings.adapt
        )
        cpu, margin = torch.device("cpu"), self.preprocessing.margin
        prepare = Prepare(self.preprocessing, cpu, trials.is_covariance, margin=margin)
        self.features = prepare(trials.X)
        Pipeline(self.preprocessing, self.record).check(self.features)

    def summary(self) -> list[str]:
        steps = describe(self.preprocessing, self.trials, self.settings.preprocessing)
        return summarize(self.trials) + steps

    def fit(
        self, indices: np.ndarray, claim_folder: Callable[[], Path] | None = None
    ) -> tuple[Decoder, History]:
        """Fit every step on those trials alone. ``claim_folder`` is for the checkpoint."""
        settings, y = self.settings, self.y[indices]
        names, domain = np.unique(self.domains[indices], return_inverse=True)
        share = settings.fit.validation_share(len(y)) if self.descends else 0
        train, validation = validation_split(y.numpy(), share, settings.seed)
        module = Pipeline(self.preprocessing, self.record)
        with seeded(settings.seed):
            X = module.fit_condition(widen(self.features[indices]), y, self.domains[indices])
            arguments = self.record.arguments(settings.model.options, self._sizes(X, len(names)))
            with self._blaming_options():
                module.model = self.record.constructor(**arguments).to(self.device)
            module.model_domains = [*names.tolist(), None] if self.record.takes_domain else []
            X = self._on_device(module.cast(X.float()) if self.record.is_network else X)
            weights = self.task.weights(y, settings.fit.balance_classes).to(X)
            data = {"X": X, "y": y, "domain": torch.from_numpy(domain), "weight": weights}
            data = {key: self._on_device(values) for key, values in data.items()}
            options = settings.fit, settings.trainer, settings.seed, self.descends, claim_folder
            job = Job(self.record, self.task, data, train, validation, *options)
            with nullcontext() if self.record.is_network else self._blaming_options():
                history = fit_model(module.model, job)
        sample = self.trials.X[indices[:: max(len(indices) // 32, 1)]]
        decoder = Decoder(
            self.name,
            arguments,
            module.eval().requires_grad_(False),
            self.task.names,
            signal_scale(sample, self.trials.is_covariance),
            self.trials.ch_names,
            self.trials.recipe,
            models.name_of(settings.model.network),
        )
        return decoder.to(self.device), history

    def logits(self, decoder: Decoder, indices: np.ndarray) -> np.ndarray:
        """Of held-out trials; with ``adapt``, after adapting to each session's share of them."""
        features = self._on_device(self.features[indices])
        if not self.settings.adapt:
            return decoder.logits(features).numpy(force=True)
        decoder, logits = copy.deepcopy(decoder), np.empty((len(indices), len(self.task.names)))
        for domain in np.unique(self.domains[indices]):
            members = self.domains[indices] == domain
            decoder.module.adapt(features[members])
            logits[members] = decoder.logits(features[members]).numpy(force=True)
        return logits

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
