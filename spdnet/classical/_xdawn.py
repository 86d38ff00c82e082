"""Xdawn: spatial filters that bring out an evoked response, and the decoder built on them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.devices import widen
from spdnet.classical._base import Classifier, Estimator, Transformer
from spdnet.classical._erp import average_responses
from spdnet.classical._inputs import check_count, check_values
from spdnet.classical._metric import MetricArgument
from spdnet.classical._spatial import SpatialFilters, Subspace
from spdnet.classical._state import Role
from spdnet.classical._tangent import TangentClassifier
from spdnet.classical._units import balanced_covariance
from spdnet.linalg import product
from spdnet.signal import check_estimator, covariance, erp_covariance


class Xdawn(SpatialFilters):
    """Xdawn (Rivet et al., 2009): trials ``(N, ..., channels, times)`` to filtered trials.

    For each class, it keeps the filters w of unit norm that maximise wᵀ E w / wᵀ S w, where E is
    the covariance of the class's average response, and S that of all the signal.

    Args:
        n_filters: How many filters each class gets, at most the data's rank.
        classes: The classes whose responses count; by default, all.
        estimator: The covariance estimator, by its name in `spdnet.signal.covariance`.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        filters_: A row a filter, class by class, ``(..., classes · filters, channels)``.
        patterns_: Their sources as seen at the electrodes, in the same shape.
        evokeds_: The filtered average responses, ``(..., classes · filters, times)``.

    >>> Xdawn(n_filters=2).fit_transform(torch.randn(6, 8, 50), [0, 0, 0, 1, 1, 1]).shape
    torch.Size([6, 4, 50])
    """

    _input = "trials"
    _has_sets = True
    _tensors: ClassVar[Mapping[str, Role]] = {**SpatialFilters._tensors, "responses_": "fixed"}
    responses_: Tensor

    def __init__(
        self,
        n_filters: int = 4,
        classes: Sequence[Any] | None = None,
        estimator: str = "scm",
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_filters = n_filters
        self.classes = classes
        self.estimator = estimator
        self.trainable = trainable

    @property
    def evokeds_(self) -> Tensor:
        return self._evokeds(self.basis_)

    def _evokeds(self, like: Tensor) -> Tensor:
        filters = self._rotated("basis_", like)
        return product(filters, self._fitted("responses_", like)).flatten(-3, -2)

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        check_count("n_filters", self.n_filters)
        responses = average_responses(X, y, weights, self.classes_, self.classes)
        trials = X if weights.all() else X[weights > 0]
        signal = trials.movedim(0, -2).flatten(-2).unsqueeze(-3)
        subspace = Subspace.of(covariance(signal), "Xdawn")
        estimate = partial(balanced_covariance, estimator=self.estimator, gains=subspace.gains)
        if self.estimator != "scm":
            # Shrinkage hides the missing axes, and the best filter would be one that gives zero.
            subspace = subspace.whitening(estimate(signal))
        filters = subspace.diagonalize(estimate(widen(responses)))[1][..., ::-1]
        filters = filters / np.linalg.norm(filters, axis=-2, keepdims=True).clip(1e-300)
        self._store_filters(filters, int(self.n_filters), subspace, X)
        self._store(responses_=responses)

    def _check_trial_shape(self, shape: tuple[int, ...]) -> None:
        # A spatial filter applies to trials of any length.
        super()._check_trial_shape((*shape[:-1], self.responses_.shape[-1]))

    def forward(self, X: Tensor) -> Tensor:
        return product(self._filters(X), X)


class XdawnCovariances(Transformer):
    """Covariances of trials filtered by `Xdawn`, stacked under the filtered average responses.

    ``(N, ..., channels, times)`` gives matrices of size 2 · classes · ``n_filters``.

    Args:
        n_filters: How many filters each class gets, at most the data's rank.
        classes: The classes whose responses count; by default, all.
        estimator: The covariance estimator, by its name in `spdnet.signal.covariance`.
        xdawn_estimator: The covariance estimator behind the filters.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        xdawn_: The fitted `Xdawn`.

    >>> XdawnCovariances(2).fit_transform(torch.randn(6, 8, 50), [0, 0, 0, 1, 1, 1]).shape
    torch.Size([6, 8, 8])
    """

    _input = "trials"
    _needs_labels = True
    xdawn_: Xdawn

    def __init__(
        self,
        n_filters: int = 4,
        classes: Sequence[Any] | None = None,
        estimator: str = "scm",
        xdawn_estimator: str = "scm",
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_filters = n_filters
        self.classes = classes
        self.estimator = estimator
        self.xdawn_estimator = xdawn_estimator
        self.trainable = trainable

    def _parts(self) -> dict[str, Estimator]:
        xdawn = Xdawn(self.n_filters, self.classes, self.xdawn_estimator, trainable=self.trainable)
        return {"xdawn_": xdawn}

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        check_estimator(self.estimator)
        self._fit_part(self.xdawn_, X, y, weights)

    def forward(self, X: Tensor) -> Tensor:
        self._require_fitted()
        return erp_covariance(self.xdawn_(X), self.xdawn_._evokeds(X), self.estimator)


class XdawnClassifier(Classifier):
    """`XdawnCovariances` and `TangentClassifier` on trials ``(N, ..., channels, times)``.

    This is the usual decoder for P300 and other evoked responses.

    Args:
        n_filters: How many filters each class gets, at most the data's rank.
        estimator: The covariance estimator, by its name in `spdnet.signal.covariance`.
        metric: A metric's name, or one for each use, such as ``{"mean": ..., "map": ...}``.
        C: The inverse strength of the L2 penalty, as in scikit-learn.
        xdawn_estimator: The covariance estimator behind the filters.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        classes_: The labels, sorted.
        covariances_: The fitted `XdawnCovariances`.
        classifier_: The fitted `TangentClassifier`, whose ``coef_``, ``intercept_``, ``filters_``
            and ``patterns_`` show here too.

    >>> X, y = torch.randn(6, 8, 50), [0, 0, 0, 1, 1, 1]
    >>> XdawnClassifier(n_filters=2).fit(X, y).predict_proba(X).shape
    torch.Size([6, 2])
    """

    _input = "trials"
    covariances_: XdawnCovariances
    classifier_: TangentClassifier

    def __init__(
        self,
        n_filters: int = 4,
        estimator: str = "oas",
        metric: MetricArgument = "riemann",
        C: float = 1.0,
        *,
        xdawn_estimator: str = "oas",
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_filters = n_filters
        self.estimator = estimator
        self.metric = metric
        self.C = C
        self.xdawn_estimator = xdawn_estimator
        self.trainable = trainable

    def _parts(self) -> dict[str, Estimator]:
        return {
            "covariances_": XdawnCovariances(
                self.n_filters, None, self.estimator, self.xdawn_estimator, trainable=self.trainable
            ),
            "classifier_": TangentClassifier(self.metric, C=self.C, trainable=self.trainable),
        }

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self._fit_part(self.covariances_, X, y, weights)
        matrices = in_blocks(self.covariances_, X)
        check_values(matrices, self.classifier_._input_kind())
        self._fit_part(self.classifier_, matrices, y, weights)

    def forward(self, X: Tensor) -> Tensor:
        self._require_fitted()
        return self.classifier_(self.covariances_(X))

    @property
    def coef_(self) -> Tensor:
        return self.classifier_.coef_

    @property
    def intercept_(self) -> Tensor:
        return self.classifier_.intercept_

    @property
    def filters_(self) -> Tensor:
        return self.classifier_.filters_

    @property
    def patterns_(self) -> Tensor:
        return self.classifier_.patterns_
