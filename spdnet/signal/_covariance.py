"""Covariance estimators, also of trials stacked with prototypes, bands or delayed copies."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.tensors import accepts_arrays, as_tensor, can_read, check_signals
from spdnet.linalg import identity_like, mean_eigenvalue, scatter, symmetrize
from spdnet.signal._robust import m_estimate
from spdnet.signal._units import warn_if_drowned


@accepts_arrays
def covariance(X: Tensor, estimator: str = "scm") -> Tensor:
    """Spatial covariances, with each channel's mean removed.

    - ``"scm"`` is X Xᵀ / times, and ``"corr"`` the correlations.
    - ``"lwf"`` (Ledoit and Wolf, 2004) and ``"oas"`` (Chen et al., 2010) shrink towards a multiple
      of the identity, by an amount estimated from each trial, as scikit-learn does. They stay
      definite with fewer samples than channels.
    - ``"sch"`` (Schäfer and Strimmer, 2005) shrinks X Xᵀ / (times − 1) towards its diagonal, so the
      channels may differ in unit.
    - ``"tyl"`` (Tyler, 1987) and ``"hub"`` (Huber's weights; Maronna, 1976) discount outlying
      samples. Tyler's has trace n; Huber's is consistent for Gaussian samples.

    Args:
        X: Signals ``(..., channels, times)``, or MNE's Epochs.
        estimator: One of those above.

    Returns:
        ``(..., channels, channels)``.

    >>> covariance(torch.tensor([[1.0, -1.0], [0.0, 4.0]]))
    tensor([[ 1., -2.],
            [-2.,  4.]])
    """
    check_estimator(estimator)
    check_signals(X)
    if estimator in ("tyl", "hub"):
        return m_estimate(X, estimator)
    if estimator == "sch":  # its fourth moments copy X several times
        return in_blocks(_shrunk_to_diagonal, X, 8) if X.ndim > 2 else _shrunk_to_diagonal(X)
    sample = scatter(X) / X.shape[-1]
    if estimator == "scm":
        return sample
    if estimator == "corr":
        return _correlations(sample)[0]
    # The amounts are ratios of fourth powers, which underflow unless the scale is taken out.
    scale = mean_eigenvalue(sample).clamp_min(torch.finfo(X.dtype).tiny)
    normalized, (n_channels, n_times) = sample / scale[..., None, None], X.shape[-2:]
    squared_norm = normalized.square().sum((-2, -1))
    spread = (normalized - identity_like(normalized)).square().sum((-2, -1))
    if estimator == "oas":
        return _shrunk(sample, _share((squared_norm + n_channels**2) / (n_times + 1), spread))
    powers = (X - X.mean(-1, keepdim=True)).square().sum(-2) / scale.unsqueeze(-1)
    fourth_moment = powers.square().mean(-1)
    return _shrunk(sample, ledoit_wolf_amount(fourth_moment, squared_norm, spread, n_times))


@accepts_arrays
def shrink(X: Tensor, amount: float | Tensor) -> Tensor:
    """(1 − amount) X + amount (trace X / n) I (Ledoit and Wolf, 2004).

    Args:
        X: Matrices ``(..., n, n)``.
        amount: A number from 0 to 1, or ``(...)`` with one for each matrix.

    Returns:
        ``(..., n, n)``, with the same traces.

    >>> shrink(torch.tensor([[4.0, 0.0], [0.0, 0.0]]), 0.5)
    tensor([[3., 0.],
            [0., 1.]])
    """
    if X.ndim < 2 or X.shape[-1] != X.shape[-2]:
        raise ValueError(f"Expected matrices of shape (..., n, n), got shape {tuple(X.shape)}.")
    if isinstance(amount, Tensor):
        # Reading a GPU's values would stall it.
        is_wrong = amount.is_cpu and can_read(amount) and bool(((amount < 0) | (amount > 1)).any())
    else:
        is_wrong = not 0 <= amount <= 1
    if is_wrong:
        raise ValueError(f"The amount of shrinkage must be from 0 to 1, got {amount}.")
    return _shrunk(X, amount)


def _shrunk(X: Tensor, amount: float | Tensor) -> Tensor:
    if isinstance(amount, Tensor):
        amount = amount.to(X)[..., None, None]
    ridge = amount * mean_eigenvalue(X)[..., None, None]
    warn_if_drowned(X, ridge)
    return torch.addcmul((1 - amount) * X, ridge, identity_like(X))


def check_estimator(estimator: str) -> None:
    if estimator not in ("scm", "lwf", "oas", "corr", "sch", "tyl", "hub"):
        raise ValueError(
            f"Unknown estimator {estimator!r}: choose 'scm', 'lwf' or 'oas', or else 'corr', "
            "'sch', 'tyl' or 'hub'."
        )


def ledoit_wolf_amount(
    fourth_moment: Tensor, squared_norm: Tensor, spread: Tensor, n_samples: int | Tensor
) -> Tensor:
    """The sampling error of a covariance S, as a share of its distance to the shrinkage target.

    Takes the mean of ‖x‖⁴ over the samples, ‖S‖², and that squared distance ‖S − (trace S / n) I‖².
    """
    return _share((fourth_moment - squared_norm) / n_samples, spread)


def _correlations(sample: Tensor) -> tuple[Tensor, Tensor]:
    """And the gains ``(..., n, 1)`` that standardize the channels."""
    power = sample.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    gains = torch.where(power > 0, power, 1).rsqrt()
    return symmetrize(sample * gains * gains.mT), gains


def _shrunk_to_diagonal(X: Tensor) -> Tensor:
    """The amount is the sampling variance of the correlations, over their sum of squares."""
    n_times, sample = X.shape[-1], scatter(X) / X.shape[-1]
    (correlations, gains), off_diagonal = _correlations(sample), 1 - identity_like(sample)
    squares = ((X - X.mean(-1, keepdim=True)) * gains).square()
    products = (squares.sum(-2).square() - squares.square().sum(-2)).mean(-1)
    size = (correlations * off_diagonal).square().sum((-2, -1))
    freedom = max(n_times - 1, 1)
    amount = _share((products - size) / freedom, size)
    return sample * (1 - amount[..., None, None] * off_diagonal) * (n_times / freedom)


def _share(error: Tensor, spread: Tensor) -> Tensor:
    """error / spread within [0, 1], with a finite gradient where the spread is zero."""
    error = error.clamp_min(0)
    return error / torch.maximum(error, spread).clamp_min(torch.finfo(error.dtype).eps)


@accepts_arrays
def erp_covariance(X: Tensor, prototypes: Any, estimator: str = "scm") -> Tensor:
    """The covariance of each trial stacked under the classes' average responses.

    The cross terms say how well a trial follows each response in time, which a spatial covariance
    cannot (Barachant and Congedo, 2014).

    Args:
        X: Signals ``(..., channels, times)``, or MNE's Epochs.
        prototypes: The responses, ``(rows, times)``.
        estimator: As in `covariance`.

    Returns:
        ``(..., rows + channels, rows + channels)``.

    >>> erp_covariance(torch.randn(5, 4, 100), torch.randn(8, 100)).shape
    torch.Size([5, 12, 12])
    """
    check_signals(X)
    prototypes = as_tensor(prototypes).to(X)
    if prototypes.ndim < 2 or prototypes.shape[-1] != X.shape[-1]:
        raise ValueError(
            f"Expected prototypes of shape (rows, {X.shape[-1]}), as long as the trials, "
            f"got shape {tuple(prototypes.shape)}."
        )
    stacked = torch.cat([prototypes.expand(*X.shape[:-2], -1, -1), X], dim=-2)
    return covariance(stacked, estimator)


@accepts_arrays
def band_covariance(X: Tensor, estimator: str = "scm", *, block_diagonal: bool = False) -> Tensor:
    """One covariance for all bands, stacked as channels, as for SSVEP (Kalunga et al., 2016).

    Args:
        X: ``(..., bands, channels, times)``, as from `filter_bank`.
        estimator: As in `covariance`.
        block_diagonal: Estimate each band alone, and leave the terms between bands zero.

    Returns:
        ``(..., bands * channels, bands * channels)``.

    >>> band_covariance(torch.randn(5, 3, 8, 100)).shape
    torch.Size([5, 24, 24])
    """
    if X.ndim < 3:
        raise ValueError(
            f"Expected shape (..., bands, channels, times), got shape {tuple(X.shape)}: "
            "apply filter_bank first."
        )
    if not block_diagonal:
        return covariance(X.flatten(-3, -2), estimator)
    blocks = covariance(X, estimator)
    same_band = torch.eye(X.shape[-3], dtype=X.dtype, device=X.device)[:, None, :, None]
    return (blocks.unsqueeze(-2) * same_band).flatten(-4, -3).flatten(-2, -1)


@accepts_arrays
def delay_covariance(X: Tensor, delays: int | Sequence[int] = 4, estimator: str = "scm") -> Tensor:
    """The covariance of each trial stacked on copies of itself, delayed circularly.

    It holds the spectrum as well as the spatial pattern (Lemm et al., 2005).

    Args:
        X: Signals ``(..., channels, times)``, or MNE's Epochs.
        delays: The delays in samples; a number d stands for 1, …, d − 1.
        estimator: As in `covariance`.

    Returns:
        ``(..., m, m)``, where m is ``channels``, and as many again for each delay.

    >>> delay_covariance(torch.randn(5, 4, 100), [2, 8]).shape
    torch.Size([5, 12, 12])
    """
    check_signals(X)
    n_times = X.shape[-1]
    lags: list[Any] = list(delays) if isinstance(delays, Iterable) else [delays]
    if isinstance(delays, Integral):
        lags = list(range(1, int(delays)))
    is_valid = all(isinstance(lag, Integral) and 0 < abs(int(lag)) < n_times for lag in lags)
    if not is_valid or len(set(lags)) < len(lags) or (not lags and delays != 1):
        raise ValueError(
            f"Delays must be distinct, non-zero whole numbers of samples below the trials' "
            f"{n_times}, got {delays!r}."
        )
    return covariance(torch.cat([X, *(X.roll(int(lag), -1) for lag in lags)], dim=-2), estimator)


def block_covariance(X: Tensor, sizes: Sequence[int], estimator: str) -> Tensor:
    """Block-diagonal covariances of signals whose channels come in runs of the given sizes."""
    rows, start, n = [], 0, X.shape[-2]
    for size, block in zip(sizes, X.split(list(sizes), -2), strict=True):
        rows.append(
            torch.nn.functional.pad(covariance(block, estimator), (start, n - start - size))
        )
        start += size
    return torch.cat(rows, -2)
