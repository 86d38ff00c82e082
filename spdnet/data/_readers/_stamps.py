"""A column of time stamps in seconds: dates, times of day, or numbers in some unit."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from spdnet.data._readers._classes import words_of
from spdnet.data._readers._csv import Columns
from spdnet.data._readers._rates import Timing, measure, nominal

_UNITS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_SPELLINGS = ("s|secs?|seconds?", "ms|msecs?|millis.*", "[uμ]s|[uμ]secs?|micros.*", "ns|nanos.*")
# Hours or none, minutes, seconds. A spreadsheet saves a date and time as 12:41.0.
_CLOCK = r"^(?:(\d+):)?(\d\d?):(\d\d(?:[.:]\d+)?)$"
_DAY = 86_400


def read_timing(
    columns: Columns, index: int, name: str, sampled: np.ndarray, rates: Sequence[float]
) -> Timing | None:
    """``rates`` are those that the file may have, and help to tell the unit."""
    if not columns.is_numeric(index):
        return measure(_parsed(columns.frame[index][sampled]))
    stamps = columns.numbers(index, name)[sampled]
    known = stamps[np.isfinite(stamps)]
    if len(known) < 2:
        return None
    lag = min(100, len(known) - 1)
    step = np.median(known[lag:] - known[:-lag]) / lag
    if step <= 0:  # the clock is coarse, or starts again with each short trial
        step = np.median(np.diff(known)) or np.ptp(known) / len(known)
    step *= len(known) / len(stamps)
    if unit := _sure_unit(f"{name} {''.join(columns.units[index : index + 1])}", known, step):
        return measure(stamps / unit)
    word = next((word for word, unit in _UNITS.items() if 1 / 20_000 < step / unit <= 1 / 20), None)
    timing = measure(stamps / _UNITS[word]) if word else None
    if timing is None or word is None or word == "seconds":
        return timing
    if any(abs(timing.rate / rate - 1) < 0.05 for rate in rates):
        return timing
    if rates and (np.diff(known) == 1).mean() > 0.9:
        return None  # it counts the samples
    is_whole = (known == np.round(known)).all()
    if step < 2 and not is_whole and not (timing.error < 1e-5 and nominal(timing.rate) % 100 == 0):
        return measure(stamps)  # a slow file, not a fast one in milliseconds
    return timing._replace(doubt=f"Took the column {name} for {word}; data.sfreq says otherwise.")


def _sure_unit(name: str, stamps: np.ndarray, step: float) -> float | None:
    """By the size of Unix time, by the column's name, or for a spreadsheet's days, by the step."""
    for unit in _UNITS.values():
        if 9e8 < np.median(stamps) / unit < 4e9 and step / unit < 120:
            return unit
    for spelling, unit in zip(_SPELLINGS, _UNITS.values(), strict=True):
        if any(re.fullmatch(spelling, word) for word in words_of(name)):
            return unit
    return 1 / _DAY if 0 < step < 1e-6 else None


def _parsed(column: pd.Series) -> np.ndarray:
    codes, cells = pd.factorize(column.fillna("").astype(str))
    text = pd.Series(cells, dtype=str).str.strip().str.replace(r"(?<=\d),(?=\d)", ".", regex=True)
    parts = text.str.extract(_CLOCK)
    if parts[1].notna().mean() > 0.5:
        has_hours = parts[0].notna().any()
        if not has_hours and not text.str.contains(".", regex=False).any():
            return np.full(len(codes), np.nan)  # 12:41 may be hours or minutes
        parts[2] = parts[2].str.replace(":", ".")
        seconds = (parts.fillna({0: "0"}).astype(float).to_numpy() @ [3600, 60, 1])[codes]
        known = np.isfinite(seconds)
        seconds[known] = np.unwrap(seconds[known], period=_DAY if has_hours else 3600)
        return seconds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # day or month first: only differences matter
        times = pd.to_datetime(text, errors="coerce", utc=True, format="ISO8601")
        if times.isna().mean() > 0.5:
            times = pd.to_datetime(text, errors="coerce", utc=True)
    return (times - times.min()).dt.total_seconds().to_numpy()[codes]
