"""The linear head that LDA and logistic regression share."""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor

from spdnet.classical._base import Classifier
from spdnet.classical._state import Role
from spdnet.linalg import product


class LinearClassifier(Classifier):
    """Logits W (x − c) + b. Centring first keeps float32 accurate when features have an offset."""

    _input = "features"
    _tensors: ClassVar[Mapping[str, Role]] = {
        "center_": "fixed",
        "weight_": "euclidean",
        "bias_": "euclidean",
    }
    center_: Tensor
    weight_: Tensor
    bias_: Tensor

    def forward(self, X: Tensor) -> Tensor:
        centred = X - self._fitted("center_", X)
        return product(centred, self._fitted("weight_", X).mT) + self._fitted("bias_", X)

    @property
    def coef_(self) -> Tensor:
        """The weights of ``decision_function``: a row a class, or one row for two classes."""
        return _contrast(self.weight_)

    @property
    def intercept_(self) -> Tensor:
        """The offsets that go with ``coef_``, for features that are not centred."""
        return _contrast(self.bias_ - (self.weight_ * self.center_).sum(-1))


def _contrast(rows: Tensor) -> Tensor:
    return rows[1:] - rows[:1] if len(rows) == 2 else rows
