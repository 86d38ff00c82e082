"""Covariances as symbols of a codebook."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from spdnet.classical._base import Transformer
from spdnet.classical._codes import CodeClassifier, check_count, kmeans_settings
from spdnet.classical._eigenspace import CommonEigenspace
from spdnet.classical._state import FittedModule, Role
from spdnet.geometry import (
    cluster_logs,
    cluster_matrices,
    get_metric,
    reconstruct,
    squared_log_distances,
)


class Quantizer(Transformer):
    """Riemannian k-means on covariances ``(N, n, n)`` or ``(N, windows, n, n)`` (Kalaganis et al.).

    ``predict`` gives each matrix's nearest prototype, ``(N, windows)``: a symbolic time series.
    ``predict_proba`` is the differentiable assignment softmax(−d² / temperature). ``transform``
    gives each trial's histogram over the codebook, ``(N, segments × n_prototypes)``.

    Args:
        n_prototypes: The size of the codebook, ``prototypes_``, ordered by rising determinant.
        diagonal: Work in the common eigenspace, ``eigenspace_``, or else on the full matrices.
        segments: Keep a histogram for each of this many stretches of a trial, so that order counts.
        temperature: Zero counts symbols; above it, histograms add up soft assignments. None is 1 if
            ``trainable`` and else 0. ``predict_proba`` is always soft: it takes 0 as 1.
        n_init: The restarts of k-means++, of which the tightest is kept.
        subsample: Fit the eigenspace on this many matrices.

    >>> X = torch.tensor([[1.0, 1.1, 9.0, 9.1], [9.0, 8.9, 9.2, 1.0]]).reshape(2, 4, 1, 1)
    >>> quantizer = Quantizer(2).fit(X)
    >>> quantizer.predict(X).tolist(), quantizer.transform(X).tolist()
    ([[0, 0, 1, 1], [1, 1, 1, 0]], [[0.5, 0.5], [0.25, 0.75]])
    """

    codebook_: Tensor
    eigenspace_: CommonEigenspace

    def __init__(
        self,
        n_prototypes: int = 4,
        *,
        diagonal: bool = True,
        segments: int = 1,
        temperature: float | None = None,
        n_init: int = 10,
        subsample: int | None = None,
        random_state: Any = 0,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_prototypes = n_prototypes
        self.diagonal = diagonal
        self.segments = segments
        self.temperature = temperature
        self.n_init = n_init
        self.subsample = subsample
        self.random_state = random_state
        self.trainable = trainable

    @property
    def _tensors(self) -> Mapping[str, Role]:  # type: ignore[override]
        """The codebook holds log-diagonals, or matrices."""
        return {"codebook_": "euclidean" if self.diagonal else "spd"}

    @property
    def prototypes_(self) -> Tensor:
        """The codebook as matrices, ``(n_prototypes, n, n)``."""
        if self.diagonal:
            return reconstruct(self.codebook_.exp(), self.eigenspace_.basis_)
        return self.codebook_.clone()

    def predict(self, X: Any) -> Any:
        """The index of each matrix's nearest prototype."""
        return self._run(lambda block: self._squared_distances(block).argmin(-1), X)

    def predict_proba(self, X: Any) -> Any:
        """Each matrix's soft assignment, ``(N, [windows,] n_prototypes)``."""
        return self._run(self._soft_assignment, X)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return self.fit(X, y, sample_weight).predict(X)

    def forward(self, X: Tensor) -> Tensor:
        self._check_segments(X)
        if self.temperature or (self.temperature is None and self.trainable):
            shares = self._soft_assignment(X)
        else:
            symbols = self._squared_distances(X).argmin(-1, keepdim=True)
            shares = (symbols == torch.arange(len(self.codebook_), device=X.device)).to(X.dtype)
        if X.ndim == 3:
            return shares
        return torch.cat([part.mean(1) for part in shares.tensor_split(self.segments, 1)], -1)

    def _soft_assignment(self, X: Tensor) -> Tensor:
        return (self._squared_distances(X) / -(self.temperature or 1)).softmax(-1)

    def _squared_distances(self, X: Tensor) -> Tensor:
        codebook = self._fitted("codebook_", X)
        if self.diagonal:
            return squared_log_distances(self.eigenspace_(X), codebook)
        squared = get_metric("riemann").squared_distances(X.flatten(0, -3), codebook)
        return squared.reshape(*X.shape[:-2], len(codebook))

    def _parts(self) -> Mapping[str, FittedModule]:
        eigenspace = CommonEigenspace(subsample=self.subsample, trainable=self.trainable)
        return {"eigenspace_": eigenspace} if self.diagonal else {}

    def _check_trial_shape(self, shape: tuple[int, ...]) -> None:
        """Trials may have more or fewer windows than in training."""
        n = (self._trial_shape or shape)[-1]
        if len(shape) > 3 or shape[-1] != n:
            raise ValueError(
                f"Expected trials of shape ({n}, {n}) or (windows, {n}, {n}), got {shape}. "
                "Use the same channels as in training, and one band."
            )

    def _check_segments(self, X: Tensor) -> None:
        if (windows := math.prod(X.shape[1:-2])) < self.segments:
            raise ValueError(
                f"segments={self.segments} needs as many windows a trial, but these have {windows}."
            )

    def _fit(self, X: Tensor, y: Any, weights: Tensor) -> None:
        check_count("segments", self.segments)
        if self.temperature is not None and not 0 <= self.temperature < math.inf:
            raise ValueError(f"temperature must be at least 0, or None, got {self.temperature}.")
        self._check_trial_shape(tuple(X.shape[1:]))
        self._check_segments(X)
        X, weights = X.flatten(0, -3), weights.repeat_interleave(X.shape[1:-2].numel())
        settings = kmeans_settings(
            "n_prototypes", self.n_prototypes, self.n_init, self.random_state, weights
        )
        if self.diagonal:
            self._fit_part(self.eigenspace_, X, None, weights)
            self._store(codebook_=cluster_logs(self.eigenspace_(X), weights, *settings))
        else:
            self._store(codebook_=cluster_matrices(X, weights, *settings))


class QuantizerClassifier(CodeClassifier):
    """A `Quantizer`, ``coder_``, then logistic regression on its histograms.

    The histograms are soft by default, so that rounding cannot flip a symbol and move the
    probabilities; ``temperature=0`` counts symbols, as the paper does.

    >>> X = torch.tensor([[1.0, 9.0], [1.1, 9.1], [9.0, 1.0], [9.1, 1.1]]).reshape(4, 2, 1, 1)
    >>> QuantizerClassifier(2, segments=2).fit(X, ["up", "up", "down", "down"]).predict(X).tolist()
    ['up', 'up', 'down', 'down']
    """

    def __init__(
        self,
        n_prototypes: int = 4,
        *,
        diagonal: bool = True,
        segments: int = 1,
        temperature: float | None = 1.0,
        C: float = 1.0,
        n_init: int = 10,
        subsample: int | None = None,
        random_state: Any = 0,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_prototypes = n_prototypes
        self.diagonal = diagonal
        self.segments = segments
        self.temperature = temperature
        self.C = C
        self.n_init = n_init
        self.subsample = subsample
        self.random_state = random_state
        self.trainable = trainable

    def _coder(self, **settings: Any) -> Transformer:
        return Quantizer(**settings)
