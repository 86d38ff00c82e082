"""What forward-only filters cost: each score with data.causal=false and true, on the same folds."""

import argparse
import os
from pathlib import Path

import numpy as np

from spdnet import data
from spdnet.cli._hydra import compose
from spdnet.training._fitter import Fitter
from spdnet.training._runs import load_trials
from spdnet.training._settings import Settings

#: Each data set's folder, its score and its settings.
STUDIES = {
    "imagery": (
        "mne_data",
        "accuracy",
        "data.include=[R04,R08,R12] data.events=[T1:left,T2:right] protocol=within_session",
    ),
    "ssvep": (
        "ssvep",
        "accuracy",
        "data.events=[1:rest,2:13,3:21,4:17] paradigm=ssvep protocol=cross_session",
    ),
    "p300": ("muse", "roc_auc", "data.events=[1,2] paradigm=p300 protocol=cross_session"),
}


def score(overrides: list[str], name: str) -> float:
    """The mean over the folds, as `spdnet evaluate` gives it."""
    settings = Settings.of(compose("evaluate", [*overrides, "trainer.enable_progress_bar=false"]))
    trials = load_trials(settings)
    fitter, scores = Fitter(settings, trials), []
    for fold in data.folds(trials, settings.protocol, seed=settings.seed):
        logits = fitter.logits(fitter.fit(fold.train)[0], fold.test)
        scores.append(fitter.task.score(trials.y[fold.test], logits)[name])
    return float(np.mean(scores))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", help="further KEY=VALUE, for every run")
    parser.add_argument("--folder", type=Path, default=os.environ.get("SPDNET_DATA"))
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--models", nargs="+", default=["tangent", "spdnet"])
    options = parser.parse_args()
    if options.folder is None:
        parser.error("Give --folder, or set SPDNET_DATA.")
    print("| data | model | score | offline | causal |\n|---|---|---|---|---|")
    for study in options.studies:
        folder, name, words = STUDIES[study]
        source = ["data=recordings", f"data.path={options.folder / folder}", *words.split()]
        for model in options.models:
            own = [*source, f"model={model}", *options.overrides]
            both = (score([*own, f"data.causal={causal}"], name) for causal in ("false", "true"))
            cells = " | ".join(f"{value:.3f}" for value in both)
            print(f"| {study} | `{model}` | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
