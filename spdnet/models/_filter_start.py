"""Where learnt filters start: a bank that covers the trials' spectrum, and each band's CSP."""

import math

import torch
from torch import Tensor, nn

from spdnet._core.blocks import in_blocks
from spdnet.classical import CSP
from spdnet.linalg import correlate, eigh
from spdnet.signal import covariance, shrink

# The share of the amplitude spectrum that a bank leaves out at each end.
_TAIL = 0.03
_MOST_TRIALS = 256


def band_edges(X: Tensor, n_bands: int) -> Tensor:
    """Edges, in cycles a sample, that cut the amplitude spectrum of trials into equal shares.

    So a bank needs neither the rate nor the passband, and is finest where the rhythms are.
    """
    X = X[:: math.ceil(len(X) / _MOST_TRIALS)].detach().cpu().double().flatten(0, -2)
    taper = torch.hann_window(X.shape[-1], dtype=X.dtype)
    power = torch.fft.rfft((X - X.mean(-1, keepdim=True)) * taper).abs().square()
    amplitude = (power / power.sum(-1, keepdim=True)).nan_to_num(0).mean(0).sqrt()
    shares = torch.linspace(_TAIL, 1 - _TAIL, n_bands + 1, dtype=X.dtype)
    # A little of a flat spectrum keeps the edges apart for pure tones and flat trials.
    mass = (amplitude + 1e-4 * amplitude.max() + 1e-30).cumsum(0)
    mass = nn.functional.pad(mass / mass[-1], (1, 0))
    above = torch.searchsorted(mass, shares)
    within = (shares - mass[above - 1]) / (mass[above] - mass[above - 1])
    return (above - 1 + within) / (2 * len(amplitude))


def band_pass_filters(edges: Tensor, length: int) -> Tensor:
    """A windowed sinc of unit norm, ``(bands, length)``, between each two neighbouring edges."""
    steps = torch.arange(length, dtype=edges.dtype) - (length - 1) / 2
    low_passes = edges[:, None] * torch.sinc(2 * edges[:, None] * steps)
    taper = torch.hamming_window(length, periodic=False, dtype=edges.dtype)
    return nn.functional.normalize(low_passes.diff(dim=0) * taper, dim=-1)


def spatial_filters(X: Tensor, y: Tensor | None, bank: Tensor, count: int) -> Tensor:
    """Filters ``(count, bands, channels)`` that whiten each band of the bank, the best first.

    They are its common spatial patterns if y holds classes, and else its principal components.
    """

    def band_covariances(trials: Tensor) -> Tensor:
        trials = trials.detach().cpu().double()
        padded = nn.functional.pad(
            trials - trials.mean(-1, keepdim=True), (bank.shape[-1] // 2,) * 2
        )
        return covariance(correlate(padded, bank).transpose(1, 2))

    C = in_blocks(band_covariances, X, len(bank))
    C = shrink(C + 1e-6 * C.mean(0), 1e-3)
    has_classes = y is not None and not y.is_floating_point() and len(y.unique()) > 1
    if y is not None and has_classes and count < X.shape[-2]:
        filters = CSP(count).fit(C, y.cpu()).filters_
    else:
        values, vectors = eigh(C.mean(0))
        filters = (vectors / values.sqrt().unsqueeze(-2)).mT.flip(-2)[:, :count]
    return (filters / filters.square().sum(-1).mean().sqrt()).transpose(0, 1)
