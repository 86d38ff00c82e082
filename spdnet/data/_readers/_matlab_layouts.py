"""Recordings in the MATLAB layouts of FieldTrip, BNCI Horizon (Graz) and the Berlin BCI group."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spdnet._core.limits import Refusal, check_channels
from spdnet._core.messages import fold, listing
from spdnet.data._readers._events import as_events
from spdnet.data._readers._matlab import matlab_fields
from spdnet.data._readers._rates import nominal
from spdnet.data._readers._recording import Recording, from_channels, numbered_channels
from spdnet.data._readers._triggers import code_events
from spdnet.data._readers._variables import as_damage
from spdnet.data._recipe import Recipe, event_name

Struct = dict[str, Any]
_FIELDTRIP = ("trial", "time", "label", "fsample", "trialinfo")
_GRAZ = ("X", "trial", "y", "fs", "classes", "channels", "artifacts")
_BERLIN = ("cnt", "x", "pos", "time", "y", "className", "fs", "clab", "classes")
# BCI Competition IV 2a and 2b, and BNCI 002-2014, by their numbers of columns and classes: the
# seconds from a trial's start to its cue, and the number of EOG channels.
_GRAZ_SETS = {(25, 4): (2, 3), (6, 2): (3, 3), (15, 2): (3, 0)}


class _NoRateError(ValueError):
    pass


class Layout(NamedTuple):
    """A recording that was recognised, and the function that takes it apart."""

    name: str
    content: Any
    parse: Callable[[Any, Recipe, list[str]], Recording]

    def read(self, recipe: Recipe, notes: list[str], assumed_sfreq: float | None) -> Recording:
        try:
            recording = self.parse(self.content, recipe, notes)
        except _NoRateError:
            if assumed_sfreq is None:
                raise
            notes.append(f"A file does not state its rate: took the model's, {assumed_sfreq:g} Hz.")
            return self.read(dataclasses.replace(recipe, sfreq=assumed_sfreq), notes, None)
        except (KeyError, TypeError, IndexError, AttributeError) as error:
            raise ValueError(f"It looks like {self.name}, but is incomplete ({error}).") from error
        recording.format = f"MATLAB ({self.name})"
        return recording


def find_layout(path: Path, variable: str | None) -> Layout | None:
    if path.suffix.lower() != ".mat" or not path.is_file():
        return None
    with as_damage():
        stored = matlab_fields(path, {*_FIELDTRIP, *_GRAZ, *_BERLIN}, ("cnt", *_FIELDTRIP))
    found = {}
    for name, value in [("", stored), *stored.items()]:
        runs = value if isinstance(value, list) else [value]
        if _has(value, "trial", "time", "label"):
            found[name] = Layout("FieldTrip", value, _fieldtrip)
        elif runs and all(_has(run, "X", "trial", "y") and run["X"].ndim == 2 for run in runs):
            found[name] = Layout("BNCI runs", runs, _graz)
    stored["nfo"] = stored.get("nfo", stored.get("info"))
    if "cnt" in stored and (_has(stored["nfo"], "fs") or _has(stored["cnt"], "x", "fs")):
        found["cnt"] = Layout("a Berlin BCI recording", stored, _berlin)
    structs = {name: own.content for name, own in found.items() if own.name == "FieldTrip"}
    if variable is not None:
        if len(parts := variable.split("+")) > 1 and all(name in structs for name in parts):
            return Layout("FieldTrip", _joined({name: structs[name] for name in parts}), _fieldtrip)
        return found.get(variable.partition(".")[0])
    if len(found) > 1:
        each = f" If each is a class, join them: data.variable={'+'.join(structs)}"
        raise Refusal(
            f"It holds several recordings: {listing(found)}. Pick one, as in "
            f"data.variable={next(iter(found))}.{each * (len(structs) > 1)}"
        )
    return next(iter(found.values()), None)


def _joined(structs: dict[str, Struct]) -> Struct:
    """FieldTrip's users often keep a struct for each condition. Its name is then the class."""
    parts = {name: fieldtrip_epochs(struct) for name, struct in structs.items()}
    rates = {tuple(np.ravel(fieldtrip_rate(structs[n], own[1][0]))) for n, own in parts.items()}
    if len(rates) > 1 or len({tuple(names) for *_, names in parts.values()}) > 1:
        raise Refusal(f"{listing(structs)} differ in their channels or their sampling rate.")
    return next(iter(structs.values())) | {
        "trial": [trial for trials, *_ in parts.values() for trial in trials],
        "time": [own for _, times, _ in parts.values() for own in times],
        "trialinfo": [name for name, (trials, *_) in parts.items() for _ in trials],
    }


