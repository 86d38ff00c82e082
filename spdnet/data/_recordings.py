"""A user's own recordings, from their files to labelled trials."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from spdnet._core.messages import listing, naming
from spdnet.data._collecting import Collector
from spdnet.data._containers import ARRAY_SUFFIXES
from spdnet.data._files import (
    BINARY_SUFFIXES,
    RECORDING_SUFFIXES,
    TEXT_SUFFIXES,
    Paths,
    find_files,
    has_suffix,
)
from spdnet.data._identity import identify, keep_subjects
from spdnet.data._recipe import PARADIGMS, Recipe, check_paradigm, chosen, fill_in, names
from spdnet.data._recording import Recording
from spdnet.data._trials import Trials


def load_recordings(
    path: Paths,
    events: Mapping[Any, Any] | Sequence[Any] | None = None,
    *,
    paradigm: str | None = None,
    **options: Any,
) -> Trials:
    """Filter and cut EDF, BDF, GDF, BrainVision, EEGLAB, FIF, BIDS, CSV or matrix recordings.

    Args:
        path: a file, a folder, a pattern, a BIDS root, or a list of them.
        events: the class of each event, ``{"T1": "left"}`` or ``["T1:left"]``. Without it, the
            error lists the events found.
        paradigm: "motor_imagery", "ssvep" or "p300", which sets the default band and window.
        options: the other keys of ``configs/data/recordings.yaml``, such as ``band=(8, 30)``,
            ``window=(0.5, 2.5)`` and ``channels=["C3", "C4"]``.
    """
    return read_recordings({"path": path, "events": events, "paradigm": paradigm, **options}, {})


def read_recordings(config: Mapping[str, Any], defaults: Mapping[str, Any]) -> Trials:
    options, notes = dict(config), list[str]()
    path, include = options.pop("path", None), names(options.pop("include", None))
    patterns = options.pop("subject_pattern", None), options.pop("session_pattern", None)
    subjects = names(options.pop("subjects", None))
    paradigm = check_paradigm(options.pop("paradigm", None))
    recipe = Recipe.checked(fill_in(options, defaults, PARADIGMS[paradigm or "motor_imagery"]))

    files = find_files(path, RECORDING_SUFFIXES, include, notes)
    identities = identify(files, *patterns)
    wanted = keep_subjects([subject for subject, _ in identities], subjects)
    collector = Collector(recipe, notes, own_window=not chosen(options, "window"))
    for file, identity in itertools.compress(zip(files, identities, strict=True), wanted):
        collector.add(str(file), read_recording(file, recipe, notes), *identity)
    if sum(wanted) > 1:
        read = (file.name for file in itertools.compress(files, wanted))
        notes.insert(0, f"Read {sum(wanted)} files: {listing(read, 6)}.")
    return collector.finish(listing(names(path) or (), 3), paradigm)


def repeat_recipe(path: Paths, recipe: Recipe, assumed_sfreq: float | None) -> Trials:
    """New recordings cut as the training data was. They need not hold every class."""
    notes: list[str] = []
    files = find_files(path, RECORDING_SUFFIXES, None, notes)
    collector = Collector(recipe, notes, training=False)
    for file, identity in zip(files, identify(files), strict=True):
        recording = read_recording(file, recipe, notes, assumed_sfreq)
        if recipe.resample and recording.sfreq != recipe.resample:
            notes.append(f"Resampled from {recording.sfreq:g} to {recipe.resample:g} Hz.")
        collector.add(str(file), recording, *identity)
    return collector.finish(listing(names(path) or (), 3), None)


def read_recording(
    path: Path, recipe: Recipe, notes: list[str], assumed_sfreq: float | None = None
) -> Recording:
    """``assumed_sfreq`` serves only a file that gives no hint of its own rate."""
    with naming(path):
        if has_suffix(path, BINARY_SUFFIXES):
            from spdnet.data._read_mne import read_with_mne

            return read_with_mne(path, recipe, notes)
        if has_suffix(path, TEXT_SUFFIXES + ARRAY_SUFFIXES):
            from spdnet.data._read_columns import read_columns

            return read_columns(path, recipe, notes, assumed_sfreq)
        suffixes = listing(itertools.chain(*RECORDING_SUFFIXES), 20)
        raise ValueError(f"Not a known kind of file: the suffix must be one of {suffixes}.")
