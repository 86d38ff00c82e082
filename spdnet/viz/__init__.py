"""Figures. Each function draws on ``ax``, or on a new figure needing no display, and returns it."""

from spdnet._core.pickles import publish
from spdnet.viz._filters import plot_distance_shares, plot_frequency_responses, plot_patterns
from spdnet.viz._report import Run, rank_runs, write_comparison, write_report
from spdnet.viz._scores import plot_confusion, plot_learning_curves, plot_predictions, plot_scores
from spdnet.viz._trials import plot_atom_weights, plot_erp, plot_geodesic_map, plot_symbols

__all__ = [
    "plot_atom_weights",
    "plot_confusion",
    "plot_distance_shares",
    "plot_erp",
    "plot_frequency_responses",
    "plot_geodesic_map",
    "plot_learning_curves",
    "plot_patterns",
    "plot_predictions",
    "plot_scores",
    "plot_symbols",
]

publish(__name__)
