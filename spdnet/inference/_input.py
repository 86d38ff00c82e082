"""Fitting new data to what a model was trained on: its form, channels, rate and length."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spdnet._core.devices import supported
from spdnet._core.matching import pick_channels, resample, same_rate
from spdnet._core.tensors import as_tensor
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet.data import Trials, match_channels
from spdnet.linalg import ASYMMETRIC, find_faults

# Resampling, or a window's closed or open end, changes a trial's length by this many samples.
_SLACK = 2


@dataclass(frozen=True)
class Prepare:
    """Turns a chunk of one input into features, without checks or warnings."""

    preprocessing: Preprocessing
    device: torch.device
    is_covariance: bool
    channels: Sequence[int] | None = None
    sfreq: float | None = None
    n_times: int | None = None
    margin: int = 0

    def pick(self, X: Any) -> Any:
        """The model's channels, in its order."""
        return X if self.channels is None else pick_channels(X, self.channels, self.is_covariance)

    def __call__(self, X: Any) -> Tensor:
        X = as_tensor(self.pick(X))
        if self.sfreq and self.preprocessing.sfreq:
            X = as_tensor(resample(X.numpy(force=True), self.sfreq, self.preprocessing.sfreq))
        X = X.to(self.device, supported(X.dtype, self.device))
        if self.is_covariance:
            return X.reshape(len(X), *self.preprocessing.shape)
        if self.n_times and self.n_times != X.shape[-1]:
            X = torch.nn.functional.pad(X, (0, self.n_times - X.shape[-1]), mode="replicate")
        return self.preprocessing(X, self.margin)


def match(
    given: Any, plan: Preprocessing, ch_names: Sequence[str] | None, device: torch.device
) -> Prepare:
    """How to read `Trials`, an array or a tensor for a model with this preprocessing."""
    trials = given if isinstance(given, Trials) else None
    X = given if trials is None else trials.X
    shape = tuple(X.shape[1:])
    is_covariance = _are_covariances(X, plan) if trials is None else trials.is_covariance
    if is_covariance and not plan.is_plain:
        if plan.keeps_signals or shape != plan.shape:
            also = "" if plan.keeps_signals else f", or its own covariances {_batch(plan.shape)}"
            raise ValueError(
                f"This model works on signals: it needs trials (N, {plan.n_chans}, times){also}. "
                f"The input holds covariances of shape {tuple(X.shape)}."
            )
        return Prepare(plan, device, True)
    channels = None
    if trials is not None and trials.ch_names and ch_names:
        channels = match_channels(trials.ch_names, ch_names)
    elif (len(shape) != 2 and shape != plan.shape) or shape[-2] != plan.n_chans or shape[-1] < 2:
        advice = " For a single trial, pass X[None]." if X.ndim == 2 else ""
        raise ValueError(
            f"The model was trained on {plan.n_chans} channels: it needs trials "
            f"(N, {plan.n_chans}, times)"
            + ("" if plan.keeps_signals else f" or covariances {_batch(plan.shape)}")
            + f", but the input's shape is {tuple(X.shape)}.{advice}"
        )
    if is_covariance:
        return Prepare(plan, device, True, channels)
    sfreq, length, margin = None, shape[-1], 0
    if trials is not None and trials.sfreq:
        margin = round(trials.margin * (plan.sfreq or trials.sfreq))
        if plan.sfreq and not same_rate(trials.sfreq, plan.sfreq):
            sfreq, length = trials.sfreq, round(length * plan.sfreq / trials.sfreq)
            warnings.warn(
                f"The input is resampled from {sfreq:g} Hz to the model's {plan.sfreq:g} Hz.",
                stacklevel=2,
            )
    return Prepare(plan, device, False, channels, sfreq, *_length_and_margin(length, margin, plan))


def _batch(shape: tuple[int, ...]) -> str:
    return f"(N, {', '.join(map(str, shape))})"


def _are_covariances(X: Any, plan: Preprocessing) -> bool:
    """Square input is read as signals only if the model's trials were square, and it is skew."""
    if X.ndim < 3 or X.shape[-1] != X.shape[-2]:
        return False
    if X.ndim > 3 or plan.n_times != X.shape[-1]:
        return True
    return not bool((find_faults(as_tensor(X[:8]), definite=False) == ASYMMETRIC).any())


def _length_and_margin(length: int, margin: int, plan: Preprocessing) -> tuple[int | None, int]:
    if plan.n_times is None:
        return None, margin
    window = plan.n_times - 2 * plan.margin
    for own in (margin, plan.margin):
        if abs(length - 2 * own - window) <= _SLACK:
            return window + 2 * own, own
    problem = f"The model was trained on trials of {plan.n_times} samples, but these have {length}."
    if plan.keeps_signals or plan.nodes:
        raise ValueError(f"{problem} Cut them to the same window, at the same sampling rate.")
    warnings.warn(f"{problem} Check the window and the sampling rate.", stacklevel=3)
    return None, margin
