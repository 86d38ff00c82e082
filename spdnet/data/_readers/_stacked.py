"""Tables in which trials, sessions or subjects follow one another, each named in a column."""

import re

import numpy as np

from spdnet._core.messages import fold, listing
from spdnet.data._readers._csv import Columns
from spdnet.data._readers._events import Events
from spdnet.data._readers._recording import Recording
from spdnet.data._readers._text import label_key

_PART = re.compile(
    r"(?:(?P<subject>subject|subj|participant|patient|user|person)|(?P<session>session)"
    r"|trial|epoch|segment|run|block|recording)(?:id|no|num|number|index|idx|name)?"
)
_SHORTEST_SECONDS = 0.25


def names_a_part(name: str) -> bool:
    return _PART.fullmatch(fold(name)) is not None


def unstack(
    recording: Recording,
    columns: Columns,
    candidates: dict[int, str],
    sampled: np.ndarray,
    has_clock: bool,
    notes: list[str],
) -> None:
    """Take subjects and sessions from their columns, and end each label where its trial does.

    Otherwise two trials of one class in a row would read as one.
    """
    count, used = recording.data.shape[1], []
    edges = np.union1d(recording.onsets, recording.onsets + recording.durations)
    changes = {*edges[(edges > 0) & (edges < count)].tolist()}
    # If labels change only where the clock jumps, each jump begins a trial.
    seams = {*recording.breaks} if changes and changes <= {*recording.breaks} else set[int]()
    if seams - changes:
        notes.append("Took each jump in the time stamps for the start of a trial.")
    for index, name in candidates.items():
        if (match := _PART.fullmatch(fold(name))) is None:
            continue
        cells = _in_one_case(columns.words(index)[sampled])
        starts = np.append(0, np.flatnonzero(cells[1:] != cells[:-1]) + 1)
        if count / len(starts) < _SHORTEST_SECONDS * recording.sfreq or (cells == "").any():
            if match.lastgroup and (cells != "").any():
                notes.append(f"Ignored the column {name}: it has gaps, or changes too often.")
            continue
        if match.lastgroup:
            recording.owners[match.lastgroup] = starts, cells[starts]
            notes.append(f"The column {name} names the {match.lastgroup}.")
        elif not changes <= {*starts.tolist()}:
            continue  # the labels are phases of a trial, or markers
        if len(starts) > 1:
            used.append(name)
            seams.update(starts[1:].tolist())
            if match.lastgroup or not has_clock:
                recording.breaks += starts[1:].tolist()
    if used:
        notes.append(f"Divided the table where these columns change: {listing(used)}.")
    if seams and len(recording.onsets):
        found = Events(recording.onsets, recording.events, recording.durations)
        divided = _divided(found, np.array(sorted(seams)))
        recording.onsets, recording.events, recording.durations = divided


def _in_one_case(cells: np.ndarray) -> np.ndarray:
    """ANN and Ann are one person, spelt as most rows have it."""
    words, places, counts = np.unique(cells, return_inverse=True, return_counts=True)
    usual = {label_key(word): word for word in words[np.argsort(counts)].tolist()}
    return np.array([usual[label_key(word)] for word in words.tolist()])[places]


def _divided(found: Events, seams: np.ndarray) -> Events:
    parts: list[tuple[int, str, int]] = []
    for onset, name, duration in zip(*found, strict=True):
        first, last = np.searchsorted(seams, [onset + 1, onset + duration])
        starts = [onset, *seams[first:last]]
        parts += zip(
            starts, [name] * len(starts), np.diff([*starts, onset + duration]), strict=True
        )
    return Events(*map(np.array, zip(*parts, strict=True)))
