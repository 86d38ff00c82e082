"""What depends on the kind of target: its coding, the loss, the outputs and their scores."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._core.tensors import as_tensor
from spdnet.classical import as_labels

Scores = dict[str, float | None]


@dataclass(frozen=True, eq=False)
class Classification:
    """Labels are coded as indices into ``names``, and a model's outputs are their logits."""

    names: np.ndarray
    name: ClassVar[str] = "classification"
    has_classes: ClassVar[bool] = True
    #: Each with its range. The first one sums a run up.
    scores: ClassVar[dict[str, tuple[float, float]]] = {
        "accuracy": (0, 1),
        "balanced_accuracy": (0, 1),
        "roc_auc": (0, 1),
        "kappa": (-1, 1),
    }

    @classmethod
    def of(cls, y: np.ndarray) -> Self:
        return cls(np.unique(y))

    def encode(self, y: np.ndarray) -> Tensor:
        return torch.from_numpy(np.searchsorted(self.names, y))

    def weights(self, y: Tensor, balances: bool, given: Tensor | None = None) -> Tensor:
        """Each trial's weight in the fit, from any that the user gave. Their mean is 1."""
        weights = _relative(given, len(y))
        totals = y.cpu().bincount(weights)
        return weights * totals[totals > 0].mean() / totals[y.cpu()] if balances else weights

    def losses(self, outputs: Tensor, y: Tensor, smoothing: float) -> Tensor:
        return nn.functional.cross_entropy(outputs, y, reduction="none", label_smoothing=smoothing)

    def monitor(self, outputs: Tensor, y: Tensor) -> dict[str, float]:
        """What the history shows of the validation trials, beside their loss."""
        return {"val_accuracy": float((outputs.argmax(-1) == y).sum() / len(y))}

    def values(self, outputs: Tensor) -> Tensor:
        """The numbers that users get."""
        return outputs.softmax(-1)

    def decide(self, outputs: np.ndarray) -> np.ndarray:
        return self.names[outputs.argmax(-1)]

    def columns(self, y: np.ndarray, outputs: np.ndarray) -> dict[str, Any]:
        """For the table of held-out trials."""
        shares = self.values(torch.from_numpy(outputs)).numpy().T
        probabilities = {f"p_{name}": p for name, p in zip(self.names, shares, strict=True)}
        return {"true_label": y, "label": self.decide(outputs), **probabilities}

    def score(self, y: np.ndarray, outputs: np.ndarray) -> Scores:
        """A score that one class alone leaves undefined is None."""
        y, predicted = self.encode(y).numpy(), outputs.argmax(1)
        sizes, choices = (np.bincount(codes, minlength=len(self.names)) for codes in (y, predicted))
        present, accuracy = np.flatnonzero(sizes).tolist(), float(np.mean(predicted == y))
        by_luck = float(sizes @ choices) / len(y) ** 2
        areas = [_area(y == k, _log_odds(outputs, k)) for k in present if sizes[k] < len(y)]
        return {
            "accuracy": accuracy,
            "balanced_accuracy": float(np.mean([np.mean(predicted[y == k] == k) for k in present])),
            "roc_auc": float(np.mean(areas)) if areas else None,
            "kappa": (accuracy - by_luck) / (1 - by_luck) if by_luck < 1 else None,
        }

    def main_score(self, y: Any, predicted: np.ndarray, weights: Any = None) -> float:
        true = np.array(as_labels(y, len(predicted)).tolist())
        if (true.dtype.kind == "U") != (self.names.dtype.kind == "U"):
            raise ValueError(f"y must hold labels like the classes, {self.names.tolist()}.")
        return float(np.average(true == predicted, weights=weights))

    def chance(self, y: np.ndarray) -> dict[str, float]:
        """The best that a model can expect which ignores its input."""
        sizes = np.unique(y, return_counts=True)[1]
        levels = (float(sizes.max() / sizes.sum()), 1 / len(sizes), 0.5, 0.0)
        return dict(zip(self.scores, levels, strict=True))


