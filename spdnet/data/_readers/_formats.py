"""Which reader takes which source. Each is imported on first use: its library is slow to load."""

import dataclasses
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spdnet._core.messages import listing, naming
from spdnet.data._readers._array_files import matlab_layout
from spdnet.data._readers._events import events_beside
from spdnet.data._readers._paths import (
    MNE_SUFFIXES,
    RECORDING_SUFFIXES,
    TEXT_SUFFIXES,
    has_suffix,
)
from spdnet.data._readers._recording import Recording
from spdnet.data._readers._targets import tabled_targets
from spdnet.data._readers._variables import ARRAY_SUFFIXES
from spdnet.data._recipe import Recipe

if TYPE_CHECKING:
    from spdnet.data._readers._moabb import MoabbDataset


def read_recording(
    path: Path, recipe: Recipe, notes: list[str], assumed_sfreq: float | None = None
) -> Recording:
    """``assumed_sfreq`` serves only a file that gives no hint of its own rate."""
    with naming(path):
        if recipe.targets and (targets := tabled_targets(path, recipe, notes)):
            plain = dataclasses.replace(recipe, targets=None)
            return targets.attach(read_recording(path, plain, notes, assumed_sfreq))
        if has_suffix(path, MNE_SUFFIXES):
            from spdnet.data._readers._mne import read_with_mne

            return read_with_mne(path, recipe, notes)
        recording = _read_other(path, recipe, notes, assumed_sfreq)
        if recipe.marker is None and recording.epochs is None:
            beside = events_beside(path, recording.sfreq, 0, recipe.encoding, notes)
            return recording.mark(beside, recipe=recipe) if beside else recording
        return recording


def _read_other(
    path: Path, recipe: Recipe, notes: list[str], assumed_sfreq: float | None
) -> Recording:
    if has_suffix(path, (".xdf",)):
        from spdnet.data._readers._xdf import read_xdf

        return read_xdf(path, recipe, notes)
    if has_suffix(path, (".dat",)):
        from spdnet.data._readers._bci2000 import read_bci2000

        return read_bci2000(path, recipe, notes)
    if layout := matlab_layout(path, recipe.variable):
        return layout.read(recipe, notes, assumed_sfreq)
    if has_suffix(path, TEXT_SUFFIXES + ARRAY_SUFFIXES):
        from spdnet.data._readers._columns import read_columns

        return read_columns(path, recipe, notes, assumed_sfreq)
    suffixes = listing(itertools.chain(*RECORDING_SUFFIXES), 20)
    raise ValueError(f"Not a known kind of file: the suffix must be one of {suffixes}.")


def open_moabb(config: Mapping[str, Any]) -> "MoabbDataset":
    from spdnet.data._readers._moabb import MoabbDataset

    return MoabbDataset(config)
