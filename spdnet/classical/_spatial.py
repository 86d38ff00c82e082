"""What CSP, SPoC and Xdawn share: filters that are solved within the data's own subspace.

The solves are a few dozen steps on single matrices. They run in NumPy, in float64 on the host,
where a step costs a fraction of a torch call or of a launch.
"""

import warnings
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical._base import Transformer
from spdnet.classical._metric import class_means, mapped_class_means
from spdnet.classical._state import Role, on_host
from spdnet.classical._units import find_gains, with_gains, without_gains
from spdnet.geometry import fix_signs
from spdnet.linalg import congruence, find_faults, mean_eigenvalue, product, refuse, symmetrize
from spdnet.signal import shrink

SINGULAR_SHRINKAGE = 1e-3
# Relative to the largest eigenvalue, rounding hides whatever is smaller.
_LEAST_EIGENVALUE = {torch.float32: 2e-7, torch.float64: 1e-11}
_MOST_NEGATIVE_EIGENVALUE = -1e-4


def transposed(X: np.ndarray) -> np.ndarray:
    return X.swapaxes(-1, -2)


class Subspace(NamedTuple):
    """The range of a covariance, once any ``gains`` have brought its channels to one scale.

    Missing axes come first, and are masked rather than cut, since bands may differ in rank.
    """

    gains: Tensor | None
    axes: np.ndarray
    whitener: np.ndarray
    in_range: np.ndarray
    rank: int

    @classmethod
    def of(cls, covariance: Tensor, subject: str) -> "Subspace":
        """Find the range of ``(..., n, n)``, and warn if it is not the whole space."""
        gains = find_gains(covariance.diagonal(dim1=-2, dim2=-1))
        values, axes = np.linalg.eigh(on_host(with_gains(covariance, gains)))
        largest = abs(values[..., -1:])
        if not (values > _MOST_NEGATIVE_EIGENVALUE * largest).all():
            raise ValueError(
                f"{subject} needs covariances, but the mean of these matrices has a negative "
                "eigenvalue. For signals, apply spdnet.signal.covariance first."
            )
        # A negative eigenvalue shows how large the rounding errors are.
        noise = np.maximum(-10 * values[..., :1], _LEAST_EIGENVALUE[covariance.dtype] * largest)
        in_range = values > noise
        rank = int(in_range.sum(-1).min())
        if rank < values.shape[-1]:
            warnings.warn(
                f"The data has rank {rank} of {values.shape[-1]}, as after average referencing, "
                f"ICA or interpolation, or with flat channels: {subject} is solved in its "
                "subspace.",
                stacklevel=5,
            )
        whitener = axes / np.sqrt(np.where(in_range, values, np.inf))[..., None, :]
        return cls(gains, axes, whitener, in_range, rank)

    def whiten(self, covariances: Tensor, padding: float = 1) -> np.ndarray:
        """The whitened covariances, with ``padding`` as the eigenvalue of each missing axis."""
        balanced = on_host(with_gains(covariances, self.gains))
        return self._padded(transposed(self.whitener) @ balanced @ self.whitener, padding)

    def _padded(self, white: np.ndarray, padding: float) -> np.ndarray:
        n = white.shape[-1]
        return white if self.rank == n else white + padding * np.eye(n) * ~self.in_range[..., None]

    def whitening(self, covariance: Tensor) -> "Subspace":
        """The same range, whitened by another covariance."""
        values, axes = np.linalg.eigh(self.whiten(covariance))
        inverse_root = axes / np.sqrt(values)[..., None, :] @ transposed(axes)
        return self._replace(whitener=self.whitener @ inverse_root)

    def diagonalize(self, matrices: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The ascending generalized eigenvalues, and filters in columns: zero for missing axes."""
        white = self.whiten(matrices, 0)
        # Below every real eigenvalue, the missing axes stay first and cannot mix with a real one.
        values, vectors = np.linalg.eigh(self._padded(white, -1 - 2 * np.linalg.norm(white)))
        return values, self.whitener @ vectors * self.in_range[..., None, :]

    def curved_means(
        self, X: Tensor, y: Tensor, weights: Tensor, metric: str, subject: str
    ) -> Tensor:
        """Class means under a metric that needs definite matrices, of matrices that need not be."""
        X = with_gains(X, self.gains)
        complement = X.new_tensor(self.axes * ~self.in_range[..., None, :] @ transposed(self.axes))

        def fill(block: Tensor) -> Tensor:
            return block + mean_eigenvalue(block)[..., None, None] * complement

        def repaired(trials: Tensor) -> Tensor:
            return shrink(fill(X[trials]), singular[trials].to(X) * SINGULAR_SHRINKAGE)

        is_full_rank = self.rank == X.shape[-1]
        faults = find_faults(X) if is_full_rank else in_blocks(lambda x: find_faults(fill(x)), X)
        singular = faults > 0
        if singular.any():
            trials = torch.arange(len(X), device=X.device)
            refuse(X, in_blocks(lambda i: find_faults(repaired(i)), trials, X[0].numel()) > 0)
            warnings.warn(
                f"{int(singular.sum())} matrices are singular (first in trial "
                f"{int(singular.nonzero()[0, 0])}), as with fewer samples than channels: {subject} "
                f"shrinks them by {SINGULAR_SHRINKAGE} to take their {metric!r} mean.",
                stacklevel=5,
            )
        if is_full_rank and not singular.any():
            means = class_means(X, y, weights, metric)
        else:
            means = mapped_class_means(repaired, y, weights, metric)
        return without_gains(means, self.gains)


class SpatialFilters(Transformer):
    """Filters as an orthonormal ``rotation_`` of a full, fixed ``basis_`` of them.

    The rotation starts by picking the best filters. Fine-tuning it on the Stiefel manifold needs
    no learning rate that depends on the data's units, and keeps the filters independent.
    """

    _needs_labels = True
    #: Whether there is a set of filters for each class or target, along the axis before the rows.
    _has_sets: ClassVar[bool] = False
    _tensors: ClassVar[Mapping[str, Role]] = {
        "basis_": "fixed",
        "mixing_": "fixed",
        "rotation_": "stiefel",
    }
    basis_: Tensor
    mixing_: Tensor
    rotation_: Tensor

    def _store_filters(
        self, filters: np.ndarray, count: int, subspace: Subspace, like: Tensor
    ) -> None:
        """Keep the subspace's filters, given in columns ``(..., n, n)`` with the best first."""
        n = filters.shape[-1]
        gains = 1 if subspace.gains is None else on_host(subspace.gains)[..., None]
        filters = fix_signs(torch.from_numpy(filters * gains)).numpy()
        inverse = (np.linalg.inv if subspace.rank == n else np.linalg.pinv)(filters / gains)
        rotation = np.zeros((*filters.shape[:-2], 1, 1)) + np.eye(n, min(count, subspace.rank))
        self._store_arrays(
            like,
            basis_=transposed(filters),
            mixing_=transposed(transposed(inverse) / gains),
            rotation_=rotation,
        )

    @property
    def filters_(self) -> Tensor:
        """The filters W that are kept, in rows."""
        return self._filters(self.basis_)

    @property
    def patterns_(self) -> Tensor:
        """How each filter's source appears at the electrodes: the rows of W⁻ᵀ."""
        return self._joined(self._rotated("mixing_", self.mixing_))

    def _filters(self, like: Tensor) -> Tensor:
        return self._joined(self._rotated("basis_", like))

    def _rotated(self, name: str, like: Tensor) -> Tensor:
        return product(self._fitted("rotation_", like).mT, self._fitted(name, like))

    def _joined(self, rows: Tensor) -> Tensor:
        return rows.flatten(-3, -2) if self._has_sets else rows


def filter_covariances(X: Tensor, filters: Tensor, log: bool) -> Tensor:
    """Through filters in rows: log-variances ``(N, features)``, or else the filtered matrices."""
    if not log:
        return symmetrize(congruence(X, filters.mT))
    variances = (product(X, filters.mT) * filters.mT).sum(-2)
    # A singular trial's variance may round to zero or below: floor it at the rounding error.
    size = (X.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) * filters * filters).sum(-1).detach()
    eps = torch.finfo(X.dtype).eps
    return torch.maximum(variances, size.clamp_min(eps) * eps).log().flatten(1)
