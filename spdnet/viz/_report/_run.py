"""One run's held-out results: its scores, their intervals, and the order of several runs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spdnet._pipeline.tasks import TASKS
from spdnet.viz._style import as_names, group_by, in_order

SCORE_NAMES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "roc_auc": "ROC-AUC",
    "r2": "R²",
    "mae": "mean absolute error",
}
#: The scores that are shares of trials.
SHARES = ("accuracy", "balanced_accuracy")

_WORDS = {
    "hold_out": "Tested on trials held out from training",
    "within_session": "Cross-validated within each session",
    "cross_session": "Cross-validated on one left-out session at a time",
    "cross_subject": "Cross-validated on one left-out subject at a time",
    "later_sessions": "Trained on each subject's earlier sessions and tested on the later ones",
    "adapt=false": "without adapting to the test trials (adapt=false)",
    "adapt=true": "after adapting to the unlabelled test trials (adapt=true)",
}

# Beyond this ratio between class sizes, accuracy mostly measures the largest class.
_IMBALANCE = 1.5
_Z = 1.96


class Estimate(NamedTuple):
    """A value with its 95% interval."""

    value: float
    low: float
    high: float


def format_score(value: float | None, key: str) -> str:
    """Shares are in percent; an error is in its target's unit, which may have any scale."""
    if value is None:
        return "–"
    if key in SHARES:
        return f"{round(float(value), 3):.1%}"  # a tie must round as the terminal's decimals do
    return format(value, ".4g" if key == "mae" else ".3f")


def format_gap(difference: float, key: str) -> str:
    size = format_score(abs(difference), key).replace("%", " points")
    return f"{'−' if difference < 0 else '+'}{size}"


def margin_of_mean(values: np.ndarray, overlap: float = 0.0) -> float:
    """Half of Student's 95% interval, with Nadeau and Bengio's (2003) term for shared training."""
    error = np.sort(values).std(ddof=1) * math.sqrt(1 / len(values) + overlap)
    return float(special.stdtrit(len(values) - 1, 0.975) * error)


def _agresti_coull(groups: Sequence[np.ndarray]) -> tuple[float, float]:
    """Centre and margin for a mean of proportions, which share the added trials among them."""
    hits, sizes = np.array([(group.sum(), len(group)) for group in groups]).T
    added = _Z**2 / len(groups)
    shrunk = (hits + added / 2) / (sizes + added)
    error = math.sqrt((shrunk * (1 - shrunk) / (sizes + added)).sum()) / len(groups)
    return float(shrunk.mean()), _Z * error


