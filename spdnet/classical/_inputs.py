"""The checks of an estimator's trials, labels, weights and arguments."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from spdnet._core.inputs import Described, holds_covariances, is_described, unpack
from spdnet._core.matching import resample, same_rate
from spdnet._core.tensors import as_tensor, can_read
from spdnet.linalg import check_as_real, check_matrices

InputKind = Literal["definite", "semidefinite", "trials", "features"]

_NO_LABEL = ("None", "nan", "<NA>", "NaT")
_MATRICES = "covariances of shape (trials, ..., n, n)"
_SHAPES = {
    "definite": _MATRICES,
    "semidefinite": _MATRICES,
    "trials": "signals of shape (trials, ..., channels, times)",
    "features": "features of shape (trials, features)",
}


def read_trials(X: Any, wanted: Sequence[str] | None = None) -> Described:
    """`unpack`, less the margin that `Trials` keep for filters, as none follows here."""
    described = unpack(X, wanted)
    first = X[0] if isinstance(X, list | tuple) and X else X
    if is_described(first) and described.sfreq and not getattr(first, "is_covariance", False):
        margin = round(getattr(first, "margin", 0) * described.sfreq)
        return described._replace(values=described.values[..., margin : -margin or None])
    return described


def match_rate(X: np.ndarray, sfreq: float, fitted_sfreq: float, n_times: int) -> np.ndarray:
    """Signals at the rate of the fit, whose trials had ``n_times`` samples."""
    if same_rate(sfreq, fitted_sfreq) or holds_covariances(X):
        return X
    warnings.warn(
        f"The trials are resampled from {sfreq:g} Hz to the {fitted_sfreq:g} Hz of the fit.",
        stacklevel=6,
    )
    X = resample(X, sfreq, fitted_sfreq)
    # An epoch includes its last instant, and upsampling adds samples after that.
    return X[..., :n_times] if X.shape[-1] - n_times <= fitted_sfreq / sfreq else X


def check_count(name: str, count: Any) -> None:
    if not isinstance(count, Integral) or int(count) < 1:
        raise ValueError(f"{name} must be a positive whole number, got {count!r}.")


def check_positive(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be positive and finite, got {value!r}.")


def check_shape(X: Tensor, kind: InputKind) -> None:
    is_matrices = kind in ("definite", "semidefinite")
    if (X.ndim != 2 if kind == "features" else X.ndim < 3) or 0 in X.shape[1:]:
        advice = " For a single trial, pass X[None]." if X.ndim < 3 else ""
    elif is_matrices and X.shape[-1] != X.shape[-2]:
        advice = " For signals, apply spdnet.signal.covariance first."
    else:
        return
    raise ValueError(f"Expected {_SHAPES[kind]}, got shape {tuple(X.shape)}.{advice}")


def check_values(X: Tensor, kind: InputKind) -> None:
    if kind in ("definite", "semidefinite"):
        check_as_real(partial(check_matrices, definite=kind == "definite"), X)
        return
    if not can_read(X):
        return
    # The extremes of each channel reveal every fault, without a mask as large as the input.
    lowest, highest = X.amin(-1), X.amax(-1)
    _reject(lowest.isnan(), "holds a NaN")
    _reject(lowest.isinf() | highest.isinf(), "holds an infinity")
    if kind == "trials":
        _reject((lowest == highest).all(-1), "is flat (only zeros, or constant in every channel)")
        if len(X) and holds_covariances(X):
            raise ValueError(
                f"Expected {_SHAPES[kind]}, but these are symmetric matrices. If they are "
                "covariances already, pass the trials that they came from, or leave out this step."
            )


def _reject(faulty: Tensor, cause: str) -> None:
    if faulty.any():
        trials = faulty.nonzero()[:, 0].unique().tolist()
        others = f" (the first of {len(trials)} such trials)" if len(trials) > 1 else ""
        raise ValueError(f"Trial {trials[0]} {cause}{others}. Drop the trial, or repair it.")


def as_labels(labels: Any, n_trials: int, name: str = "y") -> np.ndarray:
    """One label for each trial, as a NumPy vector."""
    given = labels
    labels = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
    if labels.shape not in ((n_trials,), (n_trials, 1)):
        raise ValueError(
            f"{name} needs one label for each of the {n_trials} trials, got shape {labels.shape}."
        )
    labels = labels.ravel()
    # In a list of text, NumPy turns a NaN into the text "nan".
    if labels.dtype.kind == "O" or (labels.dtype.kind == "U" and isinstance(given, list | tuple)):
        missing = _is_missing(np.asarray(given, dtype=object).ravel())
    else:
        missing = labels != labels
    if missing.any():
        raise ValueError(f"Trial {missing.argmax()} has no label in {name}. Drop it, or label it.")
    return labels


def _is_missing(objects: np.ndarray) -> np.ndarray:
    # pandas' NA cannot be compared, not even with itself.
    return np.array([not isinstance(x, str) and str(x) in _NO_LABEL for x in objects], bool)


def split_labelled(y: Any, n_trials: int) -> tuple[np.ndarray, list[Any]]:
    """The indices of the trials that have a label, and those labels."""
    labels = np.asarray(y.numpy(force=True) if isinstance(y, Tensor) else y, dtype=object)
    if labels.shape not in ((n_trials,), (n_trials, 1)):
        raise ValueError(
            f"y needs a label or None for each of the {n_trials} trials, got shape {labels.shape}."
        )
    labels = labels.ravel()
    # An array of text holds a NaN as "nan", whereas "None" may well be the name of a class.
    trials = np.flatnonzero(~_is_missing(labels) & (labels.astype(str) != "nan"))
    return trials, labels[trials].tolist()


def as_targets(y: Any, n_trials: int) -> np.ndarray:
    """Measurements ``(N,)`` or ``(N, targets)``, as a float64 copy."""
    try:
        values = np.asarray(y.numpy(force=True) if isinstance(y, Tensor) else y)
        if values.dtype.kind == "O":
            values = np.where(np.isin(values.astype(str), _NO_LABEL), np.nan, values)
        targets = values.astype(
            np.float64, casting="unsafe" if values.dtype == "O" else "same_kind"
        )
    except (TypeError, ValueError):
        raise ValueError("A regression needs real numbers in y. For classes, classify.") from None
    if targets.ndim not in (1, 2) or len(targets) != n_trials or 0 in targets.shape[1:]:
        raise ValueError(
            f"y needs a target, or a row of them, for each of the {n_trials} trials, "
            f"got shape {targets.shape}."
        )
    _reject(torch.from_numpy(~np.isfinite(targets)), "has a missing or infinite target in y")
    return targets


def encode_labels(labels: Any, X: Tensor, name: str = "y") -> tuple[np.ndarray, Tensor]:
    """The distinct labels in order, and each trial's index into them, on the device of X."""
    try:
        distinct, codes = np.unique(as_labels(labels, len(X), name), return_inverse=True)
    except TypeError:
        raise ValueError(f"{name} mixes kinds of labels: use only text, or only numbers.") from None
    return distinct, torch.from_numpy(codes).to(X.device)


