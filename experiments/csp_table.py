"""CSP against CSP+ and CSP++: Table I and Figures 4 to 6 of Barachant et al. (2010), on any data.

Each subject's trials, on nine electrodes and within 10-30 Hz, are classified by log-variances and
LDA, leaving one trial out at a time. It writes errors.csv and a figure for each subject.
"""

import argparse
import csv
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from _data_config import data_config
from matplotlib.figure import Figure
from sklearn.model_selection import LeaveOneOut

from spdnet import data, signal, viz
from spdnet._core.files import atomic_path, spreadsheet_safe
from spdnet._core.matching import pick_channels
from spdnet.classical import CSP, CSPClassifier

ELECTRODES = ("F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4")
BAND = (10, 30)
METHODS = {"CSP": (6, "euclid"), "CSP+": (6, "riemann"), "CSP++": (0.99, "riemann")}


class Result(NamedTuple):
    """One subject's error rates in percent, by method, and the filters that CSP++ kept."""

    subject: str
    n_trials: int
    errors: list[float]
    median_filters: float


def covariances(trials: data.Trials, channels: Sequence[str] | None) -> np.ndarray:
    """Recordings arrive filtered and covariances cannot be; other trials are filtered here."""
    X = trials.X
    if channels is not None:
        if trials.ch_names is None:
            raise ValueError("The channels have no names: give data.ch_names, or --channels all.")
        try:
            indices = data.match_channels(trials.ch_names, channels)
        except ValueError as error:
            raise ValueError(f"{error} To choose other electrodes, use --channels.") from error
        X = pick_channels(X, indices, trials.is_covariance)
    X = X.astype(np.float64)
    if trials.is_covariance:
        return X
    if trials.recipe is None:
        if trials.sfreq is None:
            raise ValueError("The band-pass filter needs the sampling rate: give data.sfreq.")
        X = signal.filter_bank(X, [BAND], trials.sfreq)[:, 0]
    margin = round(trials.margin * trials.sfreq)
    return signal.covariance(X[..., margin : X.shape[-1] - margin])


def leave_one_out(subject: str, X: np.ndarray, y: np.ndarray) -> Result:
    names, counts = np.unique(y, return_counts=True)
    if len(names) < 2 or counts.min() < 2:
        raise ValueError(
            f"Subject {subject} needs two or more classes of two or more trials, but has "
            f"{dict(zip(names.tolist(), counts.tolist(), strict=True))}."
        )
    mistakes, n_filters = [], []
    for fit, new in LeaveOneOut().split(X):
        models = {name: CSPClassifier(*how).fit(X[fit], y[fit]) for name, how in METHODS.items()}
        mistakes.append([1 - model.score(X[new], y[new]) for model in models.values()])
        n_filters.append(models["CSP++"].csp_.n_filters_)
    return Result(subject, len(X), list(100 * np.mean(mistakes, 0)), np.median(n_filters))


def draw_filters(X: np.ndarray, y: np.ndarray, channels: Sequence[str] | None) -> Figure:
    """CSP++ on all the trials: the figure describes the data and scores nothing."""
    csp = CSP(*METHODS["CSP++"]).fit(X, y)
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    riemann, euclid, scalp = figure.subplots(1, 3)
    for ax, name, shares in [
        (riemann, "Riemannian", csp.riemann_shares_),
        (euclid, "Euclidean", csp.euclid_shares_),
    ]:
        viz.plot_distance_shares(shares, n_kept=csp.n_filters_, ax=ax)
        ax.set_ylabel(f"share of the {name} distance")
    first = np.stack([csp.filters_[0], csp.patterns_[0]])
    viz.plot_patterns(first, channels, titles=["first filter", "its pattern"], ax=scalp)
    return figure


def write_errors(results: list[Result], path: Path) -> None:
    with atomic_path(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["subject", "trials", *METHODS, "CSP++ filters"])
        for subject, n_trials, errors, n_filters in results:
            writer.writerow([spreadsheet_safe(subject), n_trials, *errors, f"{n_filters:g}"])


def print_errors(results: list[Result]) -> None:
    print(f"| subject | {' | '.join(METHODS)} | filters of CSP++ |\n{'|---' * 5}|")
    for subject, _, errors, n_filters in results:
        print(f"| {subject} | {' | '.join(f'{e:.1f}' for e in errors)} | {n_filters:g} |")
    if len(results) > 1:
        by_method = np.transpose([result.errors for result in results])
        cells = [f"{errors.mean():.1f} ± {errors.std(ddof=1):.1f}" for errors in by_method]
        print(f"| mean ± s.d. | {' | '.join(cells)} | |")


def run(overrides: Sequence[str], channels: Sequence[str] | None, folder: Path) -> None:
    trials = data.load(data_config(overrides), paradigm="motor_imagery", band=BAND)
    for note in trials.notes:
        print(note, file=sys.stderr)
    X, results = covariances(trials, channels), []
    for number, subject in enumerate(dict.fromkeys(trials.subject.tolist()), 1):
        own = trials.subject == subject
        results.append(leave_one_out(subject, X[own], trials.y[own]))
        name = re.sub(r"\W+", "_", subject)[:40]
        with atomic_path(folder / f"filters-{number}-{name}.png") as partial:
            draw_filters(X[own], trials.y[own], channels or trials.ch_names).savefig(partial)
    write_errors(results, folder / "errors.csv")
    print_errors(results)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", help="as for spdnet: data=moabb data.subjects=[1,2]")
    parser.add_argument("--channels", default=",".join(ELECTRODES), help="with commas, or all")
    parser.add_argument("--output", type=Path, default=Path("outputs/csp_table"), help="a folder")
    options = parser.parse_intermixed_args(arguments)
    channels = None if options.channels == "all" else options.channels.split(",")
    try:
        run(options.data, channels, options.output)
    except ValueError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
