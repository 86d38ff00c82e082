"""Trials or covariances that are already cut, from NumPy, PyTorch and MATLAB files."""

import functools
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spdnet._core.limits import check_size
from spdnet._core.messages import fold, listing, naming
from spdnet.data._readers._array_files import (
    Variables,
    contents,
    find,
    matlab_layout,
    open_variables,
    read_channel_names,
    read_rate,
)
from spdnet.data._readers._axes import check_axes, infer_axes, to_standard_order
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
)
from spdnet.data._trials import Trials

if TYPE_CHECKING:
    from spdnet.data._readers._matlab_layouts import Layout

_LARGEST_IN_MEMORY = 64 * 2**20  # bytes
_PART = re.compile(r"(?P<before>train|test)(x|data)|(x|data)(?P<after>train|test)")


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
            axes = infer_axes(stored.shape, read, n_labels, n_chans, matlab, names is not None)
        order = check_axes(axes, stored.shape)
        X = to_standard_order(read(), order)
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
