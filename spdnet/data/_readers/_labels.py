"""Labels of any kind, from an array or a table, to one tidy value for each trial."""

import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from spdnet._core.messages import fold, listing
from spdnet.data._readers._text import decimal_mark, is_missing, parse_number, read_table
from spdnet.data._recipe import event_name

# What each per-trial column or variable may be called, most telling name first.
NAMES = {
    "y": (
        "y",
        "label",
        "labels",
        "class",
        "classes",
        "target",
        "targets",
        "condition",
        "trialtype",
    ),
    "subject": ("subject", "subjects", "subjectid", "participant", "participantid"),
    "session": ("session", "sessions", "sessionid"),
}
_TARGET = re.compile(r"(y|target)\d+|target.+")
_COUNTER = re.compile(r"(trial|epoch|row|index|id|n|no)(s|id|no|number|index)?|unnamed\d*|")


def tidy_labels(values: object, what: str = "labels") -> np.ndarray:
    """A flat array of integers, floats or trimmed words. Whole floats become integers.

    >>> tidy_labels([[1.0], [2.0]]), tidy_labels([b"left ", b"right"])
    (array([1, 2]), array(['left', 'right'], dtype='<U5'))
    """
    labels = np.asarray(values)
    if sum(length > 1 for length in labels.shape) > 1:
        raise ValueError(
            f"The {what} have the shape {labels.shape}, but must be one row or column. "
            "For one-hot labels, save their argmax."
        )
    labels = labels.ravel()
    if labels.dtype.kind in "biu":
        return labels.astype(np.int64)
    if labels.dtype.kind == "f":
        _check_present(np.isfinite(labels), what)
        whole = np.all(labels == np.round(labels)) and np.all(np.abs(labels) < 2.0**53)
        # By way of text, so that float32's 0.1 stays 0.1.
        return labels.astype(np.int64) if whole else labels.astype(str).astype(np.float64)
    if labels.dtype.kind not in "SU":
        raise ValueError(f"The {what} must be numbers or words, but their type is {labels.dtype}.")
    words = np.array([_word(label) for label in labels.tolist()], dtype=str)
    _check_present(words != "", what)
    return words


def tidy_targets(values: object) -> np.ndarray:
    """Labels as `tidy_labels` gives them, or several continuous targets, ``(N, k)``."""
    y = np.squeeze(np.asarray(values))
    if y.ndim != 2 or y.dtype.kind not in "iuf":
        return tidy_labels(values)
    if np.isin(y, (0, 1)).all() and any((y.sum(axis) == 1).all() for axis in (0, 1)):
        return tidy_labels(values)  # one-hot, which it refuses
    _check_present(np.isfinite(y).all(1), "targets")
    return y.astype(np.float64)


def _word(label: str | bytes) -> str:
    text = label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
    return unicodedata.normalize("NFC", text).strip()


def _check_present(present: np.ndarray, what: str) -> None:
    if not present.all():
        raise ValueError(
            f"Entry {np.argmin(present)} of the {what} (counting from 0) is empty or not finite. "
            "Fill it in, or remove it with its trial."
        )


def labels_beside(path: Path) -> Path | None:
    """A file of labels next to the data: trials_labels.csv, labels.csv, y.npy, trials.csv..."""
    stems = [f"{fold(path.stem)}labels", f"labels{fold(path.stem)}", "labels", "y", fold(path.stem)]
    files = [file for file in sorted(path.parent.iterdir()) if file != path]
    for stem in stems:
        suffixes = (".csv", ".tsv") if stem == stems[-1] else (".csv", ".tsv", ".txt", ".npy")
        for file in files:
            if fold(file.stem) == stem and file.suffix.lower() in suffixes:
                return file
    return None


def read_label_table(path: Path, encoding: str | None, notes: list[str]) -> dict[str, np.ndarray]:
    """The column "y" of a text file, and "subject" and "session" if it has them."""
    table = read_table(path, encoding, notes)
    rows = list(table.rows())
    start, columns = _named_columns(rows)
    if start and len(rows[start - 1]) == 1 and table.delimiter == ",":
        table.delimiter = "\t"  # one column, so its commas belong to the labels
        rows = list(table.rows())
    numbers = table.numbers
    if not start:
        start, columns = _target_columns(rows)
        if start:
            taken = listing(rows[start - 1][i] for key, i in columns.items() if key[0] == "y")
            notes.append(f"{path.name}: took {taken} for the targets.")
    if not start:
        if sum(map(bool, rows[-1])) > max(len(rows), 3):  # all labels on one line
            numbers = [numbers[-1]] * len(rows[-1])
            rows = [[cell] for cell in rows[-1] if cell]
        start, columns = _unnamed_column(rows)
        if start:
            notes.append(f"{path.name}: took {listing(table.lines[:start], 3)!r} for a header.")
    header = [fold(cell) for cell in rows[start - 1]] if start else None
    body = [
        (number, row)
        for number, row in zip(numbers[start:], rows[start:], strict=False)
        if [fold(cell) for cell in row] != header  # joined files repeat it
    ]
    found = {
        key: _column(body, index, "y" if key[0] == "y" else key, notes)
        for key, index in columns.items()
    }
    targets = [found.pop(key) for key in columns if key[0] == "y"]
    return found | {"y": tidy_targets(np.stack(targets, 1))}


