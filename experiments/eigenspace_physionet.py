"""What the common eigenspace keeps of PhysioNet's motor imagery (Kalaganis et al., section 4.1).

It writes subjects.csv, table.csv, the geodesic maps and the accuracies.
"""

import timeit
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from _reproduction import command_line, launch, panels, write_table
from sklearn.model_selection import StratifiedKFold, cross_val_score
from torch import Tensor

from spdnet import data, geometry, signal, viz
from spdnet.classical import MDM, CommonEigenspace, DiagonalMDM, Recenter

SPACES = ("original", "reconstructed")
EXCLUDED = {88, 89, 92, 100, 104, 106}


class Subject(NamedTuple):
    """The pairs hold the original space, then the reconstructed one."""

    dominance: float
    neighbors: float
    accuracy: list[float]
    distances: list[Tensor]
    prototypes: list[Tensor]


def study(X: Tensor, y: np.ndarray, n_folds: int) -> Subject:
    """The accuracies fit U on each training fold. The rest describes all of the trials."""
    folds = StratifiedKFold(n_folds, shuffle=True, random_state=0)
    accuracy = [
        cross_val_score(model, X.numpy(), y, cv=folds, error_score="raise").mean()
        for model in (MDM(), DiagonalMDM())
    ]
    eigenspace = CommonEigenspace("reconstruction", recenter=True).fit(X)
    U, aligned = eigenspace.basis_, [Recenter().fit_transform(X), eigenspace.transform(X)]
    distances = [geometry.pairwise_distance(matrices) for matrices in aligned]
    return Subject(
        float(geometry.diagonal_dominance(U.mT @ X @ U).mean()),
        float(geometry.neighbor_preservation(*distances)),
        accuracy,
        distances,
        [MDM().fit(matrices, y).covmeans_ for matrices in aligned],
    )


def time_saved(X: Tensor, y: np.ndarray, count: int) -> float:
    trials = X[torch.arange(count) % len(X)]
    full, diagonal = (
        min(timeit.repeat(lambda model=model: model.predict(trials), number=1, repeat=7))
        for model in (MDM().fit(X, y), DiagonalMDM().fit(X, y))
    )
    return 1 - diagonal / full


def across_subjects(subjects: list[Subject], classes: np.ndarray, output: Path) -> list[list[str]]:
    """Figure 3: every subject's two class means, after aligning each subject on the identity."""
    pairs = torch.stack([torch.stack(subject.prototypes) for subject in subjects], 1)
    labels = np.tile(classes, len(subjects))
    distances = geometry.pairwise_distance(pairs.flatten(1, 2))
    titles = [f"Class means of all subjects, {space}" for space in SPACES]
    with panels(output / "class_means.png", titles, 2) as axes:
        for ax, between in zip(axes, distances, strict=True):
            viz.plot_geodesic_map(between, labels, metric="precomputed", ax=ax)
    runs = " / ".join(f"{geometry.wald_wolfowitz(between, labels):.2f}" for between in distances)
    correlation = geometry.distance(pairs[:, :, 0], pairs[:, :, 1]).corrcoef()[0, 1]
    return [
        ["Wald–Wolfowitz of the class means, original / reconstructed", "−11.47 / −10.76", runs],
        ["correlation of the class distances in both spaces", "over 0.70", f"{correlation:.2f}"],
    ]


def reproduce(trials: data.Trials, n_folds: int, output: Path) -> None:
    X = signal.covariance(torch.from_numpy(trials.X).double())
    members = {name: trials.subject == name for name in dict.fromkeys(trials.subject.tolist())}
    subjects = [study(X[own], trials.y[own], n_folds) for own in members.values()]
    scores = np.array([[each.dominance, each.neighbors, *each.accuracy] for each in subjects])
    write_table(
        output / "subjects.csv",
        ["subject", "dominance", "neighbours kept", *(f"MDM, {space}" for space in SPACES)],
        ([name, *map("{:.1%}".format, row)] for name, row in zip(members, scores, strict=True)),
    )
    with panels(output / "accuracy.png", ["MDM"], 1, size=(6, 3.6)) as (ax,):
        accuracies = dict(zip(SPACES, scores[:, 2:].T, strict=True))
        viz.plot_scores(accuracies, list(members), chance=0.5, ax=ax)
    first = next(iter(members.values()))
    with panels(output / "trials.png", [f"First subject, {space}" for space in SPACES], 2) as axes:
        for ax, distances in zip(axes, subjects[0].distances, strict=True):
            viz.plot_geodesic_map(distances, trials.y[first], metric="precomputed", ax=ax)

    dominance, neighbors, original, reconstructed = scores.mean(0)
    one, many = (time_saved(X[first], trials.y[first], count) for count in (1, 256))
    rows = [
        ["subjects", "103", str(len(subjects))],
        ["diagonal dominance", "over 80%", f"{dominance:.1%}"],
        ["five nearest neighbours kept", "82% (other data)", f"{neighbors:.1%}"],
        ["MDM, original", "62.27%", f"{original:.2%}"],
        ["MDM, reconstructed", "61.97%", f"{reconstructed:.2%}"],
        ["time saved in predicting 1 / 256 trials", "75% for one", f"{one:.0%} / {many:.0%}"],
    ]
    if len(subjects) > 2:
        rows += across_subjects(subjects, np.unique(trials.y), output)
    write_table(output / "table.csv", ["measure", "paper", "spdnet"], rows)


def run(path: Path, subjects: list[str] | None, folds: int, output: Path) -> None:
    trials = data.load_recordings(
        path,
        {"T1": "left", "T2": "right"},
        include=["R04", "R08", "R12"],
        band=(8, 32),
        window=(0, 4.1),
        resample=160,
        subjects=subjects,
    )
    print(*trials.notes, "", sep="\n")
    numbers = [int("".join(filter(str.isdigit, name)) or 0) for name in trials.subject]
    reproduce(trials[~np.isin(numbers, list(EXCLUDED))], folds, output)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__, "eigenspace_physionet", "mne_data")
    parser.add_argument("--subjects", nargs="+", help="by default all that the paper keeps")
    parser.add_argument("--folds", type=int, default=10)
    launch(parser, run, arguments)


if __name__ == "__main__":
    main()
