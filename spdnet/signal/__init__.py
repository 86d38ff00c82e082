"""From signals ``(..., channels, times)`` to covariances: filter banks, windows, estimators.

A tensor gives a tensor, on its device and differentiable; a NumPy array gives a NumPy array.
"""

from spdnet.signal._covariance import check_estimator, covariance, ledoit_wolf_amount, shrink
from spdnet.signal._filters import band_gains, check_bands, filter_bank
from spdnet.signal._stacked import band_covariance, delay_covariance, erp_covariance
from spdnet.signal._windows import windows

__all__ = [
    "band_covariance",
    "covariance",
    "delay_covariance",
    "erp_covariance",
    "filter_bank",
    "shrink",
    "windows",
]
