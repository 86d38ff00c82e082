"""Covariances of trials with rows stacked on: class prototypes, bands or delayed copies."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from spdnet._core.tensors import accepts_arrays, as_tensor, check_signals
from spdnet.signal._covariance import covariance


@accepts_arrays
def erp_covariance(X: Tensor, prototypes: Any, estimator: str = "scm") -> Tensor:
    """The covariance of each trial stacked under the classes' average responses.

    The cross terms say how well a trial follows each response in time, which a spatial covariance
    cannot (Barachant and Congedo, 2014). ``X`` is ``(..., channels, times)``, ``prototypes`` is
    ``(rows, times)``, and the result has ``rows + channels`` rows and columns.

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
    """One covariance for all bands of a filter bank, stacked as channels, as is usual for SSVEP.

    ``(..., bands, channels, times)`` gives matrices of size ``bands * channels``. With
    ``block_diagonal``, each band is estimated alone and the terms between bands are zero.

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

    ``delays`` lists the delays in samples; a number d stands for 1, …, d − 1. The matrices grow by
    ``channels`` rows for each, and hold the spectrum as well as the spatial pattern.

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
