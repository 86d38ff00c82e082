"""MOABB's datasets. MOABB reads the files; they are cut like any other recording."""

import dataclasses
import inspect
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import mne
import moabb.datasets
import moabb.paradigms
import numpy as np
from moabb.datasets.base import BaseDataset
from moabb.paradigms.base import BaseParadigm

from spdnet._core.messages import fold, listing, naming, suggestion
from spdnet.data._collecting import Collector
from spdnet.data._downloads import local_files_first
from spdnet.data._events import named_by
from spdnet.data._read_mne import from_raw
from spdnet.data._recipe import PARADIGMS, Recipe, fill_in, names
from spdnet.data._trials import Trials

_OUR_NAMES = {"imagery": "motor_imagery", "ssvep": "ssvep", "p300": "p300"}
_SOURCE_KEYS = ("dataset", "path", "subjects", "sessions", "options")
_HANDS = ["left_hand", "right_hand"]
_BROAD_BAND = {"band": (1, 45), "margin": 0}


def read_moabb(config: Mapping[str, Any], defaults: Mapping[str, Any]) -> Trials:
    dataset, name, folder = _dataset(config), config["dataset"], config.get("path")
    subjects, sessions = names(config.get("subjects")), names(config.get("sessions"))
    options, notes = {k: v for k, v in config.items() if k not in _SOURCE_KEYS}, list[str]()
    with _quiet():
        recipe = _recipe(dataset, options, defaults, notes)
    known = np.array(list(dataset.event_id))
    if unknown := [event for event in recipe.events or () if not named_by(known, event).any()]:
        raise ValueError(f"{name} has no event {listing(unknown)}, only {listing(known, 30)}.")
    if isinstance(dataset, moabb.datasets.PhysionetMI) and set(recipe.events or ()) <= set(_HANDS):
        dataset.feet_runs = []  # half of the files, and none of these trials

    # MOABB turns every kind of marker into annotations, at the start of the dataset's interval.
    annotated = dataclasses.replace(recipe, marker="annotations")
    collector = Collector(recipe, notes)
    for subject in _subjects(dataset, subjects):
        with _quiet(), local_files_first(folder, f"Subject {subject} of {name}"):
            recorded = dataset.get_data([subject])[subject]
        for session in _sessions(list(recorded), sessions, subject):
            for run, raw in recorded[session].items():
                source = f"{name} subject {subject} session {session} run {run}"
                with naming(source):
                    recording = from_raw(raw, annotated, notes)
                recording.data *= dataset.unit_factor * 1e-6  # MOABB's factor gives microvolts
                collector.add(source, recording, str(subject), session)
    return collector.finish(str(name), _OUR_NAMES.get(dataset.paradigm))


def dataset_paradigm(config: Mapping[str, Any]) -> str | None:
    return _OUR_NAMES.get(_dataset(config).paradigm)


def _dataset(config: Mapping[str, Any]) -> Any:
    name = config.get("dataset")
    if name is None:
        raise ValueError("Name one of MOABB's datasets, as in data.dataset=PhysionetMI.")
    with _quiet(), local_files_first(config.get("path"), str(name)):
        return _create(moabb.datasets, BaseDataset, "dataset", name, config.get("options"))


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("moabb")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with mne.use_log_level("error"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # on montages and deprecations, not the user's concern
            yield
    finally:
        logger.setLevel(level)


def _create(module: Any, base: type, kind: str, name: object, arguments: Any = None) -> Any:
    classes = {
        key: value
        for key, value in inspect.getmembers(module, inspect.isclass)
        if issubclass(value, base) and not inspect.isabstract(value)
    }
    spelled = [key for key in classes if fold(key) == fold(name)]
    if not spelled:
        raise ValueError(f"MOABB has no {kind} {name}.{suggestion(str(name), classes)}")
    try:
        return classes[str(name) if name in spelled else spelled[0]](**(arguments or {}))
    except TypeError as error:
        raise ValueError(f"MOABB's {name} does not take these data.options: {error}.") from error


def _recipe(
    dataset: Any, options: dict[str, Any], defaults: Mapping[str, Any], notes: list[str]
) -> Recipe:
    """Windows count from the start of the dataset's own interval, as they do in MOABB."""
    own, asked = _OUR_NAMES.get(dataset.paradigm), options.pop("paradigm", None)
    settings: dict[str, Any] = {"window": (0, dataset.interval[1] - dataset.interval[0])}
    events = list(dataset.event_id)
    if asked is not None and asked not in PARADIGMS:
        paradigm = _create(moabb.paradigms, BaseParadigm, "paradigm", asked)
        if not paradigm.is_valid(dataset):
            raise ValueError(
                f"The paradigm {asked} does not fit {type(dataset).__name__}, which is "
                f"{dataset.paradigm} with the events {listing(events)}."
            )
        paradigm.prepare_process(dataset)
        events = list(paradigm.used_events(dataset))
        lows, highs = zip(*paradigm.filters, strict=True)
        settings["band"] = (min(lows), max(highs))
        settings["window"] = (paradigm.tmin, paradigm.tmax or settings["window"][1])
        options["resample"] = options.get("resample") or paradigm.resample
    elif asked not in (None, own):
        raise ValueError(f"{type(dataset).__name__} is {own or dataset.paradigm}, not {asked}.")
    elif set(_HANDS) < set(events) and not options.get("events"):
        others = listing(event for event in events if event not in _HANDS)
        notes.append(f"Left and right hand only; data.events can add {others}.")
        events = _HANDS
    options["events"] = options.get("events") or {event: event for event in events}
    return Recipe.checked(
        fill_in(options, settings, defaults, PARADIGMS.get(own or "", _BROAD_BAND))
    )


def _subjects(dataset: Any, wanted: list[str] | None) -> list[Any]:
    known = {str(subject): subject for subject in dataset.subject_list}
    unknown = [subject for subject in wanted or () if subject not in known]
    if unknown:
        raise ValueError(
            f"{type(dataset).__name__} has no subject {listing(unknown)}. "
            f"Its subjects are {listing(known)}."
        )
    return [known[subject] for subject in dict.fromkeys(wanted or known)]


def _sessions(found: list[str], wanted: list[str] | None, subject: object) -> list[str]:
    unknown = [session for session in wanted or () if session not in found]
    if unknown:
        raise ValueError(
            f"Subject {subject} has no session {listing(unknown)}, only {listing(found)}."
        )
    return [session for session in found if wanted is None or session in wanted]