def _has(value: Any, *fields: str) -> bool:
    return isinstance(value, dict) and all(value.get(field) is not None for field in fields)


def _words(value: Any) -> list[str]:
    return [str(word).strip() for word in ([value] if isinstance(value, str) else value)]


def _rate(stored: Any, recipe: Recipe) -> float:
    if recipe.sfreq:
        return recipe.sfreq
    if stored is None or np.size(stored) != 1 or not 0 < float(np.ravel(stored)[0]) < np.inf:
        raise _NoRateError("It does not state its sampling rate. Give it: data.sfreq=…")
    return float(np.ravel(stored)[0])


def fieldtrip_epochs(data: Struct) -> tuple[list[np.ndarray], list[np.ndarray], list[str]]:
    """Each trial's ``(channels, times)`` and its times, and the channel names."""
    trials, times, names = data["trial"], data["time"], _words(data["label"])
    if not isinstance(trials, list):  # kept by ft_timelockanalysis, (trials, channels, times)
        trials = list(trials if np.ndim(trials) == 3 else [trials])
    times = [np.ravel(own) for own in (times if isinstance(times, list) else [times] * len(trials))]
    check_channels(len(names))
    shapes = [(len(names), len(own)) for own in times]
    if not trials or [np.shape(trial) for trial in trials] != shapes or min(shapes)[1] < 2:
        raise ValueError("Its trials do not have a row for each label and a column for each time.")
    return trials, times, names


def fieldtrip_rate(data: Struct, times: np.ndarray) -> Any:
    if np.size(data.get("fsample", [])) == 1:
        return data["fsample"]
    return nominal((len(times) - 1) / np.ptp(times)) if np.ptp(times) > 0 else None


def fieldtrip_labels(data: Struct, count: int, column: str | None, notes: list[str]) -> Any:
    """A column of ``trialinfo``, counted from 1; or None."""
    info = data.get("trialinfo", np.empty(0))
    if isinstance(info, list) and all(isinstance(cell, str) for cell in info):
        info = np.array(info)
    if not isinstance(info, np.ndarray):
        notes.append("Its trialinfo is a table or the like, which cannot be read. Save numbers.")
        return None
    if not info.size:
        return None
    if count not in (len(info), info.size):
        raise ValueError(f"Its trialinfo has the shape {info.shape}, but there are {count} trials.")
    info = info.reshape(count, -1)
    # A column in which every trial has its own value holds their numbers or reaction times.
    repeating = (i for i, own in enumerate(info.T, 1) if len(np.unique(own)) < count)
    place = str(column or next(repeating, 1)).removeprefix("trialinfo").strip(" .:") or "1"
    if not (place.isdecimal() and 1 <= int(place) <= info.shape[1]):
        raise ValueError(f"Name a column of trialinfo, from 1 to {info.shape[1]}; not {column}.")
    if info.shape[1] > 1:
        notes.append(
            f"Classes from column {place} of the {info.shape[1]} in trialinfo; data.marker=N picks "
            "another (data.labels=N for arrays)."
        )
    return info[:, int(place) - 1]


def _fieldtrip(data: Struct, recipe: Recipe, notes: list[str]) -> Recording:
    trials, times, names = fieldtrip_epochs(data)
    sfreq = _rate(fieldtrip_rate(data, times[0]), recipe)
    recording = from_channels(np.concatenate(trials, axis=1), sfreq, names, None, recipe, notes)
    if len(trials) == 1:  # continuous
        return recording
    labels = fieldtrip_labels(data, len(trials), recipe.marker, notes)
    events = [[]] * len(trials) if labels is None else [[x] * (x == x) for x in labels.tolist()]
    recording.divide([len(own) for own in times], [round(own[0] * sfreq) for own in times])
    return recording.mark_epochs(events)


