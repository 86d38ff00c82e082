"""The two runs of the command: train one model, or cross-validate it."""

import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from spdnet import data
from spdnet._core.files import atomic_path
from spdnet._core.messages import listing
from spdnet._core.settings import Config, flatten
from spdnet.data import Fold, Trials
from spdnet.inference import FILE_NAME, Decoder
from spdnet.training._fine_tuner import fitter_for, open_pretrained
from spdnet.training._fitter import Fitter
from spdnet.training._folder import (
    CHECKPOINT,
    REPORT,
    Folder,
    as_begun,
    earlier_start,
    for_model,
    read_json,
    write_json,
)
from spdnet.training._job import History
from spdnet.training._ranks import is_first_rank
from spdnet.training._results import Outcome, Result, conclude, write_rows
from spdnet.training._settings import Settings
from spdnet.training._splitter import check_for_measurements, part_of

Say = Callable[[str], object]
_Fitted = tuple[Decoder, History, Fold]


def train(config: Config, say: Say = print, *, explicit: Collection[str] = ()) -> Result | None:
    """Fit one model and score it on held-out trials, as ``spdnet train`` does.

    Args:
        config: what ``spdnet train --cfg job --resolve`` prints, as a dictionary.
        say: gets each line for the user.
        explicit: dotted keys that were set on purpose. A run that resumes keeps the defaults that
            it began with for all others.

    Returns:
        The scores and the folder. Of several ranks, only the first writes files and returns them.
    """
    config, fitter, folder = _open("train", config, explicit, say)
    fold, trials = fitter.splitter.hold_out(), fitter.trials
    summary = _summary(fitter, [fold], say)
    if folder.earlier(CHECKPOINT):
        say(f"Resuming from {folder.path / CHECKPOINT}")
    outcome, fitted = _run_fold(fitter, fold, folder.claim)
    if not is_first_rank():
        return None
    fitted[0].save(folder.claim() / FILE_NAME)
    _save_trials(folder.path / "test_trials.npz", part_of(trials, fold.test))
    return _report(
        conclude(folder.path, fitter, [outcome], "hold_out", summary, config), trials, fitted
    )


def evaluate(config: Config, say: Say = print, *, explicit: Collection[str] = ()) -> Result | None:
    """Cross-validate, as ``spdnet evaluate`` does. Folds that an earlier start saved are skipped.

    Args:
        config, say, explicit: as in `train`.

    Returns:
        The scores and the folder, as `train` does.
    """
    config, fitter, folder = _open("evaluate", config, explicit, say)
    folds, trials = fitter.splitter.folds(), fitter.trials
    summary, score = _summary(fitter, folds, say), next(iter(fitter.task.scores))
    names = [f"folds/fold-{number:04}.json" for number in range(len(folds))]
    saved = {name: _read_outcome(path) for name in names if (path := folder.earlier(name))}
    if saved:
        say(f"Skipping {len(saved)} of {len(folds)} folds, which are in {folder.path} already")
    outcomes, fitted = [], None
    for name, fold in zip(names, folds, strict=True):
        if name in saved:
            outcomes.append(saved[name])
            continue
        outcome, fitted = _run_fold(fitter, fold)
        outcomes.append(outcome)
        if is_first_rank():
            write_json(folder.claim() / name, vars(outcome))
            write_rows(folder.path, outcomes)
            value, seconds = outcome.row[score], outcome.row["seconds"]
            shown = "undefined" if value is None else f"{value:.3f}"
            say(f"[{len(outcomes)}/{len(folds)}] {fold}: {score} {shown} in {seconds:.2f} s")
    if not is_first_rank():
        return None
    write_rows(folder.claim(), outcomes)
    result = conclude(folder.path, fitter, outcomes, folds[0].protocol, summary, config)
    return result if fitted is None and folder.earlier(REPORT) else _report(result, trials, fitted)


def _open(
    verb: str, given: Config, explicit: Collection[str], say: Say
) -> tuple[Config, Fitter, Folder]:
    if given.get("pretrained") is not None and given["model"]["name"] == "spdnet":
        given = for_model(verb, given, open_pretrained(given["pretrained"], None).name, explicit)
    begun = earlier_start(verb, given)
    config = as_begun(given, begun, explicit)
    settings = Settings.of(config)
    if not settings.output_dir:
        raise ValueError("output_dir must name a folder.")
    trials = load_trials(settings)
    if settings.task == "classification":
        check_for_measurements(trials, "add task=regression")
    folder, today = Folder(verb, config, trials, begun), dict(flatten(given))
    kept = [f"{key}={value}" for key, value in flatten(config) if today.get(key) != value]
    if kept and is_first_rank():
        say(f"The run keeps the defaults that it began with: {listing(kept)}")
    return config, fitter_for(settings, trials, None, folder.is_first_release), folder


def load_trials(settings: Settings) -> Trials:
    source, paradigm = settings.data, settings.paradigm
    # A MOABB dataset knows its own paradigm, and may have one for which we have no preset.
    asked = None if source.get("name") == "moabb" else paradigm
    trials = data.load(source, paradigm=asked, band=settings.preprocessing.passband)
    if trials.paradigm not in (None, paradigm):
        raise ValueError(f"The data is {trials.paradigm}, but paradigm={paradigm}. Change either.")
    return trials


def _summary(fitter: Fitter, folds: list[Fold], say: Say) -> list[str]:
    lines = [*fitter.summary(), *dict.fromkeys(fold.description for fold in folds)]
    is_new = any({*fitter.domains[fold.test]} - {*fitter.domains[fold.train]} for fold in folds)
    if fitter.keeps_domains and is_new and not fitter.settings.adapt:
        lines.append("New test sessions get the average statistics; with adapt=true, their own.")
    if is_first_rank():
        say("\n".join(lines))
    return lines


def _run_fold(
    fitter: Fitter, fold: Fold, claim_folder: Callable[[], Path] | None = None
) -> tuple[Outcome, _Fitted]:
    began, starts, notes = time.perf_counter(), list[Decoder](), list[str]()
    decoder, history = fitter.fit(fold.train, claim_folder, starts.append, notes.append)
    outcome = Outcome.of(fitter, fold, decoder, next(iter(starts), None), began)
    outcome.row.update({"note": " ".join(notes)} if notes else {})
    return outcome, (decoder, history, fold)


def _read_outcome(path: Path) -> Outcome:
    content = read_json(path)
    if not all(name in content for name in ("row", "test", "logits")):
        raise ValueError(f"{path} is damaged. Delete it, and that fold is computed again.")
    return Outcome(content["row"], content["test"], content["logits"], content.get("artefacts", []))


def _save_trials(path: Path, trials: Trials) -> None:
    names = ("X", "y", "subject", "session", "sfreq", "ch_names")
    arrays: dict[str, Any] = {name: getattr(trials, name) for name in names}
    with atomic_path(path) as temporary:
        np.savez(temporary, **{name: value for name, value in arrays.items() if value is not None})


def _report(result: Result, trials: Trials, fitted: _Fitted | None) -> Result:
    from spdnet.viz import write_report

    extras: Any = {}
    if fitted is not None:
        extras = {
            "decoder": fitted[0],
            "history": fitted[1],
            "trials": part_of(trials, fitted[2].train),
        }
    write_report(result.folder / REPORT, result.run, **extras)
    return result
