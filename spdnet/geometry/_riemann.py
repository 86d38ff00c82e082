"""The affine-invariant metric: d(A, B) = ‖log(B^−½ A B^−½)‖_F (Pennec et al., 2006)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from spdnet.geometry._chunks import map_trials, slices, sum_weighted, weighted_sum
from spdnet.geometry._fixed_point import Progress, fixed_point, largest
from spdnet.geometry._metric import Metric
from spdnet.linalg import (
    congruence,
    exp,
    identity_like,
    invsqrt,
    log,
    mean_eigenvalue,
    power,
    product,
    roots,
    sqrt,
    squared_log_norm,
    unvectorize,
    uses_matmul,
    vectorize,
    whitener,
)

_SUBJECT = "The Riemannian mean"
# On the root mean square of the residual's eigenvalues, as expected after the last step: the
# residual before it, times the rate at which it has been falling.
TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-9}
_BEST_RATE = 0.02
# Passes in float32 stop near its rounding, and are not worth a conversion for fewer entries.
_FLOAT32_REACH = 2e-6
_WORTH_FLOAT32 = 20_000


def whiten(X: Tensor, base: Tensor) -> Tensor:
    """base^−½ X base^−½, which moves the base to the identity."""
    return congruence(X, invsqrt(base))


def factors(base: Tensor) -> tuple[Tensor, Tensor]:
    """F with Fᵀ F = base, and its inverse, for results that do not depend on which F it is.

    The roots are those of the correlations, which no channel in a smaller unit can drop out of.
    """
    spread = base.detach().diagonal(dim1=-2, dim2=-1).sqrt().unsqueeze(-2)
    root, inverse_root = roots(base / spread / spread.mT)
    return root * spread, inverse_root / spread.mT


def _whitener(base: Tensor) -> Tensor:
    return factors(base)[1] if uses_matmul(base) else whitener(base)


def _seen_from(base: Tensor, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    factor, W = factors(base)
    return congruence(function(congruence(X, W)), factor)


class Riemann(Metric):
    def squared_distance_to_identity(self, X: Tensor) -> Tensor:
        return squared_log_norm(X)

    def squared_distance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.squared_distance_to_identity(congruence(A, _whitener(B)))

    def squared_distances(self, X: Tensor, prototypes: Tensor) -> Tensor:
        W = _whitener(prototypes).unsqueeze(-4)
        return map_trials(
            lambda part: self.squared_distance_to_identity(congruence(part.unsqueeze(-3), W)),
            X,
            prototypes,
        )

    def mean(self, X: Tensor, weights: Tensor) -> Tensor:
        """The Karcher mean: the M at which Σ wᵢ log(M^−½ Xᵢ M^−½) vanishes."""
        start = weighted_sum(X, weights)
        return fixed_point(
            lambda M: _safe_step(X, weights, M),
            start,
            _SUBJECT,
            lambda: _descend(X, weights, start),
        )

    def geodesic(self, A: Tensor, B: Tensor, t: Tensor) -> Tensor:
        return _seen_from(A, lambda white: power(white, t), B)

    def log_map(self, X: Tensor, base: Tensor) -> Tensor:
        return _seen_from(base, log, X)

    def exp_map(self, V: Tensor, base: Tensor) -> Tensor:
        return _seen_from(base, exp, V)

    def transport(self, V: Tensor, start: Tensor, end: Tensor) -> Tensor:
        factor, W = factors(start)
        return congruence(V, product(W, sqrt(congruence(end, W)), factor))

    def coordinates(self, X: Tensor, base: Tensor) -> Tensor:
        return self.to_tangent(X, base, _whitener(base))

    def tangent_frame(self, base: Tensor) -> Tensor:
        return invsqrt(base)

    def to_tangent(self, X: Tensor, base: Tensor, frame: Tensor | None = None) -> Tensor:
        # Whitened, so that the vector's norm is the distance.
        return vectorize(log(congruence(X, self.tangent_frame(base) if frame is None else frame)))

    def from_tangent(self, v: Tensor, base: Tensor) -> Tensor:
        return congruence(exp(unvectorize(v)), sqrt(base))


def inner(A: Tensor, B: Tensor) -> Tensor:
    return (A * B).sum((-2, -1), keepdim=True)


def _safe_step(X: Tensor, weights: Tensor, M: Tensor) -> Tensor:
    """One differentiable step of a length that cannot overshoot, chosen without a branch."""
    factor, W = factors(M)
    logs = log(congruence(X, W.unsqueeze(-3)))
    # The Hessian lies between 1 and the mean of x coth x, with 2x the range of a log-spectrum.
    squares = inner(logs, logs) - X.shape[-1] * mean_eigenvalue(logs)[..., None, None] ** 2
    x = (squares.detach().clamp_min(1e-6) / 2).sqrt()
    length = 2 / (1 + weighted_sum(x / x.tanh(), weights.detach()))
    return congruence(exp(length * weighted_sum(logs, weights)), factor)


def whitened_mean(
    function: Callable[[Tensor], Tensor], X: Tensor, weights: Tensor, shape: torch.Size
) -> Callable[[Tensor, torch.dtype], Tensor]:
    """W ↦ Σ wᵢ function(Wᵀ Xᵢ W) for W of the given shape, spending nothing on zero weights."""

    def apply(matrices: Tensor, W: Tensor, dtype: torch.dtype) -> Tensor:
        return function(congruence(matrices, W).to(dtype))

    if shape[:-2].numel() == X.shape[:-3].numel():
        return lambda W, dtype: sum_weighted(
            lambda x: apply(x, W.unsqueeze(-3), dtype), X, weights.to(dtype)
        ).to(X.dtype)
    # Several means share the matrices: list the pairs of a mean and a matrix that count.
    weights = weights.expand(*shape[:-2], -1)
    pairs = weights.nonzero(as_tuple=True)
    owners, shares = weights.flatten(0, -2).nonzero()[:, 0], weights[pairs][:, None, None]
    parts = slices(X.new_empty(()).expand(len(owners), *shape[-2:]))

    def pick(part: slice) -> Tensor:
        if X.ndim == 3:
            return X.index_select(0, pairs[-1][part])
        return X.expand(*shape[:-2], -1, -1, -1)[tuple(axis[part] for axis in pairs)]

    whole = pick(parts[0]) if len(parts) == 1 else None

    def average(W: Tensor, dtype: torch.dtype) -> Tensor:
        W = W.flatten(0, -3).contiguous()
        total = torch.zeros_like(W)
        for part in parts:
            matrices = pick(part) if whole is None else whole
            terms = apply(matrices, W.index_select(0, owners[part]), dtype)
            terms.mul_(shares[part].to(dtype))
            total += terms.new_zeros(W.shape).index_add_(0, owners[part], terms)
        return total.reshape(shape)

    return average


def _traceless(S: Tensor) -> Tensor:
    return S - mean_eigenvalue(S)[..., None, None] * identity_like(S)


def _first_length(residual: Tensor) -> Tensor:
    """One over the typical curvature, from the residual at the arithmetic mean.

    Logs of variance v leave a residual of about −v/2 there, and give a Hessian near 1 + v/6.
    """
    return (1 - mean_eigenvalue(residual).clamp_max(0)[..., None, None] / 1.5).rsqrt()


def _descend(X: Tensor, weights: Tensor, start: Tensor) -> Tensor:
    """Gradient descent with Barzilai–Borwein steps, from the arithmetic mean.

    It moves a whitener W (M = W⁻ᵀ W⁻¹) rather than M. In that moving frame parallel transport
    is the identity, so successive gradients can be compared directly. The trace, along which the
    Hessian is exactly 1, takes the full step. Far from the limit, float32 logs are good enough.
    """
    mean_log = whitened_mean(log, X, weights, start.shape)
    progress = Progress(_SUBJECT, X.dtype, TOLERANCE[X.dtype])
    dtype = torch.float32 if X.numel() >= _WORTH_FLOAT32 else X.dtype
    W = whitener(start)
    previous, previous_size = None, 0.0
    while True:
        residual = mean_log(W, dtype)
        size = math.sqrt(largest(inner(residual, residual)) / X.shape[-1])
        if not math.isfinite(size) and dtype != X.dtype:
            dtype = X.dtype
            continue
        shape = _traceless(residual)
        if previous is None:
            length = _first_length(residual)
        else:
            change = previous - shape
            # The Hessian is at least 1, so no good step is longer than that.
            length = length * inner(previous, change) / inner(change, change)
            length = length.nan_to_num(1.0).clamp(0.02, 1)
        W = product(W, exp((residual + (length - 1) * shape) / -2))
        rate = min(size / previous_size, 1) if previous_size else 1
        if dtype == X.dtype and progress.is_done(size * max(rate, _BEST_RATE)):
            factor = torch.linalg.inv_ex(W).inverse
            return product(factor.mT, factor)
        if size * rate < _FLOAT32_REACH or (previous_size and rate > 0.5):
            dtype = X.dtype
        previous, previous_size = shape, size
