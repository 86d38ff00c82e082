"""What a path holds, before any choice is made, and a command to start from."""

import itertools
import math
import re
import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spdnet._core.messages import counted, listing, natural_key, tally
from spdnet.data._load import joined_arrays
from spdnet.data._readers import (
    ARRAY_SUFFIXES,
    RECORDING_SUFFIXES,
    Identity,
    Owners,
    Paths,
    Recording,
    classes_of_files,
    find_files,
    has_suffix,
    identify,
    is_chatter,
    is_recording,
    keep_subjects,
    named_by,
    offered_classes,
    read_recording,
)
from spdnet.data._recipe import PARADIGMS, names
from spdnet.data._recordings import requested
from spdnet.data._summary import summarize

_FEW_STRETCHES = 5  # of a class: too few to split, so they are better cut into windows


class _Outline(NamedTuple):
    """A recording without its samples."""

    format: str
    sfreq: float
    ch_names: tuple[str, ...]
    seconds: float
    events: np.ndarray
    times: np.ndarray
    window: list[float] | None
    is_labelled_throughout: bool
    cue: float
    owners: Owners
    run_ends: np.ndarray

    @classmethod
    def of(cls, recording: Recording) -> "_Outline":
        return cls(
            recording.format,
            recording.sfreq,
            tuple(recording.ch_names),
            (recording.data.shape[1] - 1) / recording.sfreq,
            recording.events,
            recording.onsets / recording.sfreq,
            recording.window,
            recording.is_labelled_throughout,
            recording.cue,
            recording.owners,
            (np.unique([*recording.breaks, recording.data.shape[1]]) - 1) / recording.sfreq,
        )


def describe(path: Paths, **options: Any) -> list[str]:
    """The format, rate, channels, events and subjects that would be read, and a command to train.

    Args:
        path: a file, a folder, a pattern, a BIDS root, or a list of them.
        options: keys of ``configs/data/recordings.yaml``, or for cut trials of ``arrays.yaml``.

    Returns:
        Lines of text. The last is a ``spdnet train`` command, whose events and window are a guess.

    >>> import tempfile
    >>> data, stim = np.random.default_rng(0).normal(size=(3, 900)), np.zeros(900)
    >>> stim[[100, 400]] = 1, 2
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/session.npz", data=data, stim=stim, sfreq=100)
    ...     describe(folder)[1:4]
    ['Rate: 100 Hz', 'Channels: 3 (1, 2, 3)', 'Events: 1 (1), 2 (1)']
    """
    options = {key: value for key, value in options.items() if value is not None}
    first = find_files(path, RECORDING_SUFFIXES, names(options.get("include")), [])[0]
    is_cut = has_suffix(first, ARRAY_SUFFIXES) and (
        "axes" in options or not is_recording(first, options.get("variable"))
    )
    lines, guesses = (_arrays if is_cut else _recordings)(path, options)
    entries = names(path) or []
    chosen = {"path": entries if entries[1:] else entries[0], **guesses, **options}
    words = [f"data={'arrays' if is_cut else 'recordings'}"]
    for key, value in chosen.items():
        words.append(f"{'data.' * (key not in ('paradigm', 'task'))}{key}={_spelled(value)}")
    return [*lines, f"spdnet train {shlex.join(words)}"]


def _spelled(value: Any) -> str:
    """In Hydra's grammar."""
    if isinstance(value, Mapping):
        value = [f"{event}:{label}" for event, label in value.items()]
    if not isinstance(value, str | Path) and hasattr(value, "__iter__"):
        return f"[{','.join(map(_spelled, value))}]"
    if isinstance(value, bool | float):
        return str(value).lower().removesuffix(".0")
    text = str(value)
    is_plain = re.fullmatch(r"[\w/.:+*?-]+", text, re.ASCII) and not re.fullmatch(r"0\d+", text)
    return text if is_plain else '"' + text.replace('"', '\\"') + '"'


def _arrays(path: Paths, options: dict[str, Any]) -> tuple[list[str], dict[str, Any]]:
    own = {key: value for key, value in options.items() if key != "paradigm"}
    trials = joined_arrays({"path": path, **own}, must_have_labels=False)
    lines = [f"Format: {'covariances' if trials.is_covariance else 'trials'} in an array file"]
    lines += summarize(trials)
    if trials.y is None:
        lines.append("Training needs labels: add data.labels=FILE, or the name of their variable.")
    if trials.sfreq is None and not trials.is_covariance:
        lines.append("Filtering needs the rate: add data.sfreq=HZ.")
    return lines, {"task": "regression"} if "continuous target" in lines[1] else {}


