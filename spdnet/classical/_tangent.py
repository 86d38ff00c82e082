"""The tangent space at a mean, and the linear classifier in it."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical._base import Classifier, Estimator, Transformer
from spdnet.classical._inputs import check_shape, check_values
from spdnet.classical._linear import LogisticRegression
from spdnet.classical._metric import (
    MetricArgument,
    OnManifold,
    class_means,
    kept_frame,
    metric_name,
    overall_mean,
    resolve,
)
from spdnet.classical._state import Role
from spdnet.linalg import mean_eigenvalue


class TangentSpace(Transformer, OnManifold):
    """Covariances ``(N, ..., n, n)`` as vectors in the tangent space at a reference R.

    For ``"riemann"`` a vector is the upper triangle of log(R^−½ X R^−½), off-diagonals times √2,
    so that its norm is the distance to R (Barachant et al., 2012). For the other metrics it is
    that of their own log map, in the units of X. Bands are joined: ``(N, bands · n(n + 1)/2)``.

    Args:
        metric: A metric's name, or one for each use, such as ``{"mean": ..., "map": ...}``.
        reference: ``"mean"`` puts R at the mean of all trials. ``"class_means"`` puts it at the
            mean of the class means (Davis, 2026), which an imbalance does not move.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        reference_: R, ``(..., n, n)``.

    >>> X = torch.tensor([1.0, 4.0]).reshape(2, 1, 1) * torch.eye(3)
    >>> TangentSpace().fit_transform(X).shape
    torch.Size([2, 6])
    """

    _tensors: ClassVar[Mapping[str, Role]] = {"reference_": "spd"}
    reference_: Tensor

    def __init__(
        self,
        metric: MetricArgument = "riemann",
        reference: str = "mean",
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.metric = metric
        self.reference = reference
        self.trainable = trainable

    def _is_supervised(self) -> bool:
        return isinstance(self.reference, str) and self.reference == "class_means"

    def _fit(self, X: Tensor, y: Any, weights: Tensor) -> None:
        if not isinstance(self.reference, str) or self.reference not in ("mean", "class_means"):
            raise ValueError(f"reference must be 'mean' or 'class_means', got {self.reference!r}.")
        resolve(self.metric, "map")
        if self._is_supervised():
            X = class_means(X, y, weights, self.metric)
            weights = X.new_ones(len(X))
        self._store(reference_=overall_mean(X, weights, self.metric))

    def forward(self, X: Tensor) -> Tensor:
        return self._vectors(X).flatten(1)

    def _vectors(self, X: Tensor) -> Tensor:
        metric, reference = resolve(self.metric, "map"), self._fitted("reference_", X)
        if metric_name(self.metric, "map") != "riemann":
            return metric.to_tangent(X, reference)
        return metric.to_tangent(X, reference, kept_frame(self, metric.tangent_frame, reference))

    def _unitless(self, X: Tensor) -> Tensor:
        """The vectors relative to the reference's scale, as whitened ones already are."""
        vectors = self._vectors(X)
        if metric_name(self.metric, "map") != "riemann":
            vectors = vectors / mean_eigenvalue(self._fitted("reference_", X)).unsqueeze(-1)
        return vectors.flatten(1)

    def _matrices(self, vectors: Tensor) -> Tensor:
        reference = self._fitted("reference_", vectors)
        n = reference.shape[-1]
        vectors = vectors.unflatten(-1, (*reference.shape[:-2], n * (n + 1) // 2))
        return resolve(self.metric, "map").from_tangent(vectors, reference)

    def inverse_transform(self, X: Any) -> Any:
        """The matrices whose tangent vectors are X.

        Args:
            X: Vectors ``(N, bands · n(n + 1)/2)``.

        Returns:
            Covariances ``(N, ..., n, n)``.
        """
        self._require_fitted()
        vectors = self._as_tensor(X)
        check_shape(vectors, "features")
        length = self.reference_.shape[:-1].numel() * (self.reference_.shape[-1] + 1) // 2
        if vectors.shape[1] != length:
            raise ValueError(f"Expected vectors of length {length}, got {vectors.shape[1]}.")
        check_values(vectors, "features")
        return self._run(self._matrices, X, vectors)


class TangentClassifier(Classifier, OnManifold):
    """`TangentSpace` and a logistic regression, on covariances ``(N, ..., n, n)``.

    This is the decoder of Barachant et al. (2012). Vectors that carry the data's units are divided
    by the reference's scale, so that C means the same in any units.

    Args:
        metric: A metric's name, or one for each use, such as ``{"mean": ..., "map": ...}``.
        reference: ``"mean"`` or ``"class_means"``, as in `TangentSpace`.
        C: The inverse strength of the L2 penalty, as in scikit-learn.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        classes_: The labels, sorted.
        tangent_: The fitted `TangentSpace`.
        head_: The logistic regression, with ``coef_`` and ``intercept_``.

    >>> X = torch.tensor([1.0, 2.0, 8.0, 16.0]).reshape(4, 1, 1) * torch.eye(3)
    >>> TangentClassifier().fit(X, [0, 0, 1, 1]).predict(X)
    tensor([0, 0, 1, 1])
    """

    tangent_: TangentSpace
    head_: LogisticRegression

    def __init__(
        self,
        metric: MetricArgument = "riemann",
        reference: str = "mean",
        C: float = 1.0,
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.metric = metric
        self.reference = reference
        self.C = C
        self.trainable = trainable

    def _parts(self) -> dict[str, Estimator]:
        return {
            "tangent_": TangentSpace(self.metric, self.reference, trainable=self.trainable),
            "head_": LogisticRegression(self.C, trainable=self.trainable),
        }

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self._fit_part(self.tangent_, X, y, weights)
        self._fit_part(self.head_, in_blocks(self.tangent_._unitless, X), y, weights)

    def forward(self, X: Tensor) -> Tensor:
        self._require_fitted()
        return self.head_(self.tangent_._unitless(X))
