"""Learning on covariance (SPD) matrices. Subpackages load on first use."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_SUBPACKAGES = (
    "classical",
    "data",
    "geometry",
    "inference",
    "linalg",
    "models",
    "nn",
    "optim",
    "signal",
    "training",
    "viz",
)


def __getattr__(name: str) -> Any:
    if name == "load":
        return import_module("spdnet.inference").load
    if name in _SUBPACKAGES:
        return import_module(f"spdnet.{name}")
    raise AttributeError(f"module 'spdnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return ["__version__", "load", *_SUBPACKAGES]
