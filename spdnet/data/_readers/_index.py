"""A table beside the recordings that gives each file's class or subject."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from spdnet._core.messages import listing
from spdnet.data._readers._text import is_missing, read_table
from spdnet.data._recipe import event_name

_TABLE = re.compile(
    r"(.*[-_. ])?(trials|index|metadata|manifest|labels?|files)\.(csv|tsv|txt)", re.IGNORECASE
)
_FILES = ("file", "filename", "path", "filepath", "fname", "recording")
_LARGEST = 2**24  # bytes


class Indexed(NamedTuple):
    """A cell for each file, "" if none lists it; and the names of the tables that gave any."""

    cells: list[str]
    tables: str


def with_root(files: Sequence[Path]) -> tuple[list[Path], Path]:
    """The absolute paths, and the folder that they share."""
    files = [Path(os.path.normpath(file.absolute())) for file in files]
    return files, Path(os.path.commonpath([file.parent for file in files]))


def indexed(files: Sequence[Path], headings: Sequence[str]) -> Indexed:
    """Each file's cell under one of the headings, in the nearest table that lists the file."""
    files, root = with_root(files)
    below: dict[Path, list[Path]] = {}
    for file in files:
        for folder in (own for own in file.parents if own.is_relative_to(root.parent)):
            below.setdefault(folder, []).append(file)
    found: dict[Path, tuple[str, str]] = {}
    for folder in sorted(below, key=lambda own: -len(own.parts)):
        for table in sorted(own for own in folder.glob("*") if _TABLE.fullmatch(own.name)):
            if table in below[folder] or not (cells := _cells(table, headings)):
                continue
            # 01.csv does not say whether ann/01.csv or bob/01.csv is meant.
            rivals = {*below[folder], *folder.glob(f"*/*{files[0].suffix}")}
            counts = Counter(key for file in rivals for key in {*_spellings(file, folder)})
            for file in below[folder]:
                keys = _spellings(file, folder)
                if key := next((k for k in keys if cells.get(k) and counts[k] == 1), None):
                    found.setdefault(file, (cells[key], table.name))
    tables = dict.fromkeys(name for _, name in found.values())
    return Indexed([found.get(file, [""])[0] for file in files], listing(tables, 3))


def _spellings(file: Path, folder: Path) -> list[str]:
    file = file.relative_to(folder)
    return [file.as_posix(), file.with_suffix("").as_posix(), file.name, file.stem]


def _cells(table: Path, headings: Sequence[str]) -> dict[str, str]:
    try:
        is_small = table.stat().st_size <= _LARGEST
        found = read_table(table, None, []).columns(_FILES, headings) if is_small else None
    except (ValueError, OSError):
        return {}  # nobody asked for this file
    if found is None:
        return {}
    names, values = (
        next(found[1][key] for key in keys if key in found[1]) for keys in (_FILES, headings)
    )
    cells: dict[str, str] = {}
    for name, value in zip(names, map(event_name, values), strict=True):
        key = name.replace("\\", "/").removeprefix("./")
        if not is_missing(value) and cells.setdefault(key, value) != value:
            cells[key] = ""  # a row for each of the file's trials
    return cells
