"""Continuous recordings with a column for each channel: Muse, OpenBCI, and tables like theirs."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from spdnet._core.matching import match_channels
from spdnet._core.messages import counted, fold, listing
from spdnet.data._readers._csv import Columns, split_columns
from spdnet.data._readers._devices import Device
from spdnet.data._readers._events import Events, as_events, side_file
from spdnet.data._readers._headerless import name_columns
from spdnet.data._readers._matrix import read_matrix
from spdnet.data._readers._rates import Timing, check_fast_enough, checked_rate, stamped_rate
from spdnet.data._readers._recording import (
    Recording,
    choose_channels,
    is_electrode,
    kind_by_name,
    to_volts,
)
from spdnet.data._readers._stacked import names_a_part, unstack
from spdnet.data._readers._stamps import read_timing
from spdnet.data._readers._text import parse_number, read_table
from spdnet.data._readers._triggers import column_events
from spdnet.data._readers._variables import ARRAY_SUFFIXES
from spdnet.data._recipe import VOLTS, Recipe

_STATED_RATE = re.compile(
    r"(?:(?:sampl\w*[ _]?(?:rate|freq\w*)|\bsfreq|\bsrate|\bfs)(?: \(hz\))?[\s=:,;\"]+(?:eeg_)?"
    r"|\bsampling: ?|\btime: ?(?=[\d.]+ ?hz))(\d+(?:[.,]\d+)?)",
    re.IGNORECASE,
)
_STATED_UNIT = re.compile(r"[(\[]([uµμmn]?v)[)\]]", re.IGNORECASE)
_IDLE = ("", "0")


def read_columns(
    path: Path, recipe: Recipe, notes: list[str], assumed_sfreq: float | None
) -> Recording:
    """A text file, or a matrix in an array file."""
    listed = None
    if is_matrix := path.suffix.lower() in ARRAY_SUFFIXES:
        columns, listed = read_matrix(path, recipe, notes)
    else:
        columns = split_columns(read_table(path, recipe.encoding, notes, spaces=True))
    names, device = name_columns(columns, recipe, notes)
    device = Device("matrix") if is_matrix else device or Device("table")
    kinds = _kinds(columns, names, device)
    marker = _marker(columns, names, kinds, device, recipe, notes)
    picks = choose_channels(names, kinds, recipe, notes)
    data = np.stack([columns.numbers(i, names[i]) for i in picks])
    codes = np.full(data.shape[1], "") if marker is None else columns.words(marker)
    # Mind Monitor and others give an event a row of its own, which is no sample.
    is_marked, sampled = ~np.isin(codes, _IDLE), ~np.isnan(data).all(0)
    sampled |= ~is_marked | (is_marked[sampled].sum() > sampled.sum() / 2)

    stated = recipe.sfreq or _stated_rate(columns)
    clocks = (i for i, kind in enumerate(kinds) if kind == "time")
    rates = [stated] if stated else device.rates
    timings = (read_timing(columns, i, names[i], sampled, rates) for i in clocks)
    timing = next(filter(None, timings), None)
    sfreq = _rate(timing, stated, assumed_sfreq, device, path.name, notes)

    unit = recipe.unit or _stated_unit(columns, names, picks[0]) or device.unit
    recording = Recording(to_volts(data[:, sampled], unit, notes), sfreq, [names[i] for i in picks])
    recording.format, recording.breaks = device.name, timing.breaks if timing else []
    if recipe.targets:
        places = match_channels(names, recipe.targets)
        recording.targets = np.stack([columns.numbers(i, names[i])[sampled] for i in places])
    if listed is not None:
        return recording.mark(listed, recipe=recipe)
    keys = [fold(name) for name in names]
    if device.marker_numbers in keys and recipe.marker is None:
        numbers = columns.numbers(keys.index(device.marker_numbers), "marker")
        codes = _begun(codes, numbers, [] if side_file(path) else notes)
    found, is_throughout = column_events(codes, sfreq, recipe, notes)
    if device.marker_times in keys and recipe.marker is None:
        clock = next(i for i, key in enumerate(keys) if re.fullmatch(device.signature[0], key))
        dates = columns.words(keys.index(device.marker_times))
        found = _dated(codes, dates, columns.numbers(clock, names[clock]), sfreq)
    before = np.cumsum(sampled) - sampled
    onsets = found.onsets if sampled.all() else np.take(before, found.onsets, mode="clip")
    recording.mark(found._replace(onsets=onsets), is_throughout, recipe=recipe)
    if not device.marker_times:  # OpenViBE's Epoch counts buffers
        others = {i: name for i, name in enumerate(names) if i not in (*picks, marker)}
        unstack(recording, columns, others, sampled, timing is not None, notes)
    return recording


def _rate(
    timing: Timing | None,
    stated: float | None,
    assumed: float | None,
    device: Device,
    name: str,
    notes: list[str],
) -> float:
    if timing and (device.rates or not stated):
        check_fast_enough(timing, stated, device.advice)
    if stated:
        return checked_rate(timing, stated, name, notes)
    if timing:
        return stamped_rate(timing, device.rates, name, notes)
    if len(device.rates) == 1:
        notes.append(
            f"No usable time stamps: took the rate of {device.name}, {device.rates[0]} Hz."
        )
        return float(device.rates[0])
    if assumed:
        notes.append(f"{name} does not state its rate: took the model's, {assumed:g} Hz.")
        return assumed
    usual = " or ".join(map(str, device.rates))
    raise ValueError(
        "It has neither a sampling rate nor time stamps that give one. Give it: data.sfreq=…"
        + (f" ({device.name} records at {usual} Hz)" if usual else "")
    )


def _marker(
    columns: Columns,
    names: list[str],
    kinds: list[str],
    device: Device,
    recipe: Recipe,
    notes: list[str],
) -> int | None:
    """The column of events: the one asked for, the first with any, or else the one that fits."""
    if recipe.marker is not None:
        (index,) = match_channels(names, [recipe.marker])
        kinds[index] = "marker"
        return index
    named = [i for key in device.markers for i, name in enumerate(names) if fold(name) == key]
    named = named if device.markers else [i for i, kind in enumerate(kinds) if kind == "marker"]
    named = [i for i in named if names[i] not in (recipe.targets or ())]
    if named or device.markers or recipe.targets:
        return next((i for i in named if not np.isin(columns.words(i), _IDLE).all()), None)
    coded = [i for i, kind in enumerate(kinds) if kind == "unknown" and _is_coded(columns, i)]
    if len(coded) > 1:
        offer = listing(names[i] for i in coded)
        notes.append(f"These columns may hold events: {offer}. Name one with data.marker=NAME.")
    if len(coded) != 1:
        return None
    kinds[coded[0]] = "marker"
    notes.append(f"Took the column {names[coded[0]]} for the events; see data.marker.")
    return coded[0]


def _is_coded(columns: Columns, index: int) -> bool:
    codes, values = pd.factorize(columns.frame[index], use_na_sentinel=False)
    is_whole = all(isinstance(x, str) or pd.isna(x) or x % 1 == 0 for x in values[:32])
    return 1 < len(values) <= 32 and is_whole and bool(np.mean(np.diff(codes) == 0) > 0.9)


def _begun(codes: np.ndarray, numbers: np.ndarray, notes: list[str]) -> np.ndarray:
    """Without the rows on which an interval ends."""
    if missing := int(((numbers > 0) & np.isin(codes, _IDLE)).sum()):
        notes.append(
            f"Left out {counted(missing, 'marker')} without a value. Export the markers too: "
            "NAME_intervalMarker.csv is read if it lies beside the recording."
        )
    return np.where(numbers < 0, "", codes)


def _dated(codes: np.ndarray, dates: np.ndarray, clock: np.ndarray, sfreq: float) -> Events:
    """Each code of a cell at its own time, counted from that of its row."""
    events = []
    for row in np.flatnonzero(~np.isin(codes, _IDLE)):
        own = codes[row].split(":")
        times = [parse_number(date.replace(",", ".")) for date in dates[row].split(":")]
        lags = [round((t - clock[row]) * sfreq) for t in times if t and np.isfinite(clock[row])]
        if len(lags) == len(own) and any(lags):
            events += [(row + lag, code) for lag, code in zip(lags, own, strict=True)]
        else:
            events.append((row, codes[row]))
    return as_events([onset for onset, _ in events], [code for _, code in events])


def _stated_rate(columns: Columns) -> float | None:
    stated = _STATED_RATE.search(columns.preamble)
    return float(stated[1].replace(",", ".")) if stated else None


def _kinds(columns: Columns, names: list[str], device: Device) -> list[str]:
    """By name; a column of unknown name is EEG only if it looks the part."""
    kinds = ["auxiliary" if names_a_part(name) else kind_by_name(name) for name in names]
    if device.channels:
        return [
            "eeg" if re.fullmatch(device.channels, fold(name)) else kind.replace("eeg", "unknown")
            for name, kind in zip(names, kinds, strict=True)
        ]
    candidates = [i for i, kind in enumerate(kinds) if kind == "eeg"]
    unknown = [i for i in candidates if not is_electrode(names[i])]
    known = sorted(set(candidates) - set(unknown))
    for i in unknown:
        # Among electrodes, a name that is not known is misspelt; beside them, something else.
        is_aside = len(unknown) < len(known) and not (i - 1 in known and i + 1 in known)
        if is_aside or not _looks_like_signal(columns, i, names[i]):
            kinds[i] = "unknown"
    return kinds


def _looks_like_signal(columns: Columns, index: int, name: str) -> bool:
    if not columns.is_numeric(index):
        return False
    values = columns.numbers(index, name)
    steps = np.diff(values[np.isfinite(values)])
    if 0 < np.isfinite(values).mean() < 0.25:
        return False  # a slower sensor
    if not steps.any():
        return True  # an electrode that is off, which is reported as flat
    is_counter = np.mean(steps >= 0) > 0.95
    is_code = len(np.unique(values)) <= 16 and np.mean(steps == 0) > 0.5
    return not is_counter and not is_code


def _stated_unit(columns: Columns, names: list[str], index: int) -> str | None:
    in_name = _STATED_UNIT.search(names[index])
    unit = fold(in_name[1] if in_name else "".join(columns.units[index : index + 1]))
    return unit if unit in VOLTS else "uV" if "OpenBCI" in columns.preamble else None
