"""What a run found: each fold's outcome, and the files that hold them."""

import functools
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spdnet._core.settings import Config
from spdnet._pipeline.tasks import Regression, Scores
from spdnet.data import Fold, labels_of
from spdnet.inference import Decoder
from spdnet.training._fitter import Fitter
from spdnet.training._folder import write_json, write_table

if TYPE_CHECKING:
    from spdnet.viz import Run

_FEW_VALUES = 20
_PARTS = {"start": "Before gradient descent", "clean": "Without the test trials' artefacts"}


@dataclass(frozen=True)
class Outcome:
    """One fold's row of results.csv, and its test trials' indices and outputs, as plain values.

    ``artefacts`` are the indices of those that the potato rejects. They are scored all the same.
    """

    row: dict[str, Any]
    test: list[int]
    logits: list[list[float]]
    artefacts: list[int] = field(default_factory=list)

    @classmethod
    def of(
        cls, fitter: Fitter, fold: Fold, decoder: Decoder, start: Decoder | None, began: float
    ) -> "Outcome":
        """Test the decoder, and its ``start`` from before gradient descent, if it had any."""
        y, score = labels_of(fitter.trials)[fold.test], _scorer(fitter, fold)
        outputs = fitter.logits(decoder, fold.test)
        row = {
            "subject": fold.subject,
            "session": fold.session,
            "fold": fold.index,
            **score(y, outputs),
            "seconds": round(time.perf_counter() - began, 4),
            "n_train": len(fold.train),
            "n_test": len(fold.test),
            "model": fitter.name,
            "adapt": fitter.settings.adapt,
        }
        if start is not None:
            row |= {f"start_{k}": x for k, x in score(y, fitter.logits(start, fold.test)).items()}
        is_clean = ~fitter.artefacts(decoder.module, fold.test)
        if decoder.module.potato is not None:
            row["n_rejected"] = int(fitter.artefacts(decoder.module, fold.train).sum())
            row["n_artefacts"] = int((~is_clean).sum())
            clean = score(y[is_clean], outputs[is_clean]) if is_clean.any() else {}
            row |= {f"clean_{name}": clean.get(name) for name in fitter.task.scores}
        return cls(row, fold.test.tolist(), outputs.tolist(), fold.test[~is_clean].tolist())


def _scorer(fitter: Fitter, fold: Fold) -> Callable[[np.ndarray, np.ndarray], Scores]:
    """The ages of a fold's two or three subjects have no variance that R² could go by."""
    task, y = fitter.task, labels_of(fitter.trials)
    if isinstance(task, Regression) and fold.protocol != "hold_out":
        n_values = len(np.unique(y[fold.test], axis=0))
        if n_values <= min(len({*fitter.domains[fold.test]}), _FEW_VALUES):
            return functools.partial(task.score, among=y[np.concatenate([fold.train, fold.test])])
    return task.score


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
        score = self.run.main_score
        for part, words in _PARTS.items():
            if (value := self.metrics.get(part, {}).get(score)) is not None:
                lines.append(f"  {words}, {score} is {value:.3f}.")
        return "\n".join([*lines, *(f"  {note}" for note in self.metrics.get("notes", ()))])


def write_rows(folder: Path, outcomes: Sequence[Outcome]) -> None:
    rows = [outcome.row for outcome in outcomes]
    names = list({name: None for row in rows for name in row})  # resumed folds may lack some
    write_table(folder / "results.csv", names, (map(row.get, names) for row in rows))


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
    setting = f"{protocol}, adapt={str(adapts).lower()}"
    counts = Counter(row["note"] for row in rows if "note" in row)
    notes = [
        f"{note} (In {k} of {len(rows)} folds.)" if rows[1:] else note for note, k in counts.items()
    ]
    about: Any = {"summary": [*summary, *notes], "config": config, "task": task.name}
    run = Run(fitter.name, rows, true, task.decide(logits), test, subjects, setting, **about)
    metrics = {
        **{name: run.mean(name) for name in task.scores},
        "interval": {name: run.interval(name) for name in task.scores},
        "main_score": run.main_score,
        "chance": task.chance(true),
        "seconds": round(sum(row["seconds"] for row in rows), 4),
        "n_folds": len(rows),
        "n_test": len(test),
        "model": fitter.name,
        "protocol": protocol,
        "adapt": adapts,
        "classes" if task.has_classes else "targets": task.names.tolist(),
        "task": task.name,
        "device": str(fitter.device),
        "notes": notes,
    }
    for part in _PARTS:
        if any(f"{part}_{run.main_score}" in row for row in rows):
            metrics[part] = {name: run.mean(f"{part}_{name}") for name in task.scores}
    columns = {"trial": test, "subject": subjects, "session": trials.session[test]}
    columns |= task.columns(true, logits)
    if fitter.settings.preprocessing.reject:
        columns["artefact"] = np.isin(test, [k for each in outcomes for k in each.artefacts])
    table = zip(*(column.tolist() for column in columns.values()), strict=True)
    write_table(folder / "predictions.csv", list(columns), table)
    write_json(folder / "metrics.json", metrics)
    return Result(metrics, folder, run)
