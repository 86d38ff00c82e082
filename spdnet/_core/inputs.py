"""What an input holds: signals or covariances, of which channels, at what rate.

It needs neither torch nor MNE.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spdnet._core.matching import match_channels, pick_channels, same_rate
from spdnet._core.messages import listing

_SAMPLE = 15
# Relative to the largest entry. Signals are skew by about 1; the checks name any lesser fault.
_ASYMMETRY = 1e-2
# MNE's channel types that are decoded: the first group that has a channel. The last is the type
# of sources, and of channels that were given none.
_DATA_TYPES = (
    ("eeg", "mag", "grad", "csd", "seeg", "ecog", "dbs", "hbo", "hbr", "fnirs"),
    ("emg",),
    ("misc",),
)


class Described(NamedTuple):
    """An input's numbers, with its channel names and sampling rate where it knows them."""

    values: Any
    ch_names: tuple[str, ...] | None = None
    sfreq: float | None = None


def holds_covariances(X: Any) -> bool:
    """Whether an array or a tensor ``(N, ..., rows, columns)`` holds covariances and not signals.

    It does if it is square and most of a sample is symmetric, so a few faulty trials do not count.

    >>> holds_covariances(np.eye(3)[None]), holds_covariances(np.arange(9.0).reshape(1, 3, 3))
    (True, False)
    """
    if X.ndim < 3 or X.shape[-1] != X.shape[-2]:
        return False
    sample = X[np.unique(np.linspace(0, len(X) - 1, min(len(X), _SAMPLE)).astype(int))]
    if hasattr(sample, "detach"):
        sample = sample.detach().cpu().double()
    sample = np.asarray(sample, np.float64).reshape(-1, *X.shape[-2:])
    sample = sample[np.isfinite(sample).all((1, 2)) & sample.any((1, 2))]
    skew = np.abs(sample - sample.transpose(0, 2, 1)).max((1, 2), initial=0)
    is_symmetric = skew <= _ASYMMETRY * np.abs(sample).max((1, 2), initial=0)
    return 2 * int(is_symmetric.sum()) >= len(sample)


def unpack(X: Any, wanted: Sequence[str] | None = None) -> Described:
    """The content of MNE's Epochs, of `Trials`, or of a list of either; anything else as it is.

    Epochs give their data channels that are not marked bad. With ``wanted``, an input that has
    names gives those channels, in that order. scikit-learn's splitters make the lists.

    >>> unpack([1.0, 2.0])
    Described(values=[1.0, 2.0], ch_names=None, sfreq=None)
    """
    if isinstance(X, list | tuple) and X and is_described(X[0]):
        return _join(X, wanted)
    if not is_described(X):
        return Described(X)
    if _is_epochs(X):
        picks = _pick_from_epochs(X, wanted)
        names = tuple(X.ch_names[index] for index in picks)
        return Described(X.get_data(picks, verbose=False), names, float(X.info["sfreq"]))
    if wanted is None or X.ch_names is None:
        return Described(X.X, X.ch_names, X.sfreq)
    picks = match_channels(X.ch_names, wanted)
    names = tuple(X.ch_names[index] for index in picks)
    return Described(pick_channels(X.X, picks, X.is_covariance), names, X.sfreq)


def is_described(X: Any) -> bool:
    """Whether X is MNE's Epochs or `Trials`."""
    return hasattr(X, "ch_names") and (hasattr(X, "is_covariance") or _is_epochs(X))


def _is_epochs(X: Any) -> bool:
    return any(kind.__name__ == "BaseEpochs" for kind in type(X).__mro__)


def _pick_from_epochs(epochs: Any, wanted: Sequence[str] | None) -> list[int]:
    names, bads = epochs.ch_names, set(epochs.info["bads"])
    if wanted is not None:
        picks = match_channels(names, wanted)
        if marked := [names[index] for index in picks if names[index] in bads]:
            raise ValueError(
                f"Channel {listing(marked)} is marked bad, but the model was fitted with it. "
                "Call interpolate_bads(), or fit without it."
            )
        return picks
    types = epochs.get_channel_types()
    for group in _DATA_TYPES:
        members = [index for index, kind in enumerate(types) if kind.startswith(group)]
        if members and bads.issuperset(names[index] for index in members):
            raise ValueError("Every data channel of the Epochs is marked bad.")
        if members:
            return [index for index in members if names[index] not in bads]
    raise ValueError(
        f"The Epochs have no data channel, only the types {listing(sorted(set(types)))}. "
        "Call set_channel_types(), or pass get_data(picks)."
    )


def _join(items: Sequence[Any], wanted: Sequence[str] | None) -> Described:
    first = unpack(items[0], wanted)
    parts = [first, *(unpack(item, first.ch_names) for item in items[1:])]
    for index, part in enumerate(parts):
        is_alike = np.shape(part.values)[1:] == first.values.shape[1:]
        if not (is_alike and same_rate(part.sfreq or 0, first.sfreq or 0)):
            raise ValueError(
                f"Item {index} of the list differs from the first in channels, length or rate."
            )
    return first._replace(values=np.concatenate([part.values for part in parts]))
