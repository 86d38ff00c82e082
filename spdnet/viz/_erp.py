"""Event-related potentials."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from spdnet.viz._inputs import as_numbers
from spdnet.viz._style import MUTED, add_legend, colors, prepare


def plot_erp(
    erps: Any, *, sfreq: float | None = None, tmin: float = 0.0, ax: Axes | None = None
) -> Axes:
    """A mean response ``(channels, times)``, or a mapping from names to several.

    Thin lines are the channels. The thick one is the global field power: the standard deviation
    over the channels at each time. Without ``sfreq``, time is counted in samples.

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
