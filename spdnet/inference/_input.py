"""Fitting new data to what a model was trained on: its form, channels, rate and length."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet._core.devices import supported
from spdnet._core.inputs import holds_covariances, unpack
from spdnet._core.matching import pick_channels, resample, same_rate
from spdnet._core.tensors import as_tensor
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet.data import Trials, match_channels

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
            return self.preprocessing.balanced(X, True).reshape(len(X), *self.preprocessing.shape)
        if self.n_times and self.n_times != X.shape[-1]:
            X = torch.nn.functional.pad(X, (0, self.n_times - X.shape[-1]), mode="replicate")
        return self.preprocessing(X, self.margin)


def as_trials(X: Any, wanted: Sequence[str] | None = None) -> Any:
    """MNE's Epochs, or a list of Epochs or of Trials, as `Trials`; anything else as it is."""
    if isinstance(X, Trials):
        return X
    if isinstance(X, list | tuple) and X and all(isinstance(each, Trials) for each in X):
        names = ("subject", "session")
        columns: Any = {key: np.concatenate([getattr(each, key) for each in X]) for key in names}
        values, ch_names, _ = unpack(X, wanted)
        blank: Any = dict.fromkeys(("y", "file", "onset", "stretch"))
        return replace(X[0], X=values, ch_names=ch_names, **columns, **blank)
    values, ch_names, sfreq = unpack(X, wanted)
    return X if ch_names is None else Trials(values, sfreq=sfreq, ch_names=ch_names)


def recipe_difference(
    trained: Mapping[str, Any] | None, given: Mapping[str, Any] | None
) -> str | None:
    """Words to follow "The model", if new trials were filtered or cut unlike its own."""
    if not (trained and given):
        return None
    for key in ("band", "window", "causal"):
        own, other = (each.get(key) or False for each in (trained, given))  # old files lack keys
        if own != other:
            return (
                f"was trained with data.{key}={trained.get(key, False)}, but these trials have "
                f"{given.get(key, False)}. Read them as its own were read."
            )
    return None


def match(
    given: Any, steps: Preprocessing, ch_names: Sequence[str] | None, device: torch.device
) -> Prepare:
    """How to read `Trials`, an array or a tensor for a model with this preprocessing."""
    trials = given if isinstance(given, Trials) else None
    X = given if trials is None else trials.X
    shape = tuple(X.shape[1:])
    is_covariance = are_covariances(X, steps) if trials is None else trials.is_covariance
    channels = None
    if trials is not None and trials.ch_names and ch_names:
        channels = match_channels(trials.ch_names, ch_names)
    if is_covariance and not steps.is_plain:
        shape = shape if channels is None else (len(channels), len(channels))
        if steps.keeps_signals or shape != steps.shape:
            also = "" if steps.keeps_signals else f", or its own covariances {_batch(steps.shape)}"
            raise ValueError(
                f"This model works on signals: it needs trials (N, {steps.n_chans}, times){also}. "
                f"The input holds covariances of shape {tuple(X.shape)}."
            )
        return Prepare(steps, device, True, channels)
    if channels is None and (
        (len(shape) != 2 and shape != steps.shape) or shape[-2] != steps.n_chans or shape[-1] < 2
    ):
        advice = " For a single trial, pass X[None]." if X.ndim == 2 else ""
        raise ValueError(
            f"The model was trained on {steps.n_chans} channels: it needs trials "
            f"(N, {steps.n_chans}, times)"
            + ("" if steps.keeps_signals else f" or covariances {_batch(steps.shape)}")
            + f", but the input's shape is {tuple(X.shape)}.{advice}"
        )
    if is_covariance:
        return Prepare(steps, device, True, channels)
    sfreq, length, margin = None, shape[-1], 0
    if trials is not None and trials.sfreq:
        margin = round(trials.margin * (steps.sfreq or trials.sfreq))
        if steps.sfreq and not same_rate(trials.sfreq, steps.sfreq):
            sfreq, length = trials.sfreq, round(length * steps.sfreq / trials.sfreq)
            warnings.warn(
                f"The input is resampled from {sfreq:g} Hz to the model's {steps.sfreq:g} Hz.",
                stacklevel=2,
            )
    n_times, margin = _length_and_margin(length, margin, steps)
    return Prepare(steps, device, False, channels, sfreq, n_times, margin)


def _batch(shape: tuple[int, ...]) -> str:
    return f"(N, {', '.join(map(str, shape))})"


def are_covariances(X: Any, steps: Preprocessing) -> bool:
    """Square input can be signals only if the model's own trials were as long."""
    is_square = X.ndim >= 3 and X.shape[-1] == X.shape[-2]
    return is_square and (X.ndim > 3 or steps.n_times != X.shape[-1] or holds_covariances(X))


def _length_and_margin(length: int, margin: int, steps: Preprocessing) -> tuple[int | None, int]:
    if steps.n_times is None:
        return None, margin
    window = steps.n_times - 2 * steps.margin
    for own in (margin, steps.margin):
        if abs(length - 2 * own - window) <= _SLACK:
            return window + 2 * own, own
    complaint = f"The model was trained on {steps.n_times} samples, but these have {length}."
    if steps.keeps_signals or steps.nodes:
        raise ValueError(f"{complaint} Cut them to the same window, at the same sampling rate.")
    warnings.warn(f"{complaint} Check the window and the sampling rate.", stacklevel=3)
    return None, margin
