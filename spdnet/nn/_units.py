"""Channels in unlike units, which a layer that adds channels up would lose."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from spdnet._core.tensors import can_read
from spdnet.nn._shapes import as_matrices, as_signals, check_sizes
from spdnet.signal import unit_gains

# Among fewer trials, an electrode that drops out for a while would pass for a kind of channel.
_FEWEST_TRIALS = 8
# Squared, this is the reach of the default eigenvalue floors.
_LARGEST_HARMLESS_GAIN = 100


def _typical_gains(power: Tensor) -> Tensor:
    """For variances ``(..., channels)``; on the CPU, as not every device has a median."""
    rows = power.detach().cpu().double().reshape(-1, power.shape[-1])
    return unit_gains(rows.nanmedian(0).values)


def warn_of_mixed_units(covariances: Tensor) -> None:
    gains = _typical_gains(covariances.diagonal(dim1=-2, dim2=-1))
    if (count := int((gains > _LARGEST_HARMLESS_GAIN).sum())) > 1:
        warnings.warn(
            f"{count} channels are up to {gains.max():.0e} times weaker than the others, so the "
            "layers after Covariance will lose them. If they are in a smaller unit, put "
            "spdnet.nn.UnitGains first.",
            stacklevel=2,
        )


class UnitGains(nn.Module):
    """Brings channels of unlike units or size, such as MEG beside EEG, to the strongest's scale.

    Each kind of channel is multiplied by one fixed gain. A kind is a run of channels with no wide
    gap between their median variances, so data of one kind passes unchanged. The gains are set by
    `initialize`, or else by the first uncompiled batch of eight or more trials in training.

    Args:
        n_chans: the number of channels.
        covariances: whether the input is matrices ``(..., n_chans, n_chans)``, and not signals
            ``(..., n_chans, times)``.
        device, dtype: of the gains, as for any torch layer.

    Attributes:
        gains: the factors on the amplitudes, ``(n_chans,)``.

    >>> X = torch.randn(8, 4, 100) * torch.tensor([1e-5, 1e-5, 1e-13, 1e-13])[:, None]
    >>> UnitGains(4)(X).std((0, 2)).log10().round()
    tensor([-5., -5., -5., -5.])
    """

    gains: Tensor
    is_fitted: Tensor

    def __init__(
        self,
        n_chans: int,
        *,
        covariances: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_sizes(n_chans=n_chans)
        self.n_chans, self.covariances = n_chans, covariances
        self.register_buffer("gains", torch.empty(n_chans, device=device, dtype=dtype))
        self.register_buffer("is_fitted", self.gains.new_empty((), dtype=torch.bool))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Forget the gains."""
        self.gains.fill_(1)
        self.is_fitted.fill_(False)
        # Spares every later step a look at ``is_fitted``, which would stall a GPU.
        self._is_settled = False

    def _checked(self, X: Tensor) -> Tensor:
        return (as_matrices if self.covariances else as_signals)(X, self.n_chans)

    def initialize(self, X: Tensor) -> None:
        """Set the gains.

        Args:
            X: the training set, with the trials on the leading axes.
        """
        self._fit_gains(self._checked(X))

    @torch.no_grad()
    def _fit_gains(self, X: Tensor) -> None:
        power = X.diagonal(dim1=-2, dim2=-1) if self.covariances else X.var(-1, correction=0)
        self.gains.copy_(_typical_gains(power).to(self.gains.dtype))
        self.is_fitted.fill_(True)
        self._is_settled = True

    def forward(self, X: Tensor) -> Tensor:
        X = self._checked(X)
        if self.training and not self._is_settled and can_read(X):
            self._is_settled = bool(self.is_fitted)
            if not self._is_settled and X.shape[:-2].numel() >= _FEWEST_TRIALS:
                self._fit_gains(X)
        gains = self.gains.to(X.dtype, copy=not self._is_settled).unsqueeze(-1)
        return X * gains * gains.mT if self.covariances else X * gains

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._is_settled = False

    def extra_repr(self) -> str:
        return f"{self.n_chans}, covariances={self.covariances}"
