"""The block that Tensor-CSPNet and Graph-CSPNet share: spatial filters for each band and window."""

import itertools
from collections.abc import Sequence

from torch import nn

from spdnet.nn import BiMap, LogEig, ReEig, RiemannianBatchNorm, Vectorize

# The authors go from 22 channels up to 36 and back.
_WIDEST, _NARROWEST = 36, 22


def depthwise_block(
    n_chans: int, depth: int, dims: Sequence[int] | None, orthogonal: bool
) -> tuple[nn.Sequential, int]:
    """Layers from (batch, depth, n, n) to (batch, depth, features), and that number of features."""
    if dims is None:
        narrow = min(n_chans, _NARROWEST)
        dims = (round(narrow * _WIDEST / _NARROWEST), narrow)
    sizes = (n_chans, *dims)
    layers: list[nn.Module] = []
    for size, next_size in itertools.pairwise(sizes):
        if layers:
            layers.append(ReEig())
        layers.append(BiMap(size, next_size, depthwise=depth, orthogonal=orthogonal))
    layers += [RiemannianBatchNorm(sizes[-1]), LogEig(floor=1e-4), Vectorize()]
    return nn.Sequential(*layers), sizes[-1] * (sizes[-1] + 1) // 2
