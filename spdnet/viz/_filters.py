"""Spatial filters: their patterns, and how much of the distance between classes each carries."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from spdnet.viz import _scalp
from spdnet.viz._inputs import as_names, as_numbers
from spdnet.viz._style import add_legend, colors, literal, name_ticks, prepare, shorten

_CELL_WIDTH, _CELL_HEIGHT = 2.3, 2.7


def _to_unit_peak(patterns: np.ndarray) -> np.ndarray:
    peak = np.abs(patterns).max(-1, keepdims=True)
    return patterns / np.where(peak > 0, peak, 1)


def _draw_heads(ax: Axes, patterns: np.ndarray, points: np.ndarray, titles: list[str]) -> None:
    def radius(columns: int) -> float:
        rows = -(-len(patterns) // columns)
        return min(ax.bbox.width / columns / _CELL_WIDTH, ax.bbox.height / rows / _CELL_HEIGHT)

    columns = max(range(1, len(patterns) + 1), key=radius)
    images, opacity = _scalp.interpolate(points, _to_unit_peak(patterns))
    for index, (image, title) in enumerate(zip(images, titles, strict=True)):
        x, y = index % columns * _CELL_WIDTH, -(index // columns) * _CELL_HEIGHT
        _scalp.draw_head(ax, (x, y), image, opacity, points)
        ax.text(x, y - 1.1, title, ha="center", va="top", **literal(title))
    ax.set(xlim=(-1.1, (columns - 1) * _CELL_WIDTH + 1.1), ylim=(y - 1.45, 1.2))
    ax.set_axis_off()


def plot_patterns(
    patterns: Any,
    ch_names: Sequence[str] | None = None,
    *,
    titles: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Spatial patterns ``(filters, channels)`` on the scalp, each scaled to its own peak.

    Electrodes are placed by name, and a few without a place, such as EOG, are left out. If the
    names say too little, the patterns are drawn as a table of colours.

    >>> names = ["Fz", "C3..", "CZ", "C4", "Pz"]
    >>> len(plot_patterns(np.eye(2, 5), names).images)
    2
    """
    patterns = as_numbers(patterns, "patterns", "filters", "channels")
    n_filters, n_chans = patterns.shape
    titles = [f"filter {i + 1}" for i in range(n_filters)] if titles is None else titles
    labels = [shorten(title) for title in as_names(titles, "titles", n_filters)]
    names = as_names(range(n_chans) if ch_names is None else ch_names, "channel names", n_chans)
    located = None if ch_names is None else _scalp.locate(names.tolist())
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

    ``shares`` is ``(filters,)``, in any scale. The line is the share of the distance itself that
    the first k filters hold: the root of the bars' sum. Bars after ``n_kept`` are grey.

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
