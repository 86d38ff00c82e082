"""How much of the data's structure a common eigenspace keeps, measured as Kalaganis et al. do."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet._core.tensors import accepts_arrays, promote
from spdnet.geometry._ajd import fix_signs
from spdnet.linalg import check_matrices, check_square, decompose, symmetrize


def diagonal_share(D: Tensor) -> Tensor:
    """‖diag D‖² / ‖D‖², of shape (...)."""
    squares = (D / D.detach().abs().amax((-2, -1), keepdim=True)).square()
    return squares.diagonal(dim1=-2, dim2=-1).sum(-1) / squares.sum((-2, -1))


@accepts_arrays
def diagonal_dominance(D: Tensor) -> Tensor:
    """‖diag D‖ / ‖D‖_F, which is one for a diagonal matrix (Kalaganis et al., 2022).

    Args:
        D: Symmetric matrices ``(..., n, n)``, such as those from `ajd`.

    Returns:
        The dominance of each, ``(...)``.

    >>> diagonal_dominance(torch.ones(4, 4))
    tensor(0.5000)
    """
    check_matrices(D, definite=False)
    return diagonal_share(D).sqrt()


@accepts_arrays
def neighbor_preservation(before: Tensor, after: Tensor, k: int = 5) -> Tensor:
    """The share of the k nearest neighbours that two distances agree on (Kalaganis et al., 2022).

    Args:
        before: Pairwise distances ``(..., N, N)``.
        after: Other distances between the same points, ``(..., N, N)``.
        k: The number of neighbours.

    Returns:
        The mean share over the points, ``(...)``.

    >>> line = torch.tensor([0.0, 1.0, 3.0, 7.0])
    >>> distances = (line - line[:, None]).abs()
    >>> neighbor_preservation(distances, distances.sqrt(), k=2)
    tensor(1.)
    """
    before, after = _checked_distances(before), _checked_distances(after)
    count = before.shape[-1]
    check_square(after, count)
    if not 1 <= k < count:
        raise ValueError(f"k must be from 1 to {count - 1} for {count} points, got {k}.")
    itself = torch.eye(count, dtype=torch.bool, device=before.device)
    first, second = (
        d.masked_fill(itself, torch.inf).argsort(stable=True)[..., :k] for d in (before, after)
    )
    return (first.unsqueeze(-1) == second.unsqueeze(-2)).any(-1).to(before.dtype).mean((-2, -1))


@accepts_arrays
def wald_wolfowitz(distances: Tensor, labels: Any) -> float:
    """The multivariate runs statistic of two samples.

    The runs are one more than the edges of the minimum spanning tree that join the two samples.
    Their count is standardised over all relabellings (Friedman and Rafsky, 1979), so it is about
    standard normal for samples from one distribution, and very negative for separate ones.

    Args:
        distances: Pairwise distances ``(N, N)``.
        labels: ``(N,)``, with two distinct values.

    Returns:
        The standardised number of runs.

    >>> line = torch.arange(20.0)
    >>> round(wald_wolfowitz((line - line[:, None]).abs(), line < 10), 2)
    -4.14
    """
    from scipy.sparse.csgraph import minimum_spanning_tree  # slow to import

    lengths = _checked_distances(distances).numpy(force=True).astype(np.float64)
    labels = labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels)
    total, (classes, sizes) = len(lengths), np.unique(labels, return_counts=True)
    if lengths.ndim != 2 or labels.shape != (total,) or len(classes) != 2 or total < 4:
        raise ValueError(
            "Expected distances (N, N) and N ≥ 4 labels of two classes, got shapes "
            f"{lengths.shape} and {labels.shape} with {len(classes)} classes."
        )
    # SciPy reads a zero as a missing edge, and a constant does not change the tree.
    ends = np.stack(minimum_spanning_tree(1 + lengths / (lengths.max() or 1)).nonzero())
    runs = 1 + int((labels[ends[0]] != labels[ends[1]]).sum())
    degrees = np.bincount(ends.ravel())
    touching = int((degrees * (degrees - 1)).sum()) // 2
    mixed, pairs = 2 * int(sizes[0]) * int(sizes[1]), total * (total - 1)
    shape = (touching - total + 2) * (pairs - 2 * mixed + 2) / ((total - 2) * (total - 3))
    variance = mixed / pairs * ((mixed - total) / total + shape)
    # In a star with equal samples, every relabelling has the same runs.
    return (runs - mixed / total - 1) / math.sqrt(variance) if variance > 1e-9 else 0.0


@accepts_arrays
def classical_mds(distances: Tensor, n_components: int = 2) -> Tensor:
    """Points whose Euclidean distances best match the given ones.

    They are the leading eigenvectors of −½ H D² H, with H the centring matrix (Torgerson, 1952).

    Args:
        distances: D, ``(..., N, N)``.
        n_components: The number of coordinates.

    Returns:
        The points, ``(..., N, n_components)``.

    >>> line = torch.tensor([0.0, 1.0, 5.0])
    >>> classical_mds((line - line[:, None]).abs(), 1).flatten().round(decimals=3)
    tensor([-2., -1.,  3.])
    """
    distances = _checked_distances(distances)
    count = distances.shape[-1]
    if not 1 <= n_components <= count:
        raise ValueError(f"n_components must be from 1 to the {count} points, got {n_components}.")
    scale = distances.amax((-2, -1), keepdim=True).clamp_min(torch.finfo(distances.dtype).tiny)
    values, vectors = decompose(double_center((distances / scale).square()) / -2)
    spreads = values.flip(-1)[..., None, :n_components].clamp_min(0).sqrt()
    return fix_signs(vectors.flip(-1)[..., :n_components]) * spreads * scale


def double_center(X: Tensor) -> Tensor:
    """H X H: every row and every column gets mean zero."""
    X = X - X.mean(-1, keepdim=True)
    return X - X.mean(-2, keepdim=True)


def _checked_distances(distances: Tensor) -> Tensor:
    check_square(distances)
    distances = promote(distances.detach())
    invalid = ~distances.isfinite() | (distances < 0)
    if invalid.any():
        index = tuple(invalid.nonzero()[0].tolist())
        raise ValueError(
            f"Distances must be finite and non-negative, but entry {index} is "
            f"{distances[index]:g}. Pass the result of pairwise_distance."
        )
    return symmetrize(distances)
