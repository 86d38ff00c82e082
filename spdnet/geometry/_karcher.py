"""The Karcher mean: the M at which Σ wᵢ log(M^−½ Xᵢ M^−½) vanishes."""

from collections.abc import Callable

import torch
from torch import Tensor

from spdnet.geometry._chunks import slices, sum_weighted, weighted_sum
from spdnet.geometry._fixed_point import Progress, fixed_point
from spdnet.linalg._functions import exp, invert_lower, log, roots, whitener
from spdnet.linalg._products import congruence, mean_eigenvalue, product

_SUBJECT = "The Riemannian mean"
# On the root mean square of the residual's eigenvalues. One more step follows the last check.
_TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-9}


def _inner(A: Tensor, B: Tensor) -> Tensor:
    return (A * B).sum((-2, -1), keepdim=True)


def _safe_step(X: Tensor, weights: Tensor, M: Tensor) -> Tensor:
    """One differentiable step of a length that cannot overshoot, chosen without a branch."""
    root, inverse_root = roots(M)
    logs = log(congruence(X, inverse_root.unsqueeze(-3)))
    # The Hessian lies between 1 and the mean of x coth x, with 2x the range of a log-spectrum.
    squares = _inner(logs, logs) - X.shape[-1] * mean_eigenvalue(logs)[..., None, None] ** 2
    x = (squares.detach().clamp_min(1e-6) / 2).sqrt()
    length = 2 / (1 + weighted_sum(x / x.tanh(), weights.detach()))
    return congruence(exp(length * weighted_sum(logs, weights)), root)


def _mean_log(X: Tensor, weights: Tensor, shape: torch.Size) -> Callable[[Tensor], Tensor]:
    """W ↦ Σ wᵢ log(Wᵀ Xᵢ W) for W of the given shape, spending nothing on zero weights."""
    if shape[:-2].numel() == X.shape[:-3].numel():
        return lambda W: sum_weighted(lambda x: log(congruence(x, W.unsqueeze(-3))), X, weights)
    # Several means share the matrices: list the pairs of a mean and a matrix that count.
    weights = weights.expand(*shape[:-2], -1)
    X = X.expand(*shape[:-2], -1, -1, -1)
    pairs = weights.nonzero(as_tuple=True)
    owners = weights.flatten(0, -2).nonzero()[:, 0]
    parts = slices(X.new_empty((), device=X.device).expand(len(owners), *shape[-2:]))

    def mean_log(W: Tensor) -> Tensor:
        W = W.flatten(0, -3)
        total = torch.zeros_like(W, memory_format=torch.contiguous_format)
        for part in parts:
            index = tuple(axis[part] for axis in pairs)
            logs = log(congruence(X[index], W[owners[part]]))
            total.index_add_(0, owners[part], logs.mul_(weights[index][:, None, None]))
        return total.reshape(shape)

    return mean_log


def _descend(X: Tensor, weights: Tensor, start: Tensor) -> Tensor:
    """Gradient descent with Barzilai–Borwein steps.

    It moves a whitener W (M = W⁻ᵀ W⁻¹) rather than M. In that moving frame parallel transport
    is the identity, so successive gradients can be compared directly.
    """
    mean_log = _mean_log(X, weights, start.shape)
    progress = Progress(_SUBJECT, X.dtype, _TOLERANCE[X.dtype])
    W = whitener(start)
    factor = invert_lower(W.mT)
    residual = mean_log(W)
    length = torch.ones_like(residual[..., :1, :1])
    while True:
        half_step = length / 2 * residual
        forward, backward = exp(torch.stack([half_step, -half_step]))
        factor, W = product(factor, forward), product(W, backward)
        if progress.is_done((_inner(residual, residual) / X.shape[-1]).sqrt()):
            return product(factor, factor.mT)
        previous, residual = residual, mean_log(W)
        change = previous - residual
        # The Hessian is at least 1, so no good step is longer than that.
        length = length * _inner(previous, change) / _inner(change, change)
        length = length.nan_to_num(1.0).clamp(0.02, 1)


def karcher_mean(X: Tensor, weights: Tensor) -> Tensor:
    start = weighted_sum(X, weights)
    return fixed_point(
        lambda M: _safe_step(X, weights, M), start, _SUBJECT, lambda: _descend(X, weights, start)
    )
