"""The classical decoders against pyRiemann: NumPy in and out, float64, input checks included."""

import multiprocessing
import os
import resource
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from _inputs import make_covariances
from _timing import (
    Row,
    check_agreement,
    compare,
    format_seconds,
    parse_options,
    print_rows,
    print_table,
    time_in_turn,
)
from pyriemann import (
    artifact_detection,
    channelselection,
    classification,
    regression,
    spatialfilters,
    tangentspace,
    transfer,
)
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import LeaveOneGroupOut
from sklearn.pipeline import make_pipeline

from spdnet import classical, data, geometry, signal

TRIALS, MANY_TRIALS = 288, 50_000
DECODERS = ("MDM", "TangentClassifier", "FgMDM", "CSPClassifier")


def covariances(count: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    X, y = make_covariances(count, n, torch.float64)
    return X.numpy(), y.numpy()


def tolerance(device: torch.device) -> float:
    return 1e-2 if device.type == "mps" else 1e-5  # which computes in float32


def step_rows(n: int, device: torch.device) -> Iterator[Row]:
    X, y = covariances(TRIALS, n)
    mdms = classical.MDM().to(device).fit(X, y), classification.MDM().fit(X, y)
    spaces = classical.TangentSpace().to(device).fit(X), tangentspace.TangentSpace().fit(X)
    csps = classical.CSP().to(device).fit(X, y), spatialfilters.CSP(6).fit(X, y)
    for models in (mdms, spaces, csps):
        check_agreement(*(model.transform(X) for model in models), tolerance(device))
    for name, models, method, arguments in [
        (f"MDM fit, {TRIALS} trials", mdms, "fit", (X, y)),
        (f"MDM predict, {TRIALS} trials", mdms, "predict", (X,)),
        (f"tangent transform, {TRIALS} trials", spaces, "transform", (X,)),
        ("MDM predict, one trial", mdms, "predict", (X[:1],)),
        ("tangent transform, one trial", spaces, "transform", (X[:1],)),
        (f"CSP fit, {TRIALS} trials", csps, "fit", (X, y)),
    ]:
        ours, theirs = (partial(getattr(model, method), *arguments) for model in models)
        yield compare(f"{name}, {n} channels", "pyRiemann", ours, theirs)


def large_tangent_row(n: int, device: torch.device) -> Row:
    X, _ = covariances(TRIALS // 4, n)
    spaces = classical.TangentSpace().to(device), tangentspace.TangentSpace()
    ours, theirs = (partial(space.fit(X[:4]).transform, X) for space in spaces)
    check_agreement(ours(), theirs(), tolerance(device))
    work = f"tangent transform, {len(X)} trials, {n} channels"
    return compare(work, "pyRiemann", ours, theirs)


def fit_and_apply(model: Any, method: str, X: Any, y: Any) -> Any:
    return getattr(model.fit(X, y), method)(X)


def estimator_rows(device: torch.device) -> Iterator[Row]:
    X, y = covariances(TRIALS, 22)
    target, alphas = np.log(X[:, 0, 0] / X[:, 1, 1]), np.logspace(-3, 3, 13)
    ridge = make_pipeline(tangentspace.TangentSpace(), RidgeCV(alphas))
    # libsvm's own stop, at 1e-3, would blur the comparison.
    machines = classical.SVC(tol=1e-6), classification.SVC(tol=1e-6)
    regressors = classical.SVR(tol=1e-6), regression.SVR(tol=1e-6)
    fields = classical.PotatoField(), artifact_detection.PotatoField(2)
    selections = classical.ElectrodeSelection(8), channelselection.ElectrodeSelection(8)
    for (mine, peer), method, inputs in [
        ((classical.TangentRegressor(alpha=alphas), ridge), "predict", (X, target)),
        (machines, "decision_function", (X, y)),
        (regressors, "predict", (X, target)),
        ((classical.Potato(), artifact_detection.Potato()), "transform", (X, None)),
        (fields, "predict_proba", ([X[:, :8, :8], X], None)),
        (selections, "transform", (X, y)),
        ((classical.SPoC(), spatialfilters.SPoC()), "transform", (X, target)),
    ]:
        ours, theirs = (partial(fit_and_apply, m, method, *inputs) for m in (mine.to(device), peer))
        check_agreement(ours(), theirs(), tolerance(device))
        work = f"{type(mine).__name__} fit and {method}, {TRIALS} trials, 22 channels"
        yield compare(work, "pyRiemann", ours, theirs)


def procrustes_row(device: torch.device) -> Row:
    X, y = covariances(TRIALS, 22)
    domain = np.array(["source", "target"]).repeat(TRIALS // 2)
    X[domain == "source"] = X[domain == "source", ::-1, ::-1]
    _, encoded = transfer.encode_domains(X, y, domain)
    steps = make_pipeline(
        transfer.TLCenter("target"),
        transfer.TLScale("target", centered_data=True),
        transfer.TLRotate("target"),
    )
    model = classical.Procrustes(dispersion=1, target="target").to(device)
    ours = partial(model.fit_transform, X, y, domain=domain)
    theirs = partial(steps.fit_transform, X, encoded)

    def class_gap(aligned: np.ndarray) -> float:
        means = [classical.MDM().fit(aligned[domain == d], y[domain == d]) for d in set(domain)]
        return float(geometry.distance(*(each.covmeans_ for each in means)).square().sum())

    # The two searches end in different local optima: ours must be as good.
    if (mine := class_gap(ours())) > 1.05 * (other := class_gap(theirs())):
        raise AssertionError(f"The classes end {mine:.2g} apart, against pyRiemann's {other:.2g}.")
    return compare(f"Procrustes, {TRIALS} trials, 22 channels", "pyRiemann", ours, theirs)


def ssvep_covariances(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three narrow bands stacked as 24 channels, 2-4 s after the cue; labels; subjects."""
    config = {"name": "recordings", "path": str(folder), "events": [1, 2, 3, 4]}
    trials = data.load(config, paradigm="ssvep")
    bands = signal.filter_bank(trials.X, [(f - 0.5, f + 0.5) for f in (13, 17, 21)], trials.sfreq)
    margin = round(trials.margin * trials.sfreq)
    X = signal.band_covariance(bands[..., margin:-margin].astype(np.float64))
    return signal.shrink(X, 0.01), trials.y, trials.subject


def predict_across_subjects(
    make_model: Callable[[], Any], X: np.ndarray, y: np.ndarray, subjects: np.ndarray
) -> np.ndarray:
    folds = LeaveOneGroupOut().split(X, y, subjects)
    return np.concatenate([make_model().fit(X[fit], y[fit]).predict(X[new]) for fit, new in folds])


def evaluation_rows(folder: Path, device: torch.device) -> Iterator[Row]:
    dataset = ssvep_covariances(folder)
    for name, *makers in [
        ("MDM", lambda: classical.MDM().to(device), classification.MDM),
        ("tangent", lambda: classical.TangentClassifier().to(device), classification.TSClassifier),
    ]:
        ours, theirs = (partial(predict_across_subjects, make, *dataset) for make in makers)
        # scikit-learn stops its logistic regression early, which moves a few labels.
        if (differing := np.mean(ours() != theirs())) > 0.01:
            raise AssertionError(f"{differing:.1%} of the labels of {name} differ.")
        work = f"cross-subject SSVEP evaluation, {name}"
        yield compare(work, "pyRiemann with scikit-learn", ours, theirs)


def rows(device: torch.device) -> Iterator[Row]:
    for n in (22, 64):
        yield from step_rows(n, device)
    for n in (128, 220):
        yield large_tangent_row(n, device)
    yield from estimator_rows(device)
    yield procrustes_row(device)
    if folder := os.environ.get("SPDNET_DATA"):
        yield from evaluation_rows(Path(folder) / "ssvep", device)


def growth_line(name: str, device: torch.device) -> list[str]:
    X, y = covariances(10_000, 22)
    model = getattr(classical, name)().to(device)

    def fit_and_predict(count: int) -> None:
        model.fit(X[:count], y[:count]).predict(X[:count])

    few, many = time_in_turn(partial(fit_and_predict, 1_000), partial(fit_and_predict, 10_000))
    return [name, format_seconds(few), format_seconds(many), f"{many / few:.1f}×"]


def extra_memory(name: str) -> int:
    """The bytes by which a fit raises this process's peak, above the input and the libraries."""
    model, (sample, labels) = getattr(classical, name)(), covariances(100, 64)
    model.fit(sample, labels)
    X, y = np.empty((MANY_TRIALS, 64, 64)), np.resize(labels, MANY_TRIALS)
    random = np.random.default_rng(0)
    for block in X.reshape(-1, *sample.shape):
        # Mixtures within a class: no two are alike, and making them raises no peak of its own.
        block[:] = sample + np.roll(sample, 2, 0) * random.uniform(size=(len(sample), 1, 1))
    before = psutil.Process().memory_info().rss
    model.fit(X, y)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit - before


def memory_line(name: str) -> list[str]:
    # A peak never falls, so each fit needs a process of its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return [name, f"{pool.submit(extra_memory, name).result() / 1e6:.0f} MB"]


def report(device: torch.device) -> None:
    print_rows(rows(device))
    if not os.environ.get("SPDNET_DATA"):
        print("The SSVEP evaluation needs real recordings: set SPDNET_DATA to their folder.\n")
    header = ["fit and predict, 22 channels", "1,000 trials", "10,000 trials", "growth"]
    print_table(header, (growth_line(name, device) for name in DECODERS))
    if device.type == "cpu":
        header = [f"fit on {MANY_TRIALS:,} matrices of 64×64", "peak memory beyond the input"]
        print_table(header, map(memory_line, DECODERS))


if __name__ == "__main__":
    report(parse_options(__doc__).device)
