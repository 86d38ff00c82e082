"""The sampling rate: what time stamps say, how surely, and the nominal rate that they stand for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_USUAL = (100, 125, 128, 160, 200, 220, 250, 256, 500, 512, 1000, 1024, 2000, 2048)
_SLOWEST = 20.0
# Wireless headsets stamp samples in bursts, so shorter silences are no sign of lost samples.
_PAUSE_SECONDS = 1.0
_DRIFT, _AGREEMENT, _LOSS = 0.01, 0.05, 0.15


class Timing(NamedTuple):
    """``error`` is the relative doubt that jitter and coarse stamps leave, given their span.

    ``pace`` is the rate of the step that most samples keep, if there is one. ``doubt`` says which
    unit was guessed.
    """

    rate: float
    error: float
    is_even: bool
    pace: float | None
    breaks: list[int]
    doubt: str = ""


def measure(seconds: np.ndarray) -> Timing | None:
    """From a line through the stamps between pauses; None if they do not advance with the rows."""
    rows = np.flatnonzero(np.isfinite(seconds))
    times = seconds[rows] - seconds[rows[:1]]
    steps = np.diff(times)
    if not (steps > 0).any():
        return None
    is_pause = np.abs(steps) > max(_PAUSE_SECONDS, 1.5 * np.median(steps[steps > 0]))
    is_restart = (times[1:] == 0) & (steps < 0)  # each trial of a table has its own clock
    is_pause |= is_restart & (is_restart.sum() == (steps < 0).sum())
    part = np.append(0, np.cumsum(is_pause))
    x, y = (v - (np.bincount(part, v) / np.bincount(part))[part] for v in (rows, times))
    if not x @ y > 0:
        return None
    slope = x @ y / (x @ x)
    scatter = np.std(y - slope * x)
    error = 3 * scatter / (slope * np.sqrt(12 * np.mean(x**2)))
    if error > 0.4:
        return None
    usual = np.median(steps)
    is_kept = np.abs(steps - usual) < 0.005 * usual
    is_rounded = np.allclose(times[:1000] * 1e3, np.round(times[:1000] * 1e3), rtol=0, atol=1e-3)
    pace = 1 / steps[is_kept].mean() if is_kept.mean() > 0.6 and not is_rounded else None
    return Timing(1 / slope, error, bool(scatter < slope / 2), pace, rows[1:][is_pause].tolist())


def _near(rate: float | None, known: Sequence[float], tolerance: float) -> list[float]:
    """Those of the known rates, the nearest first."""
    off = {float(own): abs(rate / own - 1) for own in known} if rate else {}
    return sorted((own for own in off if off[own] < tolerance), key=off.__getitem__)


def nominal(rate: float) -> float:
    """Clocks drift: 256.03 Hz by the time stamps is a 256 Hz device.

    >>> nominal(256.03), nominal(300.1), nominal(173.61)
    (256.0, 300.0, 173.61)
    """
    return [*_near(rate, _USUAL, _DRIFT), *_near(rate, [round(rate) or 1], 1e-3), round(rate, 3)][0]


def checked_rate(timing: Timing | None, stated: float, name: str, notes: list[str]) -> float:
    """The rate that the user or the file states, with a note if the stamps disagree."""
    if timing and not _near(timing.rate, [stated], max(_AGREEMENT, timing.error)):
        notes.append(
            f"{name}: read at {stated:g} Hz, but its time stamps say {nominal(timing.rate):g} Hz."
        )
    return stated


def check_fast_enough(timing: Timing, stated: float | None, advice: str) -> None:
    if timing.rate < _SLOWEST and not _near(timing.rate, [stated or np.inf], _LOSS):
        about = [*_near(timing.rate, [round(timing.rate) or 1], _AGREEMENT), timing.rate][0]
        raise ValueError(
            f"Its time stamps give about {about:.2g} Hz, which is no usable signal. "
            + (advice or "If that is meant, or they are not in seconds, give data.sfreq=…")
        )


def stamped_rate(timing: Timing, known: Sequence[float], name: str, notes: list[str]) -> float:
    """The nominal rate behind the stamps, given the ``known`` rates of the device, if any."""
    rate, error = timing.rate, timing.error
    if timing.doubt:
        notes.append(timing.doubt)
    paced = _near(rate, _near(timing.pace, _USUAL, 1e-3), max(_AGREEMENT, error))
    choices = (
        _near(rate, _USUAL, 1e-3) if timing.is_even else [],
        _near(rate, known, max(_AGREEMENT, error)),
        paced,
        _near(rate, _USUAL, _DRIFT),
        _near(rate, known, _LOSS) if not timing.is_even else [],
    )
    if sure := next(filter(None, choices), None):
        result = sure[0]
    else:
        possible = _near(rate, _USUAL, error)
        if len(possible) > 1 or error > _AGREEMENT:
            raise ValueError(
                f"Its time stamps are too coarse or uneven to tell the rate: about {rate:.0f} Hz, "
                f"give or take {rate * error:.0f}. Give it: data.sfreq=…"
            )
        result = (possible or [nominal(rate)])[0]
    if abs(rate / result - 1) > max(_DRIFT, error) * 2:
        notes.append(f"{name}: read at {result:g} Hz, but its time stamps say {rate:.4g} Hz.")
    elif result in known and not timing.is_even and error > _DRIFT:
        notes.append(f"The time stamps jitter or are coarse; they fit the device's {result:g} Hz.")
    elif error > _DRIFT or (result not in _USUAL and not timing.is_even):
        notes.append(f"Took {result:g} Hz from uneven time stamps; data.sfreq says otherwise.")
    return result
