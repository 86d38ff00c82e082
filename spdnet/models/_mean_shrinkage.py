"""How far recentred covariances should be shrunk towards their mean, judged on training trials."""

import math

import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.linalg import eigvalsh
from spdnet.models._head_start import LOG_FLOOR, held_out_loss
from spdnet.nn import LogEig, Vectorize
from spdnet.signal import shrink

_AMOUNTS = (0.0, 0.5, 0.9)
# Of the eigenvalues: the log of their arithmetic over their geometric mean. Below it the logarithm
# is nearly linear, and a choice would only add the noise of a few trials.
_LEAST_SPREAD = 0.5


def mean_shrinkage_for(X: Tensor, y: Tensor, weights: Tensor, groups: Tensor) -> float:
    """The amount under which a linear head in the tangent space predicts held-out trials best.

    Narrow bands and short windows leave a matrix's small eigenvalues to chance, and the logarithm
    magnifies them. In other data they are the signal, so their size alone cannot decide.
    """
    values = eigvalsh(X[:: max(len(X) // 64, 1)]).clamp_min(LOG_FLOOR)
    if (values.mean(-1).log() - values.log().mean(-1)).median() < _LEAST_SPREAD:
        return 0.0
    to_vectors = torch.nn.Sequential(LogEig(LOG_FLOOR), Vectorize(), torch.nn.Flatten())

    def loss(amount: float) -> float:
        features = in_blocks(lambda block: to_vectors(shrink(block, amount)), X)
        return held_out_loss(features, y, weights, groups)

    best, least = 0.0, math.inf
    for amount in _AMOUNTS:
        if not (found := loss(amount)) < least:
            break
        best, least = amount, found
    return best
