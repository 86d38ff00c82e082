import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from spdnet.linalg import product
from spdnet.models._residual import Hidden, residual_path
from spdnet.nn import (
    BiMap,
    Linear,
    LogEig,
    ReEig,
    RiemannianBatchNorm,
    Sequential,
    Vectorize,
    as_matrices,
    check_sizes,
)


class SPDNet(nn.Module):
    """Covariances ``(batch, [n_bands,] n_chans, n_chans)`` to logits ``(batch, n_outputs)``.

    X ↦ A vec(log(Wₖᵀ ⋯ ReEig(W₁ᵀ X W₁) ⋯ Wₖ)) + b: a block of `BiMap`, optional batch norm and
    `ReEig` for each size in ``dims``; then `LogEig`, the upper triangle and a linear layer.
    Huang and Van Gool (2017), A Riemannian network for SPD matrix learning.

    Args:
        n_chans: the size of the input matrices.
        n_outputs: the number of logits.
        dims: the size of each BiMap's output.
        batch_norm: whether a `RiemannianBatchNorm` follows each BiMap (Brooks et al., 2019).
        n_bands: the number of matrices in a trial, each with its own BiMaps; None for one matrix
            and no such axis.
        floor: the least eigenvalue, as a share of the matrix's mean eigenvalue.
        hidden: the units of a non-linear path on the tangent vectors, which is added to the linear
            layer and starts at zero. 0 is none; "auto" is 512, or none for under 300 trials.
        n_trials: the size of the training set, for "auto".

    Attributes:
        features: the layers from matrices to tangent vectors.
        head: the linear layer.
        residual: the non-linear path, or None.

    >>> SPDNet(8, 3, dims=(6, 4))(torch.eye(8).expand(5, 8, 8)).shape
    torch.Size([5, 3])
    """

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        dims: Sequence[int] = (32, 16),
        batch_norm: bool = False,
        *,
        n_bands: int | None = None,
        floor: float = 1e-4,
        hidden: Hidden = 0,
        n_trials: int | None = None,
    ) -> None:
        super().__init__()
        depth = 1 if n_bands is None else n_bands
        check_sizes(n_chans=n_chans, n_outputs=n_outputs, n_bands=depth)
        self.n_chans, self.n_bands, sizes = n_chans, n_bands, (n_chans, *dims)
        layers: list[nn.Module] = []
        for size, next_size in itertools.pairwise(sizes):
            if layers:
                layers.append(ReEig(floor))
            layers.append(BiMap(size, next_size, depthwise=n_bands))
            if batch_norm:
                layers.append(RiemannianBatchNorm(next_size))
        self.features = Sequential(*layers, LogEig(floor), Vectorize())
        self.head = Linear(depth * sizes[-1] * (sizes[-1] + 1) // 2, n_outputs)
        self.residual = residual_path(self.head.in_features, hidden, n_outputs, n_trials)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "residual"):  # a class-level default would hide the submodule
            self.residual = None

    def forward(self, X: Tensor) -> Tensor:
        if self.n_bands is None:
            vectors = self.features(as_matrices(X, self.n_chans))
        else:
            vectors = self.features(as_matrices(X, self.n_chans, (self.n_bands,))).flatten(-2)
        outputs = self.head(vectors)
        return outputs if self.residual is None else outputs + self.residual(vectors)

    @torch.no_grad()
    def _absorb_whitening(self, whitener: Tensor) -> bool:
        """Merge X ↦ W X W into the first BiMap, for inference, if the result stays the same."""
        first = self.features[0]
        if not isinstance(first, BiMap) or first.out_features > first.in_features:
            return False
        merged = product(whitener, first.weight.to(whitener))
        first.weight, first.orthogonal = nn.Parameter(merged, requires_grad=False), False
        return True
