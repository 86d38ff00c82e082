"""Filling in the templates of a run's report and of a comparison."""

import math
import os
import platform
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from importlib import metadata
from numbers import Integral, Real
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import yaml

import spdnet
from spdnet._core.files import atomic_path
from spdnet.data import Trials
from spdnet.inference import Decoder
from spdnet.viz._report._model_panels import model_panels
from spdnet.viz._report._paired import pair_runs
from spdnet.viz._report._panels import (
    difference_panel,
    gain_panels,
    history_panels,
    score_panels,
    subject_panels,
)
from spdnet.viz._report._run import SCORE_NAMES, Run, format_gap, format_score, merit, rank_runs

_FEW_UNITS = 4
_LIBRARIES = ("torch", "numpy", "scipy", "scikit-learn", "numba", "geoopt", "lightning", "mne")


def _versions() -> dict[str, str]:
    versions = {"spdnet": spdnet.__version__, "Python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"system": f"{platform.system()} {platform.machine()}"}


def _number(value: Any) -> str:
    if isinstance(value, Real) and not isinstance(value, Integral):
        return "–" if math.isnan(value) else f"{value:.3f}"
    return "–" if value is None else str(value)


def _verdict(run: Run) -> str:
    key = run.main_score
    chance, bounds, (unit, count) = merit(key, run.chance(key)), run.interval(key), run.units(key)
    low, high = sorted(merit(key, bound) for bound in bounds or (-math.inf, math.inf))
    if low > chance:
        return "Above chance." if run.has_classes else "Better than a constant."
    if high < chance:
        return "Below chance." if run.has_classes else "Worse than a constant."
    if count <= _FEW_UNITS and all(merit(key, score) > chance for score in run.column(key)):
        return f"Too few {unit} to be sure."
    return f"Not distinguishable from {'chance' if run.has_classes else 'a constant'}."


class _Dumper(yaml.SafeDumper):
    """Writes paths, tuples and whatever else a config holds."""


_Dumper.add_multi_representer(object, lambda dumper, value: dumper.represent_str(str(value)))


def _as_yaml(config: Mapping[str, Any]) -> str:
    return yaml.dump(dict(config), Dumper=_Dumper, allow_unicode=True, sort_keys=False)


def _write(path: str | os.PathLike[str], template: str, **content: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=_number, score=format_score, gap=format_gap, yaml=_as_yaml, percent="{:.1%}".format
    )
    page = environment.get_template(template).render(
        score_names=SCORE_NAMES,
        versions=_versions(),
        written=datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
        **content,
    )
    with atomic_path(path) as temporary:
        # A file name in a legacy encoding reaches Python as text that UTF-8 cannot hold.
        temporary.write_text(page, encoding="utf-8", errors="replace")


def write_report(
    path: str | os.PathLike[str],
    run: Run,
    *,
    decoder: Decoder | None = None,
    trials: Trials | None = None,
    history: Mapping[str, Sequence[float]] | None = None,
) -> None:
    """One run's page. ``trials`` are those that ``decoder`` was fitted on."""
    _write(
        path,
        "report.html",
        run=run,
        verdict=_verdict(run),
        columns=[key for key in run.folds[0] if key not in ("model", "adapt")],
        score_panels=score_panels(run),
        training_panels=[*gain_panels(run), *history_panels(history or {})],
        model_panels=[] if decoder is None or trials is None else model_panels(decoder, trials),
    )


def _with_distinct_names(runs: Sequence[Run]) -> list[Run]:
    counts = Counter(run.name for run in runs)
    return [
        run if counts[run.name] == 1 else replace(run, name=f"{run.name} #{i}")
        for i, run in enumerate(runs)
    ]


def _link(target: str | os.PathLike[str], page: str | os.PathLike[str]) -> str:
    relative = os.path.relpath(Path(target).resolve(), Path(page).resolve().parent)
    return quote(os.fsencode(Path(relative).as_posix()))


def write_comparison(
    path: str | os.PathLike[str],
    runs: Sequence[Run],
    reports: Sequence[str | os.PathLike[str]] | None = None,
) -> None:
    """One page for several runs, which links to ``reports``, their own pages."""
    if not runs:
        raise ValueError("There are no finished runs to compare.")
    runs = _with_distinct_names(runs)
    links = [None] * len(runs) if reports is None else [_link(each, path) for each in reports]
    link_of = {run.name: link for run, link in zip(runs, links, strict=True)}
    ranked = [(run, link_of[run.name]) for run in rank_runs(runs)]
    pairings = pair_runs(runs)
    _write(
        path,
        "comparison.html",
        ranked=ranked,
        source=runs[0].source if len({run.source for run in runs}) == 1 else "",
        pairings=[(pairing, difference_panel(pairing)) for pairing in pairings],
        all_paired=len(pairings) == 1 and len(pairings[0].differences) == len(runs) - 1,
        subject_panels=list(subject_panels([run for run, _ in ranked])),
        shared_lines=[line for line in runs[0].summary if all(line in run.summary for run in runs)],
    )
