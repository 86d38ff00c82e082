"""Continuous targets from tables: one for each event, or one for each participant."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from spdnet._core.messages import fold, naming
from spdnet.data._readers._events import SAMPLES, SECONDS, event_onsets, side_file
from spdnet.data._readers._paths import TEXT_SUFFIXES, has_suffix, identify, subject_key
from spdnet.data._readers._recording import Recording
from spdnet.data._readers._text import decimal_mark, is_missing, parse_number, read_table
from spdnet.data._recipe import Recipe

_PARTICIPANT = ("participantid", "participant", "subject", "subjectid")
_FOLDERS_UP = 4  # from sub-01/ses-1/eeg to the root of a BIDS dataset


class Targets(NamedTuple):
    """``values`` is ``(k, rows)``: a row for each event in ``cells``, or a participant's one."""

    values: np.ndarray
    cells: dict[str, list[str]] | None = None

    def attach(self, recording: Recording) -> Recording:
        shape = len(self.values), recording.data.shape[1]
        if self.cells is None:
            recording.targets = np.broadcast_to(self.values, shape)
            return recording
        onsets = np.round(np.array(event_onsets(self.cells, recording.sfreq), dtype=float))
        inside = (onsets >= 0) & (onsets < shape[1]) & np.isfinite(self.values).all(0)
        recording.targets, recording.has_targets_at_events = np.full(shape, np.nan), True
        recording.targets[:, onsets[inside].astype(int)] = self.values[:, inside]
        return recording


def tabled_targets(path: Path, recipe: Recipe, notes: list[str]) -> Targets | None:
    """From the recording's table of events or its study's of participants, if one has them all."""
    wanted = [[fold(name)] for name in recipe.targets or ()]
    folders = path.absolute().parents[:_FOLDERS_UP]
    people = [own / f"participants{end}" for own in folders for end in TEXT_SUFFIXES]
    for file in filter(None, [side_file(path), *people]):
        if not (wanted and file.is_file() and has_suffix(file, TEXT_SUFFIXES)):
            continue
        with naming(file.name):
            keys = _PARTICIPANT if file in people else SECONDS + SAMPLES
            found = read_table(file, recipe.encoding, notes).columns(keys, *wanted)
            if found is None:
                continue
            lines, cells = found
            values = np.array([_numbers(cells[name], lines) for (name,) in wanted])
            if file not in people:
                if not recipe.events:
                    raise ValueError("Its targets belong to events. Name those: data.events=[…].")
                notes.append("Targets from each recording's table of events.")
                return Targets(values, cells)
            subject = identify([path])[0].subject
            listed = next(cells[key] for key in _PARTICIPANT if key in cells)
            rows = [i for i, name in enumerate(listed) if subject_key(name) == subject_key(subject)]
            if len(rows) != 1:
                raise ValueError(f"It has {len(rows)} rows for subject {subject}. Give it one.")
            notes.append(f"Targets from {file.name}.")
            return Targets(values[:, rows])
    return None


def _numbers(cells: list[str], lines: list[int]) -> list[float]:
    decimal = decimal_mark(cells)
    values = [np.nan if is_missing(cell) else parse_number(cell, decimal) for cell in cells]
    if None in values:
        row = values.index(None)
        raise ValueError(f"The target {cells[row]!r} on line {lines[row]} is not a number.")
    return [value for value in values if value is not None]
