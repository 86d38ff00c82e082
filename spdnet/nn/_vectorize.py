from torch import Tensor, nn

from spdnet.linalg import vectorize
from spdnet.nn._shapes import admit


class Vectorize(nn.Module):
    """(..., n, n) to the upper triangle (..., n(n + 1)/2), row by row, off-diagonals times √2.

    The vector has the matrix's Frobenius norm.

    >>> import torch
    >>> Vectorize()(torch.ones(2, 2))
    tensor([1.0000, 1.4142, 1.0000])
    """

    def forward(self, X: Tensor) -> Tensor:
        return vectorize(admit(X))
