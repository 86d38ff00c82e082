"""Parameters that a Riemannian optimizer keeps on a manifold. A plain torch optimizer does not."""

import torch
from torch import Tensor, nn


def stiefel_parameter(W: Tensor) -> nn.Parameter:
    """Matrices (..., n, m) with orthonormal columns. The QR retraction does not drift."""
    import geoopt  # slow to import, and most estimators never need it

    return geoopt.ManifoldParameter(W, manifold=geoopt.Stiefel(canonical=False))


def spd_parameter(X: Tensor) -> nn.Parameter:
    import geoopt

    return geoopt.ManifoldParameter(X, manifold=geoopt.SymmetricPositiveDefinite())


@torch.no_grad()
def init_orthonormal(W: Tensor) -> None:
    """Fill W with uniformly drawn orthonormal columns, the same for one seed on every device."""
    dtype = torch.float64 if W.dtype == torch.float64 else torch.float32
    Q, R = torch.linalg.qr(torch.randn(W.shape, dtype=dtype, device="cpu"))
    W.copy_(Q * R.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2))
