"""Filters: their patterns on the scalp, their shares of the distance, their frequency responses."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor

from spdnet._core.matching import channel_key
from spdnet.viz._style import (
    INK,
    add_legend,
    as_names,
    as_numbers,
    colors,
    literal,
    name_ticks,
    prepare,
    ramp,
    shorten,
)

# Caps that number their electrodes: a name such as "A3" means something only within the whole set.
_NUMBERED_CAPS = ("biosemi128", "biosemi160", "biosemi256", "GSN-HydroCel-128", "GSN-HydroCel-256")
_FEWEST_ELECTRODES = 4
# The head has radius 1; the ring through Fpz, T7 and Oz has about this one.
_EQUATOR = 0.78
# Colour fades out between these distances from the nearest electrode.
_NEAR, _FAR = 0.35, 0.6
_PIXELS = 64
_FREQUENCIES, _MOST_RESPONSES = 256, 96
# The room for one head and its title.
_WIDTH, _HEIGHT = 2.3, 2.7


@functools.cache
def _montage(name: str) -> dict[str, np.ndarray]:
    """The azimuthal equidistant projection of one of MNE's montages, by normalised name."""
    from mne.channels import get_builtin_montages, make_standard_montage

    if name not in get_builtin_montages():  # MNE 1.13 renamed the standard montages
        name = name.replace("colin27", "standard")
    positions = make_standard_montage(name).get_positions()["ch_pos"]
    points = np.array(list(positions.values()))
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, np.square(points).sum(1))[0][:3]
    x, y, z = (points - centre).T
    radius, angle = _EQUATOR * np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    flat = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return dict(zip(map(channel_key, positions), flat, strict=True))


def _choose_montage(names: set[str]) -> dict[str, np.ndarray]:
    standard = _montage("colin27_1005")
    if len(names - standard.keys()) < 100:
        return standard
    caps = map(_montage, _NUMBERED_CAPS)
    closest = min(caps, key=lambda cap: len(names ^ cap.keys()))
    return closest if len(names ^ closest.keys()) <= 0.1 * len(closest) else standard


def _locate(ch_names: Sequence[str]) -> tuple[list[int], np.ndarray] | None:
    """The channels that have a known place and their ``(x, y)``, or None if too few have one."""
    names = [channel_key(name) for name in ch_names]
    montage = _choose_montage(set(names))
    known = [i for i, name in enumerate(names) if name in montage]
    if len(known) < max(_FEWEST_ELECTRODES, 0.7 * len(names)):
        return None
    points = np.array([montage[names[i]] for i in known])
    return known, points / max(1.0, np.hypot(*points.T).max() / 0.97)


