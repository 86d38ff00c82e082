import torch
from torch import Tensor, nn

from spdnet.geometry import check_output, diagonal_share, diagonalizer, express, log_diagonals
from spdnet.linalg import check_matrices, congruence
from spdnet.nn._manifolds import random_orthonormal, stiefel_parameter
from spdnet.nn._shapes import admit, check_sizes


class DiagonalAJD(nn.Module):
    """X ↦ log diag(Uᵀ X U), from (..., n, n) to (..., n), with no eigendecomposition.

    U is orthogonal, and a geoopt optimizer keeps it so. It is random until `initialize` sets it to
    the common eigenspace of the training set. ``output="diagonal"`` leaves out the logarithm, and
    ``"reconstruction"`` gives U diag(Uᵀ X U) Uᵀ. With ``depthwise=D``, the input is (..., D, n, n)
    and each of the D matrices has its own U.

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
        self._depth = () if depthwise is None else (depthwise,)
        shape = (*self._depth, num_features, num_features)
        self.weight = stiefel_parameter(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.weight.copy_(random_orthonormal(self.weight))

    @torch.no_grad()
    def initialize(self, X: Tensor, subsample: int | None = None) -> None:
        """Set U by joint diagonalization of the training matrices, or of ``subsample`` of them."""
        X = admit(X, self.num_features, self._depth)
        check_matrices(X, definite=False)
        sets = X.reshape(-1, *self.weight.shape).movedim(0, -3)
        self.weight.copy_(diagonalizer(sets, subsample=subsample))

    def forward(self, X: Tensor) -> Tensor:
        X = admit(X, self.num_features, self._depth)
        U = self.weight.to(X.dtype)
        return express(log_diagonals(X, U), U, self.output)

    def penalty(self, X: Tensor) -> Tensor:
        """The mean share of energy off the diagonal of Uᵀ X U, to add to a loss."""
        X = admit(X, self.num_features, self._depth)
        return 1 - diagonal_share(congruence(X, self.weight.to(X.dtype))).mean()

    def extra_repr(self) -> str:
        return f"{self.num_features}, output={self.output!r}, depthwise={self.depthwise}"
