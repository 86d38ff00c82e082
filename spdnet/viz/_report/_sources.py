"""The sources on which a network's outputs depend, whatever its layers.

Mix the channels by I + E. For an output a log(wᵀCw), the gradient at E = 0 is 2a w pᵀ, where
p = Cw / wᵀCw is the pattern of the filter w (Haufe et al., 2014). After whitening w and p coincide,
so the gradient's eigenvectors are the patterns, and its eigenvalues say how far the output moves
with each source's log amplitude.
"""

import torch
from torch import Tensor

from spdnet._pipeline.module import Pipeline
from spdnet.linalg import symmetrize
from spdnet.signal import covariance

# Directions with less of the variance hold only rounding, as after an average reference.
_FLOOR = 1e-6
_BLOCK = 16


def _colouring(module: Pipeline, features: Tensor) -> tuple[Tensor, Tensor]:
    """From white sources to the channels, ``(n_chans, rank)``, and back."""
    steps, X = module.preprocessing, features.double()
    X = covariance(X) if steps.keeps_signals else X
    copies = X.shape[-1] // steps.n_chans  # bands may be stacked as channels
    mean = torch.einsum("tbibj->ij", X.reshape(-1, *(copies, steps.n_chans) * 2))
    amplitudes = mean.diagonal().sqrt()
    amplitudes = torch.where(amplitudes > 0, amplitudes, amplitudes.max())
    values, vectors = torch.linalg.eigh(mean / amplitudes.outer(amplitudes))
    is_kept = values > _FLOOR * values[-1]
    roots, vectors = values[is_kept].sqrt(), vectors[:, is_kept]
    return amplitudes[:, None] * vectors * roots, (vectors / roots).T / amplitudes


@torch.enable_grad()
def find_sources(module: Pipeline, features: Tensor, contrasts: Tensor) -> tuple[Tensor, Tensor]:
    """For each row of ``contrasts``, which weighs the outputs, the sources that move it most first.

    Returns:
        Their effects ``(contrasts, rank)`` and their patterns ``(contrasts, rank, n_chans)``.
    """
    colour, whiten = _colouring(module, features)
    change = torch.zeros(len(whiten), len(whiten), dtype=torch.float64, requires_grad=True)
    rows, gradients = features.shape[-2], change.new_zeros(len(contrasts), *change.shape)
    dtype = next(module.model.parameters(), features).dtype
    for X in features.split(_BLOCK):
        blocks = [colour @ change @ whiten] * (rows // len(colour))
        mixing = (torch.eye(rows) + torch.block_diag(*blocks)).to(X.dtype)
        mixed = mixing @ X if module.preprocessing.keeps_signals else mixing @ X @ mixing.T
        totals = contrasts.double() @ module(mixed.to(dtype)).double().sum(0) / len(features)
        for gradient, total in zip(gradients, totals, strict=True):
            gradient += torch.autograd.grad(total, change, retain_graph=True)[0]
    effects, vectors = torch.linalg.eigh(symmetrize(gradients))
    order = effects.abs().argsort(descending=True)
    patterns = (colour @ vectors).mT.take_along_dim(order[..., None], 1)
    peaks = patterns.take_along_dim(patterns.abs().argmax(-1, keepdim=True), -1)
    return effects.take_along_dim(order, 1), patterns / peaks
