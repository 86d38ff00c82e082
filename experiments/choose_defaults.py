"""What each ingredient of SPDNet's recipe gives: its score with one setting changed at a time.

"subjects" leaves out each of the loaded subjects in turn: load only subjects that you will not
test on. "sessions" sets aside the first test fold of protocol=within_session in each session, and
cross-validates on the rest.
"""

import argparse
from collections.abc import Sequence

import geoopt
import numpy as np
import torch
from torch.nn.functional import cross_entropy, one_hot
from torch.optim.swa_utils import AveragedModel

from spdnet import data, geometry
from spdnet.cli._hydra import compose
from spdnet.inference import Decoder
from spdnet.training._problem import Problem
from spdnet.training._runs import _load
from spdnet.training._scores import score

LARGE_STEPS = "fit.lr=0.01 fit.manifold_lr=0.01"
CHANGES = {
    "the recipe": "",
    "no gradient steps": "fit.lr=0 fit.manifold_lr=0 trainer.max_epochs=1",
    "large steps": LARGE_STEPS,
    "random start, large steps": f"fit.warm_start=false {LARGE_STEPS}",
    "random start, 60 epochs": f"fit.warm_start=false trainer.max_epochs=60 {LARGE_STEPS}",
    "early stopping": f"fit.validation=0.2 {LARGE_STEPS}",
    "batch norm": "model.batch_norm=true",
    "no recentring": "preprocessing.recenter=none",
    "two BiMaps": "model.dims=[32,16]",
}
SSVEP_CHANGES = {
    "no shrinkage to the mean": "preprocessing.mean_shrinkage=0",
    "no harmonics": "preprocessing.harmonics=1",
    "bands of 1 Hz": "preprocessing.bandwidth=1",
    "stacked bands": "preprocessing.stack_bands=true model.dims=[36]",
}
# The command has no key for these, as they gave nothing. Each follows the recipe, in large steps.
EXTRAS = {"geodesic mixup": {"mixes": True}, "weight averaging": {"averages": True}}

Split = tuple[np.ndarray, np.ndarray]


def inner_splits(trials: data.Trials, level: str, shuffle: bool) -> list[Split]:
    if level == "subjects":
        return [(fold.train, fold.test) for fold in data.folds(trials, "cross_subject")]
    outer = data.folds(trials, "within_session", shuffle=shuffle)
    kept = np.concatenate([fold.train for fold in outer if fold.index == 0])
    inner = data.folds(trials[kept], "within_session", n_splits=4, shuffle=shuffle, seed=1)
    return [(kept[fold.train], kept[fold.test]) for fold in inner]


def train_further(
    problem: Problem,
    decoder: Decoder,
    train: np.ndarray,
    mixes: bool = False,
    averages: bool = False,
) -> None:
    """Ten more epochs, on points between random pairs of trials or keeping the weights' mean."""
    torch.manual_seed(problem.config["seed"])
    y = problem.y[train]
    domain = torch.from_numpy(np.unique(problem.domains[train], return_inverse=True)[1])
    X = decoder.module.fit_condition(problem.features[train].double(), y, domain).float()
    network = decoder.module.model.requires_grad_()
    optimizer, average = geoopt.optim.RiemannianAdam(network.parameters(), 0.01), None
    for _ in range(10):
        for batch in torch.randperm(len(X)).split(32):
            inputs, targets = X[batch], one_hot(y)[batch].float()
            if mixes:
                t = torch.rand(len(batch), 1) / 2
                along = t.reshape(-1, *[1] * (X.ndim - 3))
                inputs = geometry.geodesic(inputs, inputs.roll(1, 0), along)
                targets = targets.lerp(targets.roll(1, 0), t)
            optimizer.zero_grad()
            cross_entropy(
                network(inputs), targets, 1 / y.bincount(), label_smoothing=0.1
            ).backward()
            optimizer.step()
            if averages:
                average = average or AveragedModel(network)
                average.update_parameters(network)
    decoder.module.model = (average.module if average else network).requires_grad_(False)


def validate(problem: Problem, splits: Sequence[Split], metric: str, **extra: bool) -> float:
    scores = []
    for train, held in splits:
        decoder = problem.fit(train)[0]
        if extra:
            train_further(problem, decoder, train, **extra)
        scores.append(score(problem.y.numpy()[held], problem.logits(decoder, held))[metric])
    return float(np.mean(scores))


def run(overrides: Sequence[str], level: str) -> None:
    overrides = ["model=spdnet", "trainer.enable_progress_bar=false", *overrides]
    config = compose("evaluate", overrides)
    trials = _load(config)
    splits = inner_splits(trials, level, config["shuffle"])
    metric = "roc_auc" if config["paradigm"] == "p300" else "accuracy"
    print(f"Mean {metric} over {len(splits)} inner splits")
    changes = CHANGES | (SSVEP_CHANGES if config["paradigm"] == "ssvep" else {})
    for name, words in changes.items():
        problem = Problem(compose("evaluate", [*overrides, *words.split()]), trials)
        print(f"{name:<28}{validate(problem, splits, metric):.3f}", flush=True)
    for name, extra in EXTRAS.items():
        result = validate(Problem(config, trials), splits, metric, **extra)
        print(f"{name:<28}{result:.3f}", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("level", choices=["subjects", "sessions"], help="what to validate across")
    parser.add_argument("overrides", nargs="*", help="as for spdnet evaluate: data=... adapt=true")
    options = parser.parse_args(arguments)
    try:
        run(options.overrides, options.level)
    except ValueError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
