"""Classifiers that compare distances: to class means, or to the nearest training trials."""

from collections.abc import Mapping
from numbers import Integral
from typing import ClassVar

import torch
from torch import Tensor

from spdnet._core.tensors import can_read
from spdnet.classical._base import Classifier, Transformer
from spdnet.classical._inputs import InputKind
from spdnet.classical._metric import (
    MetricArgument,
    class_means,
    input_kind,
    kept_frame,
    metric_name,
    relative_distances,
    resolve,
)
from spdnet.classical._state import Role
from spdnet.geometry import root
from spdnet.linalg import congruence, squared_log_norm, whitener


class DistanceClassifier(Classifier, Transformer):
    """Logits −d², from distances to one prototype a class."""

    metric: MetricArgument

    def _distances(self, X: Tensor) -> tuple[Tensor, Tensor | float]:
        """(d / unit)² and the unit, as ``relative_distances`` gives them."""
        raise NotImplementedError

    def _input_kind(self) -> InputKind:
        return input_kind(self.metric)

    def forward(self, X: Tensor) -> Tensor:
        squared, unit = self._distances(X)
        return squared * -(unit * unit)

    def _decide(self, X: Tensor) -> Tensor:
        return self._distances(X)[0].argmin(-1)

    def _transform(self, X: Tensor) -> Tensor:
        squared, unit = self._distances(X)
        return root(squared) * unit


class MDM(DistanceClassifier):
    """Minimum distance to the mean (Barachant et al., 2012), on covariances ``(N, ..., n, n)``.

    ``covmeans_`` holds each class's mean. The probabilities are softmax(−d²), and ``transform``
    gives the distances d, ``(N, classes)``. Squared distances add up over any band axes.

    >>> X = torch.tensor([1.0, 2.0, 8.0, 16.0]).reshape(4, 1, 1) * torch.eye(3)
    >>> MDM().fit(X, ["rest", "rest", "move", "move"]).predict(3 * torch.eye(3)[None]).tolist()
    ['rest']
    """

    _tensors: ClassVar[Mapping[str, Role]] = {"covmeans_": "spd"}
    covmeans_: Tensor

    def __init__(self, metric: MetricArgument = "riemann", *, trainable: bool = False) -> None:
        super().__init__()
        self.metric = metric
        self.trainable = trainable

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        resolve(self.metric, "distance")
        self._store(covmeans_=class_means(X, y, weights, self.metric))

    def _distances(self, X: Tensor) -> tuple[Tensor, Tensor | float]:
        means = self._fitted("covmeans_", X)
        # Online decoding predicts one trial at a time, and must not factor the means for each.
        is_single = can_read(X) and X.shape[:-2] == (1,)
        if is_single and metric_name(self.metric, "distance") == "riemann":
            frames = kept_frame(self, whitener, means)
            if frames is not None:
                return squared_log_norm(congruence(X[0], frames)).unsqueeze(0), 1.0
        return relative_distances(X, means, self.metric)


class KNearestNeighbor(Classifier):
    """The vote of the nearest training trials, on covariances ``(N, ..., n, n)``.

    As in pyRiemann, ``predict`` counts the neighbours alike (a tie goes to the first class), while
    the probabilities weigh each by exp(−d²); so the two can disagree. Like scikit-learn's, the
    model refers to the training array and does not copy it.

    >>> X = torch.tensor([1.0, 2.0, 8.0, 16.0]).reshape(4, 1, 1) * torch.eye(3)
    >>> KNearestNeighbor(3).fit(X, [0, 0, 1, 1]).predict(9 * torch.eye(3)[None])
    tensor([1])
    """

    _tensors: ClassVar[Mapping[str, Role]] = {"covariances_": "fixed", "votes_": "fixed"}
    covariances_: Tensor
    votes_: Tensor

    def __init__(self, n_neighbors: int = 5, metric: MetricArgument = "riemann") -> None:
        super().__init__()
        self.n_neighbors = n_neighbors
        self.metric = metric

    def _input_kind(self) -> InputKind:
        return input_kind(self.metric)

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        resolve(self.metric, "distance")
        if not weights.all():
            X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        if not isinstance(self.n_neighbors, Integral) or not 1 <= self.n_neighbors <= len(X):
            raise ValueError(
                f"n_neighbors must be a whole number from 1 to the {len(X)} training trials, "
                f"got {self.n_neighbors}."
            )
        self._store(covariances_=X, votes_=torch.nn.functional.one_hot(y) * weights.unsqueeze(-1))

    def _neighbors(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distances ``(N, k)`` and votes ``(N, k, classes)`` of the nearest trials."""
        squared, unit = relative_distances(X, self._fitted("covariances_", X), self.metric)
        nearest = squared.topk(self.n_neighbors, largest=False)
        return nearest.values * unit * unit, self._fitted("votes_", X)[nearest.indices]

    def forward(self, X: Tensor) -> Tensor:
        squared, votes = self._neighbors(X)
        scores = ((-squared).softmax(-1).unsqueeze(-1) * votes).sum(-2)
        return scores.clamp_min(torch.finfo(X.dtype).tiny).log()

    def _decide(self, X: Tensor) -> Tensor:
        return self._neighbors(X)[1].sum(-2).argmax(-1)
