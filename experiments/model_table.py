"""A Markdown table of the runs of `spdnet evaluate --multirun`: a row a model, a column a setting.

A cell is the mean over the runs that share it, such as seeds, with their number if more than one.
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean


def _cell(scores: Sequence[float]) -> str:
    count = f" ({len(scores)})" if len(scores) > 1 else ""
    return f"{fmean(scores):.3f}{count}" if scores else ""


def table(folder: Path, score: str) -> str:
    scores: dict[tuple[str, str], list[float]] = defaultdict(list)
    for path in sorted(folder.rglob("metrics.json")):
        run = json.loads(path.read_text("utf-8"))
        if not isinstance(run.get(score), float):
            raise ValueError(f"{path} has no score {score!r}.")
        setting = f"{run['protocol']}, adapt={str(run['adapt']).lower()}"
        scores[run["model"], setting].append(run[score])
    if not scores:
        raise ValueError(f"There is no finished run in {folder}.")
    models, settings = (sorted(set(names)) for names in zip(*scores, strict=True))
    rows = [["model", *settings], ["---"] * (len(settings) + 1)]
    rows += [[model, *(_cell(scores[model, each]) for each in settings)] for model in models]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the output_dir of one or more sweeps")
    parser.add_argument("--score", default="accuracy", help="or roc_auc, balanced_accuracy, kappa")
    options = parser.parse_args(arguments)
    try:
        print(table(options.folder, options.score))
    except ValueError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
