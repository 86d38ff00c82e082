"""Trials described by a codebook: sequences of symbols, and weights over atoms."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from spdnet.viz._inputs import as_numbers, group_by
from spdnet.viz._style import add_legend, colors, name_ticks, prepare, ramp


def _draw_histograms(
    ax: Axes, symbols: np.ndarray, groups: dict[str, np.ndarray], palette: list[str]
) -> None:
    """Each class's use of the symbols, level with its trials."""
    side = prepare(ax.inset_axes((1.08, 0, 0.3, 1)))
    top = 0
    for rows in groups.values():
        shares = np.bincount(symbols[rows].ravel(), minlength=len(palette)) / symbols[rows].size
        height = 0.8 * len(rows) / len(palette)
        centres = top + 0.1 * len(rows) + height * (np.arange(len(palette)) + 0.5)
        side.barh(centres, shares, height=0.9 * height, color=palette)
        top += len(rows)
    side.set(ylim=(top, 0), yticks=[], xlabel="share")
    side.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    side.xaxis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10], prune="lower"))
    side.set_xlim(0, 1.25 * side.get_xlim()[1])  # room for the last label


def plot_symbols(
    symbols: Any,
    y: Any = None,
    *,
    n_symbols: int | None = None,
    times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Symbolic time series ``(N, windows)``, a row a trial, beside each class's histogram.

    ``times`` are the windows' centres in seconds, evenly spaced. The histograms are drawn in
    ``ax.child_axes[0]``, to the right of ``ax``.

    >>> ax = plot_symbols([[0, 0, 0, 1], [1, 1, 1, 1]], ["rest", "move"])
    >>> [float(bar.get_width()) for bar in ax.child_axes[0].patches]
    [0.0, 1.0, 0.75, 0.25]
    """
    numbers = as_numbers(symbols, "symbols", "trials", "windows")
    count = numbers.max() + 1 if n_symbols is None else n_symbols
    if not ((numbers >= 0) & (numbers < count) & (numbers == numbers.round())).all():
        raise ValueError("Symbols must be whole numbers from 0 to n_symbols − 1.")
    # A quantizer numbers its prototypes by rising power, so the colours have an order too.
    symbols, palette = numbers.astype(int), ramp("viridis", int(count))
    groups, n_windows = group_by(y, len(symbols)), symbols.shape[1]
    centres = np.arange(n_windows) if times is None else as_numbers(times, "times", "windows")
    if len(centres) != n_windows:
        raise ValueError(f"Expected {n_windows} times, one a window, got {len(centres)}.")
    half = (centres[1] - centres[0]) / 2 if n_windows > 1 else 0.5
    ax = prepare(ax, (6.4, 3.6))
    ax.imshow(
        symbols[np.concatenate(list(groups.values()))],
        cmap=ListedColormap(palette),
        vmin=-0.5,
        vmax=len(palette) - 0.5,
        extent=(centres[0] - half, centres[-1] + half, len(symbols), 0),
        aspect="auto",
        interpolation="nearest",
    )
    sizes = np.array([len(rows) for rows in groups.values()])
    for edge in sizes.cumsum()[:-1]:
        ax.axhline(edge, color="white", linewidth=3)
    name_ticks(ax.yaxis, groups, sizes.cumsum() - sizes / 2)
    ax.set(xlabel="window" if times is None else "time (s)", ylabel="trials")
    _draw_histograms(ax, symbols, groups, palette)
    add_legend(ax, [Patch(color=color) for color in palette], range(len(palette)))
    return ax


def plot_atom_weights(weights: Any, y: Any = None, *, ax: Axes | None = None) -> Axes:
    """Each class's mean weight on each atom, with the trials' quartiles; weights are ``(N, K)``.

    >>> [float(bar.get_height()) for bar in plot_atom_weights([[1, 0], [0.5, 0.5]]).patches]
    [0.75, 0.25]
    """
    weights = as_numbers(weights, "weights", "trials", "atoms")
    groups, atoms = group_by(y, len(weights)), np.arange(weights.shape[1])
    ax, width, handles = prepare(ax, grid="y"), 0.8 / len(groups), []
    for i, (rows, color) in enumerate(zip(groups.values(), colors(len(groups)), strict=True)):
        positions = atoms - 0.4 + (i + 0.5) * width
        handles.append(ax.bar(positions, weights[rows].mean(0), 0.92 * width, color=color))
        low, high = np.quantile(weights[rows], [0.25, 0.75], axis=0)
        ax.vlines(positions, low, high, color="black", linewidth=1, alpha=0.6)
    name_ticks(ax.xaxis, atoms)
    ax.set(xlabel="atom", ylabel="weight")
    add_legend(ax, handles, groups)
    return ax
