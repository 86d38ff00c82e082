"""Geodesic filtering, and the minimum distance to the mean after it."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical._base import Estimator, Transformer, class_weights
from spdnet.classical._inputs import InputKind
from spdnet.classical._lda import LDA
from spdnet.classical._mdm import MDM, DistanceClassifier
from spdnet.classical._metric import MetricArgument, input_kind, mapped_class_means, metric_name
from spdnet.classical._state import Role, precise
from spdnet.classical._tangent import TangentSpace
from spdnet.linalg import product


class FGDA(Transformer):
    """Fisher geodesic discriminant analysis (Barachant et al., 2010): matrices in, matrices out.

    It maps covariances ``(N, ..., n, n)`` to the tangent space, keeps only the classes − 1
    ``directions_`` of a shrunk LDA, and maps back.

    >>> X = torch.tensor([[1.0, 3], [2, 1], [8, 1], [9, 3]]).diag_embed()
    >>> FGDA().fit_transform(X, [0, 0, 1, 1]).shape
    torch.Size([4, 2, 2])
    """

    _tensors: ClassVar[Mapping[str, Role]] = {"directions_": "stiefel"}
    directions_: Tensor
    tangent_: TangentSpace

    def __init__(self, metric: MetricArgument = "riemann", *, trainable: bool = False) -> None:
        super().__init__()
        self.metric = metric
        self.trainable = trainable

    def _is_supervised(self) -> bool:
        return True

    def _input_kind(self) -> InputKind:
        return input_kind(self.metric)

    def _parts(self) -> dict[str, Estimator]:
        return {"tangent_": TangentSpace(self.metric, trainable=self.trainable)}

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self._fit_coordinates(X, y, weights)

    def _fit_coordinates(self, X: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """Fit, and give the training trials' coordinates along the directions."""
        self._fit_part(self.tangent_, X, y, weights)
        vectors, lda = in_blocks(self.tangent_, X), LDA("auto")
        self._fit_part(lda, vectors, y, weights)
        contrasts = precise(lda.weight_[1:] - lda.weight_[:1])
        self._store(directions_=torch.linalg.qr(contrasts.mT).Q.to(X))
        return product(vectors, self.directions_)

    def _matrices(self, coordinates: Tensor) -> Tensor:
        directions = self._fitted("directions_", coordinates)
        return self.tangent_._matrices(product(coordinates, directions.mT))

    def forward(self, X: Tensor) -> Tensor:
        directions = self._fitted("directions_", X)
        return self._matrices(product(self.tangent_(X), directions))


class FgMDM(DistanceClassifier):
    """`MDM` on covariances ``(N, ..., n, n)`` filtered by `FGDA` (Barachant et al., 2010).

    The fitted parts are ``fgda_`` and ``mdm_``.

    >>> X = torch.tensor([[1.0, 3], [2, 1], [8, 1], [9, 3]]).diag_embed()
    >>> FgMDM().fit(X, [0, 0, 1, 1]).predict(X)
    tensor([0, 0, 1, 1])
    """

    fgda_: FGDA
    mdm_: MDM

    def __init__(self, metric: MetricArgument = "riemann", *, trainable: bool = False) -> None:
        super().__init__()
        self.metric = metric
        self.trainable = trainable

    def _parts(self) -> dict[str, Estimator]:
        return {
            "fgda_": FGDA(self.metric, trainable=self.trainable),
            "mdm_": MDM(self.metric, trainable=self.trainable),
        }

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self.fgda_._start_fit(X, self.classes_)
        coordinates = self.fgda_._fit_coordinates(X, y, weights)
        matrices = self.fgda_._matrices
        same_metric = metric_name(self.metric, "mean") == metric_name(self.metric, "map")
        if same_metric and len(self.classes_) == 2:
            # All filtered trials lie on one geodesic, along which the mean is the plain average.
            means = matrices(product(class_weights(y, weights), coordinates))
        else:
            means = mapped_class_means(lambda i: matrices(coordinates[i]), y, weights, self.metric)
        self.mdm_._start_fit(X, self.classes_)
        self.mdm_._store(covmeans_=means)

    def _distances(self, X: Tensor) -> tuple[Tensor, Tensor | float]:
        self._require_fitted()
        return self.mdm_._distances(self.fgda_(X))
