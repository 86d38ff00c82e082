"""Covariances for event-related potentials, built on each class's average response."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from spdnet.classical._base import Transformer, class_weights
from spdnet.classical._state import Role, precise
from spdnet.geometry import fix_signs
from spdnet.linalg import product
from spdnet.signal import check_estimator, erp_covariance


class ERPCovariances(Transformer):
    """Trials ``(N, ..., channels, times)`` to covariances, by `spdnet.signal.erp_covariance`.

    ``prototypes_`` stacks the average responses of ``classes`` (by default, all). With ``svd``,
    each is reduced to that many principal components.

    >>> ERPCovariances(classes=[1]).fit_transform(torch.randn(4, 3, 50), [0, 0, 1, 1]).shape
    torch.Size([4, 6, 6])
    """

    _input = "trials"
    _tensors: ClassVar[Mapping[str, Role]] = {"prototypes_": "fixed"}
    prototypes_: Tensor

    def __init__(
        self, classes: Sequence[Any] | None = None, estimator: str = "scm", svd: int | None = None
    ) -> None:
        super().__init__()
        self.classes = classes
        self.estimator = estimator
        self.svd = svd

    def _is_supervised(self) -> bool:
        return True

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        check_estimator(self.estimator)
        responses = average_responses(X, y, weights, self.classes_, self.classes)
        if self.svd is not None:
            if not isinstance(self.svd, Integral) or self.svd < 1:
                raise ValueError(f"svd must be None or a positive whole number, got {self.svd!r}.")
            axes = torch.linalg.svd(precise(responses), full_matrices=False).U[..., : self.svd]
            responses = product(fix_signs(axes).mT.to(X), responses)
        self._store(prototypes_=responses.flatten(-3, -2))

    def forward(self, X: Tensor) -> Tensor:
        return erp_covariance(X, self._fitted("prototypes_", X), self.estimator)


def average_responses(
    X: Tensor, y: Tensor, weights: Tensor, known: np.ndarray, chosen: Sequence[Any] | None
) -> Tensor:
    """The mean trial of each chosen class, ``(..., classes, channels, times)``."""
    averages, names = class_weights(y, weights), known.tolist()
    if chosen is not None:
        labels = np.atleast_1d(np.asarray(chosen)).tolist()
        if not labels or any(label not in names for label in labels):
            raise ValueError(f"classes={labels} must name some of the training classes, {names}.")
        averages = averages[[names.index(label) for label in labels]]
    return product(averages, X.flatten(1)).unflatten(1, X.shape[1:]).movedim(0, -3)
