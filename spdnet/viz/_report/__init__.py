"""The self-contained pages that ``train``, ``evaluate`` and a multirun write."""

from spdnet.viz._report._pages import write_comparison, write_report
from spdnet.viz._report._run import Run, rank_runs
