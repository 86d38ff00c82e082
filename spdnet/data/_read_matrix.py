"""Continuous recordings kept as a matrix of samples and a vector of markers in an array file."""

from pathlib import Path

import numpy as np

from spdnet.data._arrays import Variables, contents, find, read_channel_names, read_rate
from spdnet.data._containers import Variable, open_variables
from spdnet.data._events import as_events, events_beside, marker_events
from spdnet.data._limits import check_channels
from spdnet.data._matching import match_channels
from spdnet.data._recipe import Recipe
from spdnet.data._recording import Recording, choose_channels, kind_by_name, to_volts

_SIGNALS = ("data", "eeg", "signal", "signals", "x")
_MARKERS = ("stim", "marker", "markers", "trigger", "triggers", "events", "y")


def find_signals(variables: Variables) -> Variable | None:
    """The matrix of a continuous recording, if the file holds one and no trials."""
    if any(len(stored.shape) == 3 for stored in variables.values()):
        return None
    matrices = {k: v for k, v in variables.items() if len(v.shape) == 2 and min(v.shape) > 1}
    return next(iter(matrices.values())) if len(matrices) == 1 else find(matrices, _SIGNALS)


def read_matrix_recording(
    path: Path, recipe: Recipe, notes: list[str], assumed_sfreq: float | None
) -> Recording:
    variables = open_variables(path)
    stored = find_signals(variables)
    if stored is None:
        raise ValueError(
            f"It holds {contents(variables)}, but no continuous recording: a matrix named data "
            "with markers named stim. For trials that are already cut, use data=arrays."
        )
    check_channels(min(stored.shape))
    sfreq = recipe.sfreq or read_rate(variables) or assumed_sfreq
    if not sfreq:
        raise ValueError("It does not state its sampling rate. Give it: data.sfreq=…")
    data = stored.read()
    if data.dtype.kind not in "iuf":
        raise ValueError(f"{stored.name} must hold real numbers, but its type is {data.dtype}.")
    data = data.T if len(data) > data.shape[1] else data  # time is the longer axis
    names = recipe.ch_names or read_channel_names(variables)
    names = names or [str(number) for number in range(1, len(data) + 1)]
    if len(names) != len(data):
        raise ValueError(f"There are {len(names)} channel names for {len(data)} channels.")

    kinds = [kind_by_name(name) for name in names]
    markers = _markers(variables, data, names, kinds, recipe.marker)
    beside = None if recipe.marker else events_beside(path, sfreq, 0, recipe.encoding, notes)
    onsets, events = beside or (as_events([], []) if markers is None else marker_events(markers))
    picks = choose_channels(names, kinds, recipe, notes)
    signals = to_volts(data[picks].astype(np.float64), recipe.unit, notes)
    return Recording(signals, sfreq, [names[i] for i in picks], onsets, events)


def _markers(
    variables: Variables, data: np.ndarray, names: list[str], kinds: list[str], name: str | None
) -> np.ndarray | None:
    """A variable of its own, or a row of the matrix, which then stops counting as EEG."""
    stored = find(variables, _MARKERS) if name is None else variables.get(name)
    if stored is not None:
        markers = stored.read().ravel()
        if len(markers) != data.shape[1]:
            raise ValueError(
                f"{stored.name} has {len(markers)} markers for {data.shape[1]} samples. Give one "
                "for each sample, 0 where nothing happens."
            )
        return markers
    if name is not None:
        kinds[match_channels(names, [name])[0]] = "marker"
    for index in (i for i, kind in enumerate(kinds) if kind == "eeg"):
        steps = np.diff(data[index].astype(np.float64))
        if steps.any() and np.mean(steps >= 0) > 0.95:  # a clock, a counter or rare pulses
            kinds[index] = "unknown"
    return data[kinds.index("marker")] if "marker" in kinds else None
