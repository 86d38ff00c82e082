"""The log-Cholesky metric: Euclidean in the Cholesky factor with its diagonal logged (Lin, 2019).

The factor's off-diagonal entries carry the data's units, so this metric depends on them.
"""

from torch import Tensor

from spdnet.geometry._metric import FlatMetric
from spdnet.linalg import cholesky, congruence, invert_lower, product, symmetrize


def _diagonal(X: Tensor) -> Tensor:
    return X.diagonal(dim1=-2, dim2=-1)


def _lower(X: Tensor, diagonal: Tensor) -> Tensor:
    return X.tril(-1) + diagonal.diag_embed()


class LogCholesky(FlatMetric):
    def chart(self, X: Tensor) -> Tensor:
        L = cholesky(X)
        return _lower(L, _diagonal(L).log())

    def unchart(self, Y: Tensor) -> Tensor:
        L = _lower(Y, _diagonal(Y).exp())
        return product(L, L.mT)

    def push(self, V: Tensor, base: Tensor) -> Tensor:
        L = cholesky(base)
        white = congruence(V, invert_lower(L).mT)
        growth = _diagonal(white) / 2
        return _lower(product(L, _lower(white, growth)), growth)

    def pull(self, D: Tensor, base: Tensor) -> Tensor:
        L = cholesky(base)
        return 2 * symmetrize(product(_lower(D, _diagonal(D) * _diagonal(L)), L.mT))
