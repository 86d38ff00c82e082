"""A continuous recording in an array file, as a table with a column for each channel."""

from pathlib import Path

import numpy as np
import pandas as pd

from spdnet._core.limits import check_channels
from spdnet.data._readers._array_files import (
    Variables,
    contents,
    find,
    find_signals,
    open_variables,
    read_channel_names,
    read_rate,
)
from spdnet.data._readers._csv import Columns
from spdnet.data._readers._events import Events, as_events
from spdnet.data._readers._recording import numbered_channels
from spdnet.data._recipe import Recipe

_MARKERS = ("stim", "marker", "markers", "trigger", "triggers", "events", "y", "trig")
_POSITIONS = ("onset", "onsets", "pos", "positions", "trig", "trial")
_LABELS = ("classlabel", "y", "label", "labels")


def read_matrix(path: Path, recipe: Recipe, notes: list[str]) -> tuple[Columns, Events | None]:
    """The matrix, with a marker for each sample as one more column, or with a list of events."""
    variables = open_variables(path)
    stored = find_signals(variables, recipe.variable)
    if stored is None:
        remedy = "Name another matrix with data.variable=…, and its markers with data.marker=…"
        if any(len(variable.shape) == 3 for variable in variables.values()):
            remedy = "For trials that are already cut, use data=arrays."
        raise ValueError(
            f"It holds {contents(variables)}, but no continuous recording: a matrix named data "
            f"with markers named stim. {remedy}"
        )
    n_chans, n_times = sorted(stored.shape)
    check_channels(n_chans)
    data = stored.read_numbers()
    frame = pd.DataFrame(data if len(data) == n_times else data.T)
    header = read_channel_names(variables) or numbered_channels(n_chans, recipe)
    if len(header) != n_chans:
        raise ValueError(f"There are {len(header)} channel names for {n_chans} channels.")
    others = {name: variable for name, variable in variables.items() if variable is not stored}
    markers = others.get(recipe.marker) if recipe.marker else find(others, _MARKERS)
    is_sampled = recipe.marker or (markers and n_times in markers.shape)
    first = int(path.suffix.lower() == ".mat")
    listed = None if is_sampled else _listed_events(others, n_times, first, notes)
    if markers and listed is None:
        codes = markers.read().ravel()
        if len(codes) != n_times:
            raise ValueError(
                f"{markers.name} has {len(codes)} markers for {n_times} samples. Give one for "
                "each sample, 0 where nothing happens."
            )
        frame[n_chans] = codes
        header.append(recipe.marker or "stim")
    rate = read_rate(variables)
    preamble = f"sfreq {rate}" if rate else ""
    return Columns(header, [], preamble, frame, range(1, n_times + 1), "."), listed


def _listed_events(
    variables: Variables, n_times: int, first: int, notes: list[str]
) -> Events | None:
    """From a vector of sample numbers, counted from ``first``, and one of as many labels."""
    positions, labels = find(variables, _POSITIONS), find(variables, _LABELS)
    if positions is None or labels is None or not 1 < max(labels.shape, default=0) < n_times:
        return None
    places, codes = positions.read().ravel(), labels.read().ravel()
    if len(places) != len(codes) or places.dtype.kind not in "iuf":
        return None
    # Seconds may be whole numbers too, but then lie much closer together.
    is_inside = places.min() >= first and places.max() < n_times + first
    if (places % 1).any() or not is_inside or np.ptp(places) < n_times / 20:
        return None
    notes.append(f"Events from {labels.name}, at the samples in {positions.name} (from {first}).")
    return as_events(places - first, [x if x == x else "unlabelled" for x in codes.tolist()])
