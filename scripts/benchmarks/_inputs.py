"""Benchmark inputs that are conditioned like EEG, since iterations and sweeps depend on that."""

import torch
from torch import Tensor


def make_trials(count: int, n: int, times: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Two classes of mixed sources whose power varies by trial. The condition is 1e3 to 1e4."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=dtype)

    labels = torch.arange(count) % 2
    mixing = torch.linalg.qr(draw(n, n)).Q * torch.logspace(0.7, -0.8, n, dtype=dtype)
    gains = (0.25 * draw(count, n) + 0.15 * draw(2, n)[labels]).exp()
    return mixing @ (gains[..., None] * draw(count, n, times)), labels


def make_covariances(count: int, n: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    trials, labels = make_trials(count, n, 4 * n, dtype)
    return trials @ trials.mT / trials.shape[-1], labels
