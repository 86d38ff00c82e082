"""Trials or covariances that are already cut, from NumPy, PyTorch and MATLAB files.

An axis order is written in letters: N trials, C channels, T times.
"""

import functools
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spdnet._core.inputs import holds_covariances
from spdnet._core.limits import check_channels, check_size
from spdnet._core.messages import fold, listing, naming
from spdnet.data._readers._labels import (
    NAMES,
    labels_beside,
    read_label_table,
    tidy_labels,
    tidy_targets,
)
from spdnet.data._readers._variables import (
    ARRAY_SUFFIXES,
    Variable,
    as_damage,
    npy_variable,
    npz_variables,
    torch_variables,
)
from spdnet.data._trials import Trials

if TYPE_CHECKING:
    from spdnet.data._readers._matlab_layouts import Layout

Variables = dict[str, Variable]
_SIGNALS = ("data", "eeg", "signal", "signals", "x")
_RATE_NAMES = ("sfreq", "fs", "srate", "samplingrate", "samplerate", "fsample")
_CHANNEL_NAMES = ("chnames", "channels", "channelnames", "channames", "clab")
_LARGEST_IN_MEMORY = 64 * 2**20  # bytes
_PART = re.compile(r"(?P<before>train|test)(x|data)|(x|data)(?P<after>train|test)")
_REORDER = "If the axes are in another order, say so, as in axes=NTC."
_SIGNAL_ORDERS = ("NCT", "CTN", "NTC", "TCN")


def load_arrays(
    path: str | os.PathLike[str],
    *,
    labels: str | os.PathLike[str] | None = None,
    variable: str | None = None,
    axes: str | None = None,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    encoding: str | None = None,
    mmap: bool = False,
) -> Trials:
    """Read a .npz, .npy, .pt or .mat (v5, v7.3) file. Nothing is unpickled.

    The file holds ``X`` and optionally ``y``, ``subject``, ``session``, ``sfreq`` and ``ch_names``.

    Args:
        path: the file.
        labels: a CSV or array file of labels, or the name of their variable. By default ``y``, or
            else a file such as ``labels.csv`` beside the data.
        variable: the name of the data, if it is not ``X`` and not the only 3-D array.
        axes: the stored order, such as "NCT" or "CCN" (N trials, C channels, T times). It is
            needed only where the shapes leave it open.
        sfreq: the rate in Hz, used in place of the file's.
        ch_names: used in place of the file's.
        encoding: of a label file that is neither UTF-8 nor UTF-16.
        mmap: leave a .npy file on disk; ``X`` is then a read-only map in the stored dtype.

    Returns:
        Trials ``(N, channels, times)`` or covariances ``(N, n, n)``, neither filtered nor cut.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/trials.npz", X=np.ones((4, 3, 100)), y=[0, 1, 0, 1])
    ...     load_arrays(f"{folder}/trials.npz")
    Trials(4 trials, 3 channels, 100 samples)
    """
    return read_arrays(Path(path), labels, variable, axes, sfreq, ch_names, encoding, mmap)


