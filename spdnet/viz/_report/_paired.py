"""Paired differences between runs that were scored on the same trials."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import stats

from spdnet.viz._report._run import Estimate, Run
from spdnet.viz._style import as_names, group_by

# Fewer subjects than this say too little about their own spread, so the trials are paired instead.
_FEWEST_SUBJECTS = 5


class Difference(NamedTuple):
    """A run's score less the best run's; ``wins``, ``ties`` and ``losses`` count the units."""

    name: str
    estimate: Estimate
    wins: int
    ties: int
    losses: int
    p_value: float


class Pairing(NamedTuple):
    best: str
    score: str
    unit: str
    differences: list[Difference]


def _order(run: Run) -> np.ndarray:
    return np.argsort(np.asarray(run.test_index), kind="stable")


def _identity(run: Run) -> Hashable:
    """Equal for two runs only if they were scored on the same trials."""
    if run.test_index is None:
        return id(run)
    data = run.config.get("data")
    source = [data.get(key) for key in ("path", "dataset")] if isinstance(data, Mapping) else None
    columns = [run.test_index, run.labels, *([] if run.subjects is None else [run.subjects])]
    return str(source), *(tuple(as_names(column, "trials")[_order(run)]) for column in columns)


def _balanced_hits(hits: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Hits, weighted so that their mean is the balanced accuracy."""
    _, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return hits * len(hits) / (len(sizes) * sizes[codes])


def _unit_scores(run: Run) -> tuple[str, np.ndarray]:
    """What is paired, and the run's score on each of those."""

    def scores(rows: np.ndarray) -> np.ndarray:
        if run.main_score == "accuracy":
            return run.hits[rows].astype(float)
        return _balanced_hits(run.hits[rows], run.labels[rows])

    subjects = group_by(run.subjects, len(run.labels), "subjects")
    if len(subjects) >= _FEWEST_SUBJECTS:
        return "subject", np.array([scores(rows).mean() for rows in subjects.values()])
    return "trial", scores(_order(run))


def _interval(gaps: np.ndarray) -> Estimate:
    mean = float(gaps.mean())
    margin = float(stats.t.ppf(0.975, len(gaps) - 1) * stats.sem(gaps)) if len(gaps) > 1 else 1.0
    return Estimate(mean, mean - margin, mean + margin)


def _p_value(gaps: np.ndarray) -> float:
    """The paired t-test; or, where all gaps have one size, the exact sign test (McNemar's)."""
    gaps = gaps.round(12)
    sizes = np.unique(np.abs(gaps[gaps != 0]))
    if len(sizes) == 0:
        return 1.0
    if len(sizes) == 1:
        return float(stats.binomtest(int((gaps > 0).sum()), np.count_nonzero(gaps)).pvalue)
    return float(stats.ttest_1samp(gaps, 0).pvalue)


def _holm(p_values: np.ndarray) -> np.ndarray:
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)


def _pair(runs: Sequence[Run]) -> Pairing:
    units = [_unit_scores(run) for run in runs]
    ranking = sorted(range(len(runs)), key=lambda i: -units[i][1].mean())
    # The best run was picked by its score, so the correction counts every pair, not only its own.
    gaps = [units[worse][1] - units[better][1] for better, worse in combinations(ranking, 2)]
    p_values = _holm(np.array([_p_value(gap) for gap in gaps]))
    differences = []
    for i, gap, p_value in zip(ranking[1:], gaps, p_values, strict=False):
        wins, ties, losses = (int((np.sign(gap.round(12)) == sign).sum()) for sign in (1, 0, -1))
        differences.append(Difference(runs[i].name, _interval(gap), wins, ties, losses, p_value))
    return Pairing(runs[ranking[0]].name, runs[0].main_score, units[0][0], differences)


def pair_runs(runs: Sequence[Run]) -> list[Pairing]:
    """One pairing for each set of two or more runs that share their held-out trials."""
    groups: dict[Hashable, list[Run]] = {}
    for run in runs:
        groups.setdefault(_identity(run), []).append(run)
    return [_pair(group) for group in groups.values() if len(group) > 1]
