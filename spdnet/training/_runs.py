"""The two runs of the command: train one model, or cross-validate it."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from spdnet import data
from spdnet._core.files import atomic_path
from spdnet.data import Fold, Trials, labels_of
from spdnet.inference import FILE_NAME, Decoder
from spdnet.training._config import Config, check_config
from spdnet.training._folder import CHECKPOINT, REPORT, Folder, read_json, write_json
from spdnet.training._problem import History, Problem
from spdnet.training._ranks import is_first_rank
from spdnet.training._results import Outcome, Result, conclude, write_rows

Say = Callable[[str], object]
_Fitted = tuple[Decoder, History, Fold]


def train(config: Config, say: Say = print) -> Result | None:
    """Fit one model and score it on held-out trials, as ``spdnet train`` does.

    ``config`` is what ``spdnet train --cfg job`` prints, and ``say`` gets each line for the user.
    Of several ranks, only the first writes files and returns the result.
    """
    trials = _load(config)
    names = [own[0] if len(set(own)) == 1 else "all" for own in (trials.subject, trials.session)]
    split = data.hold_out(labels_of(trials), config["test_size"], config["seed"])
    fold = Fold(str(names[0]), str(names[1]), 0, *split)
    folder, problem, summary = _prepare("train", config, trials, say)
    if folder.earlier(CHECKPOINT):
        say(f"Resuming from {folder.path / CHECKPOINT}")
    outcome, fitted = _run_fold(problem, fold, folder.claim)
    if not is_first_rank():
        return None
    fitted[0].save(folder.claim() / FILE_NAME)
    _save_trials(folder.path / "test_trials.npz", trials[fold.test])
    return _report(conclude(folder.path, problem, [outcome], "hold_out", summary), trials, fitted)


def evaluate(config: Config, say: Say = print) -> Result | None:
    """Cross-validate, as ``spdnet evaluate`` does. Folds that an earlier start saved are skipped.

    The arguments and the result are like those of `train`.
    """
    trials, options = _load(config), {key: config[key] for key in ("n_splits", "shuffle", "seed")}
    folds = data.folds(trials, config["protocol"], **options)
    folder, problem, summary = _prepare("evaluate", config, trials, say)
    names = [f"folds/fold-{number:04}.json" for number in range(len(folds))]
    saved = {name: _read_outcome(path) for name in names if (path := folder.earlier(name))}
    if saved:
        say(f"Skipping {len(saved)} of {len(folds)} folds, which are in {folder.path} already")
    outcomes, fitted = [], None
    for name, fold in zip(names, folds, strict=True):
        if name in saved:
            outcomes.append(saved[name])
            continue
        outcome, fitted = _run_fold(problem, fold)
        outcomes.append(outcome)
        if is_first_rank():
            write_json(folder.claim() / name, vars(outcome))
            write_rows(folder.path, outcomes)
            scores = "accuracy {accuracy:.3f} in {seconds:.2f} s".format(**outcome.row)
            say(f"[{len(outcomes)}/{len(folds)}] {fold}: {scores}")
    if not is_first_rank():
        return None
    write_rows(folder.claim(), outcomes)
    result = conclude(folder.path, problem, outcomes, config["protocol"], summary)
    return result if fitted is None and folder.earlier(REPORT) else _report(result, trials, fitted)


def _load(config: Config) -> Trials:
    check_config(config)
    if not config["output_dir"]:
        raise ValueError("output_dir must name a folder.")
    source, paradigm = config["data"], config["paradigm"]
    # A MOABB dataset knows its own paradigm, and may have one for which we have no preset.
    asked = None if source.get("name") == "moabb" else paradigm
    trials = data.load(source, paradigm=asked, band=config["preprocessing"]["passband"])
    if trials.paradigm not in (None, paradigm):
        raise ValueError(f"The data is {trials.paradigm}, but paradigm={paradigm}. Change either.")
    return trials


def _prepare(
    verb: str, config: Config, trials: Trials, say: Say
) -> tuple[Folder, Problem, list[str]]:
    folder, problem = Folder(verb, config, trials), Problem(config, trials)
    summary = problem.summary()
    if is_first_rank():
        say("\n".join(summary))
    return folder, problem, summary


def _run_fold(
    problem: Problem, fold: Fold, claim_folder: Callable[[], Path] | None = None
) -> tuple[Outcome, _Fitted]:
    start = time.perf_counter()
    decoder, history = problem.fit(fold.train, claim_folder)
    logits = problem.logits(decoder, fold.test)
    return Outcome.of(problem, fold, logits, time.perf_counter() - start), (decoder, history, fold)


def _read_outcome(path: Path) -> Outcome:
    content = read_json(path)
    names = [field.name for field in dataclasses.fields(Outcome)]
    if not all(name in content for name in names):
        raise ValueError(f"{path} is damaged. Delete it, and that fold is computed again.")
    return Outcome(*(content[name] for name in names))


def _save_trials(path: Path, trials: Trials) -> None:
    names = ("X", "y", "subject", "session", "sfreq", "ch_names")
    arrays: dict[str, Any] = {name: getattr(trials, name) for name in names}
    with atomic_path(path) as temporary:
        np.savez(temporary, **{name: value for name, value in arrays.items() if value is not None})


def _report(result: Result, trials: Trials, fitted: _Fitted | None) -> Result:
    from spdnet.viz import write_report

    extras: dict[str, Any] = {}
    if fitted is not None:
        extras = {"decoder": fitted[0], "history": fitted[1], "trials": trials[fitted[2].train]}
    write_report(result.folder / REPORT, result.run, **extras)
    return result
