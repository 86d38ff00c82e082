"""Parameters that a Riemannian optimizer keeps on a manifold. A plain torch optimizer does not."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


class ManifoldModule(nn.Module):
    """Keeps its own parameters on their manifolds where torch puts plain ones in their place.

    torch does so in ``to_empty``, in ``load_state_dict(assign=True)`` and in moves between some
    devices.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        manifolds = self._manifolds()
        super()._apply(fn, recurse)
        self._restore(manifolds)
        return self

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        manifolds = self._manifolds()
        super()._load_from_state_dict(*args, **kwargs)
        self._restore(manifolds)

    def _manifolds(self) -> dict[str, tuple[type, Any]]:
        parameters: dict[str, Any] = self._parameters
        return {k: (type(p), p.manifold) for k, p in parameters.items() if hasattr(p, "manifold")}

    def _restore(self, manifolds: dict[str, tuple[type, Any]]) -> None:
        for name, (kind, manifold) in manifolds.items():
            parameter: Any = self._parameters[name]
            is_plain = type(parameter) is nn.Parameter
            if is_plain:
                # In place, as an optimizer may hold this very object.
                parameter.__class__, parameter.manifold = kind, manifold


def stiefel_parameter(W: Tensor) -> nn.Parameter:
    """Matrices (..., n, m) with orthonormal columns."""
    import geoopt  # slow to import, and most estimators never need it

    return geoopt.ManifoldParameter(W, manifold=geoopt.Stiefel(canonical=False))


def spd_parameter(X: Tensor) -> nn.Parameter:
    import geoopt

    from spdnet.optim import SPDManifold

    return geoopt.ManifoldParameter(X, manifold=SPDManifold())


@torch.no_grad()
def init_orthonormal(W: Tensor) -> None:
    """Fill W with uniformly drawn orthonormal columns, the same for one seed on every device."""
    dtype = torch.float64 if W.dtype == torch.float64 else torch.float32
    Q, R = torch.linalg.qr(torch.randn(W.shape, dtype=dtype, device="cpu"))
    W.copy_(Q * R.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2))
