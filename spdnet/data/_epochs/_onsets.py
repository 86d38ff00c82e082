"""Where a recording's trials begin: at its events, along their stretches, or all along it."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from spdnet._core.limits import check_size
from spdnet.data._readers import Recording, is_chatter, named_by
from spdnet.data._recipe import Recipe

_PULSE_SECONDS = 0.25  # a marker held for less tells when something began, and not for how long


class Onsets(NamedTuple):
    """Per trial, in samples: its time zero, the last sample that it may use, and its event."""

    zeros: np.ndarray
    limits: np.ndarray
    labels: np.ndarray | None = None
    stretches: np.ndarray | None = None
    epoch_starts: np.ndarray | None = None
    events: np.ndarray | None = None


def at_events(recording: Recording, recipe: Recipe, dropped: Counter[str]) -> Onsets:
    """A trial at each of the recipe's events, or with a ``step``, as many as its stretch holds."""
    assert recipe.window is not None
    chosen, labels = _chosen(recording, recipe.events or {}, dropped)
    zeros = recording.onsets[chosen] + round(recipe.delay * recording.sfreq)
    homes = None if recording.epoch_starts is None else recording.epoch_starts[chosen]
    if recipe.step is None:
        ends = zeros + recording.durations[chosen]
        limits = ends if recording.is_labelled_throughout else np.full(len(zeros), np.inf)
        return Onsets(zeros, limits, labels, None, homes, recording.onsets[chosen])
    limits = _ends(recording)[chosen]
    room = np.minimum(limits, recording.data.shape[1] - 1) - zeros
    own, lags = _steps(room - round(recipe.window[1] * recording.sfreq), recipe.step, recording)
    zeros = zeros[own] + lags
    homes = None if homes is None else homes[own]
    return Onsets(zeros, limits[own], labels[own], own, homes, recording.onsets[chosen][own])


def all_along(recording: Recording, recipe: Recipe) -> Onsets:
    """Windows that slide from the first sample on, or from time 0 of each stored epoch."""
    assert recipe.window is not None and recipe.step is not None
    first, last = (round(edge * recording.sfreq) for edge in recipe.window)
    whole = np.array([[0, -first, recording.data.shape[1] - 1]])
    starts, zeros, ends = (whole if recording.epochs is None else recording.epochs).T
    own, lags = _steps(ends - zeros - last, recipe.step, recording)
    return Onsets(zeros[own] + lags, np.full(len(own), np.inf), epoch_starts=starts[own])


def _steps(room: np.ndarray, step: float, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """Each window's stretch and lag, given the samples to spare after a stretch's first window."""
    if step * recording.sfreq < 0.999:
        raise ValueError(f"A step of {step:g} s is less than a sample at {recording.sfreq:g} Hz.")
    counts = 1 + np.maximum((room + 0.499) // (step * recording.sfreq), 0).astype(int)
    check_size((counts.sum(), len(recording.data)), 8, "The set of windows")
    own = np.repeat(np.arange(len(counts)), counts)
    return own, (np.arange(len(own)) - (np.cumsum(counts) - counts)[own]) * step * recording.sfreq


def _chosen(
    recording: Recording, events: dict[str, str], dropped: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Indices of events in order of time, and their classes. One recorded twice counts once."""
    index_of = {
        (int(recording.onsets[index]), label): index
        for event, label in events.items()
        for index in np.flatnonzero(named_by(recording.events, event))
    }
    classes_at = Counter(onset for onset, _ in index_of)
    clear = sorted(pair for pair in index_of if classes_at[pair[0]] == 1)
    dropped["belonging to two classes at once"] += len(classes_at) - len(clear)
    return np.array([index_of[p] for p in clear], int), np.array([p[1] for p in clear], str)


def _ends(recording: Recording) -> np.ndarray:
    """Where each event's stretch ends: after its duration, or for a pulse, at the next event."""
    onsets, events = recording.onsets, recording.events
    ends = onsets + recording.durations
    if recording.is_labelled_throughout or recording.window:
        return ends
    later = np.append(np.sort(onsets[~is_chatter(events)]), recording.data.shape[1])
    following = later[np.searchsorted(later[:-1], onsets, "right")]
    lasting = events[recording.durations >= _PULSE_SECONDS * recording.sfreq]
    return np.where(np.isin(events, lasting), ends, following)
