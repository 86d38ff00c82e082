"""From one recording to its epochs: filter each unbroken run, cut, and drop the bad ones."""

import itertools
from collections import Counter

import numpy as np

from spdnet._core.limits import check_size
from spdnet._core.matching import rate_ratio
from spdnet.data._epochs._filtering import check_band, filtered
from spdnet.data._epochs._onsets import Onsets, all_along, at_events
from spdnet.data._readers import Recording
from spdnet.data._recipe import Recipe
from spdnet.data._trials import Trials


def cut(recording: Recording, recipe: Recipe, dropped: Counter[str]) -> tuple[Trials, np.ndarray]:
    """The trials, and the onsets in seconds of those dropped, which are counted by cause.

    A recipe without events gives windows all along the recording.
    """
    assert recipe.window is not None
    data, original = recording.data, recording.sfreq
    sfreq = recipe.resample or original
    first, last = (round(edge * sfreq) for edge in recipe.window)
    margin = round(recipe.margin * sfreq)
    if last - first < 1:
        raise ValueError(f"The window {recipe.window} holds under two samples. It is in seconds.")
    check_band(recipe.band, original)

    found = at_events(recording, recipe, dropped) if recipe.events else all_along(recording, recipe)
    offsets = [round(edge * original) for edge in recipe.window]
    starts, stops = (np.round(found.zeros + offset).astype(int) for offset in offsets)
    onsets = starts if found.labels is None else starts - offsets[0]
    if found.labels is not None:
        onsets = onsets - round(recipe.delay * original)
    runs = _unbroken(recording, round(recipe.skip * original))
    kept = _find_usable(recording, recipe, runs, found, starts, stops, dropped)
    if (targets := _targets(recording, found, starts, stops)) is not None:
        is_known = np.isfinite(targets).all(1)
        dropped["without a target"] += int((kept & ~is_known).sum())
        kept &= is_known
    shape = (int(kept.sum()), len(data), last - first + 1 + 2 * margin)
    check_size(shape, 4, "The set of trials")
    # Without a high-pass, an electrode's offset would use up single precision.
    X = np.empty(shape, np.float32 if recipe.band and recipe.band[0] else np.float64)
    exact, ratio = found.zeros[kept] + offsets[0], float(rate_ratio(original, sfreq))
    check_size((len(data), data.shape[1] * ratio), 8, "The resampled recording")
    for begin, end in runs:
        inside = np.flatnonzero((starts[kept] >= begin) & (starts[kept] < end))
        if len(inside):
            signal = filtered(data[:, begin:end], recipe.band, original, sfreq, recipe.causal)
            places = np.round((exact[inside] - begin) * ratio).astype(int) - margin
            X[inside] = _take(signal, places, shape[-1])

    y = found.labels if targets is None else targets
    trials = Trials(
        X,
        None if y is None else y[kept],
        sfreq=sfreq,
        ch_names=tuple(recording.ch_names),
        tmin=(first - margin) / sfreq,
        margin=margin / sfreq,
        onset=onsets[kept] / original,
        stretch=None if found.stretches is None else found.stretches[kept],
    )
    if recipe.reject is not None:
        calm = _swing(trials, recording, margin) <= recipe.reject * 1e-6
        dropped[f"swinging by more than {recipe.reject:g} µV"] += int((~calm).sum())
        trials = trials[calm]
        kept[np.flatnonzero(kept)] = calm
    return trials, onsets[~kept] / original


def _targets(
    recording: Recording, found: Onsets, starts: np.ndarray, stops: np.ndarray
) -> np.ndarray | None:
    """Each trial's ``(N, k)``: its event's, or the mean of the values within its window."""
    if recording.targets is None:
        return None
    if recording.has_targets_at_events:
        assert found.events is not None
        return np.take(recording.targets, found.events, axis=1, mode="clip").T
    windows = (recording.targets[:, max(a, 0) : b + 1] for a, b in zip(starts, stops, strict=True))
    means = [np.ma.masked_invalid(own.astype(float)).mean(1).filled(np.nan) for own in windows]
    return np.reshape(means, (-1, len(recording.targets)))


def _unbroken(recording: Recording, skip: int) -> list[tuple[int, int]]:
    """The runs of finite samples between breaks."""
    finite = np.isfinite(recording.data).all(0)
    finite[:skip] = False
    changes = np.flatnonzero(np.diff(finite)) + 1
    edges = np.unique(np.clip([0, len(finite), *changes, *recording.breaks], 0, len(finite)))
    return [(int(a), int(b)) for a, b in itertools.pairwise(edges) if finite[a]]


def _find_usable(
    recording: Recording,
    recipe: Recipe,
    runs: list[tuple[int, int]],
    found: Onsets,
    starts: np.ndarray,
    stops: np.ndarray,
    dropped: Counter[str],
) -> np.ndarray:
    data = recording.data
    whole, marked = np.zeros(len(starts), dtype=bool), np.zeros(len(starts), dtype=bool)
    for begin, end in runs:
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
        if found.epoch_starts is not None:  # or a late window would lie in the next epoch
            whole &= np.equal(
                *np.searchsorted(recording.breaks, [starts, found.epoch_starts], "right")
            )
        faults = {f"reaching beyond the stored epochs, {first:.3g} to {last:.3g} s": ~whole}
    else:
        faults = {
            f"reaching beyond the recording's {data.shape[1] / recording.sfreq:.4g} s": beyond,
            "beginning in the part to skip": starts < round(recipe.skip * recording.sfreq),
            "spanning a pause or missing values": ~whole,
        }
    faults["outlasting the stretch that has their label"] = stops > found.limits
    faults |= {"overlapping a span marked bad": marked, "flat": np.array(flat, dtype=bool)}
    kept = np.ones(len(starts), dtype=bool)
    for cause, faulty in faults.items():
        dropped[cause] += int((kept & faulty).sum())
        kept &= ~faulty
    return kept


def _take(signal: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Where a margin runs off the signal it is mirrored, so that no trial is lost to a margin."""
    last = signal.shape[-1] - 1
    places = np.abs(starts[:, None] + np.arange(length)) % max(2 * last, 1)
    return signal[:, np.minimum(places, 2 * last - places)].transpose(1, 0, 2)


def _swing(trials: Trials, recording: Recording, margin: int) -> np.ndarray:
    good = [name not in recording.bad_channels for name in recording.ch_names]
    swing = np.ptp(trials.X[..., margin : trials.X.shape[-1] - margin], axis=-1)
    return swing[:, good].max(1, initial=0)
