"""Which trials share samples: by their onsets where those are known, and by their values.

Both give each trial a place on a track. Two trials overlap if they lie on one track, less than a
trial's length apart.
"""

import math
from typing import NamedTuple

import numpy as np

from spdnet.data._trials import Trials

_PROBED_CHANNELS = 4
_RATIOS_IN_A_HASH = 12
_VALUES_AT_ONCE = 2**18
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_SIEVE_BITS = 22


class Places(NamedTuple):
    """Each trial's track and first sample, ``(N,)``. Trials under ``reach`` apart overlap."""

    track: np.ndarray
    start: np.ndarray
    reach: float

    def on_one_line(self) -> np.ndarray:
        return self.start + self.track * (np.ptp(self.start) + 2 * self.reach)


class Overlap:
    """``chains`` numbers the sets of trials that overlaps join; ``time`` orders each of them."""

    def __init__(self, trials: Trials) -> None:
        margin = round(trials.margin * (trials.sfreq or 0))
        X = trials.X[..., margin : trials.X.shape[-1] - margin]
        places = [_duplicates(trials.X) if trials.is_covariance else locate(X)]
        if trials.onset is not None and trials.sfreq and not trials.is_covariance:
            track = numbered(trials.subject, trials.session, trials.file)
            # Windows include both ends, so those that lie end to end have one sample in common.
            places.append(Places(track, trials.onset * trials.sfreq, X.shape[-1] - 2))
        self.lines = [(place.on_one_line(), place.reach) for place in places]
        self.time = self.lines[-1][0]
        pairs = []
        for line, reach in self.lines:
            order = np.argsort(line, kind="stable")
            pairs.append(np.stack([order[:-1], order[1:]])[:, np.diff(line[order]) < reach])
        self.chains = _connected(np.concatenate(pairs, 1), len(trials))

    def touching(self, trials: np.ndarray, others: np.ndarray) -> np.ndarray:
        """A mask of those ``trials`` that share samples with one of the ``others``."""
        mask = np.zeros(len(trials), dtype=bool)
        for line, reach in self.lines:
            taken = np.sort(line[others])
            first = np.searchsorted(taken, line[trials] - reach, "right")
            mask |= np.searchsorted(taken, line[trials] + reach, "left") > first
        return mask


def numbered(*columns: np.ndarray | None) -> np.ndarray:
    """A number from 0 for each distinct combination of the columns' values."""
    number = np.zeros(1, dtype=np.int64)
    for column in columns:
        if column is not None:
            combined = number * len(column) + np.unique(column, return_inverse=True)[1]
            number = np.unique(combined, return_inverse=True)[1]
    return number


def _connected(pairs: np.ndarray, count: int) -> np.ndarray:
    if not pairs.size:
        return np.arange(count)
    from scipy.sparse import coo_array, csgraph  # slow to import

    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def _duplicates(X: np.ndarray) -> Places:
    """Covariances keep no trace of shared samples, but copies are found."""
    first: dict[int, int] = {}
    track = [first.setdefault(hash(matrix.tobytes()), i) for i, matrix in enumerate(X)]
    return Places(np.array(track), np.zeros(len(X)), 1)


def locate(X: np.ndarray) -> Places:
    """The places of windows ``(N, channels, times)``, from the samples that they have in common.

    Each window may have had its own baseline removed, and its own scale applied.
    """
    track, start = np.arange(len(X)), np.zeros(len(X))
    members = {i: [i] for i in range(len(X))}
    for one, other, lag in _candidates(X):
        if track[one] != track[other] and _agree(X[one], X[other], lag):
            if len(members[track[one]]) < len(members[track[other]]):
                one, other, lag = other, one, -lag
            moved = members.pop(track[other])
            start[moved] += start[one] + lag - start[other]
            track[moved] = track[one]
            members[track[one]] += moved
    return Places(track, start, max(X.shape[-1] - 1, 1))


def _candidates(X: np.ndarray) -> list[list[int]]:
    """Triples ``(one, other, lag)``: the other window seems to start that much later."""
    varying = np.flatnonzero(np.ptp(X[:: max(len(X) // 16, 1)], axis=-1).any(0))
    channels = varying[:: max(len(varying) // _PROBED_CHANNELS, 1)][:_PROBED_CHANNELS]
    width = math.ceil(_RATIOS_IN_A_HASH / max(len(channels), 1))
    count = X.shape[-1] - width - 1  # of hashes in a window
    if not len(channels) or count < 1:
        return []
    size = max(_VALUES_AT_ONCE // (len(channels) * X.shape[-1]), 1)
    starts = range(0, len(X), size)
    found = []
    # Rounding may spoil one hash, and padding a whole end, so several are looked for.
    sought, sieve = [], np.zeros(2**_SIEVE_BITS, dtype=bool)
    for anchor in {0, min(width + 1, count - 1), count // 2, count - 1}:
        parts = (X[i : i + size, channels, anchor : anchor + width + 2] for i in starts)
        own = np.concatenate([_hashes(part, width)[:, 0] for part in parts])
        sought.append((anchor, *np.unique(own, return_index=True)))
        sieve[own % len(sieve)] = True
    sifted = []  # block by block, since all hashes together would take as much memory as X
    for i in starts:
        hashes = _hashes(X[i : i + size, channels], width)
        window, time = np.nonzero(sieve[hashes % len(sieve)] & (hashes != 0))
        sifted.append((window + i, time, hashes[window, time]))
    window, time, values = map(np.concatenate, zip(*sifted, strict=True))
    for anchor, keys, owners in sought:
        key = np.searchsorted(keys, values).clip(max=len(keys) - 1)
        hits = np.stack([window, owners[key], time - anchor], 1)
        hits = hits[(keys[key] == values) & (hits[:, 0] != hits[:, 1])]
        # Copies, and a window's nearest neighbour on each side, are enough to place it.
        hits = hits[np.argsort(np.abs(hits[:, 2]), kind="stable")]
        nearest = np.unique(3 * hits[:, 1] + np.sign(hits[:, 2]), return_index=True)[1]
        found += hits[nearest].tolist() + hits[hits[:, 2] == 0].tolist()
    return found


def _hashes(X: np.ndarray, width: int) -> np.ndarray:
    """At each time, of the next ratios of successive steps; 0 where the signal stands still."""
    with np.errstate(all="ignore"):
        steps = np.diff(X.astype(np.float64))
        ratios = np.nan_to_num(steps[..., 1:] / steps[..., :-1], posinf=0, neginf=0)
        rounded = ((ratios.astype(np.float32) + 0).view(np.uint32) + 2**16) >> 17  # to 6 bits
    across = np.zeros(rounded[:, 0].shape, np.uint64)
    for channel in rounded.swapaxes(0, 1):
        across = (across + channel) * _MIXER
    hashes = np.zeros_like(across[:, width - 1 :])
    for offset in range(width):
        hashes = ((hashes ^ (hashes >> 29)) + across[:, offset:][:, : hashes.shape[1]]) * _MIXER
    return (hashes >> 8).astype(np.int64)


def _agree(one: np.ndarray, other: np.ndarray, lag: int) -> bool:
    """Whether the parts in common are the same, but for each channel's offset and scale."""
    if lag < 0:
        return _agree(other, one, -lag)
    a, b = (np.diff(x.astype(np.float64)) for x in (one[:, lag:], other[:, : one.shape[1] - lag]))
    norms = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    cosines = (a * b).sum(1)[norms > 0] / norms[norms > 0]
    return len(cosines) > 0 and bool(np.median(cosines) > 1 - 1e-6)
