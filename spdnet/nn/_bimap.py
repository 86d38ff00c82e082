import torch
from torch import Tensor, nn

from spdnet.linalg import Stage, congruence, mean_eigenvalue, product
from spdnet.nn import _stages
from spdnet.nn._manifolds import ManifoldModule, init_orthonormal, stiefel_parameter
from spdnet.nn._sequential import FusableLayer, Link, Shape
from spdnet.nn._shapes import as_matrices, check_sizes


class BiMap(FusableLayer, ManifoldModule):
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

    def _link(self, shape: Shape, like: Tensor) -> Link | None:
        W = self.weight
        if shape[-W.ndim :] != (*W.shape[:-2], self.in_features, self.in_features):
            return None
        return Link(Stage(_stages.bimap, (W,)), (*shape[:-2], W.shape[-1], W.shape[-1]))

    def _plain(self, X: Tensor) -> Tensor:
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