@dataclass(frozen=True)
class Run:
    """``folds`` has a row of scores a fold; the four sequences have an entry a held-out trial.

    A run's score is the mean of its folds', wherever it is shown.
    """

    name: str
    folds: Sequence[Mapping[str, Any]]
    y_true: Any
    y_pred: Any
    test_index: Any = None
    subjects: Any = None
    protocol: str = "held-out trials"
    summary: Sequence[str] = ()
    config: Mapping[str, Any] = field(default_factory=dict)
    task: str = "classification"

    @cached_property
    def intervals(self) -> dict[str, list[float] | None]:
        return {key: self.interval(key) for key in TASKS[self.task].scores}

    @property
    def setting(self) -> str:
        """The protocol in words."""
        return ", ".join(_WORDS.get(part, part) for part in self.protocol.split(", "))

    @property
    def source(self) -> str:
        """A short name for the data; empty if the config has none."""
        data = self.config.get("data") or {}
        if data.get("dataset") or isinstance(data.get("path"), str):
            return str(data.get("dataset") or PurePath(data["path"]).name)
        return "simulated EEG" if data.get("name") == "simulated" else data.get("name", "")

    @property
    def has_classes(self) -> bool:
        return TASKS[self.task].has_classes

    def fold_names(self, key: str) -> list[str]:
        return [str(fold.get(key, "all")) for fold in self.folds]

    @cached_property
    def labels(self) -> np.ndarray:
        """Names ``(N,)``, or a regression's targets ``(N, targets)``."""
        return self._as_labels(self.y_true, "labels")

    @cached_property
    def predictions(self) -> np.ndarray:
        return self._as_labels(self.y_pred, "predictions")

    def _as_labels(self, values: Any, name: str) -> np.ndarray:
        if self.has_classes:
            return as_names(values, name, len(self.y_true))
        return np.asarray(values, float).reshape(len(self.y_true), -1)

    @cached_property
    def hits(self) -> np.ndarray:
        return self.labels == self.predictions

    @cached_property
    def main_score(self) -> str:
        """The score by which the run is judged."""
        if not self.has_classes:
            return "mae" if self.mean("r2") is None else "r2"
        sizes = np.unique(self.labels, return_counts=True)[1]
        is_even = sizes.max() <= _IMBALANCE * sizes.min()
        is_known = self.mean("balanced_accuracy") is not None
        return "balanced_accuracy" if is_known and not is_even else "accuracy"

    def column(self, key: str) -> np.ndarray:
        """A number for each fold, NaN where there is none."""
        values = [fold.get(key) for fold in self.folds]
        return np.array([float(x) if isinstance(x, Real) else np.nan for x in values])

    def mean(self, key: str) -> float | None:
        values = self.column(key)
        return float(values[np.isfinite(values)].mean()) if np.isfinite(values).any() else None

    def chance(self, key: str) -> float:
        """The best score of a model that ignores its input."""
        return TASKS[self.task].of(self.labels).chance(self.labels)[key]

    def _folds_by_subject(self, key: str) -> list[np.ndarray]:
        """The scores of each subject's folds, where it has any."""
        values = np.ma.masked_invalid(self.column(key))
        groups = group_by(self.fold_names("subject"), len(values)).values()
        return [own for rows in groups if len(own := values[rows].compressed())]

    @cached_property
    def subject_rows(self) -> list[np.ndarray]:
        return list(group_by(self.subjects, len(self.labels), "subjects").values())

    @cached_property
    def _draws(self) -> list[np.ndarray]:
        """The trials that stand or fall together: a subject's, if each subject has one label."""
        subjects = self.subject_rows
        if subjects[1:] and all(
            (self.labels[rows] == self.labels[rows[0]]).all() for rows in subjects
        ):
            return subjects
        return list(np.arange(len(self.labels))[:, None])

    def units(self, key: str) -> tuple[str, int]:
        """What the score's interval is taken over, and how many of them there are."""
        if len(self.folds) == 1:
            unit = "trials" if len(self._draws) == len(self.labels) else "subjects"
            return unit, len(self._draws)
        subjects = self._folds_by_subject(key)
        return ("subjects", len(subjects)) if subjects[1:] else ("folds", sum(map(len, subjects)))

    def interval(self, key: str) -> list[float] | None:
        """The score's 95% interval, over the `units`; None if they cannot give one."""
        centre, (_, count) = self.mean(key), self.units(key)
        if centre is None or count < 2:
            return None
        if len(self.folds) > 1:
            margin = self._margin_over_folds(key)
        elif key in SHARES:
            middle, margin = self._hold_out_share(key)
            margin, centre = max(margin, abs(centre - middle)), middle
        elif not self.has_classes:
            margin = margin_of_mean(self.parts(key, self._draws))
        else:
            return None
        return np.clip([centre - margin, centre + margin], *TASKS[self.task].scores[key]).tolist()

    def _hold_out_share(self, key: str) -> tuple[float, float]:
        hits = np.array([self.hits[rows].mean() for rows in self._draws])
        classes = list(group_by(self.labels[[rows[0] for rows in self._draws]], len(hits)).values())
        # With classes of one size, balanced accuracy is accuracy, and so is its interval.
        is_plain = key == "accuracy" or len(set(map(len, classes))) == 1
        return _agresti_coull([hits] if is_plain else [hits[rows] for rows in classes])

    def _margin_over_folds(self, key: str) -> float:
        subjects, is_scored = self._folds_by_subject(key), np.isfinite(self.column(key))
        n_test, n_train = (self.column(name)[is_scored].sum() for name in ("n_test", "n_train"))
        if subjects[1:]:
            margin = margin_of_mean(np.array([own.mean() for own in subjects]))
        else:
            margin = margin_of_mean(subjects[0], float(np.nan_to_num(n_test / n_train)))
        # Folds that all score alike prove less than it seems: the rule of three bounds the claim.
        return float(np.fmax(margin, 3 / n_test)) if self.has_classes else margin

    def parts(self, key: str, groups: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """The part in the score of each held-out trial, or of each group of them.

        Their mean is the score, and their spread gives its error, to first order.
        """
        sizes, scores, count = self.column("n_test"), self.column(key), len(self.labels)
        if sizes.sum() != count:  # the rows do not say which trials are theirs
            sizes, scores = np.array([count]), np.array([self.mean(key)])
        parts, weights = np.zeros((2, count))
        folds = np.split(np.arange(count), sizes.cumsum()[:-1].astype(int))
        for rows, score in zip(folds, scores, strict=True):
            if np.isfinite(score):
                parts[rows], weights[rows] = self._parts_in_fold(key, rows, score), 1 / len(rows)
        weights /= weights.sum()
        if groups is None:
            return count * weights * parts
        mean = weights @ parts
        return mean + len(groups) * np.array([weights[own] @ (parts[own] - mean) for own in groups])

    def _parts_in_fold(self, key: str, rows: np.ndarray, score: float) -> np.ndarray:
        true = self.labels[rows]
        if key == "accuracy":
            return self.hits[rows].astype(float)
        if key == "balanced_accuracy":
            _, codes, sizes = np.unique(true, return_inverse=True, return_counts=True)
            return self.hits[rows] * len(rows) / (len(sizes) * sizes[codes])
        errors, varies = self.predictions[rows] - true, np.ptp(self.labels, axis=0) > 0
        if key == "mae":
            return np.abs(errors).mean(1)
        # R² is a ratio of two means, and a trial moves both. The fold's score tells its variance.
        missed = np.square(errors[:, varies]) / self.labels.var(0)[varies]
        missed *= (1 - score) / (missed.mean() or 1)
        spread = np.square(true - true.mean(0))[:, varies]
        excess = spread / np.where(spread.any(0), spread.mean(0), 1)
        return (1 - missed + missed.mean(0) * (excess - excess.mean(0))).mean(1)

    def by_class(self) -> Iterator[tuple[str, int, float, float | None]]:
        """Each class's name, size, recall and, if it was ever predicted, precision."""
        for name in in_order(self.labels):
            true, predicted = self.hits[self.labels == name], self.hits[self.predictions == name]
            yield name, len(true), true.mean(), predicted.mean() if len(predicted) else None

    @property
    def headline(self) -> str:
        """The main score with its interval, for the terminal."""
        key = self.main_score
        text, bounds = f"{self.mean(key):.3f} {SCORE_NAMES[key]}", self.interval(key)
        return f"{text} (95% interval {bounds[0]:.3f} to {bounds[1]:.3f})" if bounds else text


def merit(key: str, score: float) -> float:
    """The score, signed so that more is better."""
    return -score if key == "mae" else score


def rank_runs(runs: Sequence[Run]) -> list[Run]:
    """The runs, best first by their main score; equal ones keep their order.

    Runs that are judged by different scores cannot be compared, and stand in separate groups.
    """
    keys = list(dict.fromkeys(run.main_score for run in runs))

    def place(run: Run) -> tuple[int, float]:
        key, score = run.main_score, run.mean(run.main_score)
        return keys.index(key), math.inf if score is None else -round(merit(key, score), 12)

    return sorted(runs, key=place)
