"""Continuous recordings with a column for each channel: Muse, OpenBCI, and tables like theirs."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from spdnet._core.limits import check_channels
from spdnet._core.matching import match_channels
from spdnet._core.messages import counted, fold
from spdnet.data._readers._arrays import (
    contents,
    find,
    find_signals,
    open_variables,
    read_channel_names,
    read_rate,
)
from spdnet.data._readers._csv import Columns, split_columns
from spdnet.data._readers._devices import Device, by_header, by_values
from spdnet.data._readers._events import Events, as_events
from spdnet.data._readers._rates import Timing, check_fast_enough, checked_rate, stamped_rate
from spdnet.data._readers._recording import (
    Recording,
    choose_channels,
    is_electrode,
    kind_by_name,
    numbered_channels,
    to_volts,
)
from spdnet.data._readers._stamps import read_timing
from spdnet.data._readers._text import parse_number, read_table
from spdnet.data._readers._triggers import column_events
from spdnet.data._readers._variables import ARRAY_SUFFIXES
from spdnet.data._recipe import VOLTS, Recipe

_STATED_RATE = re.compile(
    r"(?:(?:sampl\w*[ _]?(?:rate|freq\w*)|\bsfreq|\bsrate|\bfs)(?: \(hz\))?[\s=:,;\"]+(?:eeg_)?"
    r"|\btime: ?(?=[\d.]+ ?hz))(\d+(?:[.,]\d+)?)",
    re.IGNORECASE,
)
_STATED_UNIT = re.compile(r"[(\[]([uµμmn]?v)[)\]]", re.IGNORECASE)
_MARKERS = ("stim", "marker", "markers", "trigger", "triggers", "events", "y")
_IDLE = ("", "0")


def read_columns(
    path: Path, recipe: Recipe, notes: list[str], assumed_sfreq: float | None
) -> Recording:
    """A text file, or a matrix in an array file."""
    if is_matrix := path.suffix.lower() in ARRAY_SUFFIXES:
        columns = _matrix_columns(path, recipe)
    else:
        columns = split_columns(read_table(path, recipe.encoding, notes, spaces=True))
    names, device = _named(columns, recipe)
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
    keys = [fold(name) for name in names]
    if device.marker_numbers in keys and recipe.marker is None:
        codes = _begun(codes, columns.numbers(keys.index(device.marker_numbers), "marker"), notes)
    found, is_throughout = column_events(codes, sfreq, recipe, notes)
    if device.marker_times in keys and recipe.marker is None:
        clock = next(i for i, key in enumerate(keys) if re.fullmatch(device.signature[0], key))
        dates = columns.words(keys.index(device.marker_times))
        found = _dated(codes, dates, columns.numbers(clock, names[clock]), sfreq)
    before = np.cumsum(sampled) - sampled
    onsets = found.onsets if sampled.all() else np.take(before, found.onsets, mode="clip")
    return recording.mark(found._replace(onsets=onsets), is_throughout, recipe=recipe)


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


def _matrix_columns(path: Path, recipe: Recipe) -> Columns:
    """The matrix of an array file, with its vector of markers, if any, as one more column."""
    variables = open_variables(path)
    stored = find_signals(variables) if recipe.variable is None else variables.get(recipe.variable)
    if stored is not None and len(stored.shape) != 2:
        stored = None
    if stored is None:
        remedy = "Name another matrix with data.variable=…, and its markers with data.marker=…"
        if any(len(variable.shape) == 3 for variable in variables.values()):
            remedy = "For trials that are already cut, use data=arrays."
        raise ValueError(
            f"It holds {contents(variables)}, but no continuous recording: a matrix named data "
            f"with markers named stim. {remedy}"
        )
    n_chans, n_times = sorted(stored.shape)
    check_channels(n_chans)
    data = stored.read_numbers()
    frame = pd.DataFrame(data if len(data) == n_times else data.T)
    header = read_channel_names(variables) or numbered_channels(n_chans, recipe)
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


def _named(columns: Columns, recipe: Recipe) -> tuple[list[str], Device | None]:
    """The names of the columns, and the device that wrote them, if it is known."""

    def values(index: int) -> np.ndarray:
        return columns.numbers(index, str(index + 1)) if columns.is_numeric(index) else np.zeros(2)

    if columns.names is None and recipe.ch_names is None and "OpenBCI" not in columns.preamble:
        width = columns.frame.shape[1]
        device = by_values(width, values)
        if device is None and (columns.words(width - 1) == "").all():  # a separator ends each line
            device = by_values(width - 1, values)
        if device:
            return list(device.columns), device
    names = columns.names or _names_without_header(columns, recipe)
    return names, by_header(names)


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


def _kinds(columns: Columns, names: list[str], device: Device) -> list[str]:
    """By name; a column of unknown name is EEG only if it looks the part."""
    kinds = [kind_by_name(name) for name in names]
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