def read_arrays(
    path: Path,
    labels: str | os.PathLike[str] | None = None,
    variable: str | None = None,
    axes: str | None = None,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    encoding: str | None = None,
    mmap: bool = False,
    model_chans: int | None = None,
    look_beside: bool = True,
    maps_large: bool = False,
) -> Trials:
    """``load_arrays``, with what only the commands need."""
    path = path.expanduser()
    notes: list[str] = []
    with naming(path):
        if layout := matlab_layout(path, variable):
            return _from_layout(layout, path, labels, sfreq, ch_names, encoding)
        variables = open_variables(path, mmap)
        stored = _find_data(variables, variable, notes)
        labels = labels or _paired_labels(variables, stored)
        axes = axes or _berlin_axes(path, variables, stored)
        size = math.prod(stored.shape) * stored.itemsize
        if maps_large and stored.mapped and size > _LARGEST_IN_MEMORY:
            stored = Variable(stored.name, stored.shape, 0, stored.mapped)
        check_size(stored.shape, stored.itemsize, stored.name)
        if 0 in stored.shape:
            raise ValueError(f"{stored.name} is empty: its shape is {stored.shape}.")
        columns = _read_columns(path, variables, labels, encoding, notes, look_beside)
        y = columns.get("y")
        if (
            y is not None
            and y.ndim == 2
            and (len(y) not in stored.shape or _lies_in_rows(y, stored))
        ):
            columns["y"] = y.T
        names = ch_names if ch_names is not None else read_channel_names(variables)
        read = functools.cache(stored.read_numbers)
        if axes is None:
            n_labels = len(columns["y"]) if "y" in columns else None
            n_chans = model_chans if names is None else len(names)
            matlab = path.suffix.lower() == ".mat"
            axes = _infer_axes(stored.shape, read, n_labels, n_chans, matlab, names is not None)
        order = _check_axes(axes, stored.shape)
        X = _to_standard_order(read(), order)
        if order not in ("NCT", "NCC") or X.shape[1] > X.shape[2]:
            notes.append(f"Read the axes of {path.name} as {order}; set axes= if that is wrong.")
        return Trials(
            X if mmap and path.suffix.lower() == ".npy" else _as_float(X),
            columns.get("y"),
            columns.get("subject", np.array([])),
            columns.get("session", np.array([])),
            sfreq=sfreq if sfreq is not None else read_rate(variables),
            ch_names=None if names is None else tuple(names),
            is_covariance="T" not in order,
            notes=tuple(notes),
        )


def matlab_layout(path: Path, variable: str | None) -> "Layout | None":
    if path.suffix.lower() != ".mat":
        return None
    from spdnet.data._readers._matlab_layouts import find_layout

    return find_layout(path, variable and str(variable))


def _from_layout(
    layout: "Layout",
    path: Path,
    labels: str | os.PathLike[str] | None,
    sfreq: float | None,
    ch_names: Sequence[str] | None,
    encoding: str | None,
) -> Trials:
    """FieldTrip's trials as they are. The other layouts are continuous."""
    from spdnet.data._readers import _matlab_layouts as layouts

    is_cut = layout.name == "FieldTrip"
    epochs, times, names = layouts.fieldtrip_epochs(layout.content) if is_cut else ([], [], [])
    if len(epochs) < 2 or any(epoch.shape != epochs[0].shape for epoch in epochs):
        raise ValueError(
            f"It holds {layout.name}, not cut into trials of one length. Use data=recordings, "
            "without data.variable; that lists its events."
        )
    notes, columns = list[str](), dict[str, Any]()
    if labels and (file := _label_file(path, labels)):
        shape = {"trial": Variable("trial", (len(epochs),), 0, list)}
        columns = _read_label_file(file, shape, encoding, notes)
    else:
        column = None if labels is None else str(labels).rpartition(".")[2]
        y = layouts.fieldtrip_labels(layout.content, len(epochs), column, notes)
        columns = {} if y is None else {"y": tidy_labels(y)}
    rate = layouts.fieldtrip_rate(layout.content, times[0])
    return Trials(
        _as_float(np.stack(epochs)),
        **columns,
        sfreq=sfreq or (None if rate is None else float(np.ravel(rate)[0])),
        ch_names=tuple(ch_names or names),
        tmin=float(times[0][0]),
        notes=tuple(notes),
    )


def _paired_labels(variables: Variables, stored: Variable) -> str | None:
    """The y_train of x_train, the train_labels of train_data, and the like."""
    part = _PART.fullmatch(fold(stored.name))
    if part is None:
        return None
    own = part["before"] or part["after"]
    names = [name for word in ("y", "label", "labels") for name in (word + own, own + word)]
    return getattr(find(variables, names), "name", None)


def _berlin_axes(path: Path, variables: Variables, stored: Variable) -> str | None:
    """The competitions' x_train and x_test are (times, channels, trials)."""
    X, y = find(variables, ["xtrain"]), find(variables, ["ytrain"])
    if path.suffix.lower() != ".mat" or X is None or y is None or len(X.shape) != 3:
        return None
    n_times, n_chans, count = X.shape
    fits = max(y.shape, default=0) == count and n_chans < n_times
    is_clear = count != n_times or "clab" in variables
    return "TCN" if fits and is_clear and stored.shape[:2] == X.shape[:2] else None


def _label_file(path: Path, labels: str | os.PathLike[str]) -> Path | None:
    places = (Path(str(labels)).expanduser(), path.parent / str(labels))
    return next((place for place in places if place.is_file()), None)


