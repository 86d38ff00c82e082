"""Parameters that geoopt's optimizers keep on a manifold. A plain torch optimizer does not."""

import geoopt
import torch
from torch import Tensor, nn


def stiefel_parameter(W: Tensor) -> nn.Parameter:
    """Matrices (..., n, m) with orthonormal columns. The QR retraction does not drift."""
    return geoopt.ManifoldParameter(W, manifold=geoopt.Stiefel(canonical=False))


def spd_parameter(X: Tensor) -> nn.Parameter:
    return geoopt.ManifoldParameter(X, manifold=geoopt.SymmetricPositiveDefinite())


def random_orthonormal(like: Tensor) -> Tensor:
    """Uniformly drawn orthonormal columns, the same for one seed on every device."""
    dtype = torch.float64 if like.dtype == torch.float64 else torch.float32
    Q, R = torch.linalg.qr(torch.randn(like.shape, dtype=dtype, device="cpu"))
    return (Q * R.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)).to(like)
