"""A run's splits: the hold-out, the folds, and the validation trials within either."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from spdnet._core.storage import collect
from spdnet._core.tensors import as_tensor
from spdnet._pipeline.tasks import TASKS
from spdnet.data import Fold, Trials, check_labels, folds, labels_of, split_trials
from spdnet.training._settings import Settings


class Splitter:
    """With ``by_labels_alone`` it splits as release 0.1.0 did, for a run which that began."""

    def __init__(self, settings: Settings, trials: Trials, by_labels_alone: bool = False) -> None:
        self.settings, self.trials, self.by_labels_alone = settings, trials, by_labels_alone
        self.stratify = TASKS[settings.task].has_classes

    def check_labels(self) -> None:
        check_labels(labels_of(self.trials), self.stratify)

    def hold_out(self) -> Fold:
        trials, settings = self.trials, self.settings
        names = [
            str(own[0]) if len(set(own)) == 1 else "all" for own in (trials.subject, trials.session)
        ]

        def split(trials: Trials) -> list[Fold]:
            parts = split_trials(trials, settings.test_size, settings.seed, stratify=self.stratify)
            return [Fold(names[0], names[1], 0, *parts, "hold_out")]

        return self._as_begun(split)[0]

    def folds(self) -> list[Fold]:
        keys = "protocol", "n_splits", "shuffle", "seed", "test_sessions"
        options: Any = {key: getattr(self.settings, key) for key in keys}
        sessions = {"subject": self.trials.subject, "session": self.trials.session}
        return self._as_begun(lambda own: folds(own, **options, stratify=self.stratify), **sessions)

    def validation(self, rows: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """Indices into ``rows``, of those that train and of those that validate."""
        if not share:
            return np.arange(len(rows)), np.arange(0)
        trials = self._labels()[rows] if self.by_labels_alone else part_of(self.trials, rows)
        seed, stratify = self.settings.seed, self.stratify
        return split_trials(trials, share, seed, stratify=stratify, is_validation=True)[:2]

    def _labels(self, **columns: Any) -> Trials:
        return Trials(np.zeros((len(self.trials), 1, 1)), labels_of(self.trials), **columns)

    def _as_begun(self, split: Callable[[Trials], list[Fold]], **columns: Any) -> list[Fold]:
        if not self.by_labels_alone:
            return split(self.trials)
        begun = split(self._labels(**columns))
        try:
            is_sound = _indices(split(self.trials)) == _indices(begun)
        except ValueError:
            is_sound = False
        if not is_sound:
            warnings.warn(
                "This run keeps the split that it began with, in which test trials overlap, or "
                "share a one-label subject or session with, training trials. Its scores may be too "
                "high. Start it anew, in another output_dir, for a sound split.",
                stacklevel=2,
            )
        return begun


def _indices(found: list[Fold]) -> list[list[int]]:
    return [part.tolist() for fold in found for part in (fold.train, fold.test)]


def part_of(trials: Trials, rows: np.ndarray) -> Trials:
    """``trials[rows]``, in a mapped file if they are many."""
    if np.array_equal(rows, np.arange(len(trials))):
        return trials
    X = collect(lambda part: as_tensor(trials.X[rows[part]]), len(rows), trials.X[0].size).numpy()
    columns = dataclasses.replace(trials, X=trials.X[:, :1, :1], ch_names=None)[rows]
    return dataclasses.replace(columns, X=X, ch_names=trials.ch_names)


def check_for_measurements(trials: Trials, remedy: str) -> None:
    """Refuse numbers that can hardly be classes, and warn of those that may well not be."""
    y = labels_of(trials)
    if y.ndim > 1 or y.dtype.kind not in "iuf" or (count := len(np.unique(y))) <= 10:
        return
    found = f"y has {count} different numbers among {len(y)} trials, and each would be a class."
    if count > len(y) / 2:
        raise ValueError(f"{found} For a continuous target, {remedy}.")
    # Stimulus frequencies are fractions too, but every subject sees them all.
    if len({*zip(trials.subject, y, strict=True)}) == len({*trials.subject}):
        warnings.warn(f"{found} If they are measurements, {remedy}.", stacklevel=3)