def _interpolate(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Images ``(maps, pixels, pixels)`` of values ``(maps, electrodes)``, and their opacity."""
    from scipy.interpolate import RBFInterpolator  # slow to import

    axis = np.linspace(-1, 1, _PIXELS)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    # The slight smoothing lets two names for one place, such as T3 and T7, stand together.
    spline = RBFInterpolator(points, values.T, kernel="linear", smoothing=1e-6)
    gaps = np.linalg.norm(grid[:, None] - points, axis=-1).min(-1)
    opacity = np.interp(gaps, [_NEAR, _FAR], [1, 0])
    return spline(grid).T.reshape(-1, _PIXELS, _PIXELS), opacity.reshape(_PIXELS, _PIXELS)


def _draw_head(
    ax: Axes,
    centre: tuple[float, float],
    image: np.ndarray,
    opacity: np.ndarray,
    points: np.ndarray,
) -> None:
    """One head of radius 1, nose up, holding an image of values from −1 to 1."""
    x, y = centre
    outline = ax.add_patch(Circle(centre, 1, fill=False, color=INK, linewidth=1, zorder=3))
    shown = ax.imshow(
        image,
        alpha=opacity,
        extent=(x - 1, x + 1, y - 1, y + 1),
        origin="lower",
        cmap="RdBu_r",
        vmin=-1,
        vmax=1,
        interpolation="bilinear",
    )
    shown.set_clip_path(outline)
    ax.plot(x + np.array([-0.14, 0, 0.14]), y + np.array([0.99, 1.14, 0.99]), color=INK, lw=1)
    size = 2.5 if len(points) <= 32 else 1.3
    ax.plot(x + points[:, 0], y + points[:, 1], "o", color=INK, ms=size, markeredgewidth=0)


def _to_unit_peak(patterns: np.ndarray) -> np.ndarray:
    peak = np.abs(patterns).max(-1, keepdims=True)
    return patterns / np.where(peak > 0, peak, 1)


def _draw_heads(ax: Axes, patterns: np.ndarray, points: np.ndarray, titles: list[str]) -> None:
    def radius(columns: int) -> float:
        rows = -(-len(patterns) // columns)
        return min(ax.bbox.width / columns / _WIDTH, ax.bbox.height / rows / _HEIGHT)

    columns = max(range(1, len(patterns) + 1), key=radius)
    images, opacity = _interpolate(points, _to_unit_peak(patterns))
    for index, (image, title) in enumerate(zip(images, titles, strict=True)):
        x, y = index % columns * _WIDTH, -(index // columns) * _HEIGHT
        _draw_head(ax, (x, y), image, opacity, points)
        ax.text(x, y - 1.1, title, ha="center", va="top", **literal(title))
    ax.set(xlim=(-1.1, (columns - 1) * _WIDTH + 1.1), ylim=(y - 1.45, 1.2))
    ax.set_axis_off()


def plot_patterns(
    patterns: Any,
    ch_names: Sequence[str] | None = None,
    *,
    titles: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Spatial patterns on the scalp, each scaled to its own peak (Haufe et al., 2014).

    Electrodes are placed by name, and a few without a place, such as EOG, are left out. If the
    names say too little, the patterns are drawn as a table of colours.

    Args:
        patterns: ``(filters, channels)``, such as ``CSP.patterns_``.
        ch_names: a name for each channel, in any spelling.
        titles: one for each pattern; by default they are numbered.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

    >>> names = ["Fz", "C3..", "CZ", "C4", "Pz"]
    >>> len(plot_patterns(np.eye(2, 5), names).images)
    2
    """
    patterns = as_numbers(patterns, "patterns", "filters", "channels")
    n_filters, n_chans = patterns.shape
    titles = [f"filter {i + 1}" for i in range(n_filters)] if titles is None else titles
    labels = [shorten(title) for title in as_names(titles, "titles", n_filters)]
    names = as_names(range(n_chans) if ch_names is None else ch_names, "channel names", n_chans)
    located = None if ch_names is None else _locate(names.tolist())
    ax = prepare(ax)
    if located is not None:
        known, points = located
        _draw_heads(ax, patterns[:, known], points, labels)
        return ax
    ax.imshow(_to_unit_peak(patterns), cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    name_ticks(ax.xaxis, names, most=16)
    name_ticks(ax.yaxis, labels)
    ax.set_xlabel("channel")
    return ax


def plot_distance_shares(shares: Any, *, n_kept: int | None = None, ax: Axes | None = None) -> Axes:
    """Each filter's share of the squared distance between the class means (Barachant et al., 2010).

    The line is the share of the distance itself that the first k filters hold: the root of the
    bars' sum.

    Args:
        shares: ``(filters,)`` in any scale, such as ``CSP.riemann_shares_``.
        n_kept: the bars after so many are grey.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

    >>> plot_distance_shares([9, 7]).lines[0].get_ydata().tolist()
    [0.75, 1.0]
    """
    shares = as_numbers(shares, "shares", "filters")
    if not ((shares >= 0).all() and 0 < shares.sum() < np.inf):
        raise ValueError("Shares must be finite and non-negative, and not all zero.")
    shares, ranks = shares / shares.sum(), np.arange(1, len(shares) + 1)
    kept = len(shares) if n_kept is None else n_kept
    ax = prepare(ax, grid="y")
    blue, orange = colors(2)
    bars = ax.bar(ranks, shares, color=[blue if rank <= kept else "#b8c2cc" for rank in ranks])
    (line,) = ax.plot(ranks, np.sqrt(shares.cumsum()), ".-", color=orange, ms=4)
    ax.set(xlabel="filter", ylabel="share", ylim=(0, 1.03), xlim=(0.3, len(shares) + 0.7))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(ax, [bars, line], ["squared distance", "distance, cumulative"])
    return ax


def plot_frequency_responses(
    filters: Any, *, sfreq: float | None = None, ax: Axes | None = None
) -> Axes:
    """The gain of temporal filters at each frequency, each relative to its own peak.

    Args:
        filters: impulse responses ``(filters, taps)``, real or complex. Of more than 96, an even
            sample is drawn.
        sfreq: the sampling rate in Hz; without it, frequencies are in cycles a sample.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

    >>> hertz, gain = plot_frequency_responses([[1, 0, -1]], sfreq=100).lines[0].get_data()
    >>> float(hertz[gain.argmax()])
    25.0
    """
    taps = filters.numpy(force=True) if isinstance(filters, Tensor) else np.asarray(filters)
    taps = as_numbers(taps.real, "filters", "filters", "taps") + 1j * taps.imag
    cycles = np.linspace(0, 0.5, _FREQUENCIES + 1)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[1]), cycles))
    # Real signals hold each frequency with both signs, and a complex filter may pass either.
    gains = _to_unit_peak(np.hypot(np.abs(taps @ waves), np.abs(taps @ waves.conj())))
    gains = gains[np.argsort(gains.argmax(1), kind="stable")][:: -(-len(gains) // _MOST_RESPONSES)]
    ax, width = prepare(ax, grid="y"), 1.8 if len(gains) <= 12 else 0.8
    for gain, color in zip(gains, ramp("viridis", len(gains)), strict=True):
        ax.plot(cycles * (sfreq or 1), gain, color=color, linewidth=width)
    ax.set(xlim=(0, (sfreq or 1) / 2), ylim=(0, 1.05), ylabel="gain")
    ax.set_xlabel("frequency (Hz)" if sfreq else "frequency (cycles a sample)")
    return ax
