"""A report's figures as inline SVG. One that cannot be drawn becomes a note, not an exception."""

import io
import logging
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib import rc_context, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spdnet.viz._style import INK, MUTED

_logger = logging.getLogger(__name__)

_SETTINGS: dict[Any, Any] = {
    # Text stays text, so the browser finds a font for any script, and its search finds names.
    "svg.fonttype": "none",
    "font.size": 10,
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}
_COLUMN_INCHES = 5.2


class Panel(NamedTuple):
    """``svg`` is None if the figure failed, and the caption then says why."""

    title: str
    caption: str
    svg: str | None
    is_wide: bool


def _to_svg(draw: Callable[[Axes], str], size: tuple[float, float], salt: str) -> tuple[str, str]:
    defaults = {key: value for key, value in rcParamsDefault.items() if "backend" not in key}
    with rc_context({**defaults, **_SETTINGS, "svg.hashsalt": salt}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure, text = Figure(figsize=size, layout="constrained"), io.StringIO()
        caption = draw(figure.add_subplot())
        metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(text, format="svg", transparent=True, metadata=metadata)
    svg = text.getvalue()
    return caption, svg[svg.index("<svg") :]


def render(
    title: str, draw: Callable[[Axes], str], *, height: float = 3.4, is_wide: bool = False
) -> Panel:
    """``draw`` computes what it needs, fills the axes and returns the caption."""
    size = (_COLUMN_INCHES * (2.1 if is_wide else 1), height)
    try:
        return Panel(title, *_to_svg(draw, size, title), is_wide)
    except Exception as error:  # whatever went wrong, hours of training matter more than a figure
        _logger.warning("The report lacks the figure %r: %s", title, error)
        return Panel(title, f"This figure could not be drawn: {error}", None, False)
