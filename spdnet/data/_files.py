"""Which files a path, a folder, a pattern or a list of them stands for."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from spdnet._core.messages import listing, natural_key
from spdnet.data._containers import ARRAY_SUFFIXES
from spdnet.data._events import SIDE_FILE
from spdnet.data._recipe import names

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
BINARY_SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
# In a folder, only the first group that is present counts: tables beside EDF files are no EEG.
RECORDING_SUFFIXES = (BINARY_SUFFIXES, TEXT_SUFFIXES, ARRAY_SUFFIXES)
_COMPANIONS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e|changes|notes|participants|sha\d+sums|md5sums|results|predictions)\b.*"
    r"|y\.npy|.*labels?\.\w+|labels?[-_.].*|.*_(channels|electrodes|scans|sessions)\.tsv"
    r"|.*[-_](ave|cov|fwd|inv|ica|proj|trans|src|bem|sol)\.fif(\.gz)?"
    r"|.*(raw|epo|meg|eeg)-\d+\.fif|.*_split-(?!0*1_)\d+_.*",  # MNE follows these from part one
    re.IGNORECASE,
)
_NOT_DATA_FOLDERS = ("derivatives", "sourcedata", "__MACOSX")


def find_files(
    paths: Paths | None,
    groups: Sequence[tuple[str, ...]],
    include: Sequence[str] | None,
    notes: list[str],
) -> list[Path]:
    """The files in natural order, each once. ``include`` keeps those with such text in the path."""
    entries = names(paths)
    if not entries:
        raise ValueError("Say where the data is: data.path=FILE, FOLDER or PATTERN.")
    files = [file for entry in entries for file in _expand(entry, groups, notes)]
    unique = list({file.resolve(): file for file in files}.values())
    if not include:
        return unique
    root = Path(os.path.commonpath([file.absolute().parent for file in unique]))
    below = {file: file.absolute().relative_to(root).as_posix().casefold() for file in unique}
    for part in include:
        if not any(part.casefold() in name for name in below.values()):
            raise ValueError(
                f"No file has {part} (data.include) in its path. Found: "
                f"{listing((file.name for file in unique), 6)}."
            )
    return [file for file in unique if any(part.casefold() in below[file] for part in include)]


def has_suffix(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)


def _expand(entry: str, groups: Sequence[tuple[str, ...]], notes: list[str]) -> list[Path]:
    path = Path(entry).expanduser()
    if path.is_file():  # brackets in a name that exists are no pattern
        header = path.with_suffix(_COMPANIONS.get(path.suffix.lower(), path.suffix))
        return [header if header.is_file() else path]
    matches = [path] if path.is_dir() else _glob(str(path))
    if not matches:
        what = "Nothing matches this pattern" if re.search(r"[*?{]", entry) else "No such file"
        raise ValueError(f"{entry}: {what}.")
    found = [file for match in matches for file in (_walk(match) if match.is_dir() else [match])]
    found = [f for f in found if not (_NOT_DATA.fullmatch(f.name) or SIDE_FILE.fullmatch(f.name))]
    if any(file.name.startswith("OpenBCI-RAW") for file in found):  # it saves each session twice
        found = [file for file in found if not file.name.startswith("BrainFlow-RAW")]
    present = [[file for file in found if has_suffix(file, group)] for group in groups]
    files, *others = [group for group in present if group] or [[]]
    if not files:
        suffixes = listing((suffix for group in groups for suffix in group), 20)
        raise ValueError(f"{entry}: It is empty of data: no file there ends in {suffixes}.")
    if others:
        skipped = listing((file.name for group in others for file in group), 4)
        notes.append(f"Not read, being of another kind than {files[0].name}: {skipped}.")
    return sorted(files, key=natural_key)


def _walk(folder: Path) -> list[Path]:
    files = []
    for place, folders, file_names in os.walk(folder, followlinks=True):
        here = Path(place)
        folders[:] = [
            name
            for name in folders
            if not name.startswith(".")
            and name not in _NOT_DATA_FOLDERS
            and not here.resolve().is_relative_to((here / name).resolve())  # a link back up
        ]
        files += [here / name for name in file_names if not name.startswith((".", "~$"))]
    return files


def _glob(pattern: str) -> list[Path]:
    """``*``, ``**``, ``?`` and ``{a,b}``. Brackets are first tried as they stand, then as sets."""
    braces = re.search(r"\{([^{}]*,[^{}]*)\}", pattern)
    if braces:
        start, end = pattern[: braces.start()], pattern[braces.end() :]
        return [path for option in braces[1].split(",") for path in _glob(start + option + end)]
    for form in (pattern.replace("[", "[[]"), pattern):
        # Path.glob takes no absolute pattern.
        if matches := glob.glob(form, recursive=True):  # noqa: PTH207
            return [Path(match) for match in matches]
    return []
