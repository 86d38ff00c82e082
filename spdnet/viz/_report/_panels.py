"""A report's figures as inline SVG, and those of the scores."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spdnet._pipeline.tasks import Regression
from spdnet.viz._report._paired import Pairing
from spdnet.viz._report._run import SCORE_NAMES, SHARES, Run, format_gap, format_score
from spdnet.viz._scores import plot_confusion, plot_learning_curves, plot_predictions, plot_scores
from spdnet.viz._style import BLUE, INK, MUTED, add_legend, colors, name_ticks, prepare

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
_PARTS = {"train": "training", "val": "validation"}
_MOST_MARKS_IN_A_COLUMN = 24
_MOST_TARGETS = 8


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


def _owners(runs: Sequence[Run], unit: str) -> list[str]:
    return [name for run in runs for name in run.fold_names(unit)]


def _draw_confusion(run: Run, ax: Axes) -> str:
    plot_confusion(run.y_true, run.y_pred, ax=ax)
    return "Counts of held-out trials. The shade is the share of the true class."


def _draw_scores(runs: Sequence[Run], unit: str, ax: Axes) -> str:
    key = runs[0].main_score
    origins = np.repeat(range(len(runs)), [len(run.folds) for run in runs])
    values = np.concatenate([run.column(key) for run in runs])
    scores = {run.name: np.where(origins == i, values, np.nan) for i, run in enumerate(runs)}
    chances = {run.chance(key) for run in runs if run.main_score == key}
    plot_scores(
        scores if len(runs) > 1 else values,
        _owners(runs, unit),
        chance=chances.pop() if len(chances) == 1 else None,
        label=SCORE_NAMES[key],
        ax=ax,
    )
    ax.set_xlabel(unit)
    if all(len(set(run.fold_names(unit))) == len(run.folds) for run in runs):
        return "A mark for each fold."
    return f"A large mark is a {unit}'s mean; the small ones are its folds."


def _widest_unit(runs: Sequence[Run]) -> tuple[str, int]:
    """The first of subject, session and fold that varies, and how many of them there are."""
    counts = {unit: len(set(_owners(runs, unit))) for unit in ("subject", "session", "fold")}
    return next(((unit, count) for unit, count in counts.items() if count > 1), ("subject", 1))


def subject_panels(runs: Sequence[Run]) -> Iterator[Panel]:
    if any(len(run.folds) > 1 for run in runs):
        unit, count = _widest_unit(runs)
        is_wide = len(runs) > 1 or count > _MOST_MARKS_IN_A_COLUMN
        yield render(f"Scores by {unit}", partial(_draw_scores, runs, unit), is_wide=is_wide)


def _draw_predictions(run: Run, target: int, ax: Axes) -> str:
    true, predicted = run.labels[:, [target]], run.predictions[:, [target]]
    plot_predictions(true[:, 0], predicted[:, 0], ax=ax)
    caption, count = "A mark for each held-out trial.", run.labels.shape[1]
    if count > 1:
        scores = Regression.of(true).score(true, predicted)
        shown = (f"{SCORE_NAMES[key]} {format_score(value, key)}" for key, value in scores.items())
        caption += f" Over all of them: {', '.join(shown)}."
    if target + 1 == _MOST_TARGETS < count:
        caption += f" The other {count - _MOST_TARGETS} targets are in predictions.csv."
    return caption


def score_panels(run: Run) -> list[Panel]:
    if run.has_classes:
        return [render("Confusion matrix", partial(_draw_confusion, run)), *subject_panels([run])]
    names = Regression.of(run.labels).names[:_MOST_TARGETS]
    panels = [
        render(f"Predicted against true: {name}", partial(_draw_predictions, run, target))
        for target, name in enumerate(names)
    ]
    return [*panels, *subject_panels([run])]


def _draw_gain(run: Run, ax: Axes) -> str:
    key, (unit, _) = run.main_score, _widest_unit([run])
    start, end = run.column(f"start_{key}"), run.column(key)
    end[np.isnan(start)] = np.nan
    if len(run.folds) > 1:
        scores, label = {"start": start, "trained": end}, SCORE_NAMES[key]
        plot_scores(scores, run.fold_names(unit), chance=run.chance(key), label=label, ax=ax)
        ax.set_xlabel(unit)
    else:
        bars = prepare(ax, grid="y").bar(["start", "trained"], [*start, *end], 0.5, color=colors(2))
        ax.bar_label(bars, [format_score(value, key) for value in (*start, *end)], padding=2)
        add_legend(ax, [ax.axhline(run.chance(key), color=MUTED, ls="--", lw=1)], ["chance"])
        ax.set(ylabel=SCORE_NAMES[key], xlim=(-0.7, 1.7))
        ax.margins(y=0.1)
    before, after = float(np.nanmean(start)), float(np.nanmean(end))
    return (
        f"Gradient descent took the held-out {SCORE_NAMES[key]} from {format_score(before, key)} "
        f"to {format_score(after, key)} ({format_gap(after - before, key)}). The start is the "
        "model before its first step."
    )


def gain_panels(run: Run) -> Iterator[Panel]:
    if run.mean(f"start_{run.main_score}") is not None:
        yield render("Gain over the start", partial(_draw_gain, run))


def _draw_curves(quantity: str, curves: Mapping[str, Any], ax: Axes) -> str:
    plot_learning_curves(curves, ax=ax).set_ylabel(quantity)
    if "validation" in curves:
        return "The validation trials are set aside from the training part."
    return "Measured on the training trials."


def history_panels(history: Mapping[str, Any]) -> Iterator[Panel]:
    """A figure for each quantity: ``train_loss`` and ``val_loss`` share one."""
    quantities: dict[str, dict[str, Any]] = {}
    for key, values in history.items():
        part, _, quantity = key.partition("_")
        if part in _PARTS and len(values):
            name = SCORE_NAMES.get(quantity, quantity.replace("_", " "))
            quantities.setdefault(name, {})[_PARTS[part]] = values
    for quantity, curves in quantities.items():
        yield render(f"Learning curve: {quantity}", partial(_draw_curves, quantity, curves))


def difference_panel(pairing: Pairing) -> Panel:
    def draw(ax: Axes) -> str:
        scale, unit = (100, " (percentage points)") if pairing.score in SHARES else (1, "")
        value, low, high = scale * np.array([each.estimate for each in pairing.differences]).T
        rows = np.arange(len(value))
        prepare(ax, grid="x").axvline(0, color=MUTED, linewidth=1)
        ax.errorbar(value, rows, xerr=(value - low, high - value), fmt="o", color=BLUE, lw=2)
        name_ticks(ax.yaxis, [each.name for each in pairing.differences], most=len(rows))
        ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"difference{unit}")
        return "A line that crosses zero leaves the order of the two runs open."

    title = f"Difference in {SCORE_NAMES[pairing.score]} from {pairing.best}"
    return render(title, draw, height=0.9 + 0.3 * len(pairing.differences), is_wide=True)
