"""From a data config, or from the input of a prediction, to trials."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spdnet._core.messages import listing, naming
from spdnet.data._epochs import Collector, join
from spdnet.data._readers import (
    ARRAY_SUFFIXES,
    RECORDING_SUFFIXES,
    Identity,
    Paths,
    find_files,
    has_suffix,
    identify,
    is_recording,
    load_arrays,
    open_moabb,
    read_arrays,
)
from spdnet.data._recipe import Recipe, check_keys, check_paradigm, names, number
from spdnet.data._recordings import for_prediction, for_training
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

    Args:
        config: ``name`` ("simulated", "recordings", "arrays" or "moabb") and that source's keys.
        paradigm: used if ``config`` names none.
        band: ``(low, high)`` in Hz. Like the next two, it applies to recordings only, and stands in
            for a key that ``config`` leaves out or at "auto".
        window: ``(start, stop)`` in seconds after the event.
        margin: seconds kept on both sides of the window.

    Returns:
        The trials, with their labels.

    >>> load({"name": "simulated", "n_trials": 8})
    Trials(8 trials, 64 channels, 192 samples)
    """
    options = dict(config)
    name = options.pop("name", None)
    options["paradigm"] = options.get("paradigm") or paradigm
    defaults = {"band": band, "window": window, "margin": margin}
    if name == "recordings":
        return for_training(options, defaults)
    if name == "moabb":
        dataset, notes = open_moabb(options), list[str]()
        collector = Collector(dataset.recipe(defaults, notes), notes)
        for run in dataset.runs(collector.recipe, notes):
            collector.add(*run)
        return collector.finish(str(dataset.name), dataset.paradigm)
    if name not in _SOURCES:
        raise ValueError(f"Unknown data source {name!r}. Choose one of {listing(_SOURCES)}.")
    paradigm = check_paradigm(options.pop("paradigm"))
    if name == "arrays":
        return dataclasses.replace(joined_arrays(options), paradigm=paradigm)
    check_keys(options, list(inspect.signature(simulate).parameters))
    return dataclasses.replace(simulate(**options), paradigm=paradigm)


def paradigm_of(config: Mapping[str, Any]) -> str | None:
    """The paradigm that a data config states or implies, without reading any data."""
    if config.get("name") == "moabb":
        return open_moabb(config).paradigm
    return check_paradigm(config.get("paradigm"))


def joined_arrays(options: dict[str, Any], must_have_labels: bool = True) -> Trials:
    """The checked trials of a ``data=arrays`` config. A large file stays on disk, mapped."""
    check_keys(options, list(inspect.signature(load_arrays).parameters))
    notes: list[str] = []
    files = find_files(options.pop("path", None), [ARRAY_SUFFIXES], None, notes)
    options["sfreq"] = number(options.get("sfreq"), "sfreq")
    options["ch_names"] = names(options.get("ch_names"))
    parts = [read_arrays(file, **options, maps_large=True) for file in files]
    for file, trials in zip(files, parts, strict=True):
        with naming(file):
            if must_have_labels:
                labels_of(trials)
            check_usable(trials)
    return _join_arrays(files, parts, notes)


def _join_arrays(files: list[Path], parts: list[Trials], notes: list[str]) -> Trials:
    """Files that name no subjects or sessions themselves take them from their paths."""
    parts = [
        dataclasses.replace(trials, file=np.array(str(file)))
        for file, trials in zip(files, parts, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    lacking = [
        kind
        for kind in ("subject", "session")
        if all({*getattr(trials, kind)} == {"1"} for trials in parts)
    ]
    if len(lacking) == 2:
        parts = list(map(Identity.name, identify(files, notes=notes), parts))
    elif lacking and all(lacking[0] in own.stated for own in identify(files)):
        (kind,) = lacking
        given = ({kind: getattr(own, kind)} for own in identify(files))
        parts = [dataclasses.replace(own, **next(given)) for own in parts]
        notes.append(f"Took each file's {kind} from its path.")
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
    step: float | None = None,
) -> Trials:
    """The trials that a trained model is to predict: arrays, or recordings cut as in training.

    Args:
        path: a file, a folder, a pattern, or a list of them.
        recipe: ``Trials.recipe`` of the training data. Without it, only arrays can be read.
        ch_names: the model's channels, or their number. They pick the channels of recordings, and
            settle the axis order of arrays.
        sfreq: the model's rate in Hz, to which recordings are resampled.
        events: used in place of the recipe's.
        axes: as in `load_arrays`.
        variable: as in `load_arrays`.
        labels: as in `load_arrays`.
        mmap: as in `load_arrays`.
        step: seconds between windows that slide along each recording, whatever its events. Where
            there are no events at all, the default is windows end to end.

    Returns:
        The trials. They may lack labels, and their values are not checked.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/new.npy", np.ones((5, 3, 100)))
    ...     load_input(folder, ch_names=3)
    Trials(5 trials, 3 channels, 100 samples)
    """
    notes: list[str] = []
    groups = RECORDING_SUFFIXES if recipe else (ARRAY_SUFFIXES, *RECORDING_SUFFIXES[:2])
    files = find_files(path, groups, None, notes)
    is_array = has_suffix(files[0], ARRAY_SUFFIXES)
    own = variable or (recipe or {}).get("variable")
    if is_array and (axes or not recipe or not is_recording(files[0], own)):
        if step is not None:
            raise ValueError(f"{files[0]}: step= is for recordings, but it holds cut trials.")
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
    if step is not None and events:
        raise ValueError("Give events= for a trial at each event, or step= for windows; not both.")
    given = {"resample": sfreq, "events": events, "variable": variable}
    changes: dict[str, Any] = {"sfreq": None, "targets": None}
    changes |= {key: value for key, value in given.items() if value}
    if ch_names is not None and not isinstance(ch_names, int):
        changes |= {"channels": list(ch_names), "exclude": None}
    if step is not None:
        changes |= {"events": None, "step": step, "from_paths": False}
    elif events:
        changes["from_paths"] = False
    repeated = Recipe.checked({**recipe, **changes})
    return for_prediction(
        files, repeated, recipe.get("sfreq"), notes, listing(names(path) or (), 3)
    )


def load_recordings(
    path: Paths,
    events: Mapping[Any, Any] | Sequence[Any] | None = None,
    *,
    paradigm: str | None = None,
    **options: Any,
) -> Trials:
    """Filter and cut recordings: MNE's formats, BIDS, XDF, BCI2000, MATLAB, CSV or matrices.

    Args:
        path: a file, a folder, a pattern, a BIDS root, or a list of them.
        events: the class of each event, ``{"T1": "left"}`` or ``["T1:left"]``. An event may
            also be a word in the names of files or folders. If None, the error lists them.
        paradigm: "motor_imagery", "ssvep", "p300", "emg" or "rest", which sets the default band and
            window. "rest" cuts each event's stretch into windows.
        options: the other keys of ``configs/data/recordings.yaml``, such as ``band=(8, 30)``,
            ``window=(0.5, 2.5)`` and ``channels=["C3", "C4"]``.

    Returns:
        Trials ``(N, channels, times)`` in volts, by file and then by time, with their ``recipe``.

    >>> import tempfile
    >>> data, stim = np.random.default_rng(0).normal(size=(3, 900)), np.zeros(900)
    >>> stim[[100, 400]] = 1, 2
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/session.npz", data=data, stim=stim, sfreq=100)
    ...     load_recordings(folder, {1: "left", 2: "right"}, window=(0, 2))
    Trials(2 trials, 3 channels, 201 samples)
    """
    return for_training({"path": path, "events": events, "paradigm": paradigm, **options}, {})
