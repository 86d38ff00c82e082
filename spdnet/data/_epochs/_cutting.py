"""From one recording to its epochs: filter each unbroken stretch, cut, and drop the bad ones."""

import functools
import itertools
from collections import Counter

import numpy as np

from spdnet._core.limits import check_size
from spdnet._core.matching import rate_ratio, resample
from spdnet.data._readers import Recording, named_by
from spdnet.data._recipe import Recipe
from spdnet.data._trials import Trials

_CHANNELS_AT_ONCE = 16


def cut(recording: Recording, recipe: Recipe, dropped: Counter[str]) -> tuple[Trials, np.ndarray]:
    """The trials of the recipe's events, and the onsets of those dropped, counted by cause."""
    assert recipe.window is not None
    onsets, labels = _label(recording, recipe.events or {}, dropped)
    data, original = recording.data, recording.sfreq
    sfreq = recipe.resample or original
    first, last = (round(edge * sfreq) for edge in recipe.window)
    margin = round(recipe.margin * sfreq)
    if last - first < 1:
        raise ValueError(f"The window {recipe.window} holds under two samples. It is in seconds.")
    if recipe.band and recipe.band[1] >= original / 2:
        raise ValueError(
            f"At {original:g} Hz, the band must end below {original / 2:g} Hz, not at "
            f"{recipe.band[1]:g}. Set data.band, or check the sampling rate."
        )

    starts, stops = (onsets + round(edge * original) for edge in recipe.window)
    stretches = _stretches(recording, round(recipe.skip * original))
    kept = _find_usable(recording, recipe, stretches, starts, stops, dropped)
    shape = (int(kept.sum()), len(data), last - first + 1 + 2 * margin)
    check_size(shape, 4, "The set of trials")
    # Without a high-pass, an electrode's offset would use up single precision.
    X = np.empty(shape, np.float32 if recipe.band and recipe.band[0] else np.float64)
    starts, ratio = starts[kept], float(rate_ratio(original, sfreq))
    check_size((len(data), data.shape[1] * ratio), 8, "The resampled recording")
    for begin, end in stretches:
        inside = np.flatnonzero((starts >= begin) & (starts < end))
        if len(inside):
            signal = resample(band_pass(data[:, begin:end], recipe.band, original), original, sfreq)
            places = np.round((starts[inside] - begin) * ratio).astype(int) - margin
            X[inside] = _take(signal, places, shape[-1])

    trials = Trials(
        X,
        labels[kept],
        sfreq=sfreq,
        ch_names=tuple(recording.ch_names),
        tmin=(first - margin) / sfreq,
        margin=margin / sfreq,
        onset=onsets[kept] / original,
    )
    if recipe.reject is not None:
        calm = _swing(trials, recording, margin) <= recipe.reject * 1e-6
        dropped[f"swinging by more than {recipe.reject:g} µV"] += int((~calm).sum())
        trials = trials[calm]
        kept[np.flatnonzero(kept)] = calm
    return trials, onsets[~kept]


def _label(
    recording: Recording, events: dict[str, str], dropped: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Onsets in order of time, with their classes. An event recorded twice counts once."""
    pairs = sorted(
        {
            (onset, label)
            for event, label in events.items()
            for onset in recording.onsets[named_by(recording.events, event)].tolist()
        }
    )
    classes_at = Counter(onset for onset, _ in pairs)
    clear = [pair for pair in pairs if classes_at[pair[0]] == 1]
    dropped["belonging to two classes at once"] += len(classes_at) - len(clear)
    return np.array([p[0] for p in clear], dtype=int), np.array([p[1] for p in clear], dtype=str)


def _stretches(recording: Recording, skip: int) -> list[tuple[int, int]]:
    """The runs of finite samples between breaks."""
    finite = np.isfinite(recording.data).all(0)
    finite[:skip] = False
    changes = np.flatnonzero(np.diff(finite)) + 1
    edges = np.unique(np.clip([0, len(finite), *changes, *recording.breaks], 0, len(finite)))
    return [(int(a), int(b)) for a, b in itertools.pairwise(edges) if finite[a]]


def _find_usable(
    recording: Recording,
    recipe: Recipe,
    stretches: list[tuple[int, int]],
    starts: np.ndarray,
    stops: np.ndarray,
    dropped: Counter[str],
) -> np.ndarray:
    data = recording.data
    whole, marked = np.zeros(len(starts), dtype=bool), np.zeros(len(starts), dtype=bool)
    for begin, end in stretches:
        whole |= (starts >= begin) & (stops < end)
    for begin, duration in recording.bad_spans:
        marked |= (starts < begin + max(duration, 1)) & (stops >= begin)
    flat = [
        ok and bool((data[:, a : b + 1] == data[:, a, None]).all())
        for ok, a, b in zip(whole, starts, stops, strict=True)
    ]
    beyond = (starts < 0) | (stops >= data.shape[1])
    if recording.window is not None:
        first, last = recording.window
        faults = {f"reaching beyond the stored epochs, {first:.3g} to {last:.3g} s": ~whole}
    else:
        faults = {
            f"reaching beyond the recording's {data.shape[1] / recording.sfreq:.4g} s": beyond,
            "beginning in the part to skip": starts < round(recipe.skip * recording.sfreq),
            "spanning a pause or missing values": ~whole,
        }
    faults |= {"overlapping a span marked bad": marked, "flat": np.array(flat, dtype=bool)}
    kept = np.ones(len(starts), dtype=bool)
    for cause, faulty in faults.items():
        dropped[cause] += int((kept & faulty).sum())
        kept &= ~faulty
    return kept


def _take(signal: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Where a margin runs off the stretch it is mirrored, so that no trial is lost to a margin."""
    last = signal.shape[-1] - 1
    places = np.abs(starts[:, None] + np.arange(length)) % max(2 * last, 1)
    return signal[:, np.minimum(places, 2 * last - places)].transpose(1, 0, 2)


def _swing(trials: Trials, recording: Recording, margin: int) -> np.ndarray:
    good = [name not in recording.bad_channels for name in recording.ch_names]
    swing = np.ptp(trials.X[..., margin : trials.X.shape[-1] - margin], axis=-1)
    return swing[:, good].max(1, initial=0)


def band_pass(signal: np.ndarray, band: list[float] | None, sfreq: float) -> np.ndarray:
    """A fourth-order Butterworth filter run both ways: MNE's ``method="iir"``, which MOABB uses."""
    if band is None:
        return signal
    from scipy.signal import sosfiltfilt  # slow to import

    sections, ringing = _design(band[0], band[1], sfreq)
    padding = min(ringing, signal.shape[-1] - 1)
    result = np.empty_like(signal)
    for start in range(0, len(signal), _CHANNELS_AT_ONCE):  # SciPy makes several copies
        block = slice(start, start + _CHANNELS_AT_ONCE)
        result[block] = sosfiltfilt(sections, signal[block], padlen=padding)
    return result


@functools.lru_cache(maxsize=8)
def _design(low: float, high: float, sfreq: float) -> tuple[np.ndarray, int]:
    from mne.filter import create_filter

    design = create_filter(None, sfreq, low or None, high, method="iir", verbose="error")
    return design["sos"], design["padlen"]
