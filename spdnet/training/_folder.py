"""A run's output folder: it resumes its own run, and never mixes with another."""

import copy
import csv
import hashlib
import json
from collections.abc import Callable, Collection, Iterable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import spdnet
from spdnet._core.files import atomic_path, spreadsheet_safe
from spdnet._core.messages import listing
from spdnet._core.settings import Config, flatten
from spdnet.data import Trials
from spdnet.inference import FILE_NAME
from spdnet.training._ranks import is_first_rank
from spdnet.training._settings import shipped, shipped_file

FORMAT_VERSION = 1
CHECKPOINT, HISTORY, REPORT = "checkpoints/last.ckpt", "history.csv", "report.html"
_RECORD = "run.json"
_RESULTS = (
    *(FILE_NAME, CHECKPOINT, HISTORY, REPORT),
    *("metrics.json", "results.csv", "predictions.csv", "test_trials.npz", "folds/fold-*.json"),
)
# These say where and how a run is computed, not what. The data is told by its content.
_INCIDENTAL = (
    *("output_dir", "overwrite", "data.", "trainer.enable_progress_bar"),
    *("trainer.accelerator", "trainer.devices", "trainer.strategy", "trainer.num_nodes"),
    *("trainer.callbacks", "trainer.logger", "trainer.default_root_dir"),
)


def write_json(path: Path, content: Config) -> None:
    stamped = {"format_version": FORMAT_VERSION, **content}
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(stamped, indent=1, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text())
        version = content["format_version"]
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged. Delete it, or choose another output_dir.") from error
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this spdnet reads {FORMAT_VERSION}. "
            "Upgrade spdnet, or choose another output_dir."
        )
    return content


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(
            [spreadsheet_safe(cell) if isinstance(cell, str) else cell for cell in row]
            for row in (header, *rows)
        )


