"""From matrices to logits."""

from torch import Tensor, nn

from spdnet.linalg import product, vectorize
from spdnet.nn._shapes import as_matrices


class Vectorize(nn.Module):
    """``(..., n, n)`` to the upper triangle ``(..., n(n + 1)/2)``, row by row.

    The entries off the diagonal are multiplied by √2, so that the vector has the matrix's Frobenius
    norm (Barachant et al., 2012).

    >>> Vectorize()(torch.ones(2, 2))
    tensor([1.0000, 1.4142, 1.0000])
    """

    def forward(self, X: Tensor) -> Tensor:
        return vectorize(as_matrices(X))


class Linear(nn.Linear):
    """A linear layer that, like the SPD layers, follows its input's dtype at full precision."""

    def forward(self, input: Tensor) -> Tensor:
        return product(input, self.weight.to(input.dtype).mT) + self.bias.to(input.dtype)
