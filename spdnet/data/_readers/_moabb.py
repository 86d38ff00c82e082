"""MOABB's datasets: kept off the network while on disk, and out of the user's MNE config."""

import dataclasses
import inspect
import logging
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import mne
import moabb.datasets
import moabb.paradigms
import numpy as np
from moabb.datasets import download
from moabb.datasets.base import BaseDataset
from moabb.paradigms.base import BaseParadigm

from spdnet._core.messages import fold, listing, naming, suggestion
from spdnet.data._readers._events import named_by
from spdnet.data._readers._mne import from_raw
from spdnet.data._readers._paths import Identity
from spdnet.data._readers._recording import Recording
from spdnet.data._recipe import PARADIGMS, Recipe, event_name, fill_in, names

_OUR_NAMES = {"imagery": "motor_imagery", "ssvep": "ssvep", "p300": "p300"}
_SOURCE_KEYS = ("dataset", "path", "subjects", "sessions", "options")
_HANDS = ["left_hand", "right_hand"]
_BROAD_BAND = {"band": (1, 45), "margin": 0}
# Seconds to wait for a server to answer at all, and then for each part of a file.
_TIMEOUTS = (5, 60)
_DATASET_PATH = re.compile(r"MNE_DATASETS_.+_PATH")


class MoabbDataset:
    """The dataset that a data config names. MOABB reads its files, and we cut them."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        self.config, self.name, self.folder = config, config.get("dataset"), config.get("path")
        if self.name is None:
            raise ValueError("Name one of MOABB's datasets, as in data.dataset=PhysionetMI.")
        with _quiet(), _local_files_first(self.folder, str(self.name)):
            options = config.get("options")
            self.dataset = _create(moabb.datasets, BaseDataset, "dataset", self.name, options)
        self.paradigm = _OUR_NAMES.get(self.dataset.paradigm)

    def recipe(self, defaults: Mapping[str, Any], notes: list[str]) -> Recipe:
        options = {key: value for key, value in self.config.items() if key not in _SOURCE_KEYS}
        with _quiet():
            recipe = _recipe(self.dataset, options, defaults, notes)
        known = np.array([event_name(event) for event in self.dataset.event_id])
        if unknown := [event for event in recipe.events or () if not named_by(known, event).any()]:
            raise ValueError(
                f"{self.name} has no event {listing(unknown)}, only {listing(known, 30)}."
            )
        return recipe

    def runs(self, recipe: Recipe, notes: list[str]) -> Iterator[tuple[str, Recording, Identity]]:
        """Each run's name, recording, subject and session."""
        dataset, subjects, sessions = self.dataset, *map(self.config.get, ("subjects", "sessions"))
        is_hands_only = set(recipe.events or ()) <= set(_HANDS)
        if is_hands_only and isinstance(dataset, moabb.datasets.PhysionetMI):
            dataset.feet_runs = []  # half of the files, and none of these trials
        # MOABB turns every kind of marker into annotations, at the start of the dataset's interval.
        annotated = dataclasses.replace(recipe, marker="annotations")
        for subject in _wanted(dataset.subject_list, subjects, "subject", str(self.name)):
            with _quiet(), _local_files_first(self.folder, f"Subject {subject} of {self.name}"):
                recorded = dataset.get_data([subject])[subject]
            kept = _wanted(recorded, sessions, "session", f"Subject {subject}")
            for session in filter(kept.__contains__, recorded):
                for run, raw in recorded[session].items():
                    source = f"{self.name} subject {subject} session {session} run {run}"
                    with naming(source):
                        recording = from_raw(raw, annotated, notes)
                    recording.data *= dataset.unit_factor * 1e-6  # MOABB's factor gives microvolts
                    recording.onsets = recording.onsets - round(recipe.delay * recording.sfreq)
                    yield source, recording, Identity(str(subject), session)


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
    options["delay"] = dataset.interval[0]
    return Recipe.checked(
        fill_in(options, settings, defaults, PARADIGMS.get(own or "", _BROAD_BAND))
    )


def _wanted(found: Iterable[Any], wanted: Any, kind: str, owner: str) -> list[Any]:
    known, asked = {str(name): name for name in found}, names(wanted) or []
    if unknown := [name for name in asked if name not in known]:
        raise ValueError(f"{owner} has no {kind} {listing(unknown)}, only {listing(known)}.")
    return [known[name] for name in dict.fromkeys(asked or known)]


def _data_folder(path: str | None) -> Path:
    """``path``, or else MNE_DATA, $SPDNET_DATA/mne_data if it exists, or ~/mne_data."""
    if configured := path or mne.get_config("MNE_DATA"):
        return Path(configured).expanduser().absolute()
    shared = Path(os.environ.get("SPDNET_DATA", ""), "mne_data").absolute()
    return shared if os.environ.get("SPDNET_DATA") and shared.is_dir() else Path.home() / "mne_data"


@contextmanager
def _local_files_first(path: str | None, what: str) -> Iterator[None]:
    """Within the block MOABB downloads only what is missing, and a failure says what to do."""
    retrieve, folder = download.retrieve, _data_folder(path)

    def fetch(url: str, known_hash: str | None, **options: Any) -> str:
        target = Path(options["path"], options.get("fname") or "")
        if target.is_file():
            return str(target)
        getattr(options.get("downloader"), "kwargs", {}).setdefault("timeout", _TIMEOUTS)
        try:
            return retrieve(url, known_hash, **options)
        except OSError as error:  # the errors of requests are among these
            raise ValueError(
                f"{what} is missing the file {target}, and it could not be downloaded "
                f"({_cause(error)}). Connect to the network, or fetch {url} and the files beside "
                "it elsewhere and put them there. If you have them already, point data.path or "
                "MNE_DATA to their mne_data folder."
            ) from error

    # MOABB writes to the config file when MNE_DATA is unset, and by default asks its mirror for
    # every subject, on disk or not.
    provider = mne.get_config("MOABB_DOWNLOAD_PROVIDER") or "upstream"
    variables = {"MNE_DATA": str(folder), "MOABB_DOWNLOAD_PROVIDER": provider}
    if path:  # a dataset's own setting would go before MNE_DATA
        own = (key for key in [*mne.get_config(), *os.environ] if _DATASET_PATH.fullmatch(key))
        variables |= dict.fromkeys(own, str(folder))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (
            patch.dict(os.environ, variables),
            patch.object(download, "retrieve", fetch),
            patch.object(BaseDataset, "_sourcedata_store", _mirror_on_disk, create=True),
        ):
            yield
    except (OSError, download.NemarDownloadError, download.DatasetDownloadError) as error:
        raise ValueError(
            f"{what} is missing from {folder}, and could not be downloaded ({_cause(error)}). "
            "Connect to the network, copy the dataset's folder there, or point data.path or "
            "MNE_DATA to a folder that holds it or can be written."
        ) from error


def _mirror_on_disk(dataset: Any) -> Path | None:
    """Where MOABB keeps what it has from NEMAR. For the provider "upstream" it would not look."""
    if dataset.nemar_id is None:
        return None
    return download.nemar_store(dataset.code, dataset.nemar_id) / "sourcedata"


def _cause(error: Exception) -> str:
    if {"ConnectionError", "Timeout"} & {kind.__name__ for kind in type(error).__mro__}:
        return "no network connection"
    return str(error).split("\n")[0][:200]
