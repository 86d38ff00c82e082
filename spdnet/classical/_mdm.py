"""Decoders that compare distances: to class means, after geodesic filtering, or to neighbours."""

from collections.abc import Mapping
from numbers import Integral
from typing import ClassVar

import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.tensors import can_read
from spdnet.classical._base import Classifier, Estimator, Transformer, class_weights
from spdnet.classical._linear import LDA
from spdnet.classical._metric import (
    MetricArgument,
    OnManifold,
    class_means,
    kept_frame,
    mapped_class_means,
    metric_name,
    relative_distances,
    resolve,
)
from spdnet.classical._state import Role, precise
from spdnet.classical._tangent import TangentSpace
from spdnet.geometry import root
from spdnet.linalg import congruence, product, squared_log_norm, whitener

# A Wasserstein geodesic ends at the singular matrices, and the Stein distance has none of its own.
_ENDLESS_GEODESICS = ("riemann", "logeuclid", "logchol", "euclid")


class DistanceClassifier(Classifier, Transformer, OnManifold):
    """Logits −d², from distances to one prototype a class."""

    def _distances(self, X: Tensor) -> tuple[Tensor, Tensor | float]:
        """(d / unit)² and the unit, as ``relative_distances`` gives them."""
        raise NotImplementedError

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

    With d the distance to each class's mean, the probabilities are softmax(−d²), and ``transform``
    gives d, ``(N, classes)``. Squared distances add up over any band axes.

    Args:
        metric: A metric's name, or one for each use, such as ``{"mean": ..., "distance": ...}``.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        classes_: The labels, sorted.
        covmeans_: Each class's mean, ``(classes, ..., n, n)``.

    >>> X = torch.tensor([1.0, 2.0, 8.0, 16.0]).reshape(4, 1, 1) * torch.eye(3)
    >>> MDM().fit(X, ["rest", "rest", "move", "move"]).predict(3 * torch.eye(3)[None]).tolist()
    ['rest']
    """

    _takes_complex = True
    _tensors: ClassVar[Mapping[str, Role]] = {**OnManifold._tensors, "covmeans_": "spd"}
    covmeans_: Tensor

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        resolve(self.metric, "distance")
        means = class_means(self._fit_gains(X, weights), y, weights, self.metric)
        self._store(covmeans_=self._restored(means))

    def _distances(self, X: Tensor) -> tuple[Tensor, Tensor | float]:
        means, X = self._balanced(self._fitted("covmeans_", X)), self._balanced(X)
        # Online decoding predicts one trial at a time, and must not factor the means for each.
        is_single = can_read(X) and X.shape[:-2] == (1,) and not self._is_complex
        if is_single and metric_name(self.metric, "distance") == "riemann":
            frames = kept_frame(self, whitener, means)
            if frames is not None:
                return squared_log_norm(congruence(X[0], frames)).unsqueeze(0), 1.0
        return relative_distances(X, means, self.metric)


class KNearestNeighbor(Classifier, OnManifold):
    """The vote of the nearest training trials, on covariances ``(N, ..., n, n)``.

    As in pyRiemann, ``predict`` counts the neighbours alike (a tie goes to the first class), while
    the probabilities weigh each by exp(−d²); so the two can disagree. Like scikit-learn's, the
    model refers to the training array and does not copy it.

    Args:
        n_neighbors: How many training trials vote.
        metric: The metric of the distance.

    Attributes:
        classes_: The labels, sorted.
        covariances_: The training trials, ``(N, ..., n, n)``.
        votes_: Each one's weight in the column of its class, ``(N, classes)``.

    >>> X = torch.tensor([1.0, 2.0, 8.0, 16.0]).reshape(4, 1, 1) * torch.eye(3)
    >>> KNearestNeighbor(3).fit(X, [0, 0, 1, 1]).predict(9 * torch.eye(3)[None])
    tensor([1])
    """

    _takes_complex = True
    _tensors: ClassVar[Mapping[str, Role]] = {
        **OnManifold._tensors,
        "covariances_": "fixed",
        "votes_": "fixed",
    }
    covariances_: Tensor
    votes_: Tensor

    def __init__(self, n_neighbors: int = 5, metric: MetricArgument = "riemann") -> None:
        super().__init__(metric)
        self.n_neighbors = n_neighbors

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        resolve(self.metric, "distance")
        if not weights.all():
            X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        if not isinstance(self.n_neighbors, Integral) or not 1 <= self.n_neighbors <= len(X):
            raise ValueError(
                f"n_neighbors must be a whole number from 1 to the {len(X)} training trials, "
                f"got {self.n_neighbors}."
            )
        self._fit_gains(X, weights)
        self._store(covariances_=X, votes_=torch.nn.functional.one_hot(y) * weights.unsqueeze(-1))

    def _neighbors(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distances ``(N, k)`` and votes ``(N, k, classes)`` of the nearest trials."""
        known = self._balanced(self._fitted("covariances_", X))
        squared, unit = relative_distances(self._balanced(X), known, self.metric)
        nearest = squared.topk(self.n_neighbors, largest=False)
        return nearest.values * unit * unit, self._fitted("votes_", X)[nearest.indices]

    def forward(self, X: Tensor) -> Tensor:
        squared, votes = self._neighbors(X)
        scores = ((-squared).softmax(-1).unsqueeze(-1) * votes).sum(-2)
        return scores.clamp_min(torch.finfo(X.dtype).tiny).log()

    def _decide(self, X: Tensor) -> Tensor:
        return self._neighbors(X)[1].sum(-2).argmax(-1)


