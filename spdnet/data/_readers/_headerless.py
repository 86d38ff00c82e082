"""Names for the columns of a table that has no header."""

import re

import numpy as np

from spdnet.data._readers._csv import Columns
from spdnet.data._readers._devices import Device, by_header, by_values
from spdnet.data._recipe import Recipe

_LONGEST_HINT = 140  # columns


def name_columns(
    columns: Columns, recipe: Recipe, notes: list[str]
) -> tuple[list[str], Device | None]:
    """The names of the columns, and the device that wrote them, if it is known."""
    if columns.names is None and recipe.ch_names is None and "OpenBCI" not in columns.preamble:
        width = columns.frame.shape[1]
        end = width - (columns.words(width - 1) == "").all()  # a separator may end each line
        start = int((np.diff(_values(columns, 0)) == 1).all())  # pandas numbers the rows
        for first, last in dict.fromkeys([(0, width), (0, end), (start, end)]):
            if device := by_values(range(first, last), lambda i: _values(columns, i)):
                notes.append(f"No header: took the columns for those of {device.name}.")
                return [""] * first + list(device.columns), device
    names = columns.names or _given_or_stated(columns, recipe, notes)
    return names, by_header(names)


def _values(columns: Columns, index: int) -> np.ndarray:
    return columns.numbers(index, str(index + 1)) if columns.is_numeric(index) else np.zeros(2)


def _given_or_stated(columns: Columns, recipe: Recipe, notes: list[str]) -> list[str]:
    width = columns.frame.shape[1]
    if recipe.ch_names is not None and len(recipe.ch_names) == width:
        return recipe.ch_names
    if recipe.ch_names is None and re.search("OpenBCI|OBCI", columns.preamble):
        # Before version 5: a counter, 4, 8 or 16 channels, then accelerometer, markers and time.
        stated = re.search(r"channels\s*=\s*(\d+)", columns.preamble)
        count = int(stated[1]) if stated else 16 if width > 19 else 8 if width > 11 else 4
        if not stated:
            notes.append(f"No header: took it for OpenBCI's, with {count} channels.")
        names = ["Sample Index", *(f"EXG Channel {i}" for i in range(min(count, width - 1)))]
        return names + [f"Aux {i}" for i in range(width - len(names))]
    listed = re.search(r"labels:([\w ]+)", columns.preamble, re.IGNORECASE)  # Emotiv's TestBench
    if listed and 0 <= width - len(listed[1].split()) <= 1:
        return listed[1].split()
    hint = ", as in data.ch_names=[time,C3,C4,marker]."
    if width <= _LONGEST_HINT:
        hint = f". By their values, they may be data.ch_names=[{','.join(_likely_names(columns))}]"
    raise ValueError(f"It has no header. Name all its {width} columns{hint}")


def _likely_names(columns: Columns) -> list[str]:
    """Of several columns of codes, the last is taken for the events."""
    kinds = [_likely_kind(columns, index) for index in range(columns.frame.shape[1])]
    last = max((i for i, kind in enumerate(kinds) if kind == "marker"), default=None)
    kinds = ["aux" if kind == "marker" and i != last else kind for i, kind in enumerate(kinds)]
    return [
        kind + str(kinds[: i + 1].count(kind)) * (kinds.count(kind) > 1)
        for i, kind in enumerate(kinds)
    ]


def _likely_kind(columns: Columns, index: int) -> str:
    if not columns.is_numeric(index):
        return "time" if any(":" in word for word in columns.words(index)[:9]) else "marker"
    values = np.nan_to_num(_values(columns, index))
    steps = np.diff(values)
    if not steps.any() or np.mean(steps == 1) > 0.9:
        return "aux"
    if np.mean(steps == 0) > 0.5 and len(np.unique(values)) <= 32 and not (values % 1).any():
        return "marker"
    return "time" if np.mean(steps >= 0) > 0.9 else "ch"
