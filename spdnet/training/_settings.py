"""A run's settings: the shipped configs without Hydra, and the record that they are read into."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, Literal

from omegaconf import OmegaConf

from spdnet._core.settings import Config, bounded, parse
from spdnet._pipeline.models import CUSTOM, look_up
from spdnet.data import check_paradigm
from spdnet.training._job import FitSettings, check_trainer
from spdnet.training._model_input import InputSettings


@dataclass(frozen=True)
class ModelSettings:
    """``network`` and ``takes`` describe a user's own; ``options`` go to the constructor."""

    name: str
    options: Config
    network: Any = None
    takes: Literal["auto", "covariances", "signals"] = "auto"


@dataclass(frozen=True)
class Settings:
    """The keys of ``spdnet train`` and ``evaluate``.

    Here and in the parts, a default is for configs that are older than the key, and so keeps what
    they did. Today's defaults are in the config files.
    """

    model: ModelSettings
    preprocessing: InputSettings
    fit: FitSettings
    trainer: Any
    paradigm: str = "motor_imagery"
    task: Literal["classification", "regression"] = "classification"
    pretrained: Any = None
    data: Any = field(default_factory=dict)
    seed: int = bounded(0, 0, 2**32 - 1)
    adapt: bool = False
    test_size: float = bounded(0.2, 0, 1)
    protocol: str = "within_session"
    n_splits: int = bounded(5, 2)
    test_sessions: int | None = bounded(None, 1)
    shuffle: bool = True
    output_dir: Any = None
    overwrite: bool = False

    @classmethod
    def of(cls, config: Config) -> "Settings":
        """Refuses unknown keys and impossible values, before any data is read."""
        check_paradigm(config["paradigm"])
        check_trainer(config["trainer"])
        parts = {
            "model": _model_settings(config),
            "preprocessing": parse(InputSettings, config["preprocessing"], "preprocessing."),
            "fit": parse(FitSettings, config["fit"], "fit."),
        }
        # A user's config file may keep keys of its own at the top, to refer to them.
        own = {key: value for key, value in config.items() if key in cls.__dataclass_fields__}
        return parse(cls, own | parts)


def _model_settings(config: Config) -> ModelSettings:
    options = dict(config["model"])
    name = options.pop("name")
    if name == CUSTOM:
        own: Config = {key: options.pop(key) for key in ("network", "takes") if key in options}
        return parse(ModelSettings, {"name": name, "options": options, **own}, "model.")
    record = look_up(name, config.get("task", "classification"))
    for key, default in shipped(name, config["paradigm"])["model"].items():
        if key in options and options[key] == default and not record.takes(key):
            del options[key]  # the classifier's, in a regression
        if isinstance(default, bool) and options.get(key, False) not in (True, False):
            raise ValueError(f"model.{key} must be true or false, got {options[key]}.")
    record.check_options(name, options)
    return ModelSettings(name, options)


@functools.cache  # parsing takes as long as a small fit
def _parsed(text: str) -> Any:
    return OmegaConf.create(text)


def shipped_file(name: str) -> Any:
    file = resources.files("spdnet.configs").joinpath(f"{name}.yaml")
    return _parsed(file.read_text("utf-8")) if file.is_file() else None


def shipped(model: str, paradigm: str, read: Callable[[str], Any] = shipped_file) -> dict[str, Any]:
    """The config of a model and a paradigm, merged in the order in which the command does."""
    check_paradigm(paradigm)
    if model != CUSTOM:
        look_up(model)
    names = ("base", "fit", f"model/{model}", f"paradigm/{paradigm}", f"preset/{paradigm}/{model}")
    merged: Any = OmegaConf.to_container(OmegaConf.merge(*filter(None, map(read, names))))
    return merged