class FGDA(Transformer, OnManifold):
    """Fisher geodesic discriminant analysis (Barachant et al., 2010): matrices in, matrices out.

    It maps covariances ``(N, ..., n, n)`` to the tangent space, keeps only the classes − 1
    ``directions_`` of a shrunk LDA, and maps back.

    Args:
        metric: A metric's name, or one for each use, such as ``{"mean": ..., "map": ...}``.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        tangent_: The fitted `TangentSpace`.
        directions_: Orthonormal columns, ``(features, classes − 1)``.

    >>> X = torch.tensor([[1.0, 3], [2, 1], [8, 1], [9, 3]]).diag_embed()
    >>> FGDA().fit_transform(X, [0, 0, 1, 1]).shape
    torch.Size([4, 2, 2])
    """

    _needs_labels = True
    _takes_complex = True
    _tensors: ClassVar[Mapping[str, Role]] = {"directions_": "stiefel"}
    directions_: Tensor
    tangent_: TangentSpace

    def _parts(self) -> dict[str, Estimator]:
        return {"tangent_": TangentSpace(self.metric, trainable=self.trainable)}

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self._fit_coordinates(X, y, weights)

    def _fit_coordinates(self, X: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """Fit, and give the training trials' coordinates along the directions."""
        self._fit_part(self.tangent_, X, y, weights)
        vectors, lda = in_blocks(self.tangent_, X), LDA("auto")
        # Between the blocks of a block-diagonal matrix there is only rounding. The LDA would
        # standardise it, and its huge weights would then be the directions.
        sizes = torch.maximum(vectors.amax(0), -vectors.amin(0))
        vectors *= sizes > torch.finfo(X.dtype).eps ** 0.75 * sizes.amax()
        self._fit_part(lda, vectors, y, weights)
        contrasts = precise(lda.weight_[1:] - lda.weight_[:1])
        self._store(directions_=torch.linalg.qr(contrasts.mT).Q.to(vectors))
        return product(vectors, self.directions_)

    def _matrices(self, coordinates: Tensor) -> Tensor:
        directions = self._fitted("directions_", coordinates)
        return self.tangent_._matrices(product(coordinates, directions.mT))

    def forward(self, X: Tensor) -> Tensor:
        directions = self._fitted("directions_", X)
        return self._matrices(product(self.tangent_(X), directions))


class FgMDM(DistanceClassifier):
    """`MDM` on covariances ``(N, ..., n, n)`` filtered by `FGDA` (Barachant et al., 2010).

    Args:
        metric: A metric's name, or one for each of ``"mean"``, ``"map"`` and ``"distance"``.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        classes_: The labels, sorted.
        fgda_: The fitted `FGDA`.
        mdm_: The fitted `MDM`.

    >>> X = torch.tensor([[1.0, 3], [2, 1], [8, 1], [9, 3]]).diag_embed()
    >>> FgMDM().fit(X, [0, 0, 1, 1]).predict(X)
    tensor([0, 0, 1, 1])
    """

    _takes_complex = True
    fgda_: FGDA
    mdm_: MDM

    def _parts(self) -> dict[str, Estimator]:
        return {
            "fgda_": FGDA(self.metric, trainable=self.trainable),
            "mdm_": MDM(self.metric, trainable=self.trainable),
        }

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self.fgda_._start_fit(X, self.classes_)
        coordinates = self.fgda_._fit_coordinates(X, y, weights)
        self.mdm_._start_fit(X, self.classes_)
        self.mdm_._fit_gains(X, weights)

        def matrices(coordinates: Tensor) -> Tensor:
            return self.mdm_._balanced(self.fgda_._matrices(coordinates))

        mean, log_map = (metric_name(self.metric, use) for use in ("mean", "map"))
        if mean == log_map and mean in _ENDLESS_GEODESICS and len(self.classes_) == 2:
            # All filtered trials lie on one geodesic, along which the mean is the plain average.
            means = matrices(product(class_weights(y, weights), coordinates))
        else:
            means = mapped_class_means(lambda i: matrices(coordinates[i]), y, weights, self.metric)
        self.mdm_._store(covmeans_=self.mdm_._restored(means))

    def _distances(self, X: Tensor) -> tuple[Tensor, Tensor | float]:
        self._require_fitted()
        return self.mdm_._distances(self.fgda_(X))