def _target_columns(rows: list[list[str]]) -> tuple[int, dict[str, int]]:
    """The first row below a header of numeric targets, and the columns: y0, y1, subject..."""

    def holds_numbers(row: list[str]) -> bool:
        return any(parse_number(cell, mark) is not None for cell in row for mark in ".,")

    start = next((i for i, row in enumerate(rows) if holds_numbers(row)), 0)
    header = [fold(cell) for cell in rows[start - 1]] if start else []
    known = {key: i for i, name in enumerate(header) for key in NAMES if name in NAMES[key]}
    others = [i for i, name in enumerate(header) if i not in known.values()]
    family = [i for i in others if _TARGET.fullmatch(header[i])]
    chosen = family or [i for i in others if not _COUNTER.fullmatch(header[i])]
    body = [row for row in rows[start:] if [fold(cell) for cell in row] != header]
    columns = [["".join(row[i : i + 1]) for row in body] for i in chosen]
    if not chosen or len(header) < 2 or not all(holds_numbers(own[-1:]) for own in columns):
        return 0, {}
    # A column of a few recurring numbers may as well be the classes, beside their onsets.
    is_continuous = all(len(set(own)) > len(own) / 2 for own in columns)
    if not (family or is_continuous or (known and len(chosen) == 1)):
        return 0, {}
    return start, known | {f"y{i}": i for i in chosen}


def _named_columns(rows: list[list[str]]) -> tuple[int, dict[str, int]]:
    """The first row below a header that names the labels, and the columns it names."""
    best: tuple[int, dict[str, int]] = (0, {})
    for start, row in enumerate(rows[:30], 1):
        header = [fold(cell) for cell in row]
        columns = {
            key: next(header.index(name) for name in names if name in header)
            for key, names in NAMES.items()
            if set(names) & set(header)
        }
        if "y" in columns:
            # "target" heads a column, unless it recurs in it: then it is the name of a class.
            index = columns["y"]
            recurs = sum(fold(other[index]) == header[index] for other in rows if other[index:])
            if recurs == 1 or header[index] not in ("target", "y"):
                if best[0] and start > best[0] + 1:
                    break
                best = start, columns
    return best


def _unnamed_column(rows: list[list[str]]) -> tuple[int, dict[str, int]]:
    """Without a known header, labels are the one column whose values recur."""
    lower = rows[len(rows) // 2 :]
    filled = [i for i in range(len(rows[-1])) if any(row[i:] and row[i] for row in lower)]
    cells = {i: [row[i] if row[i:] else "" for row in rows] for i in filled}
    recurring = [i for i in filled if 1 < len(set(cells[i]) - {""}) < sum(map(bool, cells[i]))]
    candidates = filled if len(filled) == 1 else recurring
    if len(candidates) != 1:
        raise ValueError(
            f"Cannot tell which of its {len(filled)} columns holds the labels (the first row is "
            f"{listing(rows[0], 6)}). Head that column with the word label, or several "
            "continuous targets with target1, target2 and so on."
        )
    column = cells[candidates[0]]
    counts = Counter(cell.casefold() for cell in column)
    numeric = parse_number(column[-1], ",") is not None
    for start, cell in enumerate(column):
        repeated = cell != "" and counts[cell.casefold()] > 1
        if parse_number(cell, ",") is not None if numeric else repeated:
            return start + (rows[start][0] == "" and candidates[0] > 0), {"y": candidates[0]}
    return 0, {"y": candidates[0]}


def _column(
    body: list[tuple[int, list[str]]], index: int, name: str, notes: list[str]
) -> np.ndarray:
    what = "label" if name == "y" else name
    cells = [row[index] if row[index:] else "" for _, row in body]
    for (number, _), cell in zip(body, cells, strict=True):
        if is_missing(cell) and cell != "-":
            raise ValueError(f"Line {number} has no {what}. Fill it in, or remove its trial too.")
    decimal = decimal_mark(cells)
    values = [parse_number(cell, decimal) for cell in cells]
    if name == "y" and None not in values:
        return tidy_labels(values)
    if None not in values:
        cells = [cell.replace(decimal, ".") for cell in cells]
    cells = [event_name(cell) for cell in cells]  # session 1.0 is session 1; 1.10 is not 1.1
    spellings = Counter(cells)
    usual = {word.casefold(): word for word, _ in reversed(spellings.most_common())}
    if len(usual) < len(spellings):
        odd = (f"{w} as {usual[w.casefold()]}" for w in spellings if usual[w.casefold()] != w)
        notes.append(f"Read the {what} {listing(odd)}: they differ only in letter case.")
    return tidy_labels(np.array([usual[cell.casefold()] for cell in cells], dtype=str))
