"""How well a model did: by class, by epoch and by subject."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from spdnet.viz._style import (
    BLUE,
    INK,
    MUTED,
    add_legend,
    as_names,
    as_numbers,
    colors,
    group_by,
    in_order,
    literal,
    marker,
    name_ticks,
    prepare,
)

_MOST_CLASSES_WITH_COUNTS = 14
_MOST_VECTOR_MARKS = 1000


def plot_confusion(
    y_true: Any, y_pred: Any, *, classes: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Counts of trials by true class (rows) and predicted class, shaded by their share of the row.

    Args:
        y_true, y_pred: labels ``(N,)`` of any type.
        classes: their order; any other label that occurs follows them.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

    >>> [text.get_text() for text in plot_confusion(list("aab"), list("abb")).texts]
    ['1', '1', '0', '1']
    """
    true = as_names(y_true, "labels")
    predicted = as_names(y_pred, "predictions", len(true))
    first = [] if classes is None else as_names(classes, "classes").tolist()
    names = list(dict.fromkeys(first + in_order([*true, *predicted])))
    place, counts = {name: i for i, name in enumerate(names)}, np.zeros((len(names),) * 2, int)
    np.add.at(counts, ([place[name] for name in true], [place[name] for name in predicted]), 1)
    shares = counts / counts.sum(1, keepdims=True).clip(1)
    ax = prepare(ax)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1.1, interpolation="none")
    if len(names) <= _MOST_CLASSES_WITH_COUNTS:
        size = "large" if len(names) <= 5 else "x-small"
        for (row, column), count in np.ndenumerate(counts):
            color = "white" if shares[row, column] > 0.6 else INK
            ax.text(column, row, str(count), ha="center", va="center", color=color, size=size)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.apply_aspect()
    name_ticks(ax.xaxis, names)
    name_ticks(ax.yaxis, names)
    ax.set(xlabel="predicted class", ylabel="true class")
    return ax


def plot_predictions(y_true: Any, y_pred: Any, *, ax: Axes | None = None) -> Axes:
    """A regression's predictions against the true values, with the line on which they agree.

    Args:
        y_true, y_pred: one target's values ``(N,)``.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

    >>> plot_predictions([20, 40], [25, 38]).collections[0].get_offsets().tolist()
    [[20.0, 25.0], [40.0, 38.0]]
    """
    true = as_numbers(y_true, "true values", "trials")
    predicted = as_numbers(y_pred, "predictions", "trials")
    if len(predicted) != len(true):
        raise ValueError(f"Expected {len(true)} predictions, got {len(predicted)}.")
    ax, is_crowded = prepare(ax, grid="both"), len(true) > _MOST_VECTOR_MARKS
    size, alpha = (6, 0.3) if is_crowded else (20, 0.7)
    ax.scatter(true, predicted, s=size, color=BLUE, alpha=alpha, lw=0, rasterized=is_crowded)
    limits = (*ax.get_xlim(), *ax.get_ylim())
    ends = min(limits), max(limits)
    ax.plot(ends, ends, color=MUTED, linestyle="--", linewidth=1)
    ax.set(xlim=ends, ylim=ends, xlabel="true", ylabel="predicted", aspect="equal")
    return ax


def plot_learning_curves(history: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """A line for each named sequence of values.

    Args:
        history: a mapping from names to values ``(epochs,)``; NaN marks a missing one.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

    >>> len(plot_learning_curves({"training": [0.7, 0.4], "validation": [0.7, 0.6]}).lines)
    2
    """
    ax, handles = prepare(ax, grid="y"), []
    # A validation curve has the second colour, even where there is no training curve.
    skip = int(str(next(iter(history), "")).startswith("val"))
    for (name, curve), color in zip(
        history.items(), colors(len(history) + skip)[skip:], strict=True
    ):
        values = as_numbers(curve, repr(name), "epochs")
        epochs = np.flatnonzero(np.isfinite(values))
        dots = "o" if len(epochs) <= 20 else ""
        handles += ax.plot(epochs + 1, values[epochs], color=color, marker=dots, ms=3.5, lw=1.8)
    ax.set_xlabel("epoch")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_legend(ax, handles, history)
    return ax


def plot_scores(
    scores: Any,
    subjects: Any,
    *,
    chance: float | None = None,
    label: str = "accuracy",
    ax: Axes | None = None,
) -> Axes:
    """Each subject's mean score as a large mark, and its folds as small ones.

    Args:
        scores: ``(folds,)``, or a mapping from models' names to such. NaN is left out.
        subjects: the subject of each fold, ``(folds,)``.
        chance: the height of a dashed line.
        label: the name of the score.
        ax: where to draw; by default, on a new figure.

    Returns:
        The axes.

    >>> plot_scores([0.5, 1.0, 0.6], ["S1", "S1", "S2"]).lines[0].get_ydata().tolist()
    [0.75, 0.6]
    """
    named = scores if isinstance(scores, Mapping) else {"": scores}
    ax, handles, names = prepare(ax, grid="y"), [], list(named)
    for i, (folds, color) in enumerate(zip(named.values(), colors(len(named)), strict=True)):
        values = np.ma.masked_invalid(as_numbers(folds, "scores", "folds"))
        groups = group_by(subjects, len(values), "subjects")
        positions = np.arange(len(groups)) + 0.6 * ((i + 0.5) / len(named) - 0.5)
        parts = [values[rows].compressed() for rows in groups.values()]
        means = [part.mean() if len(part) else np.nan for part in parts]
        room = 72 * ax.bbox.width / ax.figure.dpi / (len(groups) * len(named))
        size = float(np.clip(0.7 * room, 4, 8))
        handles += ax.plot(positions, means, marker(i), color=color, ms=size, mec="white", mew=0.6)
        repeated = np.repeat(positions, [len(part) for part in parts])
        ax.scatter(repeated, np.concatenate(parts), s=size * 1.5, color=color, alpha=0.35, lw=0)
    if chance is not None:
        handles.append(ax.axhline(chance, color=MUTED, linestyle="--", linewidth=1))
        names.append("chance")
    name_ticks(ax.xaxis, groups)
    ax.set(xlim=(-0.6, len(groups) - 0.4), xlabel="subject")
    ax.set_ylabel(label, **literal(label))
    shown = [i for i, name in enumerate(names) if name != ""]
    add_legend(ax, [handles[i] for i in shown], [names[i] for i in shown])
    return ax
