"""The jobs of a ``--multirun``: one that fails does not stop the rest, and all are compared."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from spdnet.cli._messages import complain, explain, plain_warnings, say


@dataclasses.dataclass(frozen=True)
class Job:
    overrides: list[str]
    folder: Path
    result: Any = None
    failure: str | None = None


def run_job(work: Callable[[], Any], overrides: list[str], folder: Path) -> Job:
    try:
        with plain_warnings():
            return Job(overrides, folder, work())
    except Exception as error:
        return Job(overrides, folder, failure=explain(error))


def finish_sweep(jobs: Sequence[Job]) -> int:
    """Print the failures and the ranking, write the comparison, and return the exit status."""
    shared = set.intersection(*({*job.overrides} for job in jobs))
    runs, reports = [], []
    say("")
    for job in jobs:
        own = [each for each in job.overrides if each not in shared]
        if job.failure:
            complain(f"{' '.join(own) or 'The job'} failed: {job.failure}")
        elif job.result is not None:
            others = [each for each in own if not each.startswith("model=")]
            name = " ".join([job.result.run.name, *others])
            runs.append(dataclasses.replace(job.result.run, name=name))
            reports.append(job.folder / "report.html")
    page = Path(os.path.commonpath([job.folder.parent for job in jobs])) / "comparison.html"
    has_failed = any(job.failure for job in jobs)
    if runs:
        from spdnet.viz import rank_runs, write_comparison

        for place, run in enumerate(rank_runs(runs), 1):
            say(f"{place:>2}. {run.headline}: {run.name}")
        # Jobs also fail for finding another sweep's results, whose comparison must then stay.
        if not (has_failed and page.exists()):
            write_comparison(page, runs, reports)
            say(f"Comparison: {page}")
    return int(has_failed)
