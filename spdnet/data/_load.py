"""From a data config, or from the input of a prediction, to trials."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spdnet._core.messages import listing, naming
from spdnet.data._arrays import find_signals, load_arrays, read_arrays
from spdnet.data._containers import ARRAY_SUFFIXES, open_variables
from spdnet.data._files import RECORDING_SUFFIXES, Paths, find_files, has_suffix
from spdnet.data._identity import identify
from spdnet.data._joining import join
from spdnet.data._recipe import Recipe, check_keys, check_paradigm, names, number
from spdnet.data._recordings import read_recordings, repeat_recipe
from spdnet.data._simulation import simulate
from spdnet.data._summary import check_usable
from spdnet.data._trials import Trials, labels_of

_SOURCES = ("simulated", "moabb", "arrays", "recordings")


def load(
    config: Mapping[str, Any],
    *,
    paradigm: str | None = None,
    band: Sequence[float] | None = None,
    window: Sequence[float] | None = None,
    margin: float | None = None,
) -> Trials:
    """The labelled, checked trials that a mapping like those in ``configs/data`` describes.

    The keyword arguments stand in for keys that the mapping leaves out or at "auto".

    >>> load({"name": "simulated", "n_trials": 8})
    Trials(8 trials, 64 channels, 192 samples)
    """
    options = dict(config)
    name = options.pop("name", None)
    options["paradigm"] = options.get("paradigm") or paradigm
    defaults = {"band": band, "window": window, "margin": margin}
    if name == "recordings":
        return read_recordings(options, defaults)
    if name == "moabb":
        from spdnet.data._moabb import read_moabb

        return read_moabb(options, defaults)
    if name not in _SOURCES:
        raise ValueError(f"Unknown data source {name!r}. Choose one of {listing(_SOURCES)}.")
    paradigm = check_paradigm(options.pop("paradigm"))
    check_keys(
        options, list(inspect.signature(load_arrays if name == "arrays" else simulate).parameters)
    )
    trials = _labelled_arrays(options) if name == "arrays" else simulate(**options)
    return dataclasses.replace(trials, paradigm=paradigm)


def paradigm_of(config: Mapping[str, Any]) -> str | None:
    """The paradigm that a data config states or implies, without reading any data."""
    if config.get("name") == "moabb":
        from spdnet.data._moabb import dataset_paradigm

        return dataset_paradigm(config)
    return check_paradigm(config.get("paradigm"))


def _labelled_arrays(options: dict[str, Any]) -> Trials:
    notes: list[str] = []
    files = find_files(options.pop("path", None), [ARRAY_SUFFIXES], None, notes)
    options["sfreq"] = number(options.get("sfreq"), "sfreq")
    options["ch_names"] = names(options.get("ch_names"))
    parts = [load_arrays(file, **options) for file in files]
    for file, trials in zip(files, parts, strict=True):
        with naming(file):
            labels_of(trials)
            check_usable(trials)
    return _join_arrays(files, parts, notes)


def _join_arrays(files: list[Path], parts: list[Trials], notes: list[str]) -> Trials:
    """Files that name no subjects or sessions themselves take them from their paths."""
    if len(parts) == 1:
        return parts[0]
    unnamed = all({*trials.subject, *trials.session} == {"1"} for trials in parts)
    if unnamed:
        parts = [
            dataclasses.replace(trials, subject=np.array(subject), session=np.array(session))
            for trials, (subject, session) in zip(parts, identify(files), strict=True)
        ]
    notes = [f"Read {len(files)} files: {listing((file.name for file in files), 6)}.", *notes]
    return join(list(zip(map(str, files), parts, strict=True)), notes)


def load_input(
    path: Paths,
    *,
    recipe: Mapping[str, Any] | None = None,
    ch_names: Sequence[str] | int | None = None,
    sfreq: float | None = None,
    events: Mapping[Any, Any] | Sequence[Any] | None = None,
    axes: str | None = None,
    variable: str | None = None,
    labels: str | None = None,
    mmap: bool = False,
) -> Trials:
    """The trials that a trained model is to predict: arrays, or recordings cut as in training.

    ``recipe``, ``ch_names`` (or their number) and ``sfreq`` describe the model's training data.
    They pick and resample the channels of recordings, and settle the axis order of arrays.
    ``events`` replaces the recipe's; the other arguments are those of ``load_arrays``. Labels are
    optional, and the values are not checked.
    """
    notes: list[str] = []
    groups = RECORDING_SUFFIXES if recipe else (ARRAY_SUFFIXES, *RECORDING_SUFFIXES[:2])
    files = find_files(path, groups, None, notes)
    if has_suffix(files[0], ARRAY_SUFFIXES) and (
        axes or not recipe or not _is_continuous(files[0])
    ):
        count = ch_names if ch_names is None or isinstance(ch_names, int) else len(ch_names)
        parts = [
            read_arrays(f, labels, variable, axes, mmap=mmap, model_chans=count, look_beside=False)
            for f in files
        ]
        return _join_arrays(files, parts, notes)
    if not recipe:
        raise ValueError(
            f"{files[0]}: The model was not trained on recordings, so it does not know how to cut "
            f"one. Give trials or covariances in one of {listing(ARRAY_SUFFIXES)}."
        )
    changes: dict[str, Any] = {"sfreq": None}
    changes["resample"] = sfreq or recipe.get("resample")
    changes["events"] = events or recipe.get("events")
    if ch_names is not None and not isinstance(ch_names, int):
        changes |= {"channels": list(ch_names), "exclude": None}
    return repeat_recipe(path, Recipe.checked({**recipe, **changes}), recipe.get("sfreq"))


def _is_continuous(file: Path) -> bool:
    with naming(file):
        stored = find_signals(open_variables(file))
    return stored is not None and stored.shape[0] != stored.shape[1]
