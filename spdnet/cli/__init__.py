"""The ``spdnet`` command. It imports Hydra and torch only once it knows that it needs them."""

from spdnet.cli._main import main

__all__ = ["main"]
