"""Events from marker channels and from files beside a recording, and their classes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spdnet._core.messages import listing, naming
from spdnet.data._readers._text import Table, decimal_mark, is_missing, parse_number, read_table
from spdnet.data._recipe import event_name

SIDE_FILE = re.compile(
    r"(.*)([-_.](?:eve|annot)\.fif(?:\.gz)?|[-_. ](?:eve|events|markers)\.(?:csv|tsv|txt)|\.eve"
    r"|_intervalMarker\.csv)",
    re.IGNORECASE,
)
SECONDS = ("onset", "onsets", "onsetsec", "onsetseconds", "time", "times", "seconds")
_SEVERAL_NUMBERS = re.compile(r"\d+(\.0+)?([:;|+&, ]+\d+(\.0+)?)+")
SAMPLES = ("sample", "samples", "sampleindex")
_NAMES = ("trialtype", "label", "class", "event", "marker", "description", "type", "value", "code")


class Events(NamedTuple):
    """Onsets and durations count samples."""

    onsets: np.ndarray
    names: np.ndarray
    durations: np.ndarray


def as_events(onsets: object, names: object, durations: object = 0) -> Events:
    words = np.array([event_name(name) for name in np.asarray(names).tolist()], dtype=str)
    starts, lengths = (np.round(np.asarray(x, float)).astype(np.int64) for x in (onsets, durations))
    return Events(starts, words, np.broadcast_to(lengths, starts.shape))


def one_code_each(found: Events, wanted: Iterable[str]) -> Events:
    """Codes that share a cell become an event each, unless the cell is wanted as it stands.

    >>> one_code_each(as_events([4, 9], ["33282:769", "770"]), [])[:2]
    (array([4, 4, 9]), array(['33282', '769', '770'], dtype='<U5'))
    """
    whole = {_loose(event) for event in wanted}
    names = found.names.tolist()
    codes = {name: [name] if _loose(name) in whole else _codes_in(name) for name in set(names)}
    own = np.repeat(np.arange(len(names)), [len(codes[name]) for name in names])
    each = [code for name in names for code in codes[name]]
    return as_events(found.onsets[own], each, found.durations[own])


def _codes_in(cell: str) -> list[str]:
    bare = cell.strip("[]() ")
    if _SEVERAL_NUMBERS.fullmatch(bare):
        return re.findall(r"\d+(?:\.0+)?", bare)
    is_list = cell.startswith("[") and cell.endswith("]")
    parts = re.split("[;|,]", bare) if is_list else re.split("[;|]", cell)
    words = [word for part in parts if (word := part.strip(" '\""))]
    return words if len(words) > (not is_list) else [cell]


def is_chatter(events: np.ndarray) -> np.ndarray:
    """A mask of what a headset reports by itself, such as blinks, which marks no trial."""
    return np.strings.startswith(np.strings.lower(events), "/muse/")


def base_name(path: Path) -> str:
    """The name without its suffix and the "_raw" or "_eeg" that conventions add."""
    stem = Path(path.name.removesuffix(".gz")).stem
    return re.sub(r"[-_](raw|eeg|ieeg|meg|epo)$", "", stem, flags=re.IGNORECASE)


def side_file(path: Path) -> Path | None:
    """``NAME-eve.fif``, ``NAME_events.tsv`` or the like, if there is such a file."""
    stems = {base_name(path).casefold(), path.stem.casefold()}
    stems.add(re.sub(r"(\.(md|pm|bp|mc|fe))+$", "", path.stem.casefold()))  # EmotivPRO's contents
    matches = filter(None, map(SIDE_FILE.fullmatch, sorted(f.name for f in path.parent.iterdir())))
    return next((path.with_name(m[0]) for m in matches if m[1].casefold() in stems), None)


def events_beside(
    path: Path, sfreq: float, first_sample: int, encoding: str | None, notes: list[str]
) -> Events | None:
    if (file := side_file(path)) is None:
        return None
    found = read_events(file, sfreq, first_sample, encoding, notes)
    ending = SIDE_FILE.sub(r"\2", file.name)
    if not len(found.onsets) and "interval" in ending.lower():  # it is always written
        return None
    notes.append(f"Events from the *{ending} beside each recording.")
    return found


def read_events(
    file: Path, sfreq: float, first_sample: int, encoding: str | None, notes: list[str]
) -> Events:
    ending = re.split(r"[\W_]", file.name.lower().removesuffix(".gz"))[-2:]
    with naming(file.name):
        if "fif" in ending:
            return _fif_events(file, "annot" in ending, sfreq, first_sample)
        table = read_table(file, encoding, notes, spaces="eve" in ending)
        return _table_events(table, sfreq, first_sample)


def _fif_events(file: Path, annotations: bool, sfreq: float, first_sample: int) -> Events:
    import mne

    try:
        if annotations:
            found = mne.read_annotations(file)
            offset = first_sample if found.orig_time else 0
            return as_events(
                found.onset * sfreq - offset, found.description.tolist(), found.duration * sfreq
            )
        events = mne.read_events(file, verbose="error")
    except Exception as error:  # MNE has no error of its own for a damaged file
        raise ValueError(f"It is damaged or holds no events ({error}).") from error
    return as_events(events[:, 0] - first_sample, events[:, 2])


def _table_events(table: Table, sfreq: float, first_sample: int) -> Events:
    if found := table.columns(["latency"], ["type"], ["markervalue"]):  # EmotivPRO's
        lines, cells = found
        pairs = zip(cells["type"], cells["markervalue"], strict=True)
        names = ["/".join(filter(None, (kind, _code(value, ".")))) for kind, value in pairs]
        return _named_events(lines, cells | {"onset": cells["latency"], "label": names}, sfreq)
    if found := table.columns(SECONDS + SAMPLES, _NAMES):
        return _named_events(*found, sfreq)
    rows = list(table.rows())
    if all(len(row) in (3, 4) and row[0].isdigit() and row[-2].isdigit() for row in rows):
        # MNE's text format: sample, [seconds,] previous code, code.
        rows = [row for row in rows if row[-1] != "0"]
        return as_events([int(row[0]) - first_sample for row in rows], [row[-1] for row in rows])
    raise ValueError(
        "Events need a header with onset (seconds) or sample, and with label or trial_type. "
        f"Its first row is {listing(rows[0], 6)}."
    )


def _named_events(lines: list[int], columns: dict[str, list[str]], sfreq: float) -> Events:
    when = next(name for name in SECONDS + SAMPLES if name in columns)
    decimal = decimal_mark(columns[when] + columns.get("duration", []))
    choices = ([_code(cell, decimal) for cell in columns[key]] for key in _NAMES if key in columns)
    names = next(filter(any, choices), [])
    values = [_code(cell, decimal) for cell in columns.get("value", [""] * len(lines))]
    # As in mne-bids: where one trial_type has several values, each is an event, type/value.
    kinds = Counter(name for name, _ in set(zip(names, values, strict=False)))
    rows = [i for i, name in enumerate(names) if name]
    every = event_onsets(columns, sfreq)
    onsets = [every[i] for i in rows]
    if None in onsets:
        row = rows[onsets.index(None)]
        raise ValueError(
            f"The onset {columns[when][row]!r} on line {lines[row]} is not a number. Correct it."
        )
    durations = columns.get("duration", [""] * len(lines))
    rate = sfreq if when in SECONDS else 1
    full = [
        f"{names[i]}/{values[i]}" if kinds[names[i]] > 1 and values[i] else names[i] for i in rows
    ]
    lengths = [(parse_number(durations[i], decimal) or 0) * rate for i in rows]
    return as_events(onsets, full, lengths)


def event_onsets(columns: dict[str, list[str]], sfreq: float) -> list[float | None]:
    """In samples, for each row of a table of events; None where it has no number."""
    when = next(name for name in SECONDS + SAMPLES if name in columns)
    decimal = decimal_mark(columns[when] + columns.get("duration", []))
    rate = sfreq if when in SECONDS else 1
    return [x and x * rate for x in _onsets(columns[when], decimal, when in SAMPLES)]


def _onsets(cells: list[str], decimal: str, are_whole: bool) -> list[Any]:
    """The mark in 1,100 groups thousands if only that makes whole samples, or a rising series."""
    usual, other = (
        [parse_number(c, mark) for c in cells] for mark in (decimal, ".,".strip(decimal))
    )
    if [x is None for x in usual] != [x is None for x in other] or any(
        re.search(r"[.,](?!\d{3}\b)", c) for c in cells
    ):
        return usual
    a, b = (np.array([x for x in own if x is not None]) for own in (usual, other))
    is_grouped = (are_whole and (a % 1).any()) or (
        (np.diff(a) < 0).any() and (np.diff(b) >= 0).all()
    )
    return other if is_grouped and not (b % 1).any() else usual


def _code(cell: str, decimal: str) -> str:
    value = parse_number(cell, decimal)
    return "" if is_missing(cell) else event_name(cell if value is None else value)


def named_by(found: np.ndarray, wanted: str) -> np.ndarray:
    """A mask of the events that ``wanted`` names: "S1" finds "Stimulus/S 1", "t1" finds "T1"."""
    names = np.unique(found).tolist()
    exact = [wanted] if wanted in names else [n for n in names if n.casefold() == wanted.casefold()]
    loose = (name for name in names if _loose(wanted) in map(_loose, [name, *name.split("/")]))
    return np.isin(found, exact or list(loose))


def _loose(name: str) -> str:
    name = re.sub(r"^(-?\d+\.\d+?)0+$", r"\1", name)  # 7.50 Hz is 7.5 Hz
    return re.sub(r"[\s_]|(?<=[^\W\d])-", "", unicodedata.normalize("NFKC", name).casefold())
