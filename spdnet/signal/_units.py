"""Channels of unlike units or size, such as MEG beside EEG, or EEG beside a large EMG."""

import math
import warnings

import torch
from torch import Tensor

from spdnet._core.tensors import can_read

# Ratios of variance between channels that are next in size. Up to the first they are of one kind
# (scalp EEG and an EMG armband stay below 10), and from the second they are of two.
_SAME_KIND, _OTHER_KIND = 100.0, 400.0
# Relative to the strongest channel. Tesla beside microvolts gives 1e-28.
_FLAT = 1e-30


def unit_gains(power: Tensor) -> Tensor:
    """Amplitude gains ``(..., channels)`` that bring all kinds of channel to the strongest's scale.

    A kind is a run of channels with no wide gap between their variances, and has one gain. So data
    of one kind gets exactly ones, as does a flat channel. ``power`` should hold typical variances:
    in a single trial, an electrode that drops out looks like a kind of its own.
    """
    power = power.detach().nan_to_num(0, 0, 0).clamp_min(0)
    shares = power / power.amax(-1, keepdim=True).clamp_min(torch.finfo(power.dtype).tiny)
    is_live = shares > _FLAT
    logs = torch.where(is_live, shares, 1).log()
    rises = logs.unsqueeze(-2) - logs.unsqueeze(-1)
    gaps = torch.where(rises > 0, rises, -logs.unsqueeze(-1)).amin(-1)
    borders = ((gaps - math.log(_SAME_KIND)) / math.log(_OTHER_KIND / _SAME_KIND)).clamp(0, 1)
    kinds = (borders.unsqueeze(-2) * (rises >= 0)).sum(-1)
    alike = (1 - (kinds.unsqueeze(-2) - kinds.unsqueeze(-1)).abs()).clamp_min(0)
    alike = alike * is_live.unsqueeze(-2)
    levels = (alike * logs.unsqueeze(-2)).sum(-1) / alike.sum(-1).clamp_min(1)
    top = torch.where(kinds == 0, levels, math.log(_FLAT)).amax(-1, keepdim=True)
    return torch.where(kinds > 0, ((top - levels) / 2).exp(), 1)


def warn_if_drowned(X: Tensor, ridge: Tensor) -> None:
    """Warn if ridges ``(..., 1, 1)`` dwarf a weaker kind of channel in all the matrices X."""
    if not (X.is_cpu and can_read(X) and X.numel()):
        return
    # NumPy is several times faster for a single trial, as in online decoding.
    power = X.numpy(force=True).diagonal(axis1=-2, axis2=-1)
    drowned = (power > 0) & (_SAME_KIND * power < ridge.numpy(force=True)[..., 0])
    drowned = drowned.reshape(-1, X.shape[-1]).all(0)
    if drowned.sum() < 2:
        return
    # Rows that fade with no gap, as those of an average response do, are in no other unit.
    typical = X.detach().diagonal(dim1=-2, dim2=-1).reshape(-1, X.shape[-1]).median(0).values
    if (count := (drowned & (unit_gains(typical) > 1).numpy()).sum()) > 1:
        warnings.warn(
            f"Shrinkage erases {count} channels, whose variance is under a hundredth of what it "
            'adds. If they are in a smaller unit, bring all to one scale first, or use the "sch" '
            "estimator, which does not depend on units.",
            stacklevel=6,
        )
