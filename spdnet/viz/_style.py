"""What the figures share: their input, and a look that never changes matplotlib's settings."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from torch import Tensor

from spdnet._core.messages import natural_key
from spdnet._core.tensors import as_tensor

INK, MUTED, FAINT = "#1f2933", "#616e7c", "#e4e7eb"

# Okabe and Ito's colours and then the markers keep classes apart for colour-blind readers.
_COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6b5b95", "#8c8c8c")
BLUE, ORANGE = _COLORS[:2]
_MARKERS = "os^DvPX<>"
_LONGEST_NAME = 28


def ramp(name: str, count: int) -> list[str]:
    return [to_hex(color) for color in colormaps[name](np.linspace(0.05, 0.95, count))]


def colors(count: int) -> list[str]:
    return list(_COLORS[:count]) if count <= len(_COLORS) else ramp("turbo", count)


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def prepare(ax: Axes | None, size: tuple[float, float] = (5.4, 3.6), grid: Any = None) -> Axes:
    """The given axes or new ones, with a light frame, and grid lines along the named axis."""
    if ax is None:
        ax = Figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(MUTED)
    ax.tick_params(color=MUTED, length=3)
    if grid:
        ax.grid(axis=grid, color=FAINT, linewidth=0.8)
        ax.set_axisbelow(True)
    return ax


@functools.cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # matplotlib's list of fonts outlives the fonts
        return frozenset()


def _families(text: str) -> list[str]:
    """The default font, then installed ones for the characters that it lacks."""
    families = list(rcParams["font.family"])
    if text.isascii():
        return families
    default = font_manager.findfont(font_manager.FontProperties())
    missing, fonts = set(map(ord, text)) - _characters(default), font_manager.fontManager.ttflist
    for font in sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name)):
        if not missing:
            break
        is_regular = font.style == "normal" and font.weight == 400
        if is_regular and "Last Resort" not in font.name and missing & _characters(font.fname):
            missing -= _characters(font.fname)
            families.append(font.name)
    return families


def shorten(name: Any) -> str:
    """A name on one line, short enough to leave room for the plot."""
    text = " ".join("".join(c if c >= " " else " " for c in str(name)).split())
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def literal(*texts: str) -> dict[str, Any]:
    """Text properties that show users' words as they are: in any script, and never as a formula."""
    return {"parse_math": False, "usetex": False, "fontfamily": _families("".join(texts))}


def name_ticks(axis: Axis, names: Iterable[Any], positions: Any = None, most: int = 24) -> None:
    """Write names along an axis, slanted if they would collide, and thinned out beyond ``most``."""
    labels = [shorten(name) for name in names]
    positions = range(len(labels)) if positions is None else positions
    step = -(-len(labels) // most)
    labels, positions = labels[::step], positions[::step]
    style = literal(*labels)
    inches = axis.axes.bbox.width / axis.axes.figure.dpi
    widest = max(len(label.encode()) for label in labels)
    if axis is axis.axes.xaxis and (widest + 1) * len(labels) > 10 * inches:
        style |= {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(positions, labels, **style)


def add_legend(ax: Axes, handles: Sequence[Any], names: Iterable[Any]) -> None:
    """A legend above the axes, where it hides nothing. Unnamed groups get none."""
    labels = [shorten(name) for name in names]
    if not any(labels):
        return
    inches = ax.bbox.width / ax.figure.dpi
    widest = max(len(label.encode()) for label in labels)
    legend = ax.legend(
        handles,
        ["name"] * len(labels),  # matplotlib may drop a label that starts with an underscore
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=max(1, int(13 * inches / (widest + 5))),
        frameon=False,
        borderaxespad=0.2,
        borderpad=0,
        columnspacing=1.2,
        handlelength=1.4,
        handletextpad=0.4,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **literal(label))
    if ax.get_title():
        ax.set_title(ax.get_title(), pad=24)


def as_numbers(values: Any, name: str, *axes: str) -> np.ndarray:
    """A non-empty float64 array with one axis for each of the names in ``axes``."""
    array = as_tensor(values).numpy(force=True).astype(np.float64)
    if array.ndim != len(axes) or array.size == 0:
        raise ValueError(f"Expected {name} of shape ({', '.join(axes)}), got {array.shape}.")
    return array


def as_names(labels: Any, name: str, count: int | None = None) -> np.ndarray:
    """Labels of any type as text, with 2.0 and 2 as the same label."""
    array = labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels)
    if count is not None and array.size != count:
        raise ValueError(f"Expected {count} {name}, got {array.size}.")
    items = array.ravel().tolist()
    return np.array([str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in items])


def in_order(names: Any) -> list[str]:
    """The distinct names, with S2 before S10."""
    return sorted({str(name) for name in names}, key=natural_key)


def group_by(labels: Any, count: int, name: str = "labels") -> dict[str, np.ndarray]:
    """The positions of each label; one unnamed group if there are no labels."""
    if labels is None:
        return {"": np.arange(count)}
    names = as_names(labels, name, count)
    return {label: np.flatnonzero(names == label) for label in in_order(names)}
