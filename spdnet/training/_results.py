"""What a run found: each fold's outcome, and the files that hold them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from spdnet._core.settings import Config
from spdnet.data import Fold, labels_of
from spdnet.training._fitter import Fitter
from spdnet.training._folder import write_json, write_table

if TYPE_CHECKING:
    from spdnet.viz import Run


@dataclass(frozen=True)
class Outcome:
    """One fold's row of results.csv, its test trials' indices and their logits, as plain values."""

    row: dict[str, Any]
    test: list[int]
    logits: list[list[float]]

    @classmethod
    def of(cls, fitter: Fitter, fold: Fold, logits: np.ndarray, seconds: float) -> "Outcome":
        row = {
            "subject": fold.subject,
            "session": fold.session,
            "fold": fold.index,
            **fitter.task.score(labels_of(fitter.trials)[fold.test], logits),
            "seconds": round(seconds, 4),
            "n_train": len(fold.train),
            "n_test": len(fold.test),
            "model": fitter.name,
            "adapt": fitter.settings.adapt,
        }
        return cls(row, fold.test.tolist(), logits.tolist())


@dataclass(frozen=True)
class Result:
    """What `train` and `evaluate` return.

    Args:
        metrics: the content of metrics.json.
        folder: where the run's files are.
        run: the held-out trials and their predictions, as the report shows them.
    """

    metrics: dict[str, Any]
    folder: Path
    run: "Run"

    def __str__(self) -> str:
        lines = [f"{self.run.name}, {self.run.protocol}:"]
        for name in self.metrics["chance"]:
            if (value := self.metrics[name]) is not None:
                bounds = self.metrics["interval"][name]
                spread = f"95% interval {bounds[0]:.3f} to {bounds[1]:.3f}, " if bounds else ""
                chance = self.metrics["chance"][name]
                lines.append(f"  {name:<18} {value:6.3f}  ({spread}chance {chance:.3f})")
        return "\n".join(lines)


def write_rows(folder: Path, outcomes: Sequence[Outcome]) -> None:
    rows = [outcome.row for outcome in outcomes]
    write_table(folder / "results.csv", list(rows[0]), (row.values() for row in rows))


def conclude(
    folder: Path,
    fitter: Fitter,
    outcomes: Sequence[Outcome],
    protocol: str,
    summary: list[str],
    config: Config,
) -> Result:
    """Write metrics.json and predictions.csv."""
    from spdnet.viz import Run  # matplotlib is slow to import

    task, trials, rows = fitter.task, fitter.trials, [outcome.row for outcome in outcomes]
    test = np.concatenate([outcome.test for outcome in outcomes])
    logits = np.concatenate([outcome.logits for outcome in outcomes])
    true, subjects, adapts = labels_of(trials)[test], trials.subject[test], fitter.settings.adapt
    metrics = {
        **{name: mean_score(rows, name) for name in task.scores},
        "interval": {name: interval(rows, name, bounds) for name, bounds in task.scores.items()},
        "chance": task.chance(true),
        "seconds": round(sum(row["seconds"] for row in rows), 4),
        "n_folds": len(rows),
        "n_test": len(test),
        "model": fitter.name,
        "protocol": protocol,
        "adapt": adapts,
        "classes": task.names.tolist(),
    }
    columns = {"trial": test, "subject": subjects, "session": trials.session[test]}
    columns |= task.columns(true, logits)
    table = zip(*(column.tolist() for column in columns.values()), strict=True)
    write_table(folder / "predictions.csv", list(columns), table)
    write_json(folder / "metrics.json", metrics)
    setting = f"{protocol}, adapt={str(adapts).lower()}"
    about = {"summary": summary, "config": config, "intervals": metrics["interval"]}
    run = Run(fitter.name, rows, true, task.decide(logits), test, subjects, setting, **about)
    return Result(metrics, folder, run)


def mean_score(rows: Sequence[Mapping[str, Any]], name: str) -> float | None:
    values = [row[name] for row in rows if row[name] is not None]
    return float(np.mean(values)) if values else None


def interval(
    rows: Sequence[Mapping[str, Any]], name: str, bounds: tuple[float, float] = (0, 1)
) -> list[float] | None:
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
    return np.clip([values.mean() - half, values.mean() + half], *bounds).tolist()
