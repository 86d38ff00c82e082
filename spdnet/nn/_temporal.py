"""Learnt filters in time: Gabor wavelets, and convolutions as products."""

import math
from collections.abc import Sequence
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from spdnet._core.blocks import in_blocks
from spdnet._core.torch_private import is_traced
from spdnet.linalg import correlate, product, symmetrize
from spdnet.nn._shapes import as_signals, check_sizes


def delayed_copies(X: Tensor, count: int) -> Tensor:
    """Signals (..., times) to (..., count, times − count + 1), where row k starts at sample k.

    A product of filters (F, count) with it is a convolution. On the CPU nothing is copied.
    """
    length = X.shape[-1] - count + 1
    if not (is_traced() or X.requires_grad):
        return X.unfold(-1, length, 1)
    steps = torch.arange(X.shape[-1], device=X.device)
    return X.index_select(-1, (steps[:count, None] + steps[:length]).flatten()).unflatten(
        -1, (count, length)
    )


def convolve(X: Tensor, filters: Tensor) -> Tensor:
    """``conv1d`` of signals (..., channels, times) and filters (F, channels, K), not autocast."""
    # With the channels last in memory, it is over twice as fast on the CPU.
    flat = X.reshape(math.prod(X.shape[:-2]), 1, *X.shape[-2:]).mT.contiguous().permute(0, 3, 1, 2)
    with nullcontext() if X.is_meta else torch.autocast(X.device.type, enabled=False):
        filtered = torch.conv2d(flat, filters.unsqueeze(2))
    return filtered.reshape(*X.shape[:-2], len(filters), filtered.shape[-1])


class WaveletConv(nn.Module):
    """Signals ``(..., channels, times)`` to complex ones ``(..., wavelets, channels, steps)``.

    Each channel is correlated with the Gabor wavelets exp(2πi f t) exp(−4 ln 2 t² / h²), scaled so
    that the output's power is the signal's power an octave. The frequency f and the full width at
    half maximum h are learnt, in octaves. From Paillard, Hipp and Engemann, "GREEN: a lightweight
    architecture using learnable wavelets and Riemannian geometry for biomarker exploration", 2025.

    Args:
        frequencies: where each f starts, in Hz.
        sfreq: the sampling rate in Hz.
        widths: where each h starts, in seconds. None is two cycles.
        duration: the seconds to which the wavelets are cut.
        stride: the samples from one output to the next.
        padding: the zeros added at each end of the signals.
        device, dtype: of the parameters, as for any torch layer.

    Attributes:
        log_frequency, log_width: log₂ f and log₂ h, ``(wavelets,)``.
        kernel_size: the wavelets' length in samples.

    >>> tone = torch.sin(2 * torch.pi * 10 * torch.arange(200) / 100)
    >>> response = WaveletConv([5, 10, 20], sfreq=100)(tone[None])
    >>> response.shape, int(response.abs().mean((1, 2)).argmax())
    (torch.Size([3, 1, 151]), 1)
    """

    def __init__(
        self,
        frequencies: Sequence[float],
        sfreq: float,
        *,
        widths: Sequence[float] | None = None,
        duration: float = 0.5,
        stride: int = 1,
        padding: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if len(frequencies) == 0 or not all(0 < f < sfreq / 2 for f in frequencies):
            raise ValueError(
                f"The frequencies must lie between 0 and {sfreq / 2:g} Hz, half the sampling rate, "
                f"got {list(frequencies)}."
            )
        widths = [2 / f for f in frequencies] if widths is None else widths
        if len(widths) != len(frequencies) or min(widths) <= 0:
            raise ValueError(f"Give a positive width for each frequency, got {list(widths)}.")
        if round(duration * sfreq) < 2 or padding < 0:
            raise ValueError(
                "The duration must cover two samples, and the padding must not be negative, got "
                f"{duration} s and {padding}."
            )
        check_sizes(stride=stride)
        self.sfreq, self.kernel_size = float(sfreq), round(duration * sfreq)
        self.stride, self.padding = stride, padding
        self._start = [[math.log2(value) for value in values] for values in (frequencies, widths)]
        self.log_frequency = nn.Parameter(torch.empty(len(widths), device=device, dtype=dtype))
        self.log_width = nn.Parameter(torch.empty_like(self.log_frequency))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the given frequencies and widths."""
        for parameter, start in zip((self.log_frequency, self.log_width), self._start, strict=True):
            parameter.copy_(torch.tensor(start, dtype=parameter.dtype))

    def _wavelets(self, like: Tensor) -> Tensor:
        """The real and the imaginary parts, ``(wavelets, 2, kernel_size)``."""
        steps = torch.arange(self.kernel_size, dtype=like.dtype, device=like.device)
        t = (steps - (self.kernel_size - 1) / 2) / self.sfreq
        f = (2 ** self.log_frequency.to(like.dtype)).clamp_max(self.sfreq / 2)[:, None]
        h = (2 ** self.log_width.to(like.dtype)).clamp_min(1 / self.sfreq)[:, None]
        envelope, phase = (-4 * math.log(2) * (t / h).square()).exp(), 2 * math.pi * f * t
        gain = (2 * math.log(2) / self.sfreq * f / envelope.square().sum(-1, keepdim=True)).sqrt()
        return (gain * envelope).unsqueeze(1) * torch.stack([phase.cos(), phase.sin()], 1)

    def forward(self, X: Tensor) -> Tensor:
        X = as_signals(X, min_times=max(self.kernel_size - 2 * self.padding, 1))
        X = nn.functional.pad(X, (self.padding, self.padding))
        parts = correlate(X, self._wavelets(X).flatten(0, 1))[..., :: self.stride]
        return torch.complex(parts[..., 0::2, :], parts[..., 1::2, :]).transpose(-3, -2)

    def covariances(self, X: Tensor) -> Tensor:
        """Re(Y Yᴴ) / times for each wavelet's whole response Y, many times faster than through Y.

        Y is the output for the centred signals with a stride of 1, and padded until no sample is
        lost. Its covariance is the sum of the signals' lagged covariances, weighted by the
        wavelet's autocorrelation.

        Args:
            X: signals ``(..., channels, times)``.

        Returns:
            Matrices ``(..., wavelets, channels, channels)``.
        """
        X, size = as_signals(X), self.kernel_size
        wavelets = self._wavelets(X)
        shifted = delayed_copies(nn.functional.pad(wavelets, (0, size - 1)), size)
        weights = (shifted * wavelets.unsqueeze(-2)).sum((1, 3))
        # Each lag but 0 stands for its negative too.
        weights = torch.cat([weights[:, :1], 2 * weights[:, 1:]], 1) / X.shape[-1]

        def weigh(block: Tensor) -> Tensor:
            centred = block - block.mean(-1, keepdim=True)
            later = delayed_copies(nn.functional.pad(centred, (0, size - 1)), size)
            lagged = product(later, centred.mT.contiguous().unsqueeze(-3))
            return symmetrize(product(weights, lagged).transpose(-3, -2))

        flat = X.reshape(math.prod(X.shape[:-2]), *X.shape[-2:])
        result = in_blocks(weigh, flat, 1 if X.is_cpu else size)
        return result.reshape(*X.shape[:-2], *result.shape[1:])

    def _impulse_responses(self) -> Tensor:
        return torch.complex(*self._wavelets(self.log_width).unbind(1))

    def extra_repr(self) -> str:
        return f"{len(self.log_width)}, sfreq={self.sfreq:g}, kernel_size={self.kernel_size}"
