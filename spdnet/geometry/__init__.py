"""Distances, means and maps on SPD matrices, batched and differentiable.

A tensor gives a tensor, on its device; a NumPy array gives a NumPy array. The functions that
take a ``metric`` also take complex Hermitian matrices.
"""

from spdnet._core.pickles import publish
from spdnet.geometry._ajd import ajd, check_method, diagonalizer, fix_signs
from spdnet.geometry._atoms import code_over_atoms
from spdnet.geometry._batch_statistics import (
    Groups,
    SoundGroups,
    arithmetic_mean,
    one_step_mean,
    rescale_logs,
)
from spdnet.geometry._diagnostics import (
    classical_mds,
    diagonal_dominance,
    diagonal_share,
    double_center,
    neighbor_preservation,
    wald_wolfowitz,
)
from spdnet.geometry._diagonal import (
    check_output,
    diagonal_distance,
    diagonal_mean,
    diagonal_recenter,
    express,
    log_diagonals,
    reconstruct,
    squared_log_distances,
)
from spdnet.geometry._embedding import (
    channel_gains,
    checked_alpha,
    embed,
    embed_matrix,
    erp_mean,
    extract_matrix,
    matrix_geodesic,
    matrix_mean,
    signal_subspaces,
    typical_alpha,
)
from spdnet.geometry._kernel import gram, kernel
from spdnet.geometry._kmeans import cluster_logs, cluster_matrices
from spdnet.geometry._metric import Metric, root
from spdnet.geometry._metrics import (
    METRICS,
    distance,
    exp_map,
    geodesic,
    get_metric,
    log_map,
    mean,
    median,
    pairwise_distance,
    transport,
)
from spdnet.geometry._riemann import whiten

__all__ = [
    "ajd",
    "classical_mds",
    "diagonal_distance",
    "diagonal_dominance",
    "diagonal_mean",
    "diagonal_recenter",
    "distance",
    "embed_matrix",
    "erp_mean",
    "exp_map",
    "extract_matrix",
    "geodesic",
    "kernel",
    "log_map",
    "matrix_geodesic",
    "matrix_mean",
    "mean",
    "median",
    "neighbor_preservation",
    "pairwise_distance",
    "transport",
    "wald_wolfowitz",
]

publish(__name__)
