"""Regression on the power of mixed sources, after the simulations of Sabbagh et al. (2020).

The target is linear in the log power of six sources. The tangent space and SPoC undo the mixing
before the logarithm, and so can be exact; the covariances' entries lack the logarithm, and the
channels' log power lacks the unmixing. It writes table.csv, with cross-validated R², and a figure.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from _reproduction import command_line, launch, panels, write_table
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from spdnet import classical, data, signal

NOISES = (0.1, 0.5, 1.0)


def log_power(X: np.ndarray) -> np.ndarray:
    return np.log(X.diagonal(axis1=-2, axis2=-1))


def regressors() -> dict[str, Any]:
    ridge = RidgeCV(np.logspace(-5, 5, 21))
    return {
        "tangent space": classical.TangentRegressor(),
        "SPoC, six filters": classical.SPoCRegressor(6),
        "log power of the channels": make_pipeline(FunctionTransformer(log_power), ridge),
        "entries of the covariance": classical.TangentRegressor("euclid"),
    }


def reproduce(trials: data.Trials, n_folds: int, output: Path) -> None:
    """The trials' own target has unit variance and no noise."""
    X, rng = signal.covariance(trials.X.astype(np.float64)), np.random.default_rng(0)
    targets = {f"noise {s:g}": trials.y + s * rng.standard_normal(len(X)) for s in NOISES}
    is_one_head = len(set(trials.subject)) == 1
    splitter, groups = (KFold, None) if is_one_head else (GroupKFold, trials.subject)
    folds = list(splitter(n_folds).split(X, groups=groups))
    ceilings = [f"{r2_score(y, trials.y):.3f}" for y in targets.values()]
    rows = [["the noiseless target", *ceilings, ""]]
    targets["permuted"] = rng.permutation(trials.y)
    with panels(output / "predictions.png", list(regressors()), 2, sharey=True) as axes:
        for ax, (name, model) in zip(axes, regressors().items(), strict=True):
            pairs = [(y, cross_val_predict(model, X, y, cv=folds)) for y in targets.values()]
            rows.append([name, *(f"{r2_score(*pair):.3f}" for pair in pairs)])
            ax.scatter(*pairs[0], s=6)
            ax.axline((0, 0), slope=1, color="grey", linewidth=1)
            ax.set(xlabel=f"true, with noise {NOISES[0]:g}", ylabel="predicted", ylim=(-4, 4))
    write_table(output / "table.csv", ["features", *targets], rows)


def run(trials: int, subjects: int, folds: int, output: Path) -> None:
    reproduce(data.simulate(trials, scenario="power", n_subjects=subjects, noise=0), folds, output)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__, "regression_simulation")
    parser.add_argument("--trials", type=int, default=400, help="of each subject")
    parser.add_argument("--subjects", type=int, default=1, help="several are tested unseen")
    parser.add_argument("--folds", type=int, default=4)
    launch(parser, run, arguments)


if __name__ == "__main__":
    main()
