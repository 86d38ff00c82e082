"""Distances, means and maps on SPD matrices, batched and differentiable."""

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

__all__ = [
    "distance",
    "exp_map",
    "geodesic",
    "log_map",
    "mean",
    "median",
    "pairwise_distance",
    "transport",
]
