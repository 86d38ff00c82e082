"""Sets of recordings to trials: which files, whose they are, and what names their classes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spdnet._core.messages import listing
from spdnet.data._epochs import Collector, holds_events
from spdnet.data._readers import (
    RECORDING_SUFFIXES,
    TEXT_SUFFIXES,
    Recording,
    as_events,
    classes_of_files,
    find_files,
    has_suffix,
    identify,
    keep_subjects,
    offered_classes,
    one_class,
    read_recording,
)
from spdnet.data._recipe import (
    AUTO,
    PARADIGMS,
    Recipe,
    check_paradigm,
    fill_in,
    is_auto,
    names,
)
from spdnet.data._trials import Trials

Reader = Callable[[Path], Recording]


class Request(NamedTuple):
    """A data config, checked."""

    files: list[Path]
    recipe: Recipe
    paradigm: str | None
    patterns: tuple[str | None, str | None]
    subjects: list[str] | None


def requested(config: Mapping[str, Any], defaults: Mapping[str, Any], notes: list[str]) -> Request:
    options = {"projectors": True, **config}
    if options.get("window") is None:
        options["window"] = AUTO
    path, include = options.pop("path", None), names(options.pop("include", None))
    patterns = options.pop("subject_pattern", None), options.pop("session_pattern", None)
    subjects = names(options.pop("subjects", None))
    paradigm = check_paradigm(options.pop("paradigm", None))
    if has_own_step := is_auto(options.get("step", AUTO)):
        options["step"] = None
    options["kind"] = "emg" if paradigm == "emg" else None
    recipe = Recipe.checked(fill_in(options, defaults, PARADIGMS[paradigm or "motor_imagery"]))
    if has_own_step and (paradigm == "rest" or (recipe.targets and not recipe.events)):
        recipe = _end_to_end(recipe)
    files = find_files(path, RECORDING_SUFFIXES, include, notes)
    return Request(files, recipe, paradigm, patterns, subjects)


def _end_to_end(recipe: Recipe) -> Recipe:
    start, stop = recipe.window or (0, 0)
    return dataclasses.replace(recipe, step=recipe.step or stop - start)


def _reader(recipe: Recipe, notes: list[str], assumed_sfreq: float | None = None) -> Reader:
    """It keeps the last recording, since the first is looked at before it is cut."""
    return functools.lru_cache(1)(lambda file: read_recording(file, recipe, notes, assumed_sfreq))


def open_recording(
    path: str | Path, recipe: Mapping[str, Any], ch_names: Sequence[str] | None
) -> Recording:
    """One file with a model's channels, in volts, neither filtered nor cut."""
    changes: dict[str, Any] = {"sfreq": None, "targets": None}
    if ch_names is not None:
        changes |= {"channels": list(ch_names), "exclude": None}
    files = find_files(path, RECORDING_SUFFIXES, None, [])
    if len(files) > 1:
        raise ValueError(f"{path} stands for {len(files)} recordings. Name one.")
    return read_recording(files[0], Recipe.checked({**recipe, **changes}), [], recipe.get("sfreq"))


