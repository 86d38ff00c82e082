"""One run's held-out results, and what they say against chance."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from spdnet.viz._style import as_names, in_order

SCORE_NAMES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "roc_auc": "ROC-AUC",
}

_WORDS = {
    "hold_out": "Tested on trials held out from training",
    "within_session": "Cross-validated within each session",
    "cross_session": "Cross-validated on one left-out session at a time",
    "cross_subject": "Cross-validated on one left-out subject at a time",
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


@dataclass(frozen=True)
class Run:
    """``folds`` has a row of scores a fold; the four sequences have an entry a held-out trial.

    ``intervals`` has each score's 95% interval over the subjects, or over one subject's folds.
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
    intervals: Mapping[str, Sequence[float] | None] = field(default_factory=dict)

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

    def fold_names(self, key: str) -> list[str]:
        return [str(fold.get(key, "all")) for fold in self.folds]

    @cached_property
    def labels(self) -> np.ndarray:
        return as_names(self.y_true, "labels")

    @cached_property
    def predictions(self) -> np.ndarray:
        return as_names(self.y_pred, "predictions", len(self.labels))

    @cached_property
    def hits(self) -> np.ndarray:
        return self.labels == self.predictions

    @cached_property
    def class_sizes(self) -> np.ndarray:
        return np.unique(self.labels, return_counts=True)[1]

    @property
    def main_score(self) -> str:
        """The score by which the run is judged."""
        is_even = self.class_sizes.max() <= _IMBALANCE * self.class_sizes.min()
        return "accuracy" if is_even else "balanced_accuracy"

    def column(self, key: str) -> np.ndarray:
        """A number for each fold, NaN where there is none."""
        values = [fold.get(key) for fold in self.folds]
        return np.array([float(x) if isinstance(x, Real) else np.nan for x in values])

    def mean(self, key: str) -> float | None:
        values = self.column(key)
        return float(np.nanmean(values)) if np.isfinite(values).any() else None

    def chance(self, key: str) -> float:
        """The best score of a model that ignores its input."""
        if key == "accuracy":
            return float(self.class_sizes.max() / self.class_sizes.sum())
        return 0.5 if key == "roc_auc" else 1 / len(self.class_sizes)

    def by_class(self) -> Iterator[tuple[str, int, float, float | None]]:
        """Each class's name, size, recall and, if it was ever predicted, precision."""
        for name in in_order(self.labels):
            true, predicted = self.hits[self.labels == name], self.hits[self.predictions == name]
            yield name, len(true), true.mean(), predicted.mean() if len(predicted) else None

    def pooled(self) -> Estimate:
        """The main score over all held-out trials, with the interval of Agresti and Coull (1998).

        Balanced accuracy is a mean of proportions, which share the added trials among them.
        """
        groups = [self.hits]
        if self.main_score == "balanced_accuracy":
            groups = [self.hits[self.labels == label] for label in np.unique(self.labels)]
        hits, sizes = np.array([(group.sum(), len(group)) for group in groups]).T
        added = _Z**2 / len(groups)
        shrunk = (hits + added / 2) / (sizes + added)
        margin = _Z * math.sqrt((shrunk * (1 - shrunk) / (sizes + added)).sum()) / len(groups)
        centre = float(shrunk.mean())
        return Estimate(
            float((hits / sizes).mean()), max(centre - margin, 0), min(centre + margin, 1)
        )
