"""What an array file holds: a known layout, or a signal, its rate and its channels by name."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spdnet._core.messages import fold, listing, naming
from spdnet.data._readers._labels import tidy_labels
from spdnet.data._readers._variables import (
    ARRAY_SUFFIXES,
    Variable,
    as_damage,
    npy_variable,
    npz_variables,
    torch_variables,
)

if TYPE_CHECKING:
    from spdnet.data._readers._matlab_layouts import Layout

Variables = dict[str, Variable]
_SIGNALS = ("data", "eeg", "signal", "signals", "x", "s")
_RATE_NAMES = ("sfreq", "fs", "srate", "samplingrate", "samplerate", "fsample")
_CHANNEL_NAMES = ("chnames", "channels", "channelnames", "channames", "clab")


def open_variables(path: Path, mmap: bool = False) -> dict[str, Variable]:
    """The variables of a file. With ``mmap``, a .npy file reads as a memory map of any size."""
    suffix = path.suffix.lower()
    if not path.is_file():
        raise ValueError("It is a folder, not a file." if path.is_dir() else "No such file.")
    if suffix not in ARRAY_SUFFIXES:
        raise ValueError(f"Not an array file: the suffix must be one of {listing(ARRAY_SUFFIXES)}.")
    with as_damage():
        if suffix == ".mat":
            from spdnet.data._readers._matlab import matlab_variables

            found = matlab_variables(path)
        elif suffix == ".npy":
            found = [npy_variable(path, mmap)]
        elif suffix == ".npz":
            found = npz_variables(path)
        else:
            found = torch_variables(path)
    return {variable.name: variable for variable in found}


def matlab_layout(path: Path, variable: str | None) -> "Layout | None":
    if path.suffix.lower() != ".mat":
        return None
    from spdnet.data._readers._matlab_layouts import find_layout

    return find_layout(path, variable and str(variable))


def is_recording(file: Path, variable: str | None = None) -> bool:
    """Whether an array file is to be filtered and cut, or holds trials that are ready."""
    with naming(file):
        if matlab_layout(file, variable):
            return True
        stored = find_signals(open_variables(file), variable)
    return stored is not None and stored.shape[0] != stored.shape[1]


def find(variables: Variables, names: Sequence[str]) -> Variable | None:
    """The first variable with one of the names, in any letter case and within any struct."""
    by_name = {fold(key.rpartition(".")[2]): variables[key] for key in reversed(variables)}
    return next((by_name[name] for name in names if name in by_name), None)


def find_signals(variables: Variables, name: str | None) -> Variable | None:
    """The matrix of a continuous recording: the one named, or else one in a file without trials."""
    if name is not None:
        named = variables.get(str(name))
        return named if named and len(named.shape) == 2 else None
    if any(len(stored.shape) == 3 for stored in variables.values()):
        return None
    matrices = {k: v for k, v in variables.items() if len(v.shape) == 2 and min(v.shape) > 1}
    return next(iter(matrices.values())) if len(matrices) == 1 else find(matrices, _SIGNALS)


def read_rate(variables: Variables) -> float | None:
    stored = find(variables, _RATE_NAMES)
    if stored is None:
        return None
    rates = np.unique(stored.read())
    if rates.size != 1 or rates.dtype.kind not in "iuf":
        raise ValueError(f"{stored.name} must be one number, the sampling rate in Hz.")
    return float(rates[0])


def read_channel_names(variables: Variables) -> list[str] | None:
    stored = find(variables, _CHANNEL_NAMES)
    if stored is None:
        return None
    names = tidy_labels(stored.read(), "channel names")
    return None if names.shape == (1,) and names.dtype.kind != "U" else names.astype(str).tolist()


def contents(variables: Variables) -> str:
    return listing(f"{name} {stored.shape}" for name, stored in variables.items()) or "nothing"