def _fingerprint(trials: Trials) -> str:
    """Of the labels and a rounded sample of each trial, which another machine reproduces."""
    power = np.square(trials.X[:, :, :: max(trials.X.shape[-1] // 8, 1)], dtype=float).mean((1, 2))
    facts = [trials.X.shape, trials.sfreq, trials.ch_names, trials.margin]
    facts += [np.asarray(names).tolist() for names in (trials.y, trials.subject, trials.session)]
    return hashlib.sha256(json.dumps([facts, [f"{x:.2e}" for x in power]]).encode()).hexdigest()


def _defaults(
    verb: str, config: Config, read: Callable[[str], Any] = shipped_file
) -> dict[str, Any]:
    own = {key: value for key, value in read(verb).items() if key != "defaults"}
    return dict(flatten(shipped(config["model"]["name"], config["paradigm"], read) | own))


def earlier_start(verb: str, config: Config) -> Config:
    """The record of the run that this config would resume; empty if there is none."""
    path = Path(str(config.get("output_dir"))).expanduser() / _RECORD
    if config.get("overwrite") or not path.is_file():
        return {}
    record = read_json(path)
    stored = dict(flatten(record.get("config", {})))
    choices = verb, config["model"]["name"], config["paradigm"]
    if (record.get("verb"), stored.get("model.name"), stored.get("paradigm")) != choices:
        return {}
    if "defaults" not in record:
        file = resources.files("spdnet.training").joinpath("defaults_of_format_1.yaml")
        record["defaults"] = _defaults(verb, config, yaml.safe_load(file.read_text("utf-8")).get)
        record["is_first_release"] = True
    return record


def for_model(verb: str, config: Config, name: str, explicit: Collection[str]) -> Config:
    """The config, with another model's defaults in place of its own model's."""
    defaults = _defaults(verb, {**config, "model": {"name": name}})
    return as_begun(config, {"verb": verb, "defaults": defaults}, explicit)


def as_begun(config: Config, begun: Config, explicit: Collection[str]) -> dict[str, Any]:
    """The config, with the defaults of the day on which its run began in place of today's."""
    result, absent = copy.deepcopy(dict(config)) if begun else dict(config), object()
    now, then = dict(flatten(config)), begun.get("defaults")
    today = _defaults(begun["verb"], config) if then else {}
    for key in today | (then or {}):
        is_default = key not in explicit and now.get(key, absent) == today.get(key, absent)
        # What a stored file says is never imported or called.
        if then and is_default and not key.startswith((*_INCIDENTAL, "model.network")):
            *groups, name = key.split(".")
            group = result
            for each in groups:
                group = group.setdefault(each, {})
            group.pop(name, None)
            group |= {name: then[key]} if key in then else {}
    return result


class Folder:
    """Checks the folder at once, and changes nothing in it before `claim`."""

    def __init__(self, verb: str, config: Config, trials: Trials, begun: Config) -> None:
        self.path = Path(str(config["output_dir"])).expanduser()
        self.record = {
            "spdnet_version": spdnet.__version__,
            "verb": verb,
            "data_fingerprint": _fingerprint(trials),
            "config": json.loads(json.dumps(config, default=str)),
            "defaults": begun.get("defaults") or _defaults(verb, config),
            "is_first_release": bool(begun.get("is_first_release")),
        }
        self.overwrites, self.is_claimed = config["overwrite"], False
        if any(place.is_file() for place in (self.path, *self.path.parents)):
            raise ValueError(f"output_dir={self.path} cannot be a folder: a file is in the way.")
        self._check()

    @property
    def is_first_release(self) -> bool:
        return bool(self.record["is_first_release"])

    def _results(self) -> list[Path]:
        return [file for pattern in _RESULTS for file in self.path.glob(pattern)]

    def _check(self) -> None:
        if self.overwrites or not (results := self._results()):
            return
        if not (self.path / _RECORD).exists():
            difference = f"it has a {results[0].name}, but no {_RECORD}"
        else:
            log = self.path / HISTORY
            done = len(log.read_bytes().splitlines()) - 1 if log.exists() else 0
            difference = _difference(read_json(self.path / _RECORD), self.record, done)
        if difference:
            raise ValueError(
                f"{self.path} holds the results of another run ({difference}). "
                "Choose another output_dir, or add overwrite=true to replace them."
            )

    def earlier(self, name: str) -> Path | None:
        """A file that an earlier start of this run has left."""
        return self.path / name if not self.overwrites and (self.path / name).exists() else None

    def claim(self) -> Path:
        """The folder, ready to be written to."""
        if not self.is_claimed and is_first_rank():
            self._check()  # another run may have begun there meanwhile
            for file in self._results() if self.overwrites else ():
                file.unlink()
            write_json(self.path / _RECORD, self.record)
        self.is_claimed = True
        return self.path


def _difference(old: Config, new: Config, n_epochs_done: int) -> str:
    if old.get("verb") != new["verb"]:
        return f"spdnet {old.get('verb')}"
    before, now = (dict(flatten(record.get("config", {}))) for record in (old, new))
    epochs = "trainer.max_epochs"
    planned = before.get(epochs, 0)
    planned = planned if isinstance(planned, int) else n_epochs_done
    if new["verb"] == "train" and isinstance(now[epochs], int) and now[epochs] > planned:
        before[epochs] = now[epochs]  # more epochs continue the same run
    keys = [key for key in before | now if before.get(key) != now.get(key)]
    # Trials that were read unfiltered are the same either way, but their filter bank is not.
    is_as_causal = bool(before.get("data.causal")) == bool(now.get("data.causal"))
    if old.get("data_fingerprint") == new["data_fingerprint"] and is_as_causal:
        keys = [key for key in keys if not key.startswith(_INCIDENTAL)]
    else:
        keys = [key for key in keys if key.startswith("data.")]
        if not keys:
            return "on other data"
    return listing((f"{key}={before.get(key)}" for key in keys), 3)
