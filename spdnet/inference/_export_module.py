"""A decoder as the one module that is exported: float32 in, probabilities out."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._pipeline.preprocessing import Preprocessing
from spdnet.inference._decoder import Decoder
from spdnet.signal import band_gains, check_bands


class _CosineFilters(nn.Module):
    """`filter_bank` by matrix products, since few ONNX runtimes have a Fourier transform.

    The Fourier transform of a mirrored signal is its cosine transform.
    """

    basis: Tensor
    gains: Tensor

    def __init__(self, plan: Preprocessing) -> None:
        from scipy.fft import dct

        super().__init__()
        assert plan.bands and plan.sfreq and plan.n_times
        bands = check_bands(plan.bands, plan.sfreq)
        gains = band_gains(bands, float(plan.sfreq), plan.design, 4, plan.n_times)
        self.register_buffer("gains", torch.tensor(gains[:, None, :-1]))
        self.register_buffer("basis", torch.tensor(dct(np.eye(plan.n_times), norm="ortho")))

    def forward(self, X: Tensor) -> Tensor:
        basis, gains, X = self.basis.to(X.dtype), self.gains.to(X.dtype), X.unsqueeze(1)
        offset = X.mean(-1, keepdim=True)
        return ((X - offset) @ basis * gains) @ basis.mT + offset * gains[..., :1]


class Deployed(nn.Module):
    """Computes in ``dtype``, from trials if ``takes_signals`` and else from raw covariances."""

    def __init__(self, decoder: Decoder, takes_signals: bool, dtype: torch.dtype) -> None:
        super().__init__()
        self.pipeline = copy.deepcopy(decoder.module).cpu().eval().requires_grad_(False)
        self.plan, self.takes_signals, self.dtype = decoder.preprocessing, takes_signals, dtype
        is_filtered = takes_signals and self.plan.bands
        self.filters = _CosineFilters(self.plan) if is_filtered else nn.Identity()

    def forward(self, X: Tensor) -> Tensor:
        X = X.to(self.dtype)
        if self.takes_signals:
            X = self.plan.after_filters(self.filters(X), self.plan.margin)
        elif self.plan.is_plain:
            X = X[(slice(None), *[np.newaxis] * len(self.plan.axes))]
        return self.pipeline(X).softmax(-1).float()
