"""Paired differences between runs that were scored on the same trials."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spdnet.viz._report._run import Estimate, Run, margin_of_mean, rank_runs
from spdnet.viz._style import as_names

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
    columns = [run.test_index, *np.atleast_2d(run.labels.T)]
    columns += [] if run.subjects is None else [run.subjects]
    trials = (tuple(as_names(column, "trials")[_order(run)]) for column in columns)
    return str(source), run.main_score, *trials


def _unit_scores(run: Run, key: str) -> tuple[str, np.ndarray]:
    """What is paired, and the run's score on each of those."""
    if len(run.subject_rows) >= _FEWEST_SUBJECTS:
        return "subject", run.parts(key, run.subject_rows)
    return "trial", run.parts(key)[_order(run)]


def _signs(run: Run, best: Run) -> np.ndarray:
    """Where the run does better, the same or worse. One trial has an error, but no R²."""
    if run.has_classes:
        gaps = _unit_scores(run, run.main_score)[1] - _unit_scores(best, run.main_score)[1]
        return np.sign(gaps.round(12))
    return np.sign(_unit_scores(best, "mae")[1] - _unit_scores(run, "mae")[1])


def _mean_gap(gaps: np.ndarray) -> Estimate:
    mean, margin = float(gaps.mean()), margin_of_mean(gaps) if len(gaps) > 1 else 1.0
    return Estimate(mean, mean - margin, mean + margin)


def _p_value(gaps: np.ndarray) -> float:
    """The paired t-test; or, where all gaps have one size, the exact sign test (McNemar's)."""
    from scipy import stats  # slow to import, and a single run's report does without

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
    key = runs[0].main_score
    units, scores = zip(*(_unit_scores(run, key) for run in runs), strict=True)
    # The best run was picked by its score, so the correction counts every pair, not only its own.
    gaps = [worse - better for better, worse in combinations(scores, 2)]
    p_values = _holm(np.array([_p_value(gap) for gap in gaps]))
    differences = []
    for run, gap, p_value in zip(runs[1:], gaps, p_values, strict=False):
        signs = _signs(run, runs[0])
        wins, ties, losses = (int((signs == sign).sum()) for sign in (1, 0, -1))
        differences.append(Difference(run.name, _mean_gap(gap), wins, ties, losses, p_value))
    return Pairing(runs[0].name, key, units[0], differences)


def pair_runs(runs: Sequence[Run]) -> list[Pairing]:
    """One pairing for each set of two or more runs that share their held-out trials."""
    groups: dict[Hashable, list[Run]] = {}
    for run in rank_runs(runs):
        groups.setdefault(_identity(run), []).append(run)
    return [_pair(group) for group in groups.values() if len(group) > 1]
