"""The geodesic map: every trial as a point in the plane."""

from typing import Any

from matplotlib.axes import Axes
from torch import Tensor

from spdnet._core.tensors import as_tensor
from spdnet.geometry import classical_mds, pairwise_distance
from spdnet.linalg import check_matrices
from spdnet.viz._inputs import group_by
from spdnet.viz._style import add_legend, colors, marker, prepare


def _distances(X: Tensor, metric: str) -> Tensor:
    if metric == "precomputed":
        if X.ndim != 2 or X.shape[0] != X.shape[1]:
            raise ValueError(f"Expected distances of shape (N, N), got {tuple(X.shape)}.")
        return X
    if X.ndim < 3:
        raise ValueError(f"Expected matrices of shape (N, ..., n, n), got {tuple(X.shape)}.")
    check_matrices(X, definite=False)
    parts = X.reshape(len(X), -1, *X.shape[-2:]).transpose(0, 1)
    return pairwise_distance(parts, metric=metric).double().square().sum(0).sqrt()


def plot_geodesic_map(
    X: Any, y: Any = None, *, metric: str = "riemann", ax: Axes | None = None
) -> Axes:
    """Classical scaling of the geodesic distances between trials, coloured by class.

    X is ``(N, n, n)``, or ``(N, bands, n, n)``, whose squared distances add up over the bands, or
    the distances ``(N, N)`` with ``metric="precomputed"``.

    >>> import torch
    >>> X = torch.diag_embed(torch.rand(6, 3) + 1)
    >>> len(plot_geodesic_map(X, ["left", "right"] * 3).collections)
    2
    """
    X = as_tensor(X).detach().cpu()
    if X.ndim == 0 or len(X) < 3:
        raise ValueError(f"A geodesic map needs at least 3 trials, got shape {tuple(X.shape)}.")
    groups = group_by(y, len(X))
    points = classical_mds(_distances(X, metric), 2).numpy()
    ax = prepare(ax)
    style: dict[str, Any] = {"s": 30 if len(X) < 150 else 18, "alpha": 0.85, "linewidths": 0.4}
    handles = [
        ax.scatter(*points[rows].T, color=color, marker=marker(i), edgecolors="white", **style)
        for i, (rows, color) in enumerate(zip(groups.values(), colors(len(groups)), strict=True))
    ]
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="first coordinate", ylabel="second coordinate")
    add_legend(ax, handles, groups)
    return ax
