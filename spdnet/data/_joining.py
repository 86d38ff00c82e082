"""The trials of several files as one set, with their channels in one order."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from spdnet._core.limits import check_size
from spdnet._core.matching import channel_key, match_channels, pick_channels, same_rate
from spdnet._core.messages import listing, naming
from spdnet.data._trials import Trials


def join(parts: Sequence[tuple[str, Trials]], notes: Sequence[str]) -> Trials:
    """``parts`` pairs each source's name with its trials; the first sets the channel order."""
    reference, first = parts[0]
    arrays, seen = [], dict[tuple[int, bytes, bytes], str]()
    for source, trials in parts:
        with naming(source):
            X = conform(trials, first, reference)
            fingerprint = (len(X), X[0].tobytes(), X[-1].tobytes())
            if fingerprint in seen:
                raise ValueError(
                    f"It holds the same trials as {seen[fingerprint]}, so a model would be tested "
                    "on what it was trained on. Leave one of them out."
                )
        seen[fingerprint] = source
        arrays.append(X)
    check_size((sum(map(len, arrays)), *first.X.shape[1:]), first.X.itemsize, "The set of trials")
    every = [trials for _, trials in parts]
    return dataclasses.replace(
        first,
        X=np.concatenate(arrays) if len(arrays) > 1 else arrays[0],
        y=None if first.y is None else np.concatenate([np.asarray(trials.y) for trials in every]),
        subject=np.concatenate([trials.subject for trials in every]),
        session=np.concatenate([trials.session for trials in every]),
        notes=tuple(dict.fromkeys([*notes, *(note for trials in every for note in trials.notes)])),
    )


def conform(trials: Trials, first: Trials, reference: str) -> np.ndarray:
    """The array of ``trials`` in the channel order of ``first``, if the two fit together."""
    X = trials.X
    if trials.ch_names and first.ch_names:
        _check_same_channels(trials.ch_names, first.ch_names, reference)
        X = pick_channels(X, match_channels(trials.ch_names, first.ch_names), trials.is_covariance)
    if trials.sfreq and first.sfreq and not same_rate(trials.sfreq, first.sfreq):
        raise ValueError(
            f"Its sampling rate is {trials.sfreq:g} Hz, but that of {reference} is "
            f"{first.sfreq:g} Hz. Bring them to one rate; for recordings, with "
            f"data.resample={min(trials.sfreq, first.sfreq):g}."
        )
    if X.shape[1:] != first.X.shape[1:] or trials.is_covariance != first.is_covariance:
        raise ValueError(f"It holds {trials!r}, which does not fit {first!r} in {reference}.")
    if (trials.y is None) != (first.y is None):
        raise ValueError(f"Only one of it and {reference} has labels. Give labels for both.")
    return X


def _check_same_channels(own: Sequence[str], others: Sequence[str], reference: str) -> None:
    own_keys, other_keys = set(map(channel_key, own)), set(map(channel_key, others))
    differences = {
        "lacks": [name for name in others if channel_key(name) not in own_keys],
        "adds": [name for name in own if channel_key(name) not in other_keys],
    }
    found = " and ".join(f"{verb} {listing(names)}" for verb, names in differences.items() if names)
    if found:
        raise ValueError(
            f"Its channels differ from those of {reference}: it {found}. Keep the shared ones; "
            "for recordings, with data.channels=[…] or data.exclude=[…]."
        )