def _lies_in_rows(y: np.ndarray, stored: Variable) -> bool:
    """Whether each row is a target, as MATLAB users save them beside ``(channels, times, N)``."""
    return len(y) < y.shape[1] == stored.shape[-1]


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


def find(variables: Variables, names: Sequence[str]) -> Variable | None:
    """The first variable with one of the names, in any letter case and within any struct."""
    by_name = {fold(key.rpartition(".")[2]): variables[key] for key in reversed(variables)}
    return next((by_name[name] for name in names if name in by_name), None)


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


def find_signals(variables: Variables) -> Variable | None:
    """The matrix of a continuous recording, if the file holds one and no trials."""
    if any(len(stored.shape) == 3 for stored in variables.values()):
        return None
    matrices = {k: v for k, v in variables.items() if len(v.shape) == 2 and min(v.shape) > 1}
    return next(iter(matrices.values())) if len(matrices) == 1 else find(matrices, _SIGNALS)


def contents(variables: Variables) -> str:
    return listing(f"{name} {stored.shape}" for name, stored in variables.items()) or "nothing"


def _find_data(variables: Variables, name: str | None, notes: list[str]) -> Variable:
    if name is not None:
        if str(name) not in variables:
            raise ValueError(f"It has no variable {name}. It holds {contents(variables)}.")
        return variables[str(name)]
    solid = [stored for stored in variables.values() if len(stored.shape) == 3]
    stored = variables.get("X") or (solid[0] if len(solid) == 1 else find(variables, ["x"]))
    training = [
        own for own in solid if _PART.fullmatch(fold(own.name)) and "train" in fold(own.name)
    ]
    if stored is None and len(training) == 1:
        (stored,) = training
        others = listing(own.name for own in solid if own is not stored)
        notes.append(f"Read {stored.name}, not {others}; variable= picks another.")
    if stored is None:
        remedy = "Name the trials with variable=…"
        if not solid:
            remedy = "For a continuous recording, use data=recordings; or join the trials into X."
        raise ValueError(f"It has no variable X. It holds {contents(variables)}. {remedy}")
    return stored


def _as_float(X: np.ndarray) -> np.ndarray:
    single = X.dtype.itemsize <= (4 if X.dtype.kind == "f" else 2)
    dtype = np.dtype(np.float32 if single else np.float64)
    if X.dtype != dtype or not X.flags.c_contiguous:
        check_size(X.shape, dtype.itemsize, "X")
    return np.ascontiguousarray(X, dtype=dtype)


def _read_columns(
    path: Path,
    variables: Variables,
    labels: str | os.PathLike[str] | None,
    encoding: str | None,
    notes: list[str],
    look_beside: bool,
) -> dict[str, np.ndarray]:
    """Labels, subjects and sessions, as far as the file or one beside it has them."""
    stored = {key: find(variables, names) for key, names in NAMES.items()}
    file = None
    if labels is not None and str(labels) in variables:
        stored["y"] = variables[str(labels)]
    elif labels is not None:
        stored["y"] = None
        file = _label_file(path, labels)
        if file is None:
            raise ValueError(
                f"The labels {labels} are neither a file nor one of its variables, which are "
                f"{contents(variables)}."
            )
    elif stored["y"] is None and look_beside:
        file = labels_beside(path)
    columns = {
        key: tidy_targets(found.read()) if key == "y" else tidy_labels(found.read(), f"{key} names")
        for key, found in stored.items()
        if found is not None
    }
    if file is not None:
        notes.append(f"Labels from {file.name}.")
        columns |= _read_label_file(file, variables, encoding, notes)
    return columns


def _read_label_file(
    file: Path, data: Variables, encoding: str | None, notes: list[str]
) -> dict[str, np.ndarray]:
    with naming(file):
        if file.suffix.lower() not in ARRAY_SUFFIXES:
            columns = read_label_table(file, encoding, notes)
        else:
            variables = open_variables(file)
            only = next(iter(variables.values())) if len(variables) == 1 else None
            stored = only or find(variables, NAMES["y"])
            if stored is None:
                raise ValueError(f"It has no variable y. It holds {contents(variables)}.")
            columns = {"y": tidy_targets(stored.read())}
        if not any({*columns["y"].shape} & {*found.shape} for found in data.values()):
            header = "".join(f" ({note})" for note in notes if note.endswith("for a header."))
            raise ValueError(
                f"There are {len(columns['y'])} labels, but the data is {contents(data)}. "
                f"Give one for each trial, below the header label.{header}"
            )
    return columns


