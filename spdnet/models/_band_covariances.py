"""A learnt filter bank that gives covariances straight from the spectrum."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._core.torch_private import is_traced
from spdnet.linalg import product, symmetrize, uses_matmul

_ORDER = 3
# Smaller weights change nothing, and their products would be denormal, which is slow.
_LEAST_WEIGHT = 1e-12


class BandCovariances(nn.Module):
    """Signals ``(..., channels, times)`` to covariances ``(..., bands, channels, channels)``.

    By Parseval's theorem, the covariance of a filtered signal is a weighted sum of its
    cross-spectra, so no band is ever transformed back. The weights are those of a Butterworth
    band-pass applied both ways, and sum to 1. Frequencies are in cycles a sample.

    Attributes:
        start: each band's first edges, ``(bands, 2)``.
        shift, stretch: what is learnt: the centre's move in first widths, and the log of the
            factor on the width.
    """

    start: Tensor

    def __init__(self, edges: Tensor, noise: float) -> None:
        super().__init__()
        self.noise = noise
        self.register_buffer("start", edges.to(torch.get_default_dtype()))
        self.shift = nn.Parameter(torch.zeros(len(edges)))
        self.stretch = nn.Parameter(torch.zeros(len(edges)))

    def log_gains(self, frequencies: Tensor, *, at_start: bool = False) -> Tensor:
        """Of the power, ``(bands, frequencies)``."""
        low, high = self.start.to(frequencies.dtype).unsqueeze(-1).unbind(1)
        centre, width = (low * high).sqrt(), high - low
        if not at_start:
            centre = centre + width * self.shift.to(width.dtype).unsqueeze(-1)
            width = width * self.stretch.to(width.dtype).unsqueeze(-1).exp()
        detuning = (frequencies.square() - centre.square()) / (frequencies * width)
        return -2 * nn.functional.softplus(_ORDER * (detuning.square() + 1e-12).log())

    def forward(self, X: Tensor, ramp: int, *, at_start: bool = False) -> Tensor:
        """X fades in and out over ``ramp`` samples. ``at_start`` ignores what was learnt."""
        n_times = X.shape[-1]
        steps = torch.arange(n_times, dtype=X.dtype, device=X.device)
        rise = (torch.minimum(steps, n_times - 1 - steps) + 0.5) / max(ramp, 0.5)
        spectrum = _spectrum(
            (X - X.mean(-1, keepdim=True)) * (rise.clamp_max(1) * math.pi / 2).sin()
        )
        frequencies = steps[1 : n_times // 2 + 1] / n_times
        weights = self.log_gains(frequencies, at_start=at_start).softmax(-1)
        weights = torch.where(weights > _LEAST_WEIGHT, weights, 0) / n_times
        weights = torch.stack([weights, weights], -1).flatten(-2).unsqueeze(-2)
        if self.training and self.noise and not at_start:
            spectrum = spectrum * (1 + self.noise * (2 * torch.rand_like(spectrum[..., :1, :]) - 1))
        weighted = (spectrum.unsqueeze(-3) * weights).flatten(-3, -2)
        return symmetrize(product(weighted, spectrum.mT).unflatten(-2, (-1, X.shape[-2])))


def _spectrum(X: Tensor) -> Tensor:
    """The real and imaginary part of each positive frequency, in turn."""
    if X.numel() == 0:  # which the transform refuses
        return X[..., : X.shape[-1] // 2 * 2]
    if not (uses_matmul(X) and is_traced()):
        return torch.view_as_real(torch.fft.rfft(X)[..., 1:]).flatten(-2)
    # Few ONNX runtimes have a Fourier transform.
    basis = np.ascontiguousarray(np.fft.rfft(np.eye(int(X.shape[-1])))[:, 1:]).view(float)
    return product(X, torch.tensor(basis.astype(f"f{X.dtype.itemsize}"), device=X.device))
