"""The order of a stored array's axes, written in letters: N trials, C channels, T times."""

from collections.abc import Callable

import numpy as np

from spdnet._core.inputs import holds_covariances
from spdnet._core.limits import check_channels
from spdnet._core.messages import listing

_REORDER = "If the axes are in another order, say so, as in axes=NTC."
_SIGNAL_ORDERS = ("NCT", "CTN", "NTC", "TCN")


def to_standard_order(X: np.ndarray, axes: str) -> np.ndarray:
    """A view of X as (N, C, T) or (N, C, C)."""
    if "N" not in axes:
        X, axes = X[None], f"N{axes}"
    return X.transpose(sorted(range(3), key=lambda axis: "NCT".index(axes[axis])))


def check_axes(axes: object, shape: tuple[int, ...]) -> str:
    order = str(axes).upper()
    if "".join(sorted(order)) not in ("CNT", "CCN", "CT", "CC"):
        raise ValueError(
            f"axes={axes} is no axis order. Use N for trials, C for channels and T for times: "
            "NCT, NTC, CTN or TCN for signals, NCC or CCN for covariances."
        )
    channels = {length for length, letter in zip(shape, order, strict=False) if letter == "C"}
    if len(order) != len(shape) or len(channels) > 1:
        raise ValueError(f"axes={order} does not fit an array of shape {shape}.")
    check_channels(max(channels), _REORDER)
    return order


def infer_axes(
    shape: tuple[int, ...],
    read: Callable[[], np.ndarray],
    n_labels: int | None,
    n_chans: int | None,
    matlab: bool,
    named: bool,
) -> str:
    """The axis order, where the shape, the labels and the channel count leave no doubt.

    Python formats are taken to be NCT unless something speaks against it; MATLAB files have no
    such default. ``named`` says that ``n_chans`` comes from the file itself and not from a model.
    """
    if len(shape) == 3:
        check_channels(min(shape))
    # Only values tell covariances from signals. MATLAB drops a last axis of length 1.
    for order in ("CC", "CCN", "NCC") if matlab else ("NCC", "CCN"):
        sides = {length for length, axis in zip(shape, order, strict=False) if axis == "C"}
        if len(order) == len(shape) and len(sides) == 1:
            check_channels(max(sides), _REORDER)
            if holds_covariances(to_standard_order(read(), order)):
                return order
    if len(shape) != 3:
        raise ValueError(
            f"X has the shape {shape}, but must hold trials (N, channels, times) or covariances "
            "(N, n, n). For a continuous recording, use data=recordings."
        )

    lengths = {order: dict(zip(order, shape, strict=True)) for order in _SIGNAL_ORDERS}
    by_labels = [order for order in lengths if n_labels in (None, lengths[order]["N"])]
    fits = [order for order in by_labels if n_chans in (None, lengths[order]["C"])]
    if not by_labels:
        raise ValueError(
            f"There are {n_labels} labels, but X has the shape {shape}. Give one for each trial."
        )
    if not fits:
        expected = "channel names" if named else "channels in the model"
        raise ValueError(f"There are {n_chans} {expected}, but X has the shape {shape}.")
    for order in fits if matlab else fits[:1]:
        if order in ("NCT", "CTN") and lengths[order]["C"] == lengths[order]["T"]:
            raise ValueError(
                f"X has the shape {shape}, but its matrices are not symmetric, so they are no "
                f"covariances. If they are signals, say axes={order}."
            )
    if not matlab and "NCT" in fits and (n_chans or shape[1] <= max(64, 2 * shape[2])):
        return "NCT"
    if len(fits) == 1 and (matlab or named):
        return fits[0]
    usual = [o for o in fits if o in ("NCT", "CTN") and lengths[o]["C"] < lengths[o]["T"]]
    if len(usual) == 1 and (matlab or n_labels):
        return usual[0]
    options = (
        "axes={} for {N} trials of {C} channels and {T} samples".format(order, **lengths[order])
        for order in fits
    )
    raise ValueError(f"The axis order of X {shape} is unclear. Say {listing(options)}.")
