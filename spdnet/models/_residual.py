"""The non-linear path beside a network's linear head."""

import math
from numbers import Integral
from typing import Literal

import torch
from torch import Tensor, nn

from spdnet._core.torch_private import is_transformed
from spdnet.nn import Linear

Hidden = int | Literal["auto"]
# With fewer training trials, nothing beat a linear head.
_MANY_TRIALS = 300
_UNITS = 512


class Residual(nn.Module):
    """v ↦ A sin(W (v − m) / s + b) + c, which starts at zero, so a fitted head beside it is right.

    W and b start as random Fourier features of a Gaussian kernel (Rahimi and Recht, 2007). The
    scale s is one number: standardizing each entry would distort the tangent space's distances.
    m and s are those of `restart`, or else of the first training batch.
    """

    centre: Tensor
    scale: Tensor

    def __init__(self, n_inputs: int, n_units: int, n_outputs: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(n_inputs))
        self.register_buffer("scale", torch.zeros(1))  # zero until it is fitted
        self.inner, self.outer = Linear(n_inputs, n_units), Linear(n_units, n_outputs)
        nn.init.normal_(self.inner.weight, std=math.sqrt(2 / n_inputs))
        nn.init.uniform_(self.inner.bias, -math.pi, math.pi)
        self._silence()
        # Spares every later step the launches of `_fit_scale`.
        self._is_settled = False

    def _silence(self) -> None:
        nn.init.zeros_(self.outer.weight)
        nn.init.zeros_(self.outer.bias)

    def restart(self, vectors: Tensor) -> None:
        """Take the scale of these training vectors, and add nothing for now."""
        self.scale.zero_()
        self._fit_scale(vectors)
        self._silence()

    @torch.no_grad()
    def _fit_scale(self, vectors: Tensor) -> None:
        variance, mean = torch.var_mean(vectors.reshape(-1, len(self.centre)), 0, correction=0)
        scale = variance.mean().sqrt()
        is_taken = (self.scale == 0) & (scale > 1e-6) & scale.isfinite()
        self.centre.copy_(torch.where(is_taken, mean, self.centre))
        self.scale.copy_(torch.where(is_taken, scale, self.scale))

    def forward(self, vectors: Tensor) -> Tensor:
        if self.training and not self._is_settled and not is_transformed():
            self._fit_scale(vectors)
            self._is_settled = vectors.ndim > 1 and len(vectors) > 1
        scale = (self.scale + (self.scale == 0)).to(vectors.dtype)
        return self.outer(self.inner((vectors - self.centre.to(vectors.dtype)) / scale).sin())


def residual_path(
    n_inputs: int, hidden: Hidden, n_outputs: int, n_trials: int | None
) -> Residual | None:
    if hidden == "auto":
        hidden = _UNITS * (n_trials is None or n_trials >= _MANY_TRIALS)
    if not isinstance(hidden, Integral) or hidden < 0:
        raise ValueError(f"hidden must be auto or a number of units from 0 up, got {hidden}.")
    return Residual(n_inputs, int(hidden), n_outputs) if hidden else None
