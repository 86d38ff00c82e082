"""What a run found: each fold's outcome, and the files that hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from spdnet.data import Fold
from spdnet.training._folder import write_json, write_table
from spdnet.training._problem import Problem
from spdnet.training._scores import SCORES, chance_levels, interval, mean_score, score

if TYPE_CHECKING:
    from spdnet.viz import Run


@dataclass(frozen=True)
class Outcome:
    """One fold's row of results.csv, its test trials' indices and their logits, as plain values."""

    row: dict[str, Any]
    test: list[int]
    logits: list[list[float]]

    @classmethod
    def of(cls, problem: Problem, fold: Fold, logits: np.ndarray, seconds: float) -> "Outcome":
        row = {
            "subject": fold.subject,
            "session": fold.session,
            "fold": fold.index,
            **score(problem.y.numpy()[fold.test], logits),
            "seconds": round(seconds, 4),
            "n_train": len(fold.train),
            "n_test": len(fold.test),
            "model": problem.name,
            "adapt": problem.config["adapt"],
        }
        return cls(row, fold.test.tolist(), logits.tolist())


@dataclass(frozen=True)
class Result:
    """What `train` and `evaluate` return: the content of metrics.json, and where it is."""

    metrics: dict[str, Any]
    folder: Path
    run: "Run"

    def __str__(self) -> str:
        lines = [f"{self.run.name}, {self.run.protocol}:"]
        for name in SCORES:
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
    folder: Path, problem: Problem, outcomes: Sequence[Outcome], protocol: str, summary: list[str]
) -> Result:
    """Write metrics.json and predictions.csv."""
    from spdnet.viz import Run

    config, trials, rows = problem.config, problem.trials, [outcome.row for outcome in outcomes]
    test = np.concatenate([outcome.test for outcome in outcomes])
    logits = np.concatenate([outcome.logits for outcome in outcomes])
    true, predicted = (problem.classes[k] for k in (problem.y.numpy()[test], logits.argmax(1)))
    metrics = {
        **{name: mean_score(rows, name) for name in SCORES},
        "interval": {name: interval(rows, name) for name in SCORES},
        "chance": chance_levels(true),
        "seconds": round(sum(row["seconds"] for row in rows), 4),
        "n_folds": len(rows),
        "n_test": len(test),
        "model": problem.name,
        "protocol": protocol,
        "adapt": config["adapt"],
        "classes": problem.classes.tolist(),
    }
    columns = {
        "trial": test,
        "subject": trials.subject[test],
        "session": trials.session[test],
        "true_label": true,
        "label": predicted,
        **{f"p_{k}": p for k, p in zip(problem.classes, softmax(logits, 1).T, strict=True)},
    }
    cells = zip(*(column.tolist() for column in columns.values()), strict=True)
    write_table(folder / "predictions.csv", list(columns), cells)
    write_json(folder / "metrics.json", metrics)
    setting = f"{protocol}, adapt={str(config['adapt']).lower()}"
    subjects = trials.subject[test]
    about = {"summary": summary, "config": config, "intervals": metrics["interval"]}
    run = Run(problem.name, rows, true, predicted, test, subjects, setting, **about)
    return Result(metrics, folder, run)
