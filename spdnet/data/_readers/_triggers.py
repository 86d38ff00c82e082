"""Events from a value on every sample: trigger lines, marker columns and columns of labels."""

from typing import NamedTuple

import numpy as np

from spdnet._core.messages import counted
from spdnet.data._readers._events import Events, as_events, named_by
from spdnet.data._recipe import Recipe

_SETTLING_SECONDS = 0.002  # the lines of a port switch within this, or within one sample
_MOST_STEPS = 3
_HELD_SECONDS = 0.5


class Marks(NamedTuple):
    """``is_throughout``: every sample has a label, so a trial must end where its label does."""

    events: Events
    is_throughout: bool


def column_events(words: np.ndarray, sfreq: float, recipe: Recipe, notes: list[str]) -> Marks:
    """From a column of text, with "" for an empty cell and whole numbers without decimals."""
    distinct, places = np.unique(words, return_inverse=True)
    if all(word == "" or (word.isdecimal() and len(word) < 19) for word in distinct):
        codes = np.array([int(word or 0) for word in distinct], dtype=np.int64)[places]
        cleaned = _cleaned(codes, sfreq, recipe, notes)
        words = words if (cleaned == codes).all() else cleaned.astype(str)
    return _marks(words, words == "0", words == "", sfreq, recipe)


def code_events(
    values: np.ndarray, sfreq: float, recipe: Recipe, notes: list[str], rising_only: bool = False
) -> Marks:
    """From numbers. ``rising_only`` is for trigger lines, whose pulses may overlap."""
    codes = np.round(np.nan_to_num(values, posinf=0, neginf=0)).astype(np.int64)
    codes = _cleaned(codes, sfreq, recipe, notes)
    found, is_throughout = _marks(codes, codes == 0, np.zeros(len(codes), bool), sfreq, recipe)
    # A stretch ends where another begins, whichever code is higher.
    if rising_only and recipe.step is None and not is_throughout and np.mean(codes == 0) > 0.01:
        before = np.where(found.onsets > 0, codes[found.onsets - 1], 0)
        rises = np.abs(codes[found.onsets]) > np.abs(before)
        found = Events(*(part[rises] for part in found))
    return Marks(found, is_throughout)


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.flatnonzero(np.append(len(values) > 0, values[1:] != values[:-1]))
    return starts, np.diff(starts, append=len(values))


def _marks(
    values: np.ndarray, is_zero: np.ndarray, is_empty: np.ndarray, sfreq: float, recipe: Recipe
) -> Marks:
    """An event wherever the value changes. 0 is one if asked for, or offered among held values."""
    starts, lengths = _runs(values)
    is_idle = (is_zero | is_empty)[starts]
    is_held = not is_idle.all() and np.quantile(lengths[~is_idle], 0.25) >= _HELD_SECONDS * sfreq
    has_zero = is_zero.any() and ("0" in recipe.events if recipe.events else is_held)
    if has_zero:
        is_idle = is_empty[starts]
    found = as_events(starts[~is_idle], values[starts[~is_idle]], lengths[~is_idle])
    # Where some held codes are no classes, they may be the phases of one trial.
    is_class = (named_by(found.names, event) for event in recipe.events or ())
    are_classes = not recipe.events or np.any(list(is_class), axis=0).all()
    is_full = lengths[is_idle].sum() < 0.01 * len(values)
    return Marks(found, bool(is_full and (has_zero or (is_held and are_classes))))


def _cleaned(codes: np.ndarray, sfreq: float, recipe: Recipe, notes: list[str]) -> np.ndarray:
    if recipe.mask is not None:
        codes = codes & recipe.mask
    elif rest := _resting_bits(codes, recipe):
        notes.append(
            f"Masked the trigger lines that rest high, at {rest} ({rest:#x}); see data.mask."
        )
        codes = codes & ~rest
    return _settled(codes, max(round(_SETTLING_SECONDS * sfreq), 1), notes)


def _resting_bits(codes: np.ndarray, recipe: Recipe) -> int:
    """The usual value, if every other adds bits to it and the user named none of them as it is."""
    values, counts = np.unique(codes, return_counts=True)
    if len(values) < 2 or counts.max() <= len(codes) / 2:
        return 0
    rest = int(values[counts.argmax()])
    others = counts[(values & rest) != rest].sum()
    is_named = any(str(value) in (recipe.events or ()) for value in values if value >= rest)
    return rest if rest >= 16 and others <= 0.001 * len(codes) and not is_named else 0


def _settled(codes: np.ndarray, brief: int, notes: list[str]) -> np.ndarray:
    """Values seen only while the bits change from one code to the next become that next code."""
    starts, lengths = _runs(codes)
    values = codes[starts]
    steady = np.flatnonzero((lengths > brief) | (values == 0))
    gaps = np.diff(steady) - 1
    result, count = codes.copy(), 0
    for i in np.flatnonzero((gaps > 0) & (gaps <= _MOST_STEPS)):
        before, after = steady[i : i + 2]
        old, new, between = values[before], values[after], values[before + 1 : after]
        if old != new and not ((between ^ old) & ~(old ^ new)).any():
            result[starts[before + 1] : starts[after]] = new
            count += 1
    if count:
        notes.append(
            f"Merged {counted(count, 'trigger edge')} whose bits switched a sample or so apart."
        )
    return result
