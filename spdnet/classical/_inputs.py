"""The checks of an estimator's trials, labels, weights and arguments."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from spdnet._core.inputs import holds_covariances
from spdnet._core.tensors import as_tensor, can_read
from spdnet.linalg import check_matrices

InputKind = Literal["definite", "semidefinite", "trials", "features"]

_NO_LABEL = ("None", "nan", "<NA>", "NaT")
_MATRICES = "covariances of shape (trials, ..., n, n)"
_SHAPES = {
    "definite": _MATRICES,
    "semidefinite": _MATRICES,
    "trials": "signals of shape (trials, ..., channels, times)",
    "features": "features of shape (trials, features)",
}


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
        check_matrices(X, definite=kind == "definite")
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
    labels = labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels)
    if labels.shape not in ((n_trials,), (n_trials, 1)):
        raise ValueError(
            f"{name} needs one label for each of the {n_trials} trials, got shape {labels.shape}."
        )
    labels = labels.ravel()
    if labels.dtype.kind == "O":
        # pandas' NA cannot be compared, not even with itself.
        missing = np.array([not isinstance(x, str) and str(x) in _NO_LABEL for x in labels], bool)
    else:
        missing = labels != labels
    if missing.any():
        raise ValueError(f"Trial {missing.argmax()} has no label in {name}. Drop it, or label it.")
    return labels


def encode_labels(labels: Any, X: Tensor, name: str = "y") -> tuple[np.ndarray, Tensor]:
    """The distinct labels in order, and each trial's index into them, on the device of X."""
    try:
        distinct, codes = np.unique(as_labels(labels, len(X), name), return_inverse=True)
    except TypeError:
        raise ValueError(f"{name} mixes kinds of labels: use only text, or only numbers.") from None
    return distinct, torch.from_numpy(codes).to(X.device)


def check_weights(sample_weight: Any, X: Tensor) -> Tensor:
    if sample_weight is None:
        return X.new_ones(len(X))
    weights = as_tensor(sample_weight).to(X)
    if weights.shape != (len(X),):
        raise ValueError(
            f"sample_weight needs one weight for each of the {len(X)} trials, "
            f"got shape {tuple(weights.shape)}."
        )
    _reject(~weights.isfinite() | (weights < 0), "has a negative or non-finite sample_weight")
    if not weights.any():
        raise ValueError("Every sample_weight is zero: give some trials a positive weight.")
    return weights


def check_groups_weighted(names: np.ndarray, codes: Tensor, weights: Tensor, kind: str) -> None:
    """A class or a domain without any weight has no mean."""
    empty = weights.new_zeros(len(names)).index_add_(0, codes, weights) == 0
    if empty.any():
        name = names.tolist()[int(empty.nonzero()[0])]
        raise ValueError(
            f"Every trial of {kind} {name!r} has a sample_weight of zero. "
            f"Drop the {kind}, or give it some weight."
        )
