"""What each step of Procrustes analysis gives (Rodrigues et al., 2019), across days of EMG.

Each subject's decoder is fitted on the first day, or on the first twenty, and tested on the last
ten. On a test day, the first trial of each gesture is labelled and is not scored; all trials give
that day's mean and dispersion. It writes table.csv, with the accuracy over all subjects.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from _reproduction import command_line, launch, write_table

from spdnet import classical, data, signal

STEPS = {
    "none": None,
    "recentre": {"stretch": False, "rotate": False},
    "recentre, stretch": {"rotate": False},
    "recentre, stretch, rotate": {},
}
# The rotation uses labels that the other steps do not. This row spends them another way.
BASELINE = "recentre, stretch, and train on the labelled trials too"
DECODERS = {"MDM": classical.MDM, "tangent": classical.TangentClassifier}


def first_of_each_class(y: np.ndarray, day: np.ndarray) -> np.ndarray:
    pairs = np.stack([day, np.unique(y, return_inverse=True)[1]], 1)
    return np.isin(np.arange(len(y)), np.unique(pairs, axis=0, return_index=True)[1])


def accuracies(
    X: np.ndarray, y: np.ndarray, day: np.ndarray, train: np.ndarray, test: np.ndarray
) -> Iterator[list[float]]:
    """For one subject: a row for each step and the baseline, a column for each decoder."""
    labelled = test & first_of_each_class(y, day)
    scored = test & ~labelled

    def row(aligned: np.ndarray, known: np.ndarray) -> list[float]:
        decoders = (make().fit(aligned[known], y[known]) for make in DECODERS.values())
        return [decoder.score(aligned[scored], y[scored]) for decoder in decoders]

    def align(settings: dict[str, Any]) -> np.ndarray:
        model, aligned = classical.Procrustes(**settings), X.copy()
        aligned[train] = model.fit_transform(X[train], y[train], domain=day[train])
        model.adapt(X[test], day[test], y=np.where(labelled, y, None)[test])
        aligned[test] = model.transform(X[test], day[test])
        return aligned

    for settings in STEPS.values():
        yield row(X if settings is None else align(settings), train)
    yield row(align({"rotate": False}), train | labelled)


def reproduce(trials: data.Trials, train_days: Sequence[int], test_days: int, output: Path) -> None:
    X = signal.covariance(trials.X.astype(np.float64), "oas")
    day, columns = trials.session.astype(int), []
    for count in train_days:
        tables = []
        for subject in np.unique(trials.subject):
            own = trials.subject == subject
            days = np.unique(day[own])
            if min(count, test_days) < 1 or count + test_days > len(days):
                raise ValueError(
                    f"Subject {subject} has {len(days)} days, which cannot be split into {count} "
                    f"for training and {test_days} for testing."
                )
            train, test = (np.isin(day[own], part) for part in (days[:count], days[-test_days:]))
            tables.append(list(accuracies(X[own], trials.y[own], day[own], train, test)))
        columns.append(np.mean(tables, 0))
    header = [f"{name}, {n} day{'s' * (n > 1)}" for n in train_days for name in DECODERS]
    rows = zip([*STEPS, BASELINE], np.hstack(columns), strict=True)
    cells = ([name, *(f"{score:.3f}" for score in scores)] for name, scores in rows)
    write_table(output / "table.csv", ["alignment", *header], cells)


def run(path: Path, train_days: Sequence[int], test_days: int, output: Path) -> None:
    reproduce(data.load({"name": "arrays", "path": str(path)}), train_days, test_days, output)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__, "procrustes_emg", "emg")
    parser.add_argument("--train-days", type=int, nargs="+", default=[1, 20])
    parser.add_argument("--test-days", type=int, default=10)
    launch(parser, run, arguments)


if __name__ == "__main__":
    main()