def _graz(runs: list[Struct], recipe: Recipe, notes: list[str]) -> Recording:
    runs = [run for run in runs if np.size(run["trial"])] or runs  # the others calibrate the EOG
    first, classes = runs[0], _words(runs[0].get("classes", []))
    sfreq, n_chans = _rate(first.get("fs"), recipe), first["X"].shape[1]
    if any(run["X"].shape[1] != n_chans or _rate(run.get("fs"), recipe) != sfreq for run in runs):
        raise ValueError("Its runs differ in their channels or their sampling rate.")
    names = _words(first.get("channels", [])) or numbered_channels(n_chans, recipe)
    cue, n_eog = _GRAZ_SETS.get((n_chans, len(classes)), (0, 0))
    if first.get("channels") or (n_eog and "artifacts" not in first):
        cue = n_eog = 0
    if n_eog and not recipe.ch_names:
        names[-n_eog:] = (f"EOG{i + 1}" for i in range(n_eog))
        notes.append("Took the last three channels for EOG, as in BCI Competition IV.")
    if cue:
        notes.append(
            f"In the Graz set of this shape, the cue comes {cue} s after the event: "
            f"data.window=[{cue},{cue + 4}] holds the imagery."
        )
    data = np.concatenate([run["X"].T for run in runs], axis=1)
    recording = from_channels(data, sfreq, names, None, recipe, notes)
    recording.cue = cue
    recording.breaks = np.cumsum([0, *(len(run["X"]) for run in runs[:-1])]).tolist()
    onsets, codes = [], []
    for start, run in zip(recording.breaks, runs, strict=True):
        y, places = np.ravel(run["y"]), np.ravel(run["trial"]).astype(float) - 1
        if len(y) == len(run["X"]):  # the P300 sets have a code on every sample
            places, y, _ = code_events(y, sfreq, recipe, notes).events
        if len(y) != len(places):
            raise ValueError(f"A run has {len(places)} trials and {len(y)} labels.")
        onsets += (start + places).tolist()
        codes += y.tolist()
    named = {str(code): name for code, name in enumerate(classes, 1)}
    return _marked(recording, onsets, codes, named, recipe, notes)


def _berlin(stored: Struct, recipe: Recipe, notes: list[str]) -> Recording:
    """The competitions' files hold tenths of a microvolt as integers; the toolbox's, a struct."""
    cnt, marks = stored["cnt"], stored.get("mrk") or {}
    about, data = (cnt, cnt["x"]) if isinstance(cnt, dict) else (stored["nfo"], cnt)
    sfreq = _rate(about["fs"], recipe)
    names = _words(about.get("clab", [])) or numbered_channels(data.shape[1], recipe)
    scale = 0.1 if data.dtype.kind == "i" and not recipe.unit else 1.0
    unit = "uV" if data.dtype.kind == "i" else None
    recording = from_channels(data.T * scale, sfreq, names, unit, recipe, notes)
    if "y" not in marks:
        return recording
    onsets = np.ravel(marks["pos"] - 1.0 if "pos" in marks else marks["time"] * sfreq / 1000 - 1)
    y, classes = (
        marks["y"].astype(float),
        _words(marks.get("className") or about.get("classes", [])),
    )
    if y.size != len(onsets):  # a row for each class
        y = np.where(y.any(0), y.argmax(0) + 1, np.nan)
    if y.size != len(onsets):
        raise ValueError(f"Its mrk has {len(onsets)} positions and {y.size} labels.")
    y = y.ravel()
    if unlabelled := int(np.isnan(y).sum()):
        notes.append(f"The {unlabelled} trials without a label are the event 'unlabelled'.")
    order = ("-1", "1") if (y == -1).any() else map(str, range(1, len(classes) + 1))
    codes = ["unlabelled" if np.isnan(code) else code for code in y.tolist()]
    return _marked(recording, onsets, codes, dict(zip(order, classes, strict=False)), recipe, notes)


def _marked(
    recording: Recording,
    onsets: Any,
    codes: list[Any],
    classes: dict[str, str],
    recipe: Recipe,
    notes: list[str],
) -> Recording:
    """An event goes by its code, or by its class's name if that is what the user asks for."""
    if classes:
        notes.append(f"The file's classes: {listing(f'{k} is {v}' for k, v in classes.items())}.")
    wanted = {fold(event): event for event in recipe.events or ()}
    spelled = {code: wanted.get(fold(name), code) for code, name in classes.items()}
    names = [spelled.get(code, code) for code in map(event_name, codes)]
    return recording.mark(as_events(onsets, names), recipe=recipe)
