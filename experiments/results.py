"""The tables of docs/results.md. Each finished cell is kept, so a stopped run loses only one.

A cell is one method on one study, adapted or not, for one seed. Without --methods, only the tables
of the finished cells are printed. The peers need pyriemann and spd_learn.
"""

import argparse
import itertools
import json
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from _peers import CLASSICAL_PEERS, NETWORK_PEERS
from scipy.stats import t as student

from spdnet import data
from spdnet._core.files import atomic_path
from spdnet._pipeline.models import MODELS
from spdnet.training._fitter import Fitter
from spdnet.training._settings import Settings, shipped

#: A score for each tested session.
Scores = dict[str, float]


@dataclass(frozen=True)
class Study:
    load: Callable[[Path], data.Trials]
    paradigm: str
    protocol: str
    options: Mapping[str, Any] = field(default_factory=dict)


def _arrays(name: str) -> Callable[[Path], data.Trials]:
    return lambda root: data.load({"name": "arrays", "path": str(root / name)})


def _ssvep(root: Path) -> data.Trials:
    events = ["1:rest", "2:13", "3:21", "4:17"]
    return data.load_recordings(root / "ssvep", events, paradigm="ssvep")


def _physionet(root: Path) -> data.Trials:
    return data.load_recordings(root / "mne_data", ["T1", "T2"], include=["R04", "R08", "R12"])


def _p300(root: Path) -> data.Trials:
    return data.load_recordings(root / "p300", [1, 2], paradigm="p300", sfreq=128, skip=8)


# Under a paradigm without presets, so that a model treats them as it does any covariances.
_STACKED = {"bands": "stimuli", "bandwidth": 1.0, "stack_bands": True, "shrinkage": 0.01}
STACKED = {f"preprocessing.{key}": value for key, value in _STACKED.items()}
STUDIES = {
    "emg": Study(_arrays("emg"), "emg", "later_sessions"),
    "imagery": Study(_arrays("imagery"), "motor_imagery", "later_sessions"),
    "ssvep_subjects": Study(_ssvep, "ssvep", "cross_subject"),
    "ssvep_sessions": Study(_ssvep, "ssvep", "cross_session"),
    "stacked_subjects": Study(_ssvep, "rest", "cross_subject", STACKED),
    "stacked_sessions": Study(_ssvep, "rest", "cross_session", STACKED),
    "physionet": Study(_physionet, "motor_imagery", "within_session"),
    "p300": Study(_p300, "p300", "within_session"),
}
RANDOM = "_from_random"


def _fitter(model: str, study: Study, trials: data.Trials, options: Mapping[str, Any]) -> Fitter:
    config = shipped(model, study.paradigm)
    for key, value in {"trainer.enable_progress_bar": False, **study.options, **options}.items():
        group, _, name = key.rpartition(".")
        (config[group] if group else config)[name] = value
    return Fitter(Settings.of(config), trials)


def measure(
    study: Study, trials: data.Trials, method: str, adapt: bool, seed: int
) -> dict[str, Any]:
    """The scores of the fitted method, and of its start if it has one."""
    model, options = method.removesuffix(RANDOM), {"adapt": adapt, "seed": seed}
    options |= {"fit.warm_start": False} if method.endswith(RANDOM) else {}
    if method in NETWORK_PEERS:
        model, options = "custom", options | NETWORK_PEERS[method]
    fitter = _fitter("mdm" if method in CLASSICAL_PEERS else model, study, trials, options)
    is_p300, found = study.paradigm == "p300", defaultdict[str, Any](lambda: defaultdict(list))
    folds, began = data.folds(trials, study.protocol, shuffle=not is_p300), time.process_time()
    for fold in folds:
        if method in CLASSICAL_PEERS:
            outputs = {"scores": CLASSICAL_PEERS[method](fitter, fold.train, fold.test)}
        else:
            starts: list[Any] = []
            decoders = [fitter.fit(fold.train, None, starts.append)[0], *starts]
            logits = (fitter.logits(decoder, fold.test) for decoder in decoders)
            outputs = dict(zip(("scores", "start"), logits, strict=False))
        sessions, y = fitter.domains[fold.test], trials.y[fold.test]
        for (kind, values), name in itertools.product(outputs.items(), np.unique(sessions)):
            scores = fitter.task.score(y[sessions == name], values[sessions == name])
            found[kind][str(name)].append(scores["roc_auc" if is_p300 else "accuracy"])
    means = {kind: {k: float(np.mean(v)) for k, v in each.items()} for kind, each in found.items()}
    return {**means, "seconds_a_fit": (time.process_time() - began) / len(folds)}


