"""Bringing new data into the form that a model was trained on: channels, rate and scale."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from spdnet._core.messages import fold, listing

# The 10-20 system renamed these four electrodes.
_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_DECORATION = re.compile(
    r"^\s*(eeg|raw)[\s._:-]+(?=[a-z])|[\s_-]+(ref|le|avg)\s*$|\s*[(\[][uµμm]?v[)\]]\s*$",
    re.IGNORECASE,
)
# People and sessions differ in amplitude by a factor of a few; units differ by a thousand or more.
_SUSPECT_RATIO = 50.0


def channel_key(name: object) -> str:
    """What is left of a channel's name without case, punctuation and the amplifier's additions.

    >>> {channel_key(name) for name in ("Fc5.", "FC5", "EEG FC5-REF", "fc5 (µV)")}
    {'fc5'}
    """
    key = fold(_DECORATION.sub("", str(name)))
    return _RENAMED.get(key, key)


def match_channels(found: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """For each ``wanted`` name, its index in ``found``, whatever the order and spelling.

    Args:
        found: The names that the data has.
        wanted: The names that a model needs, in its order.

    Returns:
        An index for each wanted name.

    >>> match_channels(["Cz..", "EOG", "Fc5."], ["FC5", "Cz"])
    [2, 0]
    """
    if list(found) == list(wanted):
        return list(range(len(found)))
    places: dict[tuple[int, str], list[int]] = {}
    for index, name in enumerate(found):
        for key in _keys(name):
            places.setdefault(key, []).append(index)
    matches = [next((places[k] for k in _keys(name) if k in places), []) for name in wanted]
    missing = [name for name, match in zip(wanted, matches, strict=True) if not match]
    if missing:
        raise ValueError(
            f"Channel {listing(missing)} is missing. The data has {listing(found, 20)}. "
            "Supply or rename it, or train without it."
        )
    indices = [match[0] for match in matches]
    for name, match in zip(wanted, matches, strict=True):
        if len(match) > 1 or indices.count(match[0]) > 1:
            raise ValueError(
                f"Channel {name} cannot be told from another of the same name "
                f"({listing(found[i] for i in match)}). Give each channel its own name."
            )
    return indices


def _keys(name: object) -> list[tuple[int, str]]:
    """From the strictest reading of a name to the loosest."""
    return list(enumerate([str(name), fold(name), channel_key(name)]))


def pick_channels(X: Any, indices: Sequence[int], is_covariance: bool) -> Any:
    """Those channels of signals ``(..., C, T)`` or covariances ``(..., C, C)``, array or tensor."""
    if list(indices) == list(range(X.shape[-2])):
        return X
    rows = X[..., list(indices), :]
    return rows[..., list(indices)] if is_covariance else rows


def same_rate(first: float, second: float) -> bool:
    """Rates measured from time stamps are never exact, and 0.1% shifts no band noticeably."""
    return math.isclose(first, second, rel_tol=1e-3)


def rate_ratio(sfreq: float, target: float) -> Fraction:
    """The ratio by which ``resample`` really stretches time."""
    return Fraction(1 if same_rate(sfreq, target) else target / sfreq).limit_denominator(1000)


def resample(X: np.ndarray, sfreq: float, target: float) -> np.ndarray:
    """Signals ``(..., times)`` at another rate, by polyphase filtering.

    >>> resample(np.zeros((2, 500)), 250, 128).shape
    (2, 256)
    """
    if same_rate(sfreq, target):
        return X
    from scipy.signal import resample_poly  # slow to import

    ratio = rate_ratio(sfreq, target)
    offset = X.mean(-1, keepdims=True)  # the filter's ripple would turn an offset into a tone
    result = resample_poly(
        X - offset, ratio.numerator, ratio.denominator, -1, padtype="antireflect"
    )
    return (result + offset).astype(offset.dtype, copy=False)


def signal_scale(X: np.ndarray, is_covariance: bool) -> float:
    """The median RMS amplitude of a channel, on up to 256 trials; 0 if none has any signal."""
    X = X.reshape(-1, *X.shape[-2:]) if X.ndim != 3 else X
    sample = np.asarray(X[:: max(1, math.ceil(len(X) / 256))], dtype=np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        power = np.diagonal(sample, axis1=-2, axis2=-1) if is_covariance else sample.var(-1)
    power = power[np.isfinite(power) & (power > 0)]
    return float(np.sqrt(np.median(power))) if power.size else 0.0


def scale_warning(scale: float, trained_scale: float) -> str | None:
    """A sentence for the user if two amplitudes are orders of magnitude apart.

    >>> scale_warning(2e-5, 1e-5) is None, "microvolts" in scale_warning(12.0, 1e-5)
    (True, True)
    """
    if not (scale > 0 and trained_scale > 0):
        return None
    ratio = max(scale / trained_scale, trained_scale / scale)
    if ratio < _SUSPECT_RATIO:
        return None
    larger = scale > trained_scale
    units = "microvolts for volts" if larger else "volts for microvolts"
    return (
        f"The input's scale is about {float(f'{ratio:.1g}'):,.0f} times "
        f"{'larger' if larger else 'smaller'} than the training data's (amplitude {scale:.2g} "
        f"against {trained_scale:.2g}). Check the units: {units}?"
    )
