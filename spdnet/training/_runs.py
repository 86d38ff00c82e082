"""The two runs of the command: train one model, or cross-validate it."""

import dataclasses
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from spdnet import data
from spdnet._core.files import atomic_path
from spdnet._core.messages import listing
from spdnet._core.settings import Config, flatten
from spdnet.data import Fold, Trials, labels_of
from spdnet.inference import FILE_NAME, Decoder
from spdnet.training._fitter import Fitter
from spdnet.training._folder import (
    CHECKPOINT,
    REPORT,
    Folder,
    as_begun,
    earlier_start,
    read_json,
    write_json,
)
from spdnet.training._job import History
from spdnet.training._ranks import is_first_rank
from spdnet.training._results import Outcome, Result, conclude, write_rows
from spdnet.training._settings import Settings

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
    config, settings, trials, folder = _open("train", config, explicit, say)
    names = [own[0] if len(set(own)) == 1 else "all" for own in (trials.subject, trials.session)]
    split = data.hold_out(labels_of(trials), settings.test_size, settings.seed)
    fold = Fold(str(names[0]), str(names[1]), 0, *split)
    fitter, summary = _prepare(settings, trials, say)
    if folder.earlier(CHECKPOINT):
        say(f"Resuming from {folder.path / CHECKPOINT}")
    outcome, fitted = _run_fold(fitter, fold, folder.claim)
    if not is_first_rank():
        return None
    fitted[0].save(folder.claim() / FILE_NAME)
    _save_trials(folder.path / "test_trials.npz", trials[fold.test])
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
    config, settings, trials, folder = _open("evaluate", config, explicit, say)
    options: Any = {key: getattr(settings, key) for key in ("n_splits", "shuffle", "seed")}
    folds = data.folds(trials, settings.protocol, **options)
    fitter, summary = _prepare(settings, trials, say)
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
            scores = "accuracy {accuracy:.3f} in {seconds:.2f} s".format(**outcome.row)
            say(f"[{len(outcomes)}/{len(folds)}] {fold}: {scores}")
    if not is_first_rank():
        return None
    write_rows(folder.claim(), outcomes)
    result = conclude(folder.path, fitter, outcomes, settings.protocol, summary, config)
    return result if fitted is None and folder.earlier(REPORT) else _report(result, trials, fitted)


def _open(
    verb: str, given: Config, explicit: Collection[str], say: Say
) -> tuple[Config, Settings, Trials, Folder]:
    begun = earlier_start(verb, given)
    config = as_begun(given, begun, explicit)
    settings = Settings.of(config)
    if not settings.output_dir:
        raise ValueError("output_dir must name a folder.")
    trials = load_trials(settings)
    folder, today = Folder(verb, config, trials, begun), dict(flatten(given))
    kept = [f"{key}={value}" for key, value in flatten(config) if today.get(key) != value]
    if kept and is_first_rank():
        say(f"The run keeps the defaults that it began with: {listing(kept)}")
    return config, settings, trials, folder


def load_trials(settings: Settings) -> Trials:
    source, paradigm = settings.data, settings.paradigm
    # A MOABB dataset knows its own paradigm, and may have one for which we have no preset.
    asked = None if source.get("name") == "moabb" else paradigm
    trials = data.load(source, paradigm=asked, band=settings.preprocessing.passband)
    if trials.paradigm not in (None, paradigm):
        raise ValueError(f"The data is {trials.paradigm}, but paradigm={paradigm}. Change either.")
    return trials


def _prepare(settings: Settings, trials: Trials, say: Say) -> tuple[Fitter, list[str]]:
    fitter = Fitter(settings, trials)
    summary = fitter.summary()
    if is_first_rank():
        say("\n".join(summary))
    return fitter, summary


def _run_fold(
    fitter: Fitter, fold: Fold, claim_folder: Callable[[], Path] | None = None
) -> tuple[Outcome, _Fitted]:
    start = time.perf_counter()
    decoder, history = fitter.fit(fold.train, claim_folder)
    logits = fitter.logits(decoder, fold.test)
    return Outcome.of(fitter, fold, logits, time.perf_counter() - start), (decoder, history, fold)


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

    extras: Any = {}
    if fitted is not None:
        extras = {"decoder": fitted[0], "history": fitted[1], "trials": trials[fitted[2].train]}
    write_report(result.folder / REPORT, result.run, **extras)
    return result