def for_training(config: Mapping[str, Any], defaults: Mapping[str, Any]) -> Trials:
    notes: list[str] = []
    files, recipe, paradigm, patterns, subjects = requested(config, defaults, notes)
    read = _reader(recipe, notes)
    named, source = classes_of_files(files, recipe.events or ())
    named, is_unmarked = _unless_marked(files, named, recipe, read, all)
    recipe = dataclasses.replace(recipe, from_paths=is_unmarked)
    identities = identify(files, *patterns, list(recipe.events or ()) if named else (), notes)
    # Subjects that a column names can be picked only once the tables are read.
    picks_late = (
        subjects
        and "subject" not in identities[0].stated
        and has_suffix(files[0], TEXT_SUFFIXES)
        and "subject" in read(files[0]).owners
    )
    wanted = keep_subjects([own.subject for own in identities], None if picks_late else subjects)
    collector = Collector(
        recipe,
        notes,
        own_window=config.get("window") is None or is_auto(config["window"]),
        own_band=paradigm in ("emg", "rest") and is_auto(config.get("band", AUTO)),
        offered=offered_classes(files),
    )
    kept = [i for i, is_wanted in enumerate(wanted) if is_wanted]
    for i in kept:
        recording = read(files[i])
        if is_unmarked:
            collector.unused += recording.events.tolist()
            _label_whole(recording, one_class(files[i], named[i]), recipe)
        collector.add(str(files[i]), recording, identities[i])
    if is_unmarked:
        more = "" if recipe.step else " Each file gives one trial; data.step cuts it into windows."
        notes.insert(0, f"Classes from {source}.{more}")
    if len(kept) > 1:
        notes.insert(0, f"Read {len(kept)} files: {listing((files[i].name for i in kept), 6)}.")
    trials = collector.finish(listing(names(config.get("path")) or (), 3), paradigm)
    if picks_late:
        return trials[np.array(keep_subjects(trials.subject.tolist(), subjects))]
    return trials


def _unless_marked(
    files: Sequence[Path],
    named: list[list[str]],
    recipe: Recipe,
    read: Reader,
    enough: Callable[[Any], bool],
) -> tuple[list[list[str]], bool]:
    """Each file's ``named`` events, if they are its class; and whether no marker gives that."""
    events = list(recipe.events or ())
    found = {event for own in named for event in own}
    if recipe.marker or not found or not enough(event in found for event in events):
        return [], False
    file, own = next(pair for pair in zip(files, named, strict=True) if pair[1])
    if not holds_events(read(file), events):
        return named, True
    others = [event for event in events if event not in own]
    agrees = others and not own[0].isdecimal() and not holds_events(read(file), others)
    return named if agrees else [], False


def _label_whole(recording: Recording, event: str | None, recipe: Recipe) -> None:
    """Give the whole recording one event, or each of its stored epochs; or none."""
    if recording.epochs is not None:
        recording.mark_epochs([[event] if event else []] * len(recording.epochs))
    else:
        events = [event] if event else []
        recording.mark(
            as_events([0] * len(events), events, recording.data.shape[1]), True, recipe=recipe
        )


def for_prediction(
    files: list[Path], recipe: Recipe, assumed_sfreq: float | None, notes: list[str], where: str
) -> Trials:
    """Trials as in training if the files mark any, and windows all along them if not."""
    read = _reader(recipe, notes, assumed_sfreq)
    named, is_unmarked = classes_of_files(files, recipe.events or ())[0], True
    if not recipe.from_paths:
        named, is_unmarked = _unless_marked(files, named, recipe, read, any)
        # A file named left.csv is no single trial to a model that was trained on markers.
        is_unmarked = is_unmarked and recipe.step is not None
    identities = identify(files, classes=list(recipe.events or ()) if any(named) else ())
    is_labelled = not is_unmarked or all(len(own) == 1 for own in named)

    def collect(recipe: Recipe) -> Collector:
        collector = Collector(recipe, notes, training=False)
        for i, file in enumerate(files):
            recording = read(file)
            if recipe.resample and recording.sfreq != recipe.resample:
                notes.append(f"Resampled from {recording.sfreq:g} to {recipe.resample:g} Hz.")
            if is_unmarked and recipe.events:
                _label_whole(recording, named[i][0] if is_labelled else min(recipe.events), recipe)
            collector.add(str(file), recording, identities[i])
        return collector

    collector = collect(recipe)
    if recipe.events and not collector.has_events:
        recipe = _end_to_end(dataclasses.replace(recipe, events=None))
        notes.append(
            f"No events were found, so a window is cut every {recipe.step:g} s; see step=."
        )
        collector = collect(recipe)
    elif is_unmarked and recipe.step is None:
        notes.append("Each file gives one trial, as in training; step= cuts it into windows.")
    if recipe.delay and recipe.events:
        notes.append(
            f"As in training, the trial interval starts {recipe.delay:g} s after the event."
        )
    trials = collector.finish(where, None)
    return trials if is_labelled else dataclasses.replace(trials, y=None)
