"""SPD matrices that keep the time course of event-related potentials."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from spdnet.classical import _inputs
from spdnet.classical._base import Transformer, average, class_weights
from spdnet.classical._state import Role, precise
from spdnet.classical._units import UNIT_DEPENDENT, signal_gains, without_gains
from spdnet.geometry import (
    channel_gains,
    checked_alpha,
    double_center,
    embed,
    extract_matrix,
    fix_signs,
    signal_subspaces,
    typical_alpha,
)
from spdnet.linalg import product
from spdnet.signal import check_estimator, erp_covariance


class ERPCovariances(Transformer):
    """Trials ``(N, ..., channels, times)`` to covariances, by `spdnet.signal.erp_covariance`.

    The result has ``rows + channels`` rows and columns (Barachant and Congedo, 2014).

    Args:
        classes: The classes whose average responses are stacked on each trial; by default all.
        estimator: As in `spdnet.signal.covariance`.
        svd: Reduce each response to this many principal components.

    Attributes:
        prototypes_: The stacked responses, ``(..., rows, times)``.

    >>> ERPCovariances(classes=[1]).fit_transform(torch.randn(4, 3, 50), [0, 0, 1, 1]).shape
    torch.Size([4, 6, 6])
    """

    _input = "trials"
    _needs_labels = True
    _tensors: ClassVar[Mapping[str, Role]] = {"prototypes_": "fixed", "gains_": "fixed"}
    prototypes_: Tensor

    def __init__(
        self, classes: Sequence[Any] | None = None, estimator: str = "scm", svd: int | None = None
    ) -> None:
        super().__init__()
        self.classes = classes
        self.estimator = estimator
        self.svd = svd

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        check_estimator(self.estimator)
        responses = average_responses(X, y, weights, self.classes_, self.classes)
        gains = signal_gains(X, weights)
        if self.svd is not None:
            if not isinstance(self.svd, Integral) or self.svd < 1:
                raise ValueError(f"svd must be None or a positive whole number, got {self.svd!r}.")
            responses = responses if gains is None else responses * gains[..., None, :, None]
            axes = torch.linalg.svd(precise(responses), full_matrices=False).U[..., : self.svd]
            responses = product(fix_signs(axes).mT.to(X), responses)
        self._store(prototypes_=responses.flatten(-3, -2))
        if gains is not None and self.estimator in UNIT_DEPENDENT:
            # One for each row of the result. Principal components have had theirs.
            own = gains if self.svd is None else torch.ones_like(gains)
            own = own[..., : responses.shape[-2]].tile(responses.shape[-3])
            self._store(gains_=torch.cat([own, gains], -1))

    def forward(self, X: Tensor) -> Tensor:
        prototypes = self._fitted("prototypes_", X)
        if (gains := self._buffers.get("gains_")) is None:
            return erp_covariance(X, prototypes, self.estimator)
        above, below = gains.to(X).unsqueeze(-1).tensor_split([prototypes.shape[-2]], -2)
        return without_gains(erp_covariance(X * below, prototypes * above, self.estimator), gains)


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
    return average(X, averages).movedim(0, -3)


class MatrixEmbedding(Transformer):
    """`embed_matrix` on trials ``(N, ..., R, C)``, so that `MDM` sees their time courses too.

    The matrices are R + C wide, or 2 ``rank`` (Congedo and Barachant, 2014). Rows in a smaller
    unit are first raised to the scale of the others, by ``gains_``.

    Args:
        alpha: α, in the trials' units; by default that of `matrix_mean` for the training trials.
        rank: First reduce each trial to Uᵀ X V, with U and V this many leading singular vectors of
            the class means (without labels, of the mean).
        center: First remove each trial's row and column means.

    Attributes:
        alpha_: The α in use.
        row_basis_: U, ``(..., R, rank)``; empty without ``rank``.
        column_basis_: V, ``(..., C, rank)``; likewise.

    >>> MatrixEmbedding(rank=3).fit_transform(torch.randn(20, 8, 100)).shape
    torch.Size([20, 6, 6])
    """

    _input = "trials"
    _tensors: ClassVar[Mapping[str, Role]] = {
        "alpha_": "fixed",
        "gains_": "fixed",
        "row_basis_": "fixed",
        "column_basis_": "fixed",
    }
    alpha_: Tensor
    row_basis_: Tensor
    column_basis_: Tensor

    def __init__(
        self, alpha: float | None = None, rank: int | None = None, *, center: bool = False
    ) -> None:
        super().__init__()
        self.alpha = alpha
        self.rank = rank
        self.center = center

    def forward(self, X: Tensor) -> Tensor:
        return embed(self._reduce(X), self._fitted("alpha_", X))

    def inverse_transform(self, C: Any) -> Any:
        """The data matrices ``(N, ..., R, C)`` in embeddings, such as the class means of `MDM`.

        Args:
            C: Embeddings ``(N, ..., m, m)``.
        """
        self._require_fitted()
        checked = self._as_tensor(C)
        _inputs.check_shape(checked, "definite")
        size = self.row_basis_.shape[-1] + self.column_basis_.shape[-1]
        if checked.shape[-1] != size:
            raise ValueError(f"Expected embeddings of size {size}, got {tuple(checked.shape)}.")
        return self._run(self._expand, C, checked)

    def _expand(self, C: Tensor) -> Tensor:
        X = extract_matrix(C, self.row_basis_.shape[-1])
        if self.rank is not None:
            X = product(self._fitted("row_basis_", C), X, self._fitted("column_basis_", C).mT)
        return X / self._fitted("gains_", X) if "gains_" in self._buffers else X

    def _prepare(self, X: Tensor) -> Tensor:
        X = X * self._fitted("gains_", X) if "gains_" in self._buffers else X
        return double_center(X) if self.center else X

    def _reduce(self, X: Tensor) -> Tensor:
        X = self._prepare(X)
        if self.rank is None:
            return X
        return product(self._fitted("row_basis_", X).mT, X, self._fitted("column_basis_", X))

    def _check(self, X: Any) -> Tensor:
        checked = super()._check(X)
        checked_alpha(self._reduce(checked.detach()), self.alpha_)
        return checked

    def _fit_checked(self, X: Tensor, y: Any, sample_weight: Any, **options: Any) -> Any:
        codes = None if y is None or self.rank is None else _inputs.encode_labels(y, X)[1]
        return super()._fit_checked(X, y, sample_weight, codes=codes)

    def _fit(self, X: Tensor, y: Any, weights: Tensor, codes: Tensor | None = None) -> None:
        if not weights.all():
            codes = None if codes is None else codes[weights > 0].unique(return_inverse=True)[1]
            X, weights = X[weights > 0], weights[weights > 0]
        gains = channel_gains(X.movedim(0, -3))
        if (gains != 1).any():
            self._store(gains_=gains)
        if self.rank is None:
            # Without a reduction the bases are empty, and only their widths are used.
            U, V = X.new_empty(0, X.shape[-2]), X.new_empty(0, X.shape[-1])
        else:
            shares = (
                (weights / weights.sum())[None] if codes is None else class_weights(codes, weights)
            )
            U, V = signal_subspaces(self._prepare(average(X, shares)).movedim(0, -3), self.rank)
        self._store(row_basis_=U, column_basis_=V)
        reduced = self._reduce(X)
        alpha = typical_alpha(reduced.movedim(0, -3)) if self.alpha is None else self.alpha
        self._store(alpha_=checked_alpha(reduced, alpha))
