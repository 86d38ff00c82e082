"""Covariance estimators, spectra, kernels, the log-det metric and complex matrices.

Against pyRiemann: NumPy in and out on the CPU, float64, input checks included.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from _inputs import make_covariances, make_trials
from _timing import Row, check_agreement, compare, parse_options, print_rows
from pyriemann import estimation
from pyriemann.geometry.covariance import covariance_mest, covariances
from pyriemann.geometry.distance import pairwise_distance
from pyriemann.geometry.kernel import kernel
from pyriemann.geometry.mean import gmean

from spdnet import classical, geometry, signal

TRIALS, CHANNELS, TIMES = 288, 22, 500
# pyRiemann's own tolerances leave errors of 1e-2 (Tyler) and 1e-4 (log-det).
CONVERGED = 1e-6


class Race:
    """Makes rows, once both sides agree."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def place(self, X: np.ndarray) -> Any:
        if self.device.type == "cpu":
            return X
        narrow = torch.complex64 if np.iscomplexobj(X) else torch.float32
        return torch.from_numpy(X).to(self.device, narrow if self.device.type == "mps" else None)

    def __call__(self, work: str, X: np.ndarray, ours: Callable, theirs: Callable) -> Row:
        works = partial(ours, self.place(X)), partial(theirs, X)
        results = (torch.as_tensor(each()).cpu().cdouble() for each in works)
        tolerance = 1e-2 if self.device.type == "mps" else 1e-5
        check_agreement(*map(torch.view_as_real, results), tolerance)
        return compare(work, "pyRiemann", *works)


def tyler(trials: np.ndarray) -> np.ndarray:
    return np.stack([covariance_mest(x, "tyl", tol=CONVERGED, n_iter_max=200) for x in trials])


def estimator_rows(race: Race, X: np.ndarray) -> Iterator[Row]:
    """On both sides these cost matrix products and Fourier transforms."""
    for name in ("corr", "sch"):
        works = (partial(each, estimator=name) for each in (signal.covariance, covariances))
        yield race(f'`covariance(X, "{name}")`, {len(X)} trials', X, *works)
    X, ours = X[:72], partial(signal.covariance, estimator="tyl")
    yield race(f'`covariance(X, "tyl")`, {len(X)} trials', X, ours, tyler)
    for name in ("CrossSpectra", "Coherences"):
        ours, theirs = (getattr(each, name)(64).transform for each in (classical, estimation))
        work = f"`{name}(64)`, {len(X)} trials"
        yield race(work, X, ours, lambda X, theirs=theirs: np.moveaxis(theirs(X), -1, 1))


def metric_rows(race: Race, X: np.ndarray, metric: str) -> Iterator[Row]:
    field = "complex" if np.iscomplexobj(X) else "real"
    kind = f"{metric}, {len(X)} {field} matrices of size {X.shape[-1]}"
    options = {"tol": CONVERGED} if metric == "logdet" else {}
    ours, theirs = partial(geometry.mean, metric=metric), partial(gmean, metric=metric, **options)
    yield race(f"`mean`, {kind}", X, ours, theirs)
    yield race(
        f"`pairwise_distance` to 8 of them, {kind}",
        X,
        lambda X: geometry.pairwise_distance(X, X[:8] * 2, metric),
        lambda X: pairwise_distance(X, X[:8] * 2, metric),
    )


def rows(device: torch.device) -> Iterator[Row]:
    race, trials = Race(device), make_trials(TRIALS, CHANNELS, TIMES, torch.float64)[0].numpy()
    yield from estimator_rows(race, trials)
    X = make_covariances(TRIALS, CHANNELS, torch.float64)[0].numpy()
    yield race(f"`kernel`, {len(X)} matrices", X, geometry.kernel, kernel)
    yield from metric_rows(race, X, "logdet")
    spectra = classical.CrossSpectra(32, fmin=8, fmax=8, fs=32).transform(trials)[:, 0]
    for n, metric in product((8, CHANNELS), ("riemann", "logeuclid")):
        yield from metric_rows(race, spectra[:, :n, :n].copy(), metric)


def report(device: torch.device) -> None:
    print_rows(rows(device))


if __name__ == "__main__":
    report(parse_options(__doc__).device)
