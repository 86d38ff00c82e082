"""The public interface as plain data, read in the same way from the release and from today."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import typing

import torch
import yaml

import spdnet
from spdnet.cli import main

PACKAGES = (
    *("classical", "cli", "data", "geometry", "inference", "linalg"),
    *("models", "nn", "signal", "training", "viz"),
)


def exported():
    """Every public function and class, and the classes that `export` and `predict_file` return."""
    found = {"load": spdnet.load}
    for package in PACKAGES:
        module = importlib.import_module(f"spdnet.{package}")
        found |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    for name in ("inference.export", "inference.predict_file"):
        found[f"{name}()"] = typing.get_type_hints(found[name])["return"]
    return found


def parameters(function):
    """A string for each parameter: its kind, its name and any default."""
    if getattr(function, "__init__", None) is torch.nn.Module.__init__:
        return []
    return [
        f"{own.kind.name} {own.name}" + ("" if own.default is own.empty else f" {own.default!r}")
        for own in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """Public names that spdnet gives the class: a method's parameters, or None for a value."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("spdnet")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    found = {}
    for name in sorted(names):
        value = getattr(cls, name)
        is_generated = name.startswith("set_") and name.endswith("_request")
        found[name] = parameters(value) if inspect.isroutine(value) and not is_generated else None
    if dataclasses.is_dataclass(cls):
        found |= {field.name: None for field in dataclasses.fields(cls)}
    return found


def printed_config(words):
    """What ``spdnet WORDS --cfg job`` prints."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*words.split(), "--cfg", "job"]) == 0
    return yaml.safe_load(out.getvalue())


def keys(config, prefix=""):
    for key, value in config.items():
        yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]
