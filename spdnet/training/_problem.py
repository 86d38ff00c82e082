"""A run's data, prepared once, and the fit of a decoder on any part of it."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._core.devices import resolve_device, supported, widen
from spdnet._core.matching import signal_scale
from spdnet._pipeline.models import Entry, accepted, look_up
from spdnet._pipeline.module import Pipeline
from spdnet.classical import Classifier
from spdnet.data import Trials, labels_of, summarize, validation_split
from spdnet.inference import Decoder, Prepare
from spdnet.training._config import Config, model_arguments
from spdnet.training._plan import describe, plan
from spdnet.training._ranks import local_device

History = dict[str, list[float]]


class Problem:
    """Labelled trials with their features, for the model and the settings of a config.

    ``entry`` stands in for the registry's, for a network of the user's own.
    """

    def __init__(self, config: Config, trials: Trials, entry: Entry | None = None) -> None:
        self.config, self.trials = config, trials
        self.name = config["model"].get("name", "custom")
        self.entry = entry or look_up(self.name)
        self.device = local_device(resolve_device(config["trainer"]["accelerator"]))
        self.classes, codes = np.unique(labels_of(trials), return_inverse=True)
        self.y = torch.from_numpy(codes)
        sessions = np.stack([trials.subject, trials.session], 1)
        self.domains = np.unique(sessions, axis=0, return_inverse=True)[1].ravel()
        adapts_itself = hasattr(self.entry.constructor, "adapt")
        self.plan = plan(config, trials, self.entry.layout, adapts_itself=adapts_itself)
        cpu, margin = torch.device("cpu"), self.plan.margin
        self.features = Prepare(self.plan, cpu, trials.is_covariance, margin=margin)(trials.X)
        Pipeline(self.plan).check(self.features)

    @property
    def is_classical(self) -> bool:
        return not self.entry.network

    @property
    def descends(self) -> bool:
        """Whether the fit includes gradient descent."""
        return not self.is_classical or bool(self.config["model"].get("trainable"))

    def summary(self) -> list[str]:
        options = self.config["preprocessing"]
        return summarize(self.trials) + describe(self.plan, self.trials, options)

    def fit(
        self, indices: np.ndarray, claim_folder: Callable[[], Path] | None = None
    ) -> tuple[Decoder, History]:
        """Fit every step on those trials alone. ``claim_folder`` is for the checkpoint."""
        options, seed = self.config["fit"], self.config["seed"]
        y = self.y[indices].to(self.device)
        domain = torch.from_numpy(np.unique(self.domains[indices], return_inverse=True)[1]).to(y)
        fraction = options["validation"] if self.descends else 0
        if fraction == "auto":
            # A handful of trials would pick the epoch by chance, and be missed in training.
            fraction = 0.1 if len(y) >= 300 else 0
        train, validation = validation_split(y.numpy(force=True), fraction, seed)
        weights = _class_weights(y, options["balance_classes"])
        module, history = Pipeline(self.plan), History()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            X = module.fit_condition(widen(self.features[indices]), y.cpu(), domain.cpu())
            X = self._on_device(X if self.is_classical else X.float())
            arguments = self._arguments(X, int(domain.max()) + 1)
            part = train if len(validation) else slice(None)
            module.model = self._start(arguments, X[part], y[part], domain[part], weights)
            if self.descends:
                from spdnet.training._descent import descend  # Lightning is slow to import

                data = {"X": X, "y": y, "domain": domain, "weight": weights.to(X)[y]}
                history = descend(module.model, data, train, validation, self.config, claim_folder)
        sample = self.trials.X[indices[:: max(len(indices) // 32, 1)]]
        decoder = Decoder(
            self.name,
            arguments,
            module.eval().requires_grad_(False),
            self.classes,
            signal_scale(sample, self.trials.is_covariance),
            self.trials.ch_names,
            self.trials.recipe,
        )
        return decoder.to(self.device), history

    def logits(self, decoder: Decoder, indices: np.ndarray) -> np.ndarray:
        """Of held-out trials; with ``adapt``, after adapting to each session's share of them."""
        features = self._on_device(self.features[indices])
        if not self.config["adapt"]:
            return decoder.logits(features).numpy(force=True)
        decoder, logits = copy.deepcopy(decoder), np.empty((len(indices), len(self.classes)))
        for domain in np.unique(self.domains[indices]):
            members = self.domains[indices] == domain
            decoder.module.adapt(features[members])
            logits[members] = decoder.logits(features[members]).numpy(force=True)
        return logits

    def _on_device(self, X: Tensor) -> Tensor:
        return X.to(self.device, supported(X.dtype, self.device))

    def _arguments(self, X: Tensor, n_domains: int) -> dict[str, Any]:
        axes = self.plan.axes
        sizes = {
            "n_chans": X.shape[-2],
            "n_outputs": len(self.classes),
            "n_domains": n_domains,
            "n_windows": self.plan.windows,
            "n_bands": axes[-1] if axes else None,
            "nodes": self.plan.cells(),
            "random_state": self.config["seed"],
        }
        arguments = accepted(self.entry.constructor, sizes) | model_arguments(self.config)
        if isinstance(arguments.get("segments"), int):
            arguments["segments"] = min(arguments["segments"], self.plan.windows)
        if self.entry.network == "SPDNet" and _are_sizes(arguments["dims"]):
            # Widening only pads a matrix with its trace.
            arguments["dims"] = [min(size, X.shape[-1]) for size in arguments["dims"]]
        return arguments

    def _start(
        self, arguments: Config, X: Tensor, y: Tensor, domain: Tensor, weights: Tensor
    ) -> nn.Module:
        """The closed-form fit of an estimator, or a network in its initial state."""
        try:
            model = self.entry.constructor(**arguments).to(self.device)
            if isinstance(model, Classifier):
                return model.fit(X, y, weights.to(X)[y])
        except TypeError as error:
            given = " ".join(f"model.{k}={v}" for k, v in model_arguments(self.config).items())
            raise ValueError(f"A value of the wrong type among {given}: {error}.") from error
        if initialize := getattr(model, "initialize", None):
            initialize(X, y)
        if self.config["fit"]["warm_start"]:
            from spdnet.models import warm_start  # geoopt is slow to import

            options = accepted(model.forward, {"domain": domain})
            amount = self.config["fit"]["warm_shrinkage"]
            warm_start(model, X, y, sample_weight=weights.to(X)[y], shrinkage=amount, **options)
        return model


def _are_sizes(values: object) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(size, int) for size in values)


def _class_weights(y: Tensor, balances: bool) -> Tensor:
    counts = y.cpu().bincount().double()
    return counts.mean() / counts if balances else torch.ones_like(counts)
