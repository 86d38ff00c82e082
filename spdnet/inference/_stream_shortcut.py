"""One window through the commonest pipelines, in a dozen calls of torch.

For a single matrix, the general path's hundred calls cost several times its arithmetic. The tangent
decoders and a one-block SPDNet are all head(vec(log(Fᵀ shrink(C) F))), with F known beforehand.
The tests hold this restatement equal to `Pipeline`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from spdnet._pipeline.module import Pipeline
from spdnet.classical import TangentClassifier, TangentRegressor
from spdnet.linalg import invsqrt, vectorize

_Head = Callable[[Tensor], Tensor]
# Below this share of the largest eigenvalue, rounding matters: that is for the general path.
_LEAST_EIGENVALUE = 1e-12


class Shortcut:
    """``floor`` is the least eigenvalue, as a share of their mean."""

    def __init__(self, module: Pipeline, frame: Tensor, floor: float, head: _Head) -> None:
        steps, size = module.preprocessing, frame.shape[-1]
        self._steps, self._frame, self._floor, self._head = steps, frame, floor, head
        self._gram, self._targets = frame.mT @ frame, module.targets
        self._power = float(module.unit) ** 2
        self._weights = vectorize(frame.new_ones(1, size, size))
        places = torch.arange(size * size).to(frame).view(1, size, size)
        self._places = (vectorize(places) / self._weights).round().long()

    @classmethod
    def of(cls, module: Pipeline, domain: str | None) -> "Shortcut | None":
        """None unless the pipeline has this form, on the CPU."""
        steps = module.preprocessing
        is_plain = not (steps.bands or steps.keeps_signals or steps.axes or steps.mean_shrinkage)
        if not (is_plain and steps.window_length == 1 and steps.estimator == "scm"):
            return None
        if not module.unit.is_cpu or (parts := _parts(module)) is None:
            return None
        frame, floor, head = parts
        if module.recentring is not None:
            known = module.recentring.domains_.tolist()
            index = known.index(domain) if domain in known else None
            frame = module.recentring._whitener(frame, index) @ frame
        return cls(module, frame, floor, head)

    def features(self, window: Tensor, has_offset: bool) -> Tensor:
        """From float64 ``(channels, times)``, without a margin, to ``(1, channels, channels)``."""
        if has_offset:  # whose square would swamp the covariance
            window = window - window.mean(1, keepdim=True)
        sums, share = window.sum(1), 1 / window.shape[1]
        matrices = torch.mm(window, window.T).addr_(sums, sums, beta=share, alpha=-(share**2))[None]
        return self._steps.balanced(matrices, is_covariance=True)

    @torch.inference_mode()
    def outputs(self, features: Tensor) -> Tensor | None:
        """None if the matrix is not plainly sound."""
        matrix, amount = features[0], self._steps.shrinkage
        level = matrix.trace().item() / len(matrix) / self._power
        if not 0 < level < 1e100:
            return None
        beta, alpha = amount * level, (1 - amount) / self._power
        halfway = torch.mm(matrix, self._frame)
        matrix = torch.addmm(self._gram, self._frame.T, halfway, beta=beta, alpha=alpha)
        values, vectors = torch.linalg.eigh(matrix)
        spectrum = values.tolist()
        floor = self._floor * sum(spectrum) / len(spectrum)
        if max(spectrum[0], floor) <= _LEAST_EIGENVALUE * spectrum[-1]:
            return None
        logarithm = torch.mm(vectors * values.clamp_min_(floor).log_(), vectors.T)
        outputs = self._head(logarithm.take(self._places).mul_(self._weights))
        if self._targets is None:
            return outputs
        return outputs.reshape(1, -1) * self._targets[1] + self._targets[0]


def _parts(module: Pipeline) -> tuple[Tensor, float, _Head] | None:
    from spdnet.models import SPDNet
    from spdnet.nn import BiMap, LogEig, Vectorize

    model = module.model
    if type(model) in (TangentClassifier, TangentRegressor):
        if model.metric != "riemann" or "gains_" in dict(model.tangent_.named_buffers()):
            return None
        return invsqrt(model.tangent_.reference_.double()), 0.0, model.head_
    layers: list[Any] = [*model.features] if type(model) is SPDNet else []
    if [*map(type, layers)] != [BiMap, LogEig, Vectorize]:
        return None
    bimap, logarithm, _ = layers
    if bimap.out_features > bimap.in_features or not logarithm.relative:
        return None

    def head(vectors: Tensor) -> Tensor:
        vectors, residual = vectors.to(model.head.weight.dtype), model.residual
        outputs = torch.nn.functional.linear(vectors, model.head.weight, model.head.bias)
        return outputs if residual is None else outputs + residual(vectors)

    return bimap.weight.detach().double(), logarithm.floor, head
