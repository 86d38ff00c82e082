"""Scores of held-out trials, their chance levels, and the interval of their mean."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

SCORES = ("accuracy", "balanced_accuracy", "roc_auc", "kappa")


def score(y: np.ndarray, logits: np.ndarray) -> dict[str, float | None]:
    """Of class indices and logits. A score that one class alone leaves undefined is None."""
    n_classes, predicted = logits.shape[1], logits.argmax(1)
    sizes, choices = (np.bincount(codes, minlength=n_classes) for codes in (y, predicted))
    present, accuracy = np.flatnonzero(sizes).tolist(), float(np.mean(predicted == y))
    by_luck = float(sizes @ choices) / len(y) ** 2
    areas = [_area(y == k, _log_odds(logits, k)) for k in present if sizes[k] < len(y)]
    return {
        "accuracy": accuracy,
        "balanced_accuracy": float(np.mean([np.mean(predicted[y == k] == k) for k in present])),
        "roc_auc": float(np.mean(areas)) if areas else None,
        "kappa": (accuracy - by_luck) / (1 - by_luck) if by_luck < 1 else None,
    }


def _log_odds(logits: np.ndarray, k: int) -> np.ndarray:
    """These rank trials as their probabilities would, had those not rounded to 0 and 1."""
    return logits[:, k] - np.logaddexp.reduce(np.delete(logits, k, 1), 1)


def _area(is_positive: np.ndarray, values: np.ndarray) -> float:
    """The share of pairs in which the positive trial ranks higher; a tie counts half."""
    negatives = np.sort(values[~is_positive])
    below = [np.searchsorted(negatives, values[is_positive], side) for side in ("left", "right")]
    return float(np.mean(below) / len(negatives))


def chance_levels(y: np.ndarray) -> dict[str, float]:
    """The best that a model can expect which ignores its input."""
    sizes = np.unique(y, return_counts=True)[1]
    levels = (float(sizes.max() / sizes.sum()), 1 / len(sizes), 0.5, 0.0)
    return dict(zip(SCORES, levels, strict=True))


def mean_score(rows: Sequence[Mapping[str, Any]], name: str) -> float | None:
    values = [row[name] for row in rows if row[name] is not None]
    return float(np.mean(values)) if values else None


def interval(rows: Sequence[Mapping[str, Any]], name: str) -> list[float] | None:
    """Student's 95% interval of the mean score, over subjects, or over one subject's folds.

    Folds share their training trials, which Nadeau and Bengio's (2003) term allows for.
    """
    rows = [row for row in rows if row[name] is not None]
    subjects = np.array([row["subject"] for row in rows])
    values, overlap = np.array([row[name] for row in rows]), 0.0
    if len(rows) < 2:
        return None
    if len(set(subjects)) > 1:
        units = np.array([values[subjects == subject].mean() for subject in set(subjects)])
    else:
        units = values
        overlap = sum(row["n_test"] for row in rows) / sum(row["n_train"] for row in rows)
    error = np.sort(units).std(ddof=1) * math.sqrt(1 / len(units) + overlap)
    half = float(special.stdtrit(len(units) - 1, 0.975) * error)
    # Folds that all score alike prove less than it seems: the rule of three bounds the claim.
    half = max(half, 3 / sum(row["n_test"] for row in rows))
    lowest = -1.0 if name == "kappa" else 0.0
    return [max(float(values.mean()) - half, lowest), min(float(values.mean()) + half, 1.0)]
