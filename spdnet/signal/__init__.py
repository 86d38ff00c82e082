"""From signals ``(..., channels, times)`` to covariances: filter banks, windows, estimators.

A tensor gives a tensor, on its device and differentiable; a NumPy array gives a NumPy array.
"""

from spdnet.signal._covariance import (
    band_covariance,
    block_covariance,
    check_estimator,
    covariance,
    delay_covariance,
    erp_covariance,
    ledoit_wolf_amount,
    shrink,
)
from spdnet.signal._filters import check_bands, filter_bank, windows
from spdnet.signal._spectra import COHERENCES, coherence, cross_spectrum
from spdnet.signal._units import unit_gains

__all__ = [
    "band_covariance",
    "covariance",
    "delay_covariance",
    "erp_covariance",
    "filter_bank",
    "shrink",
    "windows",
]
