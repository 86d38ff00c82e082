"""The tangent space at a mean, and the linear decoders in it."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.inputs import holds_covariances
from spdnet._core.tensors import as_tensor
from spdnet.classical._base import Classifier, Estimator, Regressor, Transformer
from spdnet.classical._inputs import check_shape, check_values
from spdnet.classical._linear import (
    Coefficients,
    LogisticRegression,
    Penalties,
    Ridge,
    WithLinearHead,
)
from spdnet.classical._metric import (
    AFFINE_INVARIANT,
    MetricArgument,
    OnManifold,
    class_means,
    kept_frame,
    metric_name,
    overall_mean,
    resolve,
)
from spdnet.classical._state import Role, on_host
from spdnet.linalg import (
    compose,
    congruence,
    invsqrt,
    mean_eigenvalue,
    product,
    symmetrize,
    unvectorize,
    vectorize,
)


class TangentSpace(Transformer, OnManifold):
    """Covariances ``(N, ..., n, n)`` as vectors in the tangent space at a reference R.

    For ``"riemann"`` and ``"logdet"`` a vector is the upper triangle of log(R^−½ X R^−½),
    off-diagonals times √2, so that its norm is the Riemannian distance to R (Barachant et al.,
    2012). For the other metrics it is that of their own log map, in the units of X. Bands are
    joined: ``(N, bands · n(n + 1)/2)``. A complex Hermitian matrix gives n² real features.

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

    _takes_complex = True
    _tensors: ClassVar[Mapping[str, Role]] = {
        **OnManifold._tensors,
        "reference_": "spd",
        "alignment_": "fixed",
    }
    reference_: Tensor

    def __init__(
        self,
        metric: MetricArgument = "riemann",
        reference: str = "mean",
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__(metric, trainable=trainable)
        self.reference = reference

    def _is_supervised(self) -> bool:
        return isinstance(self.reference, str) and self.reference == "class_means"

    def _whitens(self) -> bool:
        """Whether the map whitens by the reference, which leaves the vectors without a unit."""
        return metric_name(self.metric, "map") in AFFINE_INVARIANT

    def _fit(self, X: Tensor, y: Any, weights: Tensor) -> None:
        if not isinstance(self.reference, str) or self.reference not in ("mean", "class_means"):
            raise ValueError(f"reference must be 'mean' or 'class_means', got {self.reference!r}.")
        resolve(self.metric, "map")
        X = self._fit_gains(X, weights)
        if self._is_supervised():
            X = class_means(X, y, weights, self.metric)
            weights = weights.new_ones(len(X))
        reference = overall_mean(X, weights, self.metric)
        self._store(reference_=self._restored(reference))
        if self._whitens() and not self._is_complex and "gains_" in self._buffers:
            # G (G R G)^−½ whitens too, and is R^−½ but for a rotation: its polar factor.
            gains = on_host(self._fitted("gains_", reference))[..., None]
            left, _, right = np.linalg.svd(gains * on_host(invsqrt(reference)))
            self._store_arrays(X, alignment_=(left @ right).swapaxes(-1, -2))

    def forward(self, X: Tensor) -> Tensor:
        return self._vectors(X).flatten(1)

    def _run(
        self, function: Callable[[Tensor], Tensor], X: Any, checked: Tensor | None = None
    ) -> Any:
        is_single = type(X) is np.ndarray and X.ndim == 3 and X.shape[1:] == self._trial_shape
        if is_single and len(X) == 1 and (vector := self._single_vector(X[0])) is not None:
            return vector[None]
        return super()._run(function, X, checked)

    def _single_vector(self, X: np.ndarray) -> np.ndarray | None:
        """The Riemannian map of one plainly sound matrix; None leaves it to the checks.

        Online decoding maps one trial at a time, for which torch's calls cost more than the work.
        """
        is_plain = self.metric == "riemann" and not ("gains_" in self._buffers or self._is_complex)
        if not (is_plain and X.dtype in (np.float32, np.float64)):
            return None
        precision, largest = np.finfo(X.dtype), abs(X).max()
        if not (0 < largest < np.inf and abs(X - X.T).max() <= 8 * precision.eps * largest):
            return None
        with torch.inference_mode():
            matrix = as_tensor(X)
            frame = kept_frame(self, invsqrt, self.reference_.to(matrix.dtype))
            if frame is None:
                return None
            values, vectors = torch.linalg.eigh(product(frame, matrix, frame))
            spectrum = values.tolist()
            if not spectrum[0] > precision.eps**0.5 * spectrum[-1]:
                return None
            return vectorize(compose(values.log(), vectors)).numpy()

    def _reference(self, like: Tensor) -> Tensor:
        return self._balanced(self._fitted("reference_", like))

    def _vectors(self, X: Tensor) -> Tensor:
        metric = resolve(self.metric, "map", self._is_complex)
        reference, X = self._reference(X), self._balanced(X)
        if not self._whitens():
            return metric.to_tangent(X, reference)
        frame = kept_frame(self, metric.tangent_frame, reference)
        if "alignment_" in self._buffers:
            frame = metric.tangent_frame(reference) if frame is None else frame
            frame = product(frame, self._fitted("alignment_", X))
        return metric.to_tangent(X, reference, frame)

    def _unitless(self, X: Tensor) -> Tensor:
        """The vectors relative to the reference's scale, as whitened ones already are."""
        vectors = self._vectors(X)
        if not self._whitens():
            vectors = vectors / mean_eigenvalue(self._reference(X).real).unsqueeze(-1)
        return vectors.flatten(1)

    def _kernel_features(self, X: Tensor) -> Tensor:
        """Unitless vectors whose products are the metric's inner products at the reference."""
        if self._whitens():
            return self(X)
        reference = self._reference(X)
        scale = mean_eigenvalue(reference.real)[..., None, None]
        metric = resolve(self.metric, "map", self._is_complex)
        return metric.coordinates(self._balanced(X) / scale, reference / scale).flatten(1)

    def _band_length(self) -> int:
        n = self.reference_.shape[-1]
        return n * n if self._is_complex else n * (n + 1) // 2

    def _matrices(self, vectors: Tensor) -> Tensor:
        reference = self._reference(vectors)
        vectors = vectors.unflatten(-1, (*reference.shape[:-2], self._band_length()))
        if "alignment_" in self._buffers:
            alignment = self._fitted("alignment_", vectors)
            vectors = vectorize(congruence(unvectorize(vectors), alignment.mT))
        metric = resolve(self.metric, "map", self._is_complex)
        return self._restored(metric.from_tangent(vectors, reference))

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
        length = self.reference_.shape[:-2].numel() * self._band_length()
        if vectors.shape[1] != length:
            raise ValueError(f"Expected vectors of length {length}, got {vectors.shape[1]}.")
        check_values(as_tensor(vectors), "features")
        return self._run(self._matrices, X, vectors)


class _TangentDecoder(WithLinearHead, OnManifold):
    """A linear model in the tangent space, with what MNE's get_coef and LinearModel ask of it."""

    _takes_complex = True
    _tensors: ClassVar[Mapping[str, Role]] = {"feature_patterns_": "fixed"}
    tangent_: TangentSpace
    feature_patterns_: Tensor

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self._fit_part(self.tangent_, X, y, weights)
        vectors = in_blocks(self.tangent_._unitless, X)
        self._fit_part(self.head_, vectors, y, weights)
        # The features' covariance times the filters, without that large matrix.
        shares = weights / weights.sum()
        outputs = product(self.filters_.reshape(-1, vectors.shape[1]), vectors.mT)
        outputs = (outputs - (outputs * shares).sum(-1, keepdim=True)) * shares
        patterns = product(outputs, vectors) / (1 - shares.square().sum())
        self._store(feature_patterns_=patterns.reshape(self.filters_.shape))

    def forward(self, X: Tensor) -> Tensor:
        self._require_fitted()
        return self.head_(self.tangent_._unitless(X))

    @property
    def filters_(self) -> Tensor:
        """The weights on the tangent vector; as in MNE, a vector for a single output."""
        return self.head_.coef_.squeeze(0) if self.head_.coef_.ndim == 2 else self.head_.coef_

    @property
    def patterns_(self) -> Tensor:
        """The training vectors' covariance times ``filters_`` (Haufe et al., 2014)."""
        return self.feature_patterns_

    @property
    def coef_(self) -> Tensor:
        return self._slopes().as_subclass(Coefficients) if self._was_flattened else self.head_.coef_

    @property
    def intercept_(self) -> Tensor:
        if not self._was_flattened:
            return self.head_.intercept_
        return self.head_.intercept_ - self._slopes() @ self.tangent_.reference_.flatten()

    def _slopes(self) -> Tensor:
        """The outputs' gradients in the entries of a covariance, at the reference."""
        reference = self.tangent_.reference_.detach()
        slopes = torch.autograd.functional.jacobian(lambda X: self(X[None])[0], reference)
        return self.head_._as_outputs(symmetrize(slopes).flatten(1))

    def _as_tensor(self, X: Any) -> Tensor:
        # LinearModel takes only tables, so covariances reach it through a Vectorizer.
        tensor = super()._as_tensor(X)
        n = math.isqrt(tensor.shape[1]) if tensor.ndim == 2 and not tensor.is_complex() else 0
        if n > 1 and n * n == tensor.shape[1] and holds_covariances(tensor.unflatten(1, (n, n))):
            return tensor.unflatten(1, (n, n))
        return tensor

    def _check_training(self, X: Any) -> Tensor:
        checked = super()._check_training(X)
        self.__dict__["_training_form"]["_was_flattened"] = getattr(X, "ndim", None) == 2
        return checked


class TangentClassifier(Classifier, _TangentDecoder):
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
        coef_, intercept_: The logistic regression on the tangent vectors.
        filters_, patterns_: Its weights and their patterns, as MNE's ``get_coef`` asks for them.

    >>> X = torch.tensor([1.0, 2.0, 8.0, 16.0]).reshape(4, 1, 1) * torch.eye(3)
    >>> TangentClassifier().fit(X, [0, 0, 1, 1]).predict(X)
    tensor([0, 0, 1, 1])
    """

    head_: LogisticRegression

    def __init__(
        self,
        metric: MetricArgument = "riemann",
        reference: str = "mean",
        C: float = 1.0,
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__(metric, trainable=trainable)
        self.reference = reference
        self.C = C

    def _parts(self) -> dict[str, Estimator]:
        return {
            "tangent_": TangentSpace(self.metric, self.reference, trainable=self.trainable),
            "head_": LogisticRegression(self.C, trainable=self.trainable),
        }


class TangentRegressor(Regressor, _TangentDecoder):
    """`TangentSpace` and a ridge regression, on covariances ``(N, ..., n, n)``.

    It is exact for a target that is linear in the log power of mixed sources (Sabbagh et al.,
    2020). Each target gets the penalty α ‖w‖² with the least leave-one-out error, by generalized
    cross-validation.

    Args:
        metric: A metric's name, or one for each use, such as ``{"mean": ..., "map": ...}``.
        alpha: The penalty, or a list of candidates. By default they run from 1e-9 to 100 times
            the tangent vectors' sum of squares.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        alpha_: The penalty of each target, ``(targets,)``.
        coef_, intercept_: The linear model on the tangent vectors.
        filters_, patterns_: Its weights and their patterns, as MNE's ``get_coef`` asks for them.
        tangent_: The fitted `TangentSpace`.

    >>> X = torch.tensor([1.0, 2.0, 4.0, 8.0]).reshape(4, 1, 1) * torch.eye(2)
    >>> TangentRegressor().fit(X, [0, 1, 2, 3]).predict(32 * torch.eye(2)[None]).round(decimals=3)
    tensor([5.])
    """

    head_: Ridge

    def __init__(
        self,
        metric: MetricArgument = "riemann",
        alpha: Penalties = None,
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__(metric, trainable=trainable)
        self.alpha = alpha

    @property
    def alpha_(self) -> Tensor:
        return self.head_.alpha_

    @property
    def n_targets_(self) -> int:
        return self.head_.n_targets_

    def _parts(self) -> dict[str, Estimator]:
        return {
            "tangent_": TangentSpace(self.metric, trainable=self.trainable),
            "head_": Ridge(self.alpha, trainable=self.trainable),
        }