def _relative(weights: Tensor | None, count: int) -> Tensor:
    return torch.ones(count, dtype=torch.float64) if weights is None else weights / weights.mean()


def _log_odds(logits: np.ndarray, k: int) -> np.ndarray:
    """These rank trials as their probabilities would, had those not rounded to 0 and 1."""
    return logits[:, k] - np.logaddexp.reduce(np.delete(logits, k, 1), 1)


def _area(is_positive: np.ndarray, values: np.ndarray) -> float:
    """The share of pairs in which the positive trial ranks higher; a tie counts half."""
    negatives = np.sort(values[~is_positive])
    below = [np.searchsorted(negatives, values[is_positive], side) for side in ("left", "right")]
    return float(np.mean(below) / len(negatives))


@dataclass(frozen=True, eq=False)
class Regression:
    """Targets are ``(N, len(names))``. A model learns them standardized; its pipeline undoes it."""

    names: np.ndarray
    name: ClassVar[str] = "regression"
    has_classes: ClassVar[bool] = False
    scores: ClassVar[dict[str, tuple[float, float]]] = {"r2": (-math.inf, 1), "mae": (0, math.inf)}

    @classmethod
    def of(cls, y: np.ndarray) -> Self:
        count = math.prod(y.shape[1:])
        return cls(np.array([f"target_{k}" for k in range(count)] if count > 1 else ["target"]))

    def encode(self, y: np.ndarray) -> Tensor:
        return torch.tensor(y, dtype=torch.float64).reshape(len(y), -1)

    def weights(self, y: Tensor, balances: bool, given: Tensor | None = None) -> Tensor:
        return _relative(given, len(y))

    def losses(self, outputs: Tensor, y: Tensor, smoothing: float) -> Tensor:
        return (outputs - y).square().mean(-1)

    def monitor(self, outputs: Tensor, y: Tensor) -> dict[str, float]:
        return {"val_r2": self.score(y.numpy(force=True), outputs.numpy(force=True))["r2"] or 0.0}

    def values(self, outputs: Tensor) -> Tensor:
        return outputs

    def decide(self, outputs: np.ndarray) -> np.ndarray:
        return outputs[:, 0] if len(self.names) == 1 else outputs

    def columns(self, y: np.ndarray, outputs: np.ndarray) -> dict[str, Any]:
        true = zip(self.names, y.reshape(len(y), -1).T, strict=True)
        predicted = zip(self.names.tolist(), outputs.T, strict=True)
        return {f"true_{name}": values for name, values in true} | dict(predicted)

    def score(self, y: np.ndarray, outputs: np.ndarray, among: np.ndarray | None = None) -> Scores:
        """Means over the targets. R² leaves out those that do not vary, and is None if none do.

        Its variance is that of y, or of the targets ``among`` which y are.
        """
        y, among = (
            each.reshape(len(each), -1).astype(float) for each in (y, y if among is None else among)
        )
        errors, varies = outputs - y, np.ptp(among, axis=0) > 0
        unexplained = np.square(errors).mean(0)[varies] / among.var(0)[varies]
        r2 = float(1 - unexplained.mean()) if varies.any() else None
        return {"r2": r2, "mae": float(np.abs(errors).mean())}

    def main_score(self, y: Any, predicted: np.ndarray, weights: Any = None) -> float:
        from sklearn.metrics import r2_score  # slow to import

        return float(r2_score(as_tensor(y).numpy(force=True), predicted, sample_weight=weights))

    def chance(self, y: np.ndarray) -> dict[str, float]:
        return {"r2": 0.0, "mae": float(np.abs(y - np.median(y, axis=0)).mean())}


Task = Classification | Regression
TASKS: dict[str, type[Task]] = {task.name: task for task in (Classification, Regression)}