def _to_standard_order(X: np.ndarray, axes: str) -> np.ndarray:
    """A view of X as (N, C, T) or (N, C, C)."""
    if "N" not in axes:
        X, axes = X[None], f"N{axes}"
    return X.transpose(sorted(range(3), key=lambda axis: "NCT".index(axes[axis])))


def _check_axes(axes: object, shape: tuple[int, ...]) -> str:
    order = str(axes).upper()
    if "".join(sorted(order)) not in ("CNT", "CCN", "CT", "CC"):
        raise ValueError(
            f"axes={axes} is no axis order. Use N for trials, C for channels and T for times: "
            "NCT, NTC, CTN or TCN for signals, NCC or CCN for covariances."
        )
    channels = {length for length, letter in zip(shape, order, strict=False) if letter == "C"}
    if len(order) != len(shape) or len(channels) > 1:
        raise ValueError(f"axes={order} does not fit an array of shape {shape}.")
    check_channels(max(channels), _REORDER)
    return order


def _infer_axes(
    shape: tuple[int, ...],
    read: Callable[[], np.ndarray],
    n_labels: int | None,
    n_chans: int | None,
    matlab: bool,
    named: bool,
) -> str:
    """The axis order, where the shape, the labels and the channel count leave no doubt.

    Python formats are taken to be NCT unless something speaks against it; MATLAB files have no
    such default. ``named`` says that ``n_chans`` comes from the file itself and not from a model.
    """
    if len(shape) == 3:
        check_channels(min(shape))
    # Only values tell covariances from signals. MATLAB drops a last axis of length 1.
    for order in ("CC", "CCN", "NCC") if matlab else ("NCC", "CCN"):
        sides = {length for length, axis in zip(shape, order, strict=False) if axis == "C"}
        if len(order) == len(shape) and len(sides) == 1:
            check_channels(max(sides), _REORDER)
            if holds_covariances(_to_standard_order(read(), order)):
                return order
    if len(shape) != 3:
        raise ValueError(
            f"X has the shape {shape}, but must hold trials (N, channels, times) or covariances "
            "(N, n, n). For a continuous recording, use data=recordings."
        )

    lengths = {order: dict(zip(order, shape, strict=True)) for order in _SIGNAL_ORDERS}
    by_labels = [order for order in lengths if n_labels in (None, lengths[order]["N"])]
    fits = [order for order in by_labels if n_chans in (None, lengths[order]["C"])]
    if not by_labels:
        raise ValueError(
            f"There are {n_labels} labels, but X has the shape {shape}. Give one for each trial."
        )
    if not fits:
        expected = "channel names" if named else "channels in the model"
        raise ValueError(f"There are {n_chans} {expected}, but X has the shape {shape}.")
    for order in fits if matlab else fits[:1]:
        if order in ("NCT", "CTN") and lengths[order]["C"] == lengths[order]["T"]:
            raise ValueError(
                f"X has the shape {shape}, but its matrices are not symmetric, so they are no "
                f"covariances. If they are signals, say axes={order}."
            )
    if not matlab and "NCT" in fits and (n_chans or shape[1] <= max(64, 2 * shape[2])):
        return "NCT"
    if len(fits) == 1 and (matlab or named):
        return fits[0]
    usual = [o for o in fits if o in ("NCT", "CTN") and lengths[o]["C"] < lengths[o]["T"]]
    if len(usual) == 1 and (matlab or n_labels):
        return usual[0]
    options = (
        "axes={} for {N} trials of {C} channels and {T} samples".format(order, **lengths[order])
        for order in fits
    )
    raise ValueError(f"The axis order of X {shape} is unclear. Say {listing(options)}.")


def is_recording(file: Path, variable: str | None = None) -> bool:
    """Whether an array file is to be filtered and cut, or holds trials that are ready."""
    with naming(file):
        if matlab_layout(file, variable):
            return True
        stored = find_signals(open_variables(file))
    return stored is not None and stored.shape[0] != stored.shape[1]
