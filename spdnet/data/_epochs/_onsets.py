"""Where a recording's trials begin: at its events, along their stretches, or all along it."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from spdnet._core.limits import check_size
from spdnet.data._readers import Recording, is_chatter, named_by
from spdnet.data._recipe import Recipe

_PULSE_SECONDS = 0.25  # a marker held for less tells when something began, and not for how long


class Onsets(NamedTuple):
    """Per trial: its time zero and the sample that it may not pass, both in samples."""

    zeros: np.ndarray
    limits: np.ndarray
    labels: np.ndarray | None = None
    stretches: np.ndarray | None = None
    epoch_starts: np.ndarray | None = None


def at_events(recording: Recording, recipe: Recipe, dropped: Counter[str]) -> Onsets:
    """A trial at each of the recipe's events, or with a ``step``, as many as its stretch holds."""
    assert recipe.window is not None
    chosen, labels = _chosen(recording, recipe.events or {}, dropped)
    zeros = recording.onsets[chosen] + round(recipe.delay * recording.sfreq)
    homes = None if recording.epoch_starts is None else recording.epoch_starts[chosen]
    if recipe.step is None:
        ends = zeros + recording.durations[chosen]
        limits = ends if recording.is_labelled_throughout else np.full(len(zeros), np.inf)
        return Onsets(zeros, limits, labels, None, homes)
    limits = _ends(recording)[chosen]
    room = np.minimum(limits, recording.data.shape[1] - 1) - zeros
    counts = _count(room - round(recipe.window[1] * recording.sfreq), recipe.step, recording)
    own = np.repeat(np.arange(len(zeros)), counts)
    steps = np.arange(len(own)) - np.repeat(np.cumsum(counts) - counts, counts)
    zeros = zeros[own] + steps * recipe.step * recording.sfreq
    return Onsets(zeros, limits[own], labels[own], own, None if homes is None else homes[own])


def all_along(recording: Recording, recipe: Recipe) -> Onsets:
    """Windows that slide from the first sample on, whatever the events."""
    assert recipe.window is not None and recipe.step is not None
    first, last = (round(edge * recording.sfreq) for edge in recipe.window)
    (count,) = _count(
        np.array([recording.data.shape[1] - 1 - last + first]), recipe.step, recording
    )
    return Onsets(np.arange(count) * recipe.step * recording.sfreq - first, np.full(count, np.inf))


def _count(room: np.ndarray, step: float, recording: Recording) -> np.ndarray:
    """The windows that fit, given the samples to spare after the first, which is always tried."""
    if step * recording.sfreq < 0.999:
        raise ValueError(f"A step of {step:g} s is less than a sample at {recording.sfreq:g} Hz.")
    counts = 1 + np.maximum((room + 0.499) // (step * recording.sfreq), 0).astype(int)
    check_size((counts.sum(), len(recording.data)), 8, "The set of windows")
    return counts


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
