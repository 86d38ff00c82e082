"""Fine-tuning on a new subject's few labelled trials, against training on those trials alone.

Each subject in turn is new. The network is pretrained on the others' earlier sessions, given the
new subject's first trials of each class, and tested on that subject's later sessions, after
adapting to each without labels. It writes table.csv, with the accuracy over all subjects.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from _reproduction import command_line, launch, write_table

from spdnet import data
from spdnet.training import NetworkClassifier

ROWS = ("pretrained, no labels", "tangent, the few alone", "the few alone", "fine-tuned")


def first_of_each_class(y: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.concatenate([np.flatnonzero(y == k)[:count] for k in np.unique(y)]))


def accuracies(
    trials: data.Trials, model: str, paradigm: str, counts: Sequence[int]
) -> list[list[list[float]]]:
    """For each subject and count, the score of each of the rows."""

    def fit(part: data.Trials, name: str = model, pretrained: object = None) -> NetworkClassifier:
        settings = {"paradigm": paradigm, "options": {"adapt": True}, "pretrained": pretrained}
        return NetworkClassifier(name, **settings).fit(part, part.y)

    folds, table = data.folds(trials, "later_sessions"), []
    for fold in folds:
        base = fit(trials[np.concatenate([each.train for each in folds if each is not fold])])
        own, test, rows = trials[fold.train], trials[fold.test], []
        for count in counts:
            few = own[first_of_each_class(own.y, count)]
            tuned = fit(few, pretrained=base)
            models = base, fit(few, "tangent"), fit(few), tuned
            rows.append([each.adapt(test).score(test, test.y) for each in models])
        table.append(rows)
    return table


def run(path: Path, model: str, paradigm: str, counts: Sequence[int], output: Path) -> None:
    trials = data.load({"name": "arrays", "path": str(path)})
    if len(set(trials.subject)) < 2:
        raise ValueError(f"Transfer needs two subjects, but {path} holds one.")
    means = np.mean(accuracies(trials, model, paradigm, counts), 0).T
    cells = ([name, *(f"{x:.3f}" for x in row)] for name, row in zip(ROWS, means, strict=True))
    write_table(output / "table.csv", [model, *(f"{n} a class" for n in counts)], cells)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__, "transfer", "emg")
    parser.add_argument("--model", default="spdnet")
    parser.add_argument("--paradigm", default="emg")
    parser.add_argument("--counts", type=int, nargs="+", default=[1, 4, 16])
    launch(parser, run, arguments)


if __name__ == "__main__":
    main()
