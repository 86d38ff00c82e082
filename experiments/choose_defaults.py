"""What each ingredient of a network's recipe gives: its score with one setting changed at a time.

"subjects" leaves out each of the loaded subjects in turn: load only subjects that you will not
test on. "sessions" sets aside the first test fold of protocol=within_session in each session, and
cross-validates on the rest. "earlier" sets aside the test sessions of protocol=later_sessions, and
validates on every third of the others.
"""

import argparse
from collections.abc import Sequence

import numpy as np

from spdnet import data
from spdnet.cli._hydra import compose
from spdnet.training._fitter import Fitter
from spdnet.training._runs import load_trials
from spdnet.training._settings import Settings

NO_STEPS = "fit.lr=0 fit.manifold_lr=0 trainer.max_epochs=1"
CHANGES = {
    "the recipe": "",
    "no gradient steps": NO_STEPS,
    "no steps, shrinkage of 0.9": f"fit.warm_shrinkage=0.9 {NO_STEPS}",
    "no non-linear path": "model.hidden=0",
    "random weights": "fit.warm_start=false",
}
SSVEP_CHANGES = {
    "no shrinkage to the mean": "preprocessing.mean_shrinkage=0",
    "no harmonics": "preprocessing.harmonics=1",
    "bands of 1 Hz": "preprocessing.bandwidth=1",
    "stacked bands": "preprocessing.stack_bands=true",
}

Split = tuple[np.ndarray, np.ndarray]


def inner_splits(trials: data.Trials, level: str, shuffle: bool) -> list[Split]:
    if level == "subjects":
        return [(fold.train, fold.test) for fold in data.folds(trials, "cross_subject")]
    if level == "earlier":
        splits = []
        for fold in data.folds(trials, "later_sessions"):
            is_held = np.unique(trials.session[fold.train], return_inverse=True)[1] % 3 == 2
            if not is_held.any():
                raise ValueError("Each subject needs three training sessions or more.")
            splits.append((fold.train[~is_held], fold.train[is_held]))
        return splits
    outer = data.folds(trials, "within_session", shuffle=shuffle)
    kept = np.concatenate([fold.train for fold in outer if fold.index == 0])
    inner = data.folds(trials[kept], "within_session", n_splits=4, shuffle=shuffle, seed=1)
    return [(kept[fold.train], kept[fold.test]) for fold in inner]


def validate(fitter: Fitter, splits: Sequence[Split], metric: str) -> float:
    scores = []
    for train, held in splits:
        logits = fitter.logits(fitter.fit(train)[0], held)
        scores.append(fitter.task.score(fitter.trials.y[held], logits)[metric])
    return float(np.mean(np.array(scores, float)))


def run(overrides: Sequence[str], level: str) -> None:
    overrides = ["model=spdnet", "trainer.enable_progress_bar=false", *overrides]
    settings = Settings.of(compose("evaluate", overrides))
    trials = load_trials(settings)
    splits = inner_splits(trials, level, settings.shuffle)
    metric = "roc_auc" if settings.paradigm == "p300" else "accuracy"
    print(f"Mean {metric} over {len(splits)} inner splits")
    changes = CHANGES | (SSVEP_CHANGES if settings.paradigm == "ssvep" else {})
    for name, words in changes.items():
        fitter = Fitter(Settings.of(compose("evaluate", [*overrides, *words.split()])), trials)
        print(f"{name:<28}{validate(fitter, splits, metric):.3f}", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("level", choices=["subjects", "sessions", "earlier"])
    parser.add_argument("overrides", nargs="*", help="as for spdnet evaluate: data=... adapt=true")
    options = parser.parse_args(arguments)
    try:
        run(options.overrides, options.level)
    except ValueError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