def _over_seeds(cells: Sequence[Scores]) -> Scores:
    return {name: float(np.mean([cell[name] for cell in cells])) for name in cells[0]}


def paired(scores: Scores, reference: Scores) -> str:
    """The mean difference over the tested sessions, with Student's 95% interval, in points."""
    differences = 100 * np.array([scores[name] - reference[name] for name in scores])
    if (count := len(differences)) == 1:
        return f"{differences[0]:+.1f}"
    half = student.ppf(0.975, count - 1) * differences.std(ddof=1) / count**0.5
    return f"{differences.mean():+.1f} ± {half:.1f}"


def table(folder: Path) -> Iterator[str]:
    """A study's scores, and how our networks differ from each column's best classical decoder."""
    cells = defaultdict[tuple[str, bool], list[Scores]](list)
    for path in sorted(folder.glob("*.json")):
        cell = json.loads(path.read_text("utf-8"))
        cells[cell["method"], cell["adapt"]].append(cell["scores"])
        if "start" in cell and cell["method"] in ("spdnet", "spdnet_bn", "signal_spdnet"):
            cells[f"{cell['method']}, its start", cell["adapt"]].append(cell["start"])
    scores = {key: _over_seeds(each) for key, each in cells.items()}
    means = {key: float(np.mean(list(each.values()))) for key, each in scores.items()}
    methods = sorted({method for method, _ in scores})
    classical = [*CLASSICAL_PEERS, *(name for name, own in MODELS.items() if not own.is_network)]

    def entry(method: str, adapt: bool) -> str:
        if (method, adapt) not in means:
            return ""
        return f"{means[method, adapt]:.3f} ({len(cells[method, adapt])})"

    yield f"| {folder.name} (seeds) | not adapted | adapted |\n|---|---|---|"
    yield from (f"| {name} | {entry(name, False)} | {entry(name, True)} |" for name in methods)
    for method, adapt in itertools.product(("spdnet", "spdnet_bn", "signal_spdnet"), (False, True)):
        rivals = [(name, adapt) for name in classical if (name, adapt) in scores]
        # Only signal_spdnet sees the bands that this peer has.
        rivals = [key for key in rivals if method == "signal_spdnet" or key[0] != "pyriemann_bank"]
        best = [max(rivals, key=means.__getitem__)] if rivals else []
        for other in [*best, (f"{method}, its start", adapt)]:
            if (method, adapt) in scores and other in scores:
                difference = paired(scores[method, adapt], scores[other])
                yield f"{method} less {other[0]}{', adapted' * adapt}: {difference}"


def main(arguments: Sequence[str] | None = None) -> None:
    known = [*MODELS, *(name + RANDOM for name in MODELS), *CLASSICAL_PEERS, *NETWORK_PEERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--methods", nargs="+", default=[], choices=known, metavar="METHOD")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--data", type=Path, default=os.environ.get("SPDNET_DATA"))
    parser.add_argument("--output", type=Path, default=Path("outputs", "results"))
    given = parser.parse_args(arguments)
    if given.methods and given.data is None:
        parser.error("Give the recordings' folder as --data or $SPDNET_DATA.")
    for name in given.studies:
        study, folder = STUDIES[name], given.output / name
        trials = study.load(given.data) if given.methods else None
        # Within one session there is no other to adapt to.
        adapts = (False,) if study.protocol == "within_session" else (False, True)
        for seed, method, adapt in itertools.product(given.seeds, given.methods, adapts):
            path = folder / f"{method}-{'adapted' if adapt else 'plain'}-{seed}.json"
            if trials is not None and not path.exists():
                cell = {"method": method, "adapt": adapt}
                cell |= measure(study, trials, method, adapt, seed)
                with atomic_path(path) as partial:
                    partial.write_text(json.dumps(cell), "utf-8")
        print(*table(folder), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
