import torch
from torch import Tensor

from spdnet.geometry import check_output, diagonal_share, diagonalizer, express, log_diagonals
from spdnet.linalg import check_matrices, congruence
from spdnet.nn._manifolds import ManifoldModule, init_orthonormal, stiefel_parameter
from spdnet.nn._shapes import as_matrices, check_sizes


class DiagonalAJD(ManifoldModule):
    """X ↦ log diag(Uᵀ X U), from ``(..., n, n)`` to ``(..., n)``, with no eigendecomposition.

    U is orthogonal, and a Riemannian optimizer keeps it so. It is random until `initialize` sets it
    to the training set's common eigenspace, by approximate joint diagonalization (AJD) as in
    Kalaganis et al.

    Args:
        num_features: n, the size of the matrices.
        output: ``"log_diagonal"``; ``"diagonal"``, without the logarithm; or ``"reconstruction"``,
            the matrices U diag(Uᵀ X U) Uᵀ.
        depthwise: D, for input ``(..., D, n, n)`` with a U for each of the D matrices.
        device, dtype: of the parameters, as for any torch layer.

    Attributes:
        weight: U, of shape ``([D,] n, n)``.

    >>> X = torch.tensor([[[2.0, 1.0], [1.0, 2.0]]])
    >>> layer = DiagonalAJD(2, output="diagonal")
    >>> layer.initialize(X)
    >>> layer(X).detach()
    tensor([[3.0000, 1.0000]])
    """

    def __init__(
        self,
        num_features: int,
        output: str = "log_diagonal",
        *,
        depthwise: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_sizes(num_features=num_features, depthwise=1 if depthwise is None else depthwise)
        check_output(output)
        self.num_features, self.output, self.depthwise = num_features, output, depthwise
        shape = (*(() if depthwise is None else (depthwise,)), num_features, num_features)
        self.weight = stiefel_parameter(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw new orthonormal columns."""
        init_orthonormal(self.weight)

    @torch.no_grad()
    def initialize(self, X: Tensor, subsample: int | None = None) -> None:
        """Set U by joint diagonalization.

        Args:
            X: the training matrices, ``(N, [D,] n, n)``.
            subsample: how many of them to use; None for all.
        """
        X = as_matrices(X, self.num_features, self.weight.shape[:-2])
        check_matrices(X, definite=False)
        sets = X.reshape(-1, *self.weight.shape).movedim(0, -3)
        self.weight.copy_(diagonalizer(sets, subsample=subsample))

    def forward(self, X: Tensor) -> Tensor:
        X = as_matrices(X, self.num_features, self.weight.shape[:-2])
        U = self.weight.to(X.dtype)
        return express(log_diagonals(X, U), U, self.output)

    def penalty(self, X: Tensor) -> Tensor:
        """The mean share of energy off the diagonal of Uᵀ X U, to add to a loss.

        Args:
            X: matrices ``(..., [D,] n, n)``.

        Returns:
            A scalar from 0 to 1.
        """
        X = as_matrices(X, self.num_features, self.weight.shape[:-2])
        return 1 - diagonal_share(congruence(X, self.weight.to(X.dtype))).mean()

    def extra_repr(self) -> str:
        return f"{self.num_features}, output={self.output!r}, depthwise={self.depthwise}"
