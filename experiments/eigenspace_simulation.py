"""The common eigenspace on simulated EEG (Kalaganis et al., Figures 4, 6 and 7).

Two occipital alpha patches test the reconstruction and the atom coder, and rising or falling alpha
tests the quantizer. The paper names no filter for its simulation, so everything runs unfiltered and
in the alpha band of its first data set. It writes table.csv, and three figures for each.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _reproduction import command_line, launch, panels, write_table
from sklearn.model_selection import StratifiedKFold, cross_val_score
from torch import Tensor

from spdnet import classical, data, geometry, signal, viz

BANDS = {"unfiltered": None, "alpha": (8, 13)}
WINDOW_SECONDS, STEP_SECONDS = 1.0, 0.1
SUBSAMPLE = 128
PAPER = {
    "patches: diagonal dominance": "about 88%",
    "patches: Wald–Wolfowitz, original / reconstructed": "separate when reconstructed",
    "patches: MDM, original / reconstructed": "not given",
    "patches: weights of two atoms": "96–97% (other data)",
    "ramps: one histogram a trial": "no separation",
    "ramps: a histogram for each half": "the symbols follow the ramp",
}


def covariances(trials: data.Trials, band: Any, window: tuple[int, int] | None = None) -> Tensor:
    X = torch.from_numpy(trials.X).double()
    X = X if band is None else signal.filter_bank(X, [band], trials.sfreq)[:, 0]
    X = signal.covariance(X if window is None else signal.windows(X, *window))
    # A second of a narrow band has far fewer degrees of freedom than there are channels.
    return X if band is None else signal.shrink(X, 0.01)


def accuracy(model: Any, X: Tensor, y: np.ndarray, n_folds: int) -> str:
    folds = StratifiedKFold(n_folds, shuffle=True, random_state=0)
    return f"{cross_val_score(model, X.numpy(), y, cv=folds, error_score='raise').mean():.0%}"


def patches(trials: data.Trials, band: str, n_folds: int, output: Path) -> list[str]:
    X, y = covariances(trials, BANDS[band]), trials.y
    eigenspace = classical.CommonEigenspace("reconstruction").fit(X)
    distances = [geometry.pairwise_distance(each) for each in (X, eigenspace.transform(X))]
    with panels(output / f"patches_{band}.png", ["Original", "Reconstructed"], 2) as axes:
        for ax, between in zip(axes, distances, strict=True):
            viz.plot_geodesic_map(between, y, metric="precomputed", ax=ax)

    coder = classical.AtomCoder(2).fit(X)
    weights = coder.transform(X)
    with panels(output / f"atoms_{band}.png", ["Sums of two atoms", "Their weights"], 2) as axes:
        viz.plot_geodesic_map(coder.inverse_transform(weights), y, ax=axes[0])
        viz.plot_atom_weights(weights, y, ax=axes[1])

    U = eigenspace.basis_
    dominance = geometry.diagonal_dominance(U.mT @ X @ U).mean()
    runs = " / ".join(f"{geometry.wald_wolfowitz(between, y):.1f}" for between in distances)
    full, diagonal, atoms = (
        accuracy(model, X, y, n_folds)
        for model in (classical.MDM(), classical.DiagonalMDM(), classical.AtomClassifier(2))
    )
    return [f"{dominance:.1%}", runs, f"{full} / {diagonal}", atoms]


def ramps(trials: data.Trials, band: str, n_folds: int, output: Path) -> list[str]:
    size, step = (round(seconds * trials.sfreq) for seconds in (WINDOW_SECONDS, STEP_SECONDS))
    X = covariances(trials, BANDS[band], (size, step))
    symbols = classical.Quantizer(4, subsample=SUBSAMPLE).fit_predict(X)
    times = (np.arange(X.shape[1]) * step + size / 2) / trials.sfreq
    with panels(output / f"symbols_{band}.png", ["Nearest prototype"], 1, size=(7.5, 4.2)) as (ax,):
        viz.plot_symbols(symbols, trials.y, n_symbols=4, times=times, ax=ax)
    models = (
        classical.QuantizerClassifier(4, segments=segments, temperature=0, subsample=SUBSAMPLE)
        for segments in (1, 2)
    )
    return [accuracy(model, X, trials.y, n_folds) for model in models]


def reproduce(patched: data.Trials, ramped: data.Trials, n_folds: int, output: Path) -> None:
    ours = [
        patches(patched, band, n_folds, output) + ramps(ramped, band, n_folds, output)
        for band in BANDS
    ]
    header = ["measure", "paper", *(f"spdnet, {band}" for band in BANDS)]
    write_table(output / "table.csv", header, zip(PAPER, PAPER.values(), *ours, strict=True))


def run(trials: int, folds: int, output: Path) -> None:
    reproduce(data.simulate(trials), data.simulate(trials, scenario="ramps"), folds, output)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__, "eigenspace_simulation")
    parser.add_argument("--trials", type=int, default=100, help="in each scenario")
    parser.add_argument("--folds", type=int, default=10)
    launch(parser, run, arguments)


if __name__ == "__main__":
    main()
