"""Cross-spectra by Welch's method, and the coherences that follow from them."""

import torch
from torch import Tensor

from spdnet.linalg import product

COHERENCES = ("ordinary", "instantaneous", "lagged", "imaginary")


def cross_spectrum(X: Tensor, window: int, step: int, bins: slice) -> Tensor:
    """Signals (..., channels, times) to one-sided spectra (..., bins, channels, channels).

    Entry (i, j) is the mean of conj(Fᵢ) Fⱼ over Hann windows, over the taper's energy.
    """
    if X.numel() == 0:  # which the Fourier transform refuses
        one = cross_spectrum(X.new_zeros(X.shape[-2:]), window, step, bins)
        return one.expand(*X.shape[:-2], *one.shape)
    taper = torch.hann_window(window, periodic=False, dtype=X.dtype, device=X.device)
    spectra = torch.view_as_real(torch.fft.rfft(X.unfold(-1, window, step) * taper)[..., bins])
    index = torch.arange(window // 2 + 1, device=X.device)[bins, None]
    sides = 1 + (2 * index % window != 0).to(X.dtype)
    spectra = spectra * (sides / (spectra.shape[-3] * taper.square().sum())).sqrt()
    # Real products keep their precision under autocast and TF32: (..., bins, channels, 2, windows).
    parts = spectra.movedim((-2, -1), (-4, -2)).contiguous()
    both, mixed = parts.flatten(-2), product(parts[..., 0, :], parts[..., 1, :].mT)
    return torch.complex(product(both, both.mT), mixed - mixed.mT)


def coherence(S: Tensor, kind: str) -> Tensor:
    """Squared coherences (..., n, n) of cross-spectra S. A flat channel gets zeros."""
    power = S.real.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(power > 0, power, 1).rsqrt()
    scale = scale.unsqueeze(-1) * scale.unsqueeze(-2)
    real, imaginary = ((part * scale).square() for part in (S.real, S.imag))
    if kind == "lagged":
        return imaginary / (1 - real).clamp_min(torch.finfo(real.dtype).eps)
    if kind == "ordinary":
        return real + imaginary
    return real if kind == "instantaneous" else imaginary
