"""From a data config, or from the input of a prediction, to trials."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from spdnet.data._arrays import read_arrays
from spdnet.data._simulation import simulate
from spdnet.data._summary import check_usable
from spdnet.data._trials import Trials, labels_of
from spdnet.data._wording import naming


def load(config: Mapping[str, Any], **defaults: Any) -> Trials:
    """The labelled, checked trials that a mapping like those in ``configs/data`` describes."""
    options = dict(config)
    name, paradigm = options.pop("name"), options.pop("paradigm", None) or defaults.get("paradigm")
    if name == "simulated":
        return dataclasses.replace(simulate(**options), paradigm=paradigm)
    path = Path(options.pop("path"))
    trials = read_arrays(path, **options)
    with naming(path):
        labels_of(trials)
        check_usable(trials)
    return dataclasses.replace(trials, paradigm=paradigm)


def load_input(
    path: str | os.PathLike[str],
    *,
    recipe: Mapping[str, Any] | None = None,
    ch_names: Sequence[str] | int | None = None,
    sfreq: float | None = None,
    axes: str | None = None,
    variable: str | None = None,
    labels: str | None = None,
    mmap: bool = False,
) -> Trials:
    """The trials to predict."""
    count = len(ch_names) if isinstance(ch_names, Sequence) else ch_names
    return read_arrays(
        Path(path), labels, variable, axes, mmap=mmap, model_chans=count, look_beside=False
    )
