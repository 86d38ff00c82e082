"""Continuous recordings with a column for each channel: Muse, OpenBCI, and tables like theirs."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from spdnet._core.limits import check_channels
from spdnet._core.matching import match_channels
from spdnet._core.messages import fold
from spdnet.data._readers._arrays import (
    contents,
    find,
    find_signals,
    open_variables,
    read_channel_names,
    read_rate,
)
from spdnet.data._readers._csv import Columns, split_columns
from spdnet.data._readers._events import as_events, events_beside, marker_events
from spdnet.data._readers._recording import (
    Recording,
    choose_channels,
    is_electrode,
    kind_by_name,
    to_volts,
)
from spdnet.data._readers._text import read_table
from spdnet.data._readers._variables import ARRAY_SUFFIXES
from spdnet.data._recipe import VOLTS, Recipe

_STATED_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bsfreq|\bsrate|\bfs)(?: \(hz\))?"
    r"[\s=:,;\"]+(\d+(?:[.,]\d+)?)",
    re.IGNORECASE,
)
_STATED_UNIT = re.compile(r"[(\[]([uµμmn]?v)[)\]]", re.IGNORECASE)
_MARKERS = ("stim", "marker", "markers", "trigger", "triggers", "events", "y")
_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 500, 512, 1000, 1024, 2000, 2048])
# Wireless headsets stamp samples in bursts, so shorter silences are no sign of lost samples.
_PAUSE_SECONDS = 1.0


def read_columns(
    path: Path, recipe: Recipe, notes: list[str], assumed_sfreq: float | None
) -> Recording:
    """A text file, or a matrix in an array file."""
    if path.suffix.lower() in ARRAY_SUFFIXES:
        columns = _matrix_columns(path, recipe)
    else:
        columns = split_columns(read_table(path, recipe.encoding, notes, spaces=True))
    names = columns.names or _names_without_header(columns, recipe)
    kinds = _kinds(columns, names)
    markers = [i for i, kind in enumerate(kinds) if kind == "marker"]
    if recipe.marker is not None:
        markers = match_channels(names, [recipe.marker])
        kinds[markers[0]] = "marker"
    picks = choose_channels(names, kinds, recipe, notes)
    data = np.stack([columns.numbers(i, names[i]) for i in picks])
    codes = next((words for words in map(columns.words, markers) if (words != "").any()), None)
    found = as_events([], []) if codes is None else marker_events(codes)
    # Mind Monitor and others give an event a row of its own, which is no sample.
    sampled = (
        np.ones(data.shape[1], bool) if codes is None else (codes == "") | ~np.isnan(data).all(0)
    )
    found = found._replace(onsets=(np.cumsum(sampled) - sampled)[found.onsets])

    measured, breaks = _timing(columns, names, kinds, sampled)
    sfreq = recipe.sfreq or _stated_rate(columns) or measured
    if not sfreq and assumed_sfreq:
        notes.append(
            f"{path.name} does not state its rate: took the model's, {assumed_sfreq:g} Hz."
        )
    if not (sfreq := sfreq or assumed_sfreq):
        raise ValueError("It has neither a sampling rate nor time stamps. Give it: data.sfreq=…")
    if measured and abs(measured / sfreq - 1) > 0.05:
        notes.append(f"{path.name}: read at {sfreq:g} Hz, but its time stamps say {measured:g} Hz.")

    beside = None if recipe.marker else events_beside(path, sfreq, 0, recipe.encoding, notes)
    unit = recipe.unit or _stated_unit(columns, names, picks[0])
    data = to_volts(data[:, sampled], unit, notes)
    recording = Recording(data, sfreq, [names[i] for i in picks], breaks=breaks)
    return recording.mark(beside or found, recipe)


def _matrix_columns(path: Path, recipe: Recipe) -> Columns:
    """The matrix of an array file, with its vector of markers, if any, as one more column."""
    variables = open_variables(path)
    stored = find_signals(variables)
    if stored is None:
        raise ValueError(
            f"It holds {contents(variables)}, but no continuous recording: a matrix named data "
            "with markers named stim. For trials that are already cut, use data=arrays."
        )
    n_chans, n_times = sorted(stored.shape)
    check_channels(n_chans)
    data = stored.read_numbers()
    frame = pd.DataFrame(data if len(data) == n_times else data.T)
    names = read_channel_names(variables) or recipe.ch_names or range(1, n_chans + 1)
    header = [str(name) for name in names]
    if len(header) != n_chans:
        raise ValueError(f"There are {len(header)} channel names for {n_chans} channels.")
    if markers := variables.get(recipe.marker) if recipe.marker else find(variables, _MARKERS):
        codes = markers.read().ravel()
        if len(codes) != n_times:
            raise ValueError(
                f"{markers.name} has {len(codes)} markers for {n_times} samples. Give one for "
                "each sample, 0 where nothing happens."
            )
        frame[n_chans] = codes
        header.append(recipe.marker or "stim")
    rate = read_rate(variables)
    return Columns(header, [], f"sfreq {rate}" if rate else "", frame, range(1, n_times + 1), ".")


def _stated_rate(columns: Columns) -> float | None:
    stated = _STATED_RATE.search(columns.preamble)
    return float(stated[1].replace(",", ".")) if stated else None


def _names_without_header(columns: Columns, recipe: Recipe) -> list[str]:
    width = columns.frame.shape[1]
    if recipe.ch_names is not None and len(recipe.ch_names) == width:
        return recipe.ch_names
    if recipe.ch_names is None and re.search("OpenBCI|OBCI", columns.preamble):
        # Before version 5: a counter, 4, 8 or 16 channels, then accelerometer, markers and time.
        stated = re.search(r"channels\s*=\s*(\d+)", columns.preamble)
        count = int(stated[1]) if stated else 16 if width > 19 else 8 if width > 11 else 4
        names = ["Sample Index", *(f"EXG Channel {i}" for i in range(min(count, width - 1)))]
        return names + [f"Aux {i}" for i in range(width - len(names))]
    raise ValueError(
        f"It has no header. Name all its {width} columns, as in data.ch_names=[time,C3,C4,marker]."
    )


def _kinds(columns: Columns, names: list[str]) -> list[str]:
    """By name; a column of unknown name is EEG only if it looks the part."""
    kinds = [kind_by_name(name) for name in names]
    candidates = [i for i, kind in enumerate(kinds) if kind == "eeg"]
    unknown = [i for i in candidates if not is_electrode(names[i])]
    for i in unknown:
        if len(unknown) < len(candidates) / 2 or not _looks_like_signal(columns, i, names[i]):
            kinds[i] = "unknown"
    return kinds


def _looks_like_signal(columns: Columns, index: int, name: str) -> bool:
    if not columns.is_numeric(index):
        return False
    values = columns.numbers(index, name)
    steps = np.diff(values[np.isfinite(values)])
    if not steps.any():
        return True  # an electrode that is off, which is reported as flat
    is_counter = np.mean(steps >= 0) > 0.95
    is_code = len(np.unique(values)) <= 16 and np.mean(steps == 0) > 0.5
    return not is_counter and not is_code


def _stated_unit(columns: Columns, names: list[str], index: int) -> str | None:
    in_name = _STATED_UNIT.search(names[index])
    unit = fold(in_name[1] if in_name else "".join(columns.units[index : index + 1]))
    return unit if unit in VOLTS else "uV" if "OpenBCI" in columns.preamble else None


def _timing(
    columns: Columns, names: list[str], kinds: list[str], sampled: np.ndarray
) -> tuple[float | None, list[int]]:
    """The sampling rate by the first column of time stamps that gives one, and its pauses."""
    for index in (i for i, kind in enumerate(kinds) if kind == "time"):
        stamps = _stamps(columns, index, names[index])[sampled]
        rows = np.flatnonzero(np.isfinite(stamps))
        if len(rows) < 2:
            continue
        steps, samples = np.diff(stamps[rows]), np.diff(rows)
        lag = min(100, len(rows) - 1)
        rough = np.median(stamps[rows[lag:]] - stamps[rows[:-lag]]) / lag
        # Seconds, milliseconds, microseconds or nanoseconds: whichever gives a plausible rate.
        unit = next((u for u in (1, 1e3, 1e6, 1e9) if 1 / 20_000 < rough / u <= 1 / 20), None)
        if unit is not None:
            paused = np.abs(steps) > _PAUSE_SECONDS * unit
            elapsed = steps[~paused].sum() / unit
            if elapsed > 0:
                return _nominal(samples[~paused].sum() / elapsed), rows[1:][paused].tolist()
    return None, []


def _stamps(columns: Columns, index: int, name: str) -> np.ndarray:
    if columns.is_numeric(index):
        return columns.numbers(index, name)
    text = columns.frame[index].astype(str).str.strip().str.replace(",", ".")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # day or month first: only differences matter
        times = pd.to_datetime(text, errors="coerce", utc=True)
    return (times - times.min()).dt.total_seconds().to_numpy()


def _nominal(rate: float) -> float:
    """Clocks drift: 256.03 Hz by the time stamps is a 256 Hz device."""
    usual = _USUAL_RATES[np.argmin(np.abs(_USUAL_RATES - rate))]
    if abs(rate / usual - 1) < 0.01:
        return float(usual)
    return float(round(rate) if abs(rate - round(rate)) < 1e-3 * rate else round(rate, 3))
