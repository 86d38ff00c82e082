"""Trials by class: as points on a map, mean responses, symbols, and weights over atoms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor

from spdnet._core.tensors import as_tensor
from spdnet.geometry import classical_mds, pairwise_distance
from spdnet.linalg import check_matrices
from spdnet.viz._style import (
    MUTED,
    add_legend,
    as_numbers,
    colors,
    group_by,
    marker,
    name_ticks,
    prepare,
    ramp,
)


def _distances(X: Tensor, metric: str) -> Tensor:
    if metric == "precomputed":
        if X.ndim != 2 or X.shape[0] != X.shape[1]:
            raise ValueError(f"Expected distances of shape (N, N), got {tuple(X.shape)}.")
        return X
    if X.ndim < 3:
        raise ValueError(f"Expected matrices of shape (N, ..., n, n), got {tuple(X.shape)}.")
    check_matrices(X, definite=False)
    parts = X.reshape(len(X), -1, *X.shape[-2:]).transpose(0, 1)
    return pairwise_distance(parts, metric=metric).double().square().sum(0).sqrt()


def plot_geodesic_map(
    X: Any, y: Any = None, *, metric: str = "riemann", ax: Axes | None = None
) -> Axes:
    """Classical scaling of the geodesic distances between trials, coloured by class.

    Args:
        X: ``(N, n, n)``; or ``(N, bands, n, n)``, whose squared distances add up over the bands.
        y: labels ``(N,)``.
        metric: that of `spdnet.geometry.distance`, or "precomputed" for distances ``(N, N)``.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

    >>> X = torch.diag_embed(torch.rand(6, 3) + 1)
    >>> len(plot_geodesic_map(X, ["left", "right"] * 3).collections)
    2
    """
    X = as_tensor(X).detach().cpu()
    if X.ndim == 0 or len(X) < 3:
        raise ValueError(f"A geodesic map needs at least 3 trials, got shape {tuple(X.shape)}.")
    groups = group_by(y, len(X))
    points = classical_mds(_distances(X, metric), 2).numpy()
    ax = prepare(ax)
    style: dict[str, Any] = {"s": 30 if len(X) < 150 else 18, "alpha": 0.85, "linewidths": 0.4}
    handles = [
        ax.scatter(*points[rows].T, color=color, marker=marker(i), edgecolors="white", **style)
        for i, (rows, color) in enumerate(zip(groups.values(), colors(len(groups)), strict=True))
    ]
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="first coordinate", ylabel="second coordinate")
    add_legend(ax, handles, groups)
    return ax


def plot_erp(
    erps: Any, *, sfreq: float | None = None, tmin: float = 0.0, ax: Axes | None = None
) -> Axes:
    """Event-related potentials.

    Thin lines are the channels. The thick one is the global field power: the standard deviation
    over the channels at each time.

    Args:
        erps: a mean response ``(channels, times)``, or a mapping from names to several.
        sfreq: the sampling rate in Hz; without it, time is counted in samples.
        tmin: seconds from the event to the first sample.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

    >>> plot_erp([[1, 3], [-1, -3]]).lines[-1].get_ydata().tolist()
    [1.0, 3.0]
    """
    named = erps if isinstance(erps, Mapping) else {"": erps}
    responses = [as_numbers(erp, "a response", "channels", "times") for erp in named.values()]
    ax, handles = prepare(ax), []
    ax.axhline(0, color=MUTED, linewidth=0.6)
    for erp, color in zip(responses, colors(len(responses)), strict=True):
        samples = np.arange(erp.shape[1])
        times = samples if sfreq is None else tmin + samples / sfreq
        ax.plot(times, erp.T, color=color, linewidth=0.6, alpha=min(0.5, 1.2 / len(erp) ** 0.5))
        handles += ax.plot(times, erp.std(0), color=color, linewidth=2.2, zorder=3)
    ax.margins(x=0)
    ax.set(xlabel="sample" if sfreq is None else "time (s)", ylabel="amplitude")
    add_legend(ax, handles, named)
    return ax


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
    """Symbolic time series, a row a trial, beside each class's histogram in ``ax.child_axes[0]``.

    Args:
        symbols: whole numbers ``(N, windows)``, as `Quantizer.predict` gives them.
        y: labels ``(N,)``.
        n_symbols: the size of the codebook; by default, up to the largest symbol.
        times: the windows' centres ``(windows,)`` in seconds, evenly spaced.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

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
    """Each class's mean weight on each atom, with the trials' quartiles.

    Args:
        weights: ``(N, atoms)``, as `AtomCoder.transform` gives them.
        y: labels ``(N,)``.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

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
