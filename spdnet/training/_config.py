"""The shipped configs without Hydra, and the checks of a config's values."""

import math
from collections.abc import Iterator, Mapping
from importlib import resources
from typing import Any

from omegaconf import OmegaConf

from spdnet._core.messages import suggestion
from spdnet._pipeline.models import check_arguments, look_up
from spdnet._pipeline.preprocessing import RECENTRING
from spdnet.data import check_paradigm

Config = Mapping[str, Any]

_WHOLE = {
    "seed": 0,
    "n_splits": 2,
    "preprocessing.harmonics": 1,
    "preprocessing.windows": 1,
    "preprocessing.xdawn": 1,
    "fit.batch_size": 1,
    "fit.patience": 1,
    "fit.domains_per_batch": 1,
    "trainer.max_epochs": 1,
    "trainer.num_nodes": 1,
}
_RANGES = {
    "seed": (0, 2**32 - 1),
    "test_size": (0, 1),
    "preprocessing.bandwidth": (0, math.inf),
    "preprocessing.window_length": (0, 1),
    "preprocessing.shrinkage": (0, 1),
    "preprocessing.mean_shrinkage": (0, 1),
    "fit.warm_shrinkage": (0, 1),
    "fit.lr": (0, math.inf),
    "fit.manifold_lr": (0, math.inf),
    "fit.weight_decay": (0, math.inf),
    "fit.label_smoothing": (0, 1),
    "fit.validation": (0, 1),
}
_FLAGS = ("overwrite", "shuffle")
_CHOICES: dict[str, tuple[Any, ...]] = {
    "preprocessing.design": ("butterworth", "chebyshev2"),
    "preprocessing.estimator": ("auto", "scm", "lwf", "oas"),
    "preprocessing.recenter": RECENTRING,
    "fit.optimizer": ("adam", "sgd"),
    "fit.schedule": ("constant", "cosine"),
}
_OPTIONAL = ("preprocessing.windows", "preprocessing.xdawn", "fit.patience")


def shipped(model: str | None, paradigm: str) -> dict[str, Any]:
    """The settings of a model and a paradigm, merged in the order in which the command does."""
    check_paradigm(paradigm)
    if model is not None:
        look_up(model)
    names = ("base", f"model/{model}", f"paradigm/{paradigm}", f"preset/{paradigm}/{model}")
    files = [resources.files("spdnet.configs").joinpath(f"{name}.yaml") for name in names]
    layers = [OmegaConf.create(file.read_text("utf-8")) for file in files if file.is_file()]
    merged: Any = OmegaConf.to_container(OmegaConf.merge({"model": {}}, *layers))
    return merged


def flatten(config: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def model_arguments(config: Config) -> dict[str, Any]:
    return {key: value for key, value in config["model"].items() if key != "name"}


def check_config(config: Config) -> None:
    """Refuse unknown keys and impossible values, before any data is read."""
    name = config["model"].get("name")
    defaults = shipped(name, config["paradigm"])
    if name is not None:
        check_arguments(name, model_arguments(config))
    known = dict(flatten(defaults))
    for key, value in flatten(config):
        if key.startswith(("preprocessing.", "fit.")) and key not in known:
            raise ValueError(f"Unknown option {key}.{suggestion(key, known)}")
        if expected := _expectation(key, value, known.get(key)):
            raise ValueError(f"{key} must be {expected}, got {value}.")


def _expectation(key: str, value: Any, default: Any) -> str | None:
    """What the value should have been, if it is wrong."""
    if (value is None and key in _OPTIONAL) or (key, value) == ("fit.validation", "auto"):
        return None
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if key in _WHOLE and not (is_number and isinstance(value, int) and value >= _WHOLE[key]):
        return f"a whole number from {_WHOLE[key]} up"
    if key in _RANGES:
        low, high = _RANGES[key]
        if not (is_number and math.isfinite(value) and low <= value <= high):
            return f"a number from {low} " + (f"to {high}" if high < math.inf else "up")
    if (key in _FLAGS or isinstance(default, bool)) and value not in (True, False):
        return "true or false"
    if key in _CHOICES and value not in _CHOICES[key]:
        return " or ".join(str(choice).lower() for choice in _CHOICES[key])
    return None
