"""Covariance estimators. None reads a value back to the host, so all of them can be traced."""

from collections.abc import Callable

import torch
from torch import Tensor

from spdnet._core.tensors import accepts_arrays, check_signals
from spdnet.linalg import identity_like, mean_eigenvalue, scatter


@accepts_arrays
def covariance(X: Tensor, estimator: str = "scm") -> Tensor:
    """Spatial covariances, ``(..., channels, times) -> (..., channels, channels)``.

    ``"scm"`` is X Xᵀ / times, with each channel's mean removed. ``"lwf"`` (Ledoit and Wolf, 2004)
    and ``"oas"`` (Chen et al., 2010) shrink it by an amount estimated from each trial, as
    scikit-learn does, and so stay definite with fewer samples than channels.

    >>> covariance(torch.tensor([[1.0, -1.0], [0.0, 4.0]]))
    tensor([[ 1., -2.],
            [-2.,  4.]])
    """
    check_estimator(estimator)
    check_signals(X)
    sample = scatter(X) / X.shape[-1]
    if estimator == "scm":
        return sample
    # The amounts are ratios of fourth powers, which underflow unless the scale is taken out.
    scale = mean_eigenvalue(sample).clamp_min(torch.finfo(X.dtype).tiny)
    amount = _AMOUNTS[estimator](X, sample / scale[..., None, None], scale)
    return shrink(sample, amount)


@accepts_arrays
def shrink(X: Tensor, amount: float | Tensor) -> Tensor:
    """(1 − amount) X + amount (trace X / n) I, for matrices ``(..., n, n)``.

    ``amount`` is a number from 0 to 1, or a tensor ``(...)`` with one for each matrix.

    >>> shrink(torch.tensor([[4.0, 0.0], [0.0, 0.0]]), 0.5)
    tensor([[3., 0.],
            [0., 1.]])
    """
    if X.ndim < 2 or X.shape[-1] != X.shape[-2]:
        raise ValueError(f"Expected matrices of shape (..., n, n), got shape {tuple(X.shape)}.")
    if isinstance(amount, Tensor):
        amount = amount.to(X)[..., None, None]
    elif not 0 <= amount <= 1:
        raise ValueError(f"The amount of shrinkage must be from 0 to 1, got {amount}.")
    ridge = amount * mean_eigenvalue(X)[..., None, None]
    return torch.addcmul((1 - amount) * X, ridge, identity_like(X))


def check_estimator(estimator: str) -> None:
    if estimator not in ("scm", *_AMOUNTS):
        raise ValueError(f"Unknown estimator {estimator!r}: choose 'scm', 'lwf' or 'oas'.")


def ledoit_wolf_amount(
    fourth_moment: Tensor, squared_norm: Tensor, spread: Tensor, n_samples: int | Tensor
) -> Tensor:
    """The sampling error of a covariance S, as a share of its distance to the shrinkage target.

    Takes the mean of ‖x‖⁴ over the samples, ‖S‖², and that squared distance ‖S − (trace S / n) I‖².
    """
    return _share((fourth_moment - squared_norm) / n_samples, spread)


def _ledoit_wolf(X: Tensor, normalized: Tensor, scale: Tensor) -> Tensor:
    powers = (X - X.mean(-1, keepdim=True)).square().sum(-2) / scale.unsqueeze(-1)
    squared_norm = normalized.square().sum((-2, -1))
    return ledoit_wolf_amount(
        powers.square().mean(-1), squared_norm, _spread(normalized), X.shape[-1]
    )


def _oracle_approximating(X: Tensor, normalized: Tensor, scale: Tensor) -> Tensor:
    n_channels, n_times = X.shape[-2:]
    error = (normalized.square().sum((-2, -1)) + n_channels**2) / (n_times + 1)
    return _share(error, _spread(normalized))


def _spread(normalized: Tensor) -> Tensor:
    return (normalized - identity_like(normalized)).square().sum((-2, -1))


def _share(error: Tensor, spread: Tensor) -> Tensor:
    """error / spread within [0, 1], with a finite gradient where the spread is zero."""
    error = error.clamp_min(0)
    return error / torch.maximum(error, spread).clamp_min(torch.finfo(error.dtype).eps)


_AMOUNTS: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "lwf": _ledoit_wolf,
    "oas": _oracle_approximating,
}