def _recordings(path: Paths, options: dict[str, Any]) -> tuple[list[str], dict[str, Any]]:
    notes: list[str] = []
    files, recipe, paradigm, patterns, subjects = requested({"path": path, **options}, {}, notes)
    outlines = [_Outline.of(read_recording(file, recipe, notes)) for file in files]
    events = np.concatenate([outline.events for outline in outlines])
    classes = list(recipe.events or _likely_classes(events))
    in_paths = not any(named_by(events, event).any() for event in classes)
    source = ""
    if in_paths:
        classes = classes or offered_classes(files)
        named, source = classes_of_files(files, classes)
        for i, own in enumerate(named):
            outlines[i] = outlines[i]._replace(
                events=np.array(own, str), times=np.zeros(len(own)), is_labelled_throughout=True
            )
    identities = identify(files, *patterns, classes if in_paths else (), notes)
    held = [(i, *pair) for i, own in enumerate(outlines) for pair in _sessions(own, identities[i])]
    held = list(itertools.compress(held, keep_subjects([own[1] for own in held], subjects)))
    outlines = [outlines[i] for i in sorted({own[0] for own in held})]
    sessions = {own[1:] for own in held}
    people = sorted({subject for subject, _ in sessions}, key=natural_key)

    montages = list(dict.fromkeys(outline.ch_names for outline in outlines))
    rates = sorted({outline.sfreq for outline in outlines})
    events = np.concatenate([outline.events for outline in outlines])
    lines = [
        f"Format: {listing(dict.fromkeys(outline.format for outline in outlines))}; "
        f"{counted(len(outlines), 'file')}, {sum(own.seconds for own in outlines):,.1f} s",
        f"Rate: {listing(f'{rate:g}' for rate in rates)} Hz",
        *(f"Channels: {len(own)} ({listing(own, 32)})" for own in montages[:3]),
        f"Events{f' from {source}' * (in_paths and bool(classes))}: {tally(events) or 'none'}",
        f"Subjects: {len(people)} ({listing(people)}), in {counted(len(sessions), 'session')}",
        *dict.fromkeys(notes),
    ]
    guesses: dict[str, Any] = {
        "events": [f"{c}:{c.replace(':', '_')}" if ":" in c else c for c in classes]
    }
    if len(rates) > 1:
        guesses["resample"] = rates[0]
    if len(classes) < 2:
        lines.append(
            "Training needs two classes: name the markers (data.marker=NAME), add NAME_events.csv, "
            "or put each class's files in a folder of its own."
        )
        return lines, guesses | {"events": ["FIRST", "SECOND"]}
    if not recipe.events:
        lines.append("The events and the window in this command are a guess:")
    return lines, guesses | _likely_window(outlines, classes, paradigm)


def _sessions(outline: _Outline, identity: Identity) -> list[tuple[str, str]]:
    starts = np.concatenate([[0], *(starts for starts, _ in outline.owners.values())])
    subjects, sessions = (own.tolist() for own in identity.at(starts, outline.owners))
    return list(zip(subjects, sessions, strict=True))


def _likely_classes(events: np.ndarray) -> list[str]:
    """Classes are about equally frequent, and a marker that starts each trial is as their sum."""
    counts = Counter(events[~is_chatter(events)].tolist())
    if {"target", "nontarget"} <= counts.keys():
        return ["nontarget", "target"]
    rest = {name: n for name, n in counts.items() if name not in ("0", "unlabelled")}
    counts = Counter(rest) if len(rest) > 1 else counts
    recurring = {name: n for name, n in counts.items() if n > 1}
    counts = Counter(recurring) if len(recurring) > 1 else counts
    groups = [[name for name in counts if n <= counts[name] <= 1.35 * n] for n in counts.values()]

    def merit(group: list[str]) -> tuple[bool, int]:
        total = sum(map(counts.__getitem__, group))
        return any(abs(total - counts[name]) <= 1 for name in counts if name not in group), total

    commonest = [name for name, _ in counts.most_common(2)]
    best = max((group for group in groups if len(group) > 1), key=merit, default=commonest)
    return sorted(best, key=natural_key)


def _likely_window(
    outlines: Sequence[_Outline], classes: list[str], paradigm: str | None
) -> dict[str, Any]:
    """The paradigm's own window, if the events leave room for it."""
    if outlines[0].window:
        return {}
    if cue := outlines[0].cue:
        return {"window": [cue, cue + 4]}
    gaps, counts = [], Counter[str]()
    for outline in outlines:
        masks = {name: named_by(outline.events, name) for name in classes}
        counts.update({name: int(mask.sum()) for name, mask in masks.items()})
        times = np.unique(outline.times[np.any(list(masks.values()), axis=0)])
        ends = outline.run_ends.take(np.searchsorted(outline.run_ends, times), mode="clip")
        gaps += np.minimum(np.diff(times, append=np.inf), ends - times).tolist()
    room, guesses = float(np.quantile(gaps or [0], 0.25)), dict[str, Any]()
    is_throughout = all(outline.is_labelled_throughout for outline in outlines)
    if paradigm is None and is_throughout and (min(counts.values()) < _FEW_STRETCHES or room > 20):
        guesses["paradigm"] = "rest"
        room /= _FEW_STRETCHES - 1
    elif paradigm is None and room < 1 and max(counts.values()) > 2.5 * min(counts.values()):
        return {"paradigm": "p300"}  # whose windows overlap by design
    start, stop = PARADIGMS[guesses.get("paradigm") or paradigm or "motor_imagery"]["window"]
    if start < room < stop and paradigm != "p300":
        guesses["window"] = [start, max(math.floor(room * 10) / 10, 0.1)]
    return guesses
