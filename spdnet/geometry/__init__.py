"""Distances, means and maps on SPD matrices, batched and differentiable.

A tensor gives a tensor, on its device; a NumPy array gives a NumPy array.
"""

from spdnet.geometry._ajd import ajd
from spdnet.geometry._api import (
    distance,
    exp_map,
    geodesic,
    log_map,
    mean,
    median,
    pairwise_distance,
    transport,
)
from spdnet.geometry._diagnostics import (
    classical_mds,
    diagonal_dominance,
    neighbor_preservation,
    wald_wolfowitz,
)
from spdnet.geometry._diagonal import diagonal_distance, diagonal_mean, diagonal_recenter
from spdnet.geometry._embedding import embed_matrix, extract_matrix, matrix_geodesic, matrix_mean
from spdnet.geometry._erp import erp_mean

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
