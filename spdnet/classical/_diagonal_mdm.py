"""Minimum distance to the mean, in the common eigenspace."""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor

from spdnet.classical._base import class_weights
from spdnet.classical._eigenspace import CommonEigenspace, average
from spdnet.classical._mdm import DistanceClassifier
from spdnet.classical._state import FittedModule, Role
from spdnet.geometry import reconstruct, squared_log_distances


class DiagonalMDM(DistanceClassifier):
    """`MDM` on the reconstructions of covariances ``(N, ..., n, n)`` in their common eigenspace.

    There the class means have a closed form, and a distance costs O(n) after one matrix product
    (Kalaganis et al.). The probabilities are softmax(−d²), and ``transform`` gives the distances.
    ``subsample`` fits the eigenspace, ``eigenspace_``, on that many trials.

    >>> import torch
    >>> X = torch.tensor([1.0, 2.0, 8.0, 16.0]).reshape(4, 1, 1) * torch.eye(3)
    >>> DiagonalMDM().fit(X, [0, 0, 1, 1]).predict(9 * torch.eye(3)[None])
    tensor([1])
    """

    metric = "riemann"
    _tensors: ClassVar[Mapping[str, Role]] = {"log_means_": "euclidean"}
    log_means_: Tensor
    eigenspace_: CommonEigenspace

    def __init__(self, *, subsample: int | None = None, trainable: bool = False) -> None:
        super().__init__()
        self.subsample = subsample
        self.trainable = trainable

    @property
    def covmeans_(self) -> Tensor:
        """The class means as matrices, ``(classes, ..., n, n)``."""
        return reconstruct(self.log_means_.exp(), self.eigenspace_.basis_)

    def _parts(self) -> Mapping[str, FittedModule]:
        return {"eigenspace_": CommonEigenspace(subsample=self.subsample, trainable=self.trainable)}

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self._fit_part(self.eigenspace_, X, y, weights)
        self._store(log_means_=average(self.eigenspace_(X), class_weights(y, weights)))

    def _distances(self, X: Tensor) -> tuple[Tensor, Tensor | float]:
        means = self._fitted("log_means_", X)
        logs = self.eigenspace_(X).flatten(1 - means.ndim)
        return squared_log_distances(logs, means.flatten(1)), 1.0
