"""Events from marker channels and from files beside a recording, and their classes."""

import re
from pathlib import Path

import numpy as np

from spdnet.data._recipe import event_name
from spdnet.data._table import Table, decimal_mark, is_missing, parse_number, read_table
from spdnet.data._text import fold
from spdnet.data._wording import listing, naming

Events = tuple[np.ndarray, np.ndarray]  # onsets in samples, and names
SIDE_FILE = re.compile(
    r"(.*)([-_.](?:eve|annot)\.fif(?:\.gz)?|[-_. ](?:eve|events|markers)\.(?:csv|tsv|txt)|\.eve)",
    re.IGNORECASE,
)
_SECONDS = ("onset", "onsets", "onsetsec", "onsetseconds", "time", "times", "seconds")
_SAMPLES = ("sample", "samples", "sampleindex")
_NAMES = ("trialtype", "label", "class", "event", "marker", "description", "type", "value", "code")


def as_events(onsets: object, names: object) -> Events:
    words = [event_name(name) for name in np.asarray(names).tolist()]
    return np.round(np.asarray(onsets, float)).astype(np.int64), np.array(words, dtype=str)


def marker_events(markers: np.ndarray, rising_only: bool = False) -> Events:
    """An event wherever the marker takes a new value other than 0 or nothing.

    ``rising_only`` is for trigger lines, whose bits may fall one after another.

    >>> marker_events(np.array([0, 1, 1, 0, 2, 1]))
    (array([1, 4, 5]), array(['1', '2', '1'], dtype='<U1'))
    """
    if markers.dtype.kind in "US":
        markers = np.where(markers.astype(str) == "0", "", markers.astype(str))
    else:
        markers = np.nan_to_num(markers.astype(np.float64), nan=0, posinf=0, neginf=0)
    idle = np.zeros(1, markers.dtype)
    before = np.concatenate([idle, markers[:-1]])
    starts = (markers != before) & (markers != idle)
    if rising_only and np.mean(markers == idle) > 0.01:
        starts &= np.abs(markers) > np.abs(before)
    return as_events(np.flatnonzero(starts), markers[starts])


def base_name(path: Path) -> str:
    """The name without its suffix and the "_raw" or "_eeg" that conventions add."""
    stem = Path(path.name.removesuffix(".gz")).stem
    return re.sub(r"[-_](raw|eeg|ieeg|meg|epo)$", "", stem, flags=re.IGNORECASE)


def events_beside(
    path: Path, sfreq: float, first_sample: int, encoding: str | None, notes: list[str]
) -> Events | None:
    """The events of ``NAME-eve.fif``, ``NAME_events.tsv`` and the like, if there is such a file."""
    stems = {base_name(path).casefold(), path.stem.casefold()}
    matches = filter(None, (SIDE_FILE.fullmatch(f.name) for f in sorted(path.parent.iterdir())))
    match = next((match for match in matches if match[1].casefold() in stems), None)
    if match is None:
        return None
    notes.append(f"Events from the *{match[2]} beside each recording.")
    file, ending = path.with_name(match[0]), match[2].lower()
    with naming(file.name):
        if ".fif" in ending:
            return _fif_events(file, "annot" in ending, sfreq, first_sample)
        table = read_table(file, encoding, notes, spaces="eve" in re.split(r"\W|_", ending))
        return _table_events(table, sfreq, first_sample)


def _fif_events(file: Path, annotations: bool, sfreq: float, first_sample: int) -> Events:
    import mne

    try:
        if annotations:
            found = mne.read_annotations(file)
            offset = first_sample if found.orig_time else 0
            return as_events(found.onset * sfreq - offset, found.description.tolist())
        events = mne.read_events(file, verbose="error")
    except Exception as error:  # MNE has no error of its own for a damaged file
        raise ValueError(f"It is damaged or holds no events ({error}).") from error
    return as_events(events[:, 0] - first_sample, events[:, 2])


def _table_events(table: Table, sfreq: float, first_sample: int) -> Events:
    rows = list(table.rows())
    for start, row in enumerate(rows, 1):
        header = [fold(cell) for cell in row]
        when = next((name for name in _SECONDS + _SAMPLES if name in header), None)
        columns = [header.index(name) for name in _NAMES if name in header]
        if when and columns:
            body = [(n, r) for n, r in zip(table.numbers, rows, strict=True) if r != row][
                start - 1 :
            ]
            onsets, names = _onsets_and_names(body, header.index(when), columns)
            return as_events(onsets * (sfreq if when in _SECONDS else 1), names)
    if all(len(row) in (3, 4) and row[0].isdigit() and row[-2].isdigit() for row in rows):
        # MNE's text format: sample, [seconds,] previous code, code.
        rows = [row for row in rows if row[-1] != "0"]
        return as_events([int(row[0]) - first_sample for row in rows], [row[-1] for row in rows])
    raise ValueError(
        "Events need a header with onset (seconds) or sample, and with label or trial_type. "
        f"Its first row is {listing(rows[0], 6)}."
    )


def _onsets_and_names(
    body: list[tuple[int, list[str]]], when: int, columns: list[int]
) -> tuple[np.ndarray, list[str]]:
    rows = [(number, row + [""] * (max(when, *columns) + 1 - len(row))) for number, row in body]
    what = next((i for i in columns if not all(is_missing(row[i]) for _, row in rows)), columns[0])
    rows = [(number, row) for number, row in rows if not is_missing(row[what])]
    decimal = decimal_mark(row[when] for _, row in rows)
    onsets = [parse_number(row[when], decimal) for _, row in rows]
    if None in onsets:
        number, row = rows[onsets.index(None)]
        raise ValueError(f"The onset {row[when]!r} on line {number} is not a number. Correct it.")
    codes = [parse_number(row[what], decimal) for _, row in rows]
    names = [row[what] if c is None else str(c) for c, (_, row) in zip(codes, rows, strict=True)]
    return np.array(onsets, dtype=float), names


def named_by(found: np.ndarray, wanted: str) -> np.ndarray:
    """A mask of the events that ``wanted`` names: "S1" finds "Stimulus/S 1", and "t1" finds "T1"."""
    names = np.unique(found).tolist()
    exact = [name for name in names if name.casefold() == wanted.casefold()]
    if wanted in names or (exact and len(exact) == 1):
        return found == (wanted if wanted in names else exact[0])
    key = _loose(wanted)
    return np.isin(found, [n for n in names if key in map(_loose, [n, *n.split("/")])])


def _loose(name: str) -> str:
    return re.sub(r"[\s_]|(?<=[^\W\d])-", "", name.casefold())
