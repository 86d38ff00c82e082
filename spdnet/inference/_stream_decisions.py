"""From one window of filtered samples to a decision, or to the reason why there is none."""

import copy
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet._core.devices import supported
from spdnet._core.matching import scale_warning
from spdnet._pipeline.module import Pipeline
from spdnet._pipeline.tasks import Task
from spdnet.inference._stream_shortcut import Shortcut

_MICROVOLT = 1e-6


@dataclass(frozen=True, eq=False)
class Decision:
    """What a `Stream` makes of one window.

    Args:
        time: of the window's last sample, in seconds from the stream's first.
        label: the likeliest class, or a regression's prediction; None if it is withheld.
        probabilities: ``(classes,)``, in the order of ``decoder.classes``, or a regression's
            targets. They are NaN where the window could not be decoded.
        withheld: why there is no label: "confidence", "artefact", "flat", "gap" or "late".
        marker: the name of the marker that it follows, if any.
    """

    time: float
    label: Any
    probabilities: np.ndarray
    withheld: str | None = None
    marker: str | None = None


@dataclass(eq=False)
class Decider:
    """Decodes windows in order of time.

    Attributes:
        scale: the training trials' amplitude.
        factors: what the samples may need to be multiplied by. The first signal picks one.
        has_offset: no high-pass has taken out the electrodes' offsets.
        swing: the most that a clean window's channel moves, in microvolts.
        forgetting: as in `online_rate`; None if the model is not to adapt.
        spacing: the least seconds between two windows that the model adapts to.
    """

    module: Pipeline
    task: Task
    scale: float
    factors: list[float]
    has_offset: bool
    domain: str | None
    confidence: float
    swing: float | None
    forgetting: float | None
    spacing: float
    _adapted_at: float = field(default=-math.inf, init=False)
    _has_warned: bool = field(default=False, init=False)

    @torch.no_grad()
    def __post_init__(self) -> None:
        if self.forgetting is not None:
            self.module = copy.deepcopy(self.module)
        self._shortcut = Shortcut.of(self.module, self.domain)
        # A model's first call loads its kernels, and the first decision must not wait for that.
        steps = self.module.preprocessing
        noise = np.random.default_rng(0).normal(size=(steps.n_chans, steps.n_times or 0))
        noise *= (self.scale or 1) / np.reshape(steps.gains or 1.0, (-1, 1))
        self.module(self._features(noise), self.domain)

    def withhold(self, time: float, cause: str, marker: str | None) -> Decision:
        return Decision(time, None, np.full(len(self.task.names), np.nan), cause, marker)

    @torch.no_grad()
    def decide(self, window: np.ndarray, time: float, marker: str | None) -> Decision:
        """``window`` is ``(channels, times)``, with the model's margin at both ends."""
        steps = self.module.preprocessing
        inner = window[:, steps.margin : window.shape[1] - steps.margin]
        if (computed := self._compute(window, inner)) is None:
            return self.withhold(time, "flat", marker)
        (features, outputs), factor = computed, self.factors[0]
        values = self.task.values(outputs)[0].numpy(force=True)
        if not np.isfinite(values).all():
            return self.withhold(time, "artefact", marker)
        is_wild = self.swing and np.ptp(inner, axis=1).max() * factor > self.swing * _MICROVOLT
        if is_wild or (steps.reject and self.module.find_artefacts(features).item()):
            return Decision(time, None, values, "artefact", marker)
        if self.forgetting is not None and time - self._adapted_at >= self.spacing:
            self.module.adapt(features, self.domain, online=True, forgetting=self.forgetting)
            self._adapted_at, self._shortcut = time, Shortcut.of(self.module, self.domain)
        if self.confidence and values.max() < self.confidence:
            return Decision(time, None, values, "confidence", marker)
        (label,) = self.task.decide(outputs.numpy(force=True)).tolist()
        return Decision(time, label, values, None, marker)

    def _compute(self, window: np.ndarray, inner: np.ndarray) -> tuple[Tensor, Tensor] | None:
        """The features and the outputs; None for a flat window."""
        steps, outputs = self.module.preprocessing, None
        if self._shortcut is not None:
            features = self._shortcut.features(torch.from_numpy(inner), self.has_offset)
            if self._is_flat(features[0].diagonal().tolist()):
                return None
            outputs = self._shortcut.outputs(features.mul_(self.factors[0] ** 2))
        elif self._is_flat((inner.var(1) * np.square(steps.gains or 1.0)).tolist()):
            return None
        else:
            features = self._features(window * self.factors[0])
        return features, self.module(features, self.domain) if outputs is None else outputs

    def _features(self, window: np.ndarray) -> Tensor:
        steps, device = self.module.preprocessing, self.module.unit.device
        # Networks on signals were trained in single precision, and covariances need double.
        dtype = supported(torch.float32 if steps.keeps_signals else torch.float64, device)
        return steps(torch.from_numpy(window[None]).to(device, dtype))

    def _is_flat(self, powers: list[float]) -> bool:
        """By the channels' variances. It settles the unit, and warns once of a foreign scale."""
        powers = sorted(power for power in powers if 0 < power < math.inf)
        amplitude = math.sqrt(powers[len(powers) // 2]) if powers else 0.0
        if not (amplitude and self.scale):
            return not amplitude
        if len(self.factors) > 1:
            ratio = amplitude / self.scale
            self.factors = [min(self.factors, key=lambda factor: abs(math.log(factor * ratio)))]
            if (factor := self.factors[0]) != 1:
                what = "taken for microvolts" if factor == _MICROVOLT else f"scaled by {factor:g}"
                warnings.warn(f"By their amplitude, the samples are {what}.", stacklevel=2)
        amplitude *= self.factors[0]
        complaint = scale_warning(amplitude, self.scale)
        if complaint and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"{complaint} If not, check the electrodes.", stacklevel=2)
        # The filter of an amplifier that has stopped rings on for ever, ever more faintly.
        return bool(complaint) and amplitude < self.scale
