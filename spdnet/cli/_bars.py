"""Live decisions in the terminal: bars that move, or for a file or a pipe, a line a second."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from spdnet.cli._messages import say

_LINE_BAR, _SCREEN_BAR = 10, 40


def _row(name: str, value: float, width: int, cells: str = "#.") -> str:
    """A width of 0 gives the number alone.

    >>> _row("left", 0.72, 10)
    'left #######... 0.72'
    """
    filled = round(value * width) if width and math.isfinite(value) else 0
    bar = f"{cells[0] * filled}{cells[1] * (width - filled)}"
    return f"{name} {bar} {value:.2f}" if width else f"{name} {value:.4g}"


def _heading(decision: Any, has_classes: bool) -> str:
    parts = [f"{decision.time:7.2f} s"]
    parts += [f"after {decision.marker}"] if decision.marker else []
    if decision.withheld:
        parts.append(f"withheld ({decision.withheld})")
    elif has_classes:
        parts.append(str(decision.label))
    return "  ".join(parts)


@contextmanager
def showing(names: Sequence[str], has_classes: bool) -> Iterator[Callable[[Any], None]]:
    """Yields the function that shows a decision."""
    shown_at = -math.inf
    screen: Any = None

    def print_line(decision: Any) -> None:
        nonlocal shown_at
        if decision.marker or decision.time - shown_at > 0.999:
            pairs = zip(names, decision.probabilities.tolist(), strict=True)
            bars = "  ".join(_row(*pair, _LINE_BAR * has_classes) for pair in pairs)
            say(f"{_heading(decision, has_classes)}  |  {bars}")
            shown_at = decision.time

    def redraw(decision: Any) -> None:
        from rich.live import Live
        from rich.text import Text

        nonlocal screen
        screen = screen or stack.enter_context(Live(refresh_per_second=15))
        width, cells = max(map(len, names)), "#." if screen.console.options.ascii_only else "█░"
        text = Text(_heading(decision, has_classes), no_wrap=True)
        for name, value in zip(names, decision.probabilities.tolist(), strict=True):
            style = "bold green" if name == str(decision.label) else "dim" * has_classes
            row = _row(name.ljust(width), value, _SCREEN_BAR * has_classes, cells)
            text.append(f"\n{row}", style)
        screen.update(text)

    with ExitStack() as stack:
        yield redraw if sys.stdout.isatty() else print_line
