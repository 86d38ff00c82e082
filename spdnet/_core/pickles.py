"""Pickles name a class by its module, so that name must outlive any move of the class."""

import sys


def publish(package: str) -> None:
    """Let the classes that a package's ``__init__`` imports name the package as their module."""
    for value in vars(sys.modules[package]).values():
        if isinstance(value, type) and value.__module__.startswith(f"{package}."):
            value.__module__ = package