def check_weights(sample_weight: Any, X: Tensor) -> Tensor:
    if sample_weight is None:
        return X.real.new_ones(len(X))
    weights = as_tensor(sample_weight).to(X.real)
    if weights.shape != (len(X),):
        raise ValueError(
            f"sample_weight needs one weight for each of the {len(X)} trials, "
            f"got shape {tuple(weights.shape)}."
        )
    _reject(~weights.isfinite() | (weights < 0), "has a negative or non-finite sample_weight")
    if not weights.any():
        raise ValueError("Every sample_weight is zero: give some trials a positive weight.")
    return weights


def score_weights(sample_weight: Any, n_trials: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    like = torch.empty(n_trials, dtype=torch.float64, device="cpu")
    return check_weights(as_tensor(sample_weight).cpu(), like).numpy(force=True)


def check_groups_weighted(names: np.ndarray, codes: Tensor, weights: Tensor, kind: str) -> None:
    """A class or a domain without any weight has no mean."""
    if weights.all():
        return
    empty = weights.new_zeros(len(names)).index_add_(0, codes, weights) == 0
    if empty.any():
        name = names.tolist()[int(empty.nonzero()[0])]
        raise ValueError(
            f"Every trial of {kind} {name!r} has a sample_weight of zero. "
            f"Drop the {kind}, or give it some weight."
        )
