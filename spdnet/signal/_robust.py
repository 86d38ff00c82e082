"""M-estimators of scatter: C = mean of w(dₜ²) xₜ xₜᵀ, with dₜ the Mahalanobis distance under C."""

import functools
import warnings

import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.tensors import can_read
from spdnet.linalg import identity_like, mean_eigenvalue, product, symmetrize, uses_matmul, whitener

_MAX_STEPS = 300
# Where the residual cannot be read, this many steps are taken.
_BLIND_STEPS = 30
# On the largest relative change of a sample's weight.
_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-7}
# The share of Gaussian samples that Huber's estimator leaves at full weight.
_QUANTILE = 0.9


def m_estimate(X: Tensor, estimator: str) -> Tensor:
    """Tyler's ("tyl", with trace n) or Huber's ("hub") estimate for signals (..., n, times)."""
    n, n_times = X.shape[-2:]
    if n_times <= n:
        raise ValueError(
            f"The {estimator!r} estimator needs more samples than the {n} channels, got {n_times}. "
            "Use longer trials, or 'oas', 'lwf' or 'sch'."
        )
    estimate = functools.partial(_estimate, is_tyler=estimator == "tyl")
    return in_blocks(estimate, X.reshape(-1, n, n_times), 6).reshape(*X.shape[:-1], n)


def _estimate(X: Tensor, is_tyler: bool) -> Tensor:
    precision = torch.finfo(X.dtype)
    X = X - X.mean(-1, keepdim=True)
    # The weights are the same in any basis. In a white one, neither units nor rounding matter.
    white = X / X.detach().abs().amax(-1, keepdim=True).clamp_min(precision.tiny)
    white = _whitened(white, _weighted_scatter(white, 1.0))
    is_blind = uses_matmul(X) or not can_read(X)
    squares, weights = white.square().sum(-2, keepdim=True), torch.ones_like(X[..., :1, :])
    for _ in range(_BLIND_STEPS if is_blind else _MAX_STEPS):
        previous, weights = weights, _weights(squares, X.shape[-2], is_tyler)
        if not is_blind:
            # A trial with a NaN must not hold up the others.
            changes = (weights / previous - 1).detach().abs().nan_to_num(0)
            if not (changes > _TOLERANCE[X.dtype]).any():
                break
        squares = _whitened(white, _weighted_scatter(white, weights)).square().sum(-2, keepdim=True)
    else:
        if not is_blind:
            warnings.warn(
                f"The robust covariance did not converge in {_MAX_STEPS} steps: its residual is "
                f"{changes.max():.1e}. Longer trials or float64 help.",
                RuntimeWarning,
                stacklevel=2,
            )
    C = symmetrize(_weighted_scatter(X, weights))
    return C / mean_eigenvalue(C).clamp_min(precision.tiny)[..., None, None] if is_tyler else C


def _weighted_scatter(X: Tensor, weights: Tensor | float) -> Tensor:
    return product(X * weights, X.mT) / X.shape[-1]


def _whitened(X: Tensor, C: Tensor) -> Tensor:
    """The ridge leaves out directions without signal, as after average referencing."""
    precision = torch.finfo(X.dtype)
    ridge = 4 * X.shape[-2] * precision.eps * mean_eigenvalue(C) + precision.eps**2
    return product(whitener(C + ridge[..., None, None] * identity_like(C)).mT, X)


def _weights(squares: Tensor, n: int, is_tyler: bool) -> Tensor:
    eps = torch.finfo(squares.dtype).eps
    if is_tyler:
        # Any scale will do. A sample may lie on the mean itself.
        inverse = 1 / (squares + eps * (squares.mean(-1, keepdim=True) + eps))
        return inverse / inverse.mean(-1, keepdim=True)
    threshold, consistency = _huber_constants(n)
    return threshold / squares.clamp_min(threshold) / consistency


@functools.cache
def _huber_constants(n: int) -> tuple[float, float]:
    """The threshold c² on d², and the factor E min(d², c²) / n for Gaussian samples."""
    from scipy.special import chdtr, chdtri  # slow to import

    threshold = float(chdtri(n, 1 - _QUANTILE))
    return threshold, float(chdtr(n + 2, threshold)) + threshold * (1 - _QUANTILE) / n
