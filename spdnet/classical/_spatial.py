"""What CSP and Xdawn share: filters that are solved within the data's own subspace."""

import warnings
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from spdnet.classical._base import Transformer
from spdnet.classical._state import Role, precise
from spdnet.geometry import fix_signs
from spdnet.linalg import congruence, product

# Relative to the largest eigenvalue, rounding hides whatever is smaller.
_LEAST_EIGENVALUE = {torch.float32: 2e-7, torch.float64: 1e-11}
_MOST_NEGATIVE_EIGENVALUE = -1e-4


class Subspace(NamedTuple):
    """The range of a covariance. A mask, not a slice, since bands may differ in rank."""

    axes: Tensor
    whitener: Tensor
    in_range: Tensor

    @classmethod
    def of(cls, covariance: Tensor, subject: str) -> "Subspace":
        """Find the range of ``(..., n, n)`` in float64, and warn if it is not the whole space."""
        values, axes = torch.linalg.eigh(precise(covariance))
        relative = values / values[..., -1:].abs()
        if not (relative > _MOST_NEGATIVE_EIGENVALUE).all():
            raise ValueError(
                f"{subject} needs covariances, but the mean of these matrices has a negative "
                "eigenvalue. For signals, apply spdnet.signal.covariance first."
            )
        # A negative eigenvalue shows how large the rounding errors are.
        noise = (-10 * relative[..., :1]).clamp_min(_LEAST_EIGENVALUE[covariance.dtype])
        in_range = relative > noise
        subspace = cls(axes, _whitener(values, axes, in_range), in_range)
        if not in_range.all():
            warnings.warn(
                f"The data has rank {subspace.rank} of {values.shape[-1]}, as after average "
                "referencing, ICA or interpolation, or with channels that are flat or in far "
                f"smaller units than the others: {subject} is solved in its subspace.",
                stacklevel=5,
            )
        return subspace

    @property
    def rank(self) -> int:
        return int(self.in_range.sum(-1).amin())

    def whiten(self, covariances: Tensor, padding: float) -> Tensor:
        """The whitened covariances, with ``padding`` as the eigenvalue of each missing axis."""
        missing = padding * (~self.in_range).to(self.axes).diag_embed()
        return congruence(precise(covariances), self.whitener) + missing

    def whitening(self, shrunk: Tensor) -> "Subspace":
        """The same range, whitened by a shrunk version of the covariance, which has its axes."""
        values = congruence(precise(shrunk), self.axes).diagonal(dim1=-2, dim2=-1)
        return self._replace(whitener=_whitener(values, self.axes, self.in_range))

    def complement(self) -> Tensor:
        """The projector onto the missing axes."""
        return (self.axes * ~self.in_range.unsqueeze(-2)) @ self.axes.mT


def _whitener(values: Tensor, axes: Tensor, in_range: Tensor) -> Tensor:
    return axes * torch.where(in_range, values.rsqrt(), 0).unsqueeze(-2)


class SpatialFilters(Transformer):
    """Filters as an orthonormal ``rotation_`` of a full, fixed ``basis_`` of them.

    The rotation starts by picking the best filters. Fine-tuning it on the Stiefel manifold needs
    no learning rate that depends on the data's units, and keeps the filters independent.
    """

    _needs_labels = True
    _tensors: ClassVar[Mapping[str, Role]] = {
        "basis_": "fixed",
        "mixing_": "fixed",
        "rotation_": "stiefel",
    }
    basis_: Tensor
    mixing_: Tensor
    rotation_: Tensor

    def _store_filters(self, basis: Tensor, count: int, like: Tensor) -> None:
        """Keep filters given as rows ``(..., n, n)``, best first."""
        basis = fix_signs(basis.mT).mT
        rotation = torch.eye(basis.shape[-1], count).to(like).expand(*basis.shape[:-2], -1, -1)
        mixing = torch.linalg.pinv(basis).mT
        self._store(basis_=basis.to(like), mixing_=mixing.to(like), rotation_=rotation)

    def _filters(self, like: Tensor) -> Tensor:
        return product(self._fitted("rotation_", like).mT, self._fitted("basis_", like))

    def _patterns(self, like: Tensor) -> Tensor:
        return product(self._fitted("rotation_", like).mT, self._fitted("mixing_", like))
