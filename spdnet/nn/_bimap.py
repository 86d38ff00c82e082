"""Learnt spatial filters: the congruence Wᵀ X W, and its diagonal."""

import torch
from torch import Tensor, nn

from spdnet.geometry import check_output, diagonal_share, diagonalizer, express, log_diagonals
from spdnet.linalg import check_matrices, congruence, mean_eigenvalue, product
from spdnet.nn._manifolds import init_orthonormal, stiefel_parameter
from spdnet.nn._shapes import as_matrices, check_sizes


class BiMap(nn.Module):
    """X ↦ Wᵀ X W, from ``(..., in, in)`` to ``(..., out, out)``: learnt spatial filters.

    To widen, X is first embedded as blockdiag(X, sI), where s is X's mean eigenvalue, so that units
    do not matter. From Huang and Van Gool, "A Riemannian network for SPD matrix learning", 2017.

    Args:
        in_features: the size of the input matrices.
        out_features: the size of the output matrices.
        depthwise: D, for input ``(..., D, in, in)`` with a W for each of the D matrices.
        orthogonal: whether W is a parameter on the Stiefel manifold, whose columns a Riemannian
            optimizer keeps orthonormal. They start so in either case.
        device, dtype: of the parameters, as for any torch layer.

    Attributes:
        weight: W, of shape ``([D,] max(in, out), out)``.

    >>> BiMap(8, 3)(torch.eye(8).expand(5, 8, 8)).shape
    torch.Size([5, 3, 3])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        depthwise: int | None = None,
        orthogonal: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_sizes(in_features=in_features, out_features=out_features)
        self.in_features, self.out_features = in_features, out_features
        self.depthwise, self.orthogonal = depthwise, orthogonal
        depth = () if depthwise is None else (depthwise,)
        shape = (*depth, max(in_features, out_features), out_features)
        weight = torch.empty(shape, device=device, dtype=dtype)
        self.weight = stiefel_parameter(weight) if orthogonal else nn.Parameter(weight)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw new orthonormal columns."""
        init_orthonormal(self.weight)

    def forward(self, X: Tensor) -> Tensor:
        X = as_matrices(X, self.in_features, self.weight.shape[:-2])
        W = self.weight.to(X.dtype)
        if self.out_features <= self.in_features:
            return congruence(X, W)
        top, bottom = W[..., : self.in_features, :], W[..., self.in_features :, :]
        padding = product(bottom.mT, bottom)
        return torch.addcmul(congruence(X, top), mean_eigenvalue(X)[..., None, None], padding)

    def extra_repr(self) -> str:
        sizes = f"{self.in_features}, {self.out_features}"
        return f"{sizes}, depthwise={self.depthwise}, orthogonal={self.orthogonal}"


class DiagonalAJD(nn.Module):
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
