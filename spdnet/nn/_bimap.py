import torch
from torch import Tensor, nn

from spdnet.linalg import congruence, mean_eigenvalue, product
from spdnet.nn._manifolds import random_orthonormal, stiefel_parameter
from spdnet.nn._shapes import admit, check_sizes


class BiMap(nn.Module):
    """X ↦ Wᵀ X W, from (..., in, in) to (..., out, out) (Huang and Van Gool, 2017).

    W starts with orthonormal columns, and a geoopt optimizer keeps them so unless
    ``orthogonal=False``. With ``depthwise=D``, the input is (..., D, in, in) and each of the D
    matrices has its own W. To widen, X is first embedded as blockdiag(X, sI), where s is X's mean
    eigenvalue, so that units do not matter.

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

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.weight.copy_(random_orthonormal(self.weight))

    def forward(self, X: Tensor) -> Tensor:
        X = admit(X, self.in_features, () if self.depthwise is None else (self.depthwise,))
        W = self.weight.to(X.dtype)
        if self.out_features <= self.in_features:
            return congruence(X, W)
        top, bottom = W[..., : self.in_features, :], W[..., self.in_features :, :]
        padding = product(bottom.mT, bottom)
        return torch.addcmul(congruence(X, top), mean_eigenvalue(X)[..., None, None], padding)

    def extra_repr(self) -> str:
        return (
            f"{self.in_features}, {self.out_features}, depthwise={self.depthwise}, "
            f"orthogonal={self.orthogonal}"
        )
