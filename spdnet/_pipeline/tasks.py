"""What depends on the kind of target: its coding, the loss, the outputs and their scores."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

Scores = dict[str, float | None]


@dataclass(frozen=True, eq=False)
class Classification:
    """Labels are coded as indices into ``names``, and a model's outputs are their logits."""

    names: np.ndarray
    name: ClassVar[str] = "classification"
    #: The first one sums a run up.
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

    def weights(self, y: Tensor, balances: bool) -> Tensor:
        """Each trial's weight in the fit."""
        counts = y.cpu().bincount().double()
        return (counts.mean() / counts if balances else torch.ones_like(counts))[y.cpu()]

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

    def chance(self, y: np.ndarray) -> dict[str, float]:
        """The best that a model can expect which ignores its input."""
        sizes = np.unique(y, return_counts=True)[1]
        levels = (float(sizes.max() / sizes.sum()), 1 / len(sizes), 0.5, 0.0)
        return dict(zip(self.scores, levels, strict=True))


def _log_odds(logits: np.ndarray, k: int) -> np.ndarray:
    """These rank trials as their probabilities would, had those not rounded to 0 and 1."""
    return logits[:, k] - np.logaddexp.reduce(np.delete(logits, k, 1), 1)


def _area(is_positive: np.ndarray, values: np.ndarray) -> float:
    """The share of pairs in which the positive trial ranks higher; a tie counts half."""
    negatives = np.sort(values[~is_positive])
    below = [np.searchsorted(negatives, values[is_positive], side) for side in ("left", "right")]
    return float(np.mean(below) / len(negatives))


Task = Classification
