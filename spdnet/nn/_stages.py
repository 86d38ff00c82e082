"""The layers' formulas with their gradients written out, as stages of a fused pass.

They restate the layers, and tests hold the two equal. Gradients of matrices are symmetric.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from spdnet.linalg import Floor, Matrices, Operations, Outcome


def bimap(ops: Operations, X: Matrices, W: Matrices) -> Outcome:
    n, widens = X.shape[-1], W.shape[-2] > X.shape[-1]
    XW = ops.product(ops.resize(X, W.shape[-2]) if widens else X, W)

    def pull_back(G: Matrices, wants_input: bool) -> Sequence[Matrices]:
        half = ops.product(XW, G, like=W)
        X_grad = ops.product(W, G, W.mT) if wants_input else None
        return ops.resize(X_grad, n) if widens and wants_input else X_grad, ops.add(half, half)

    return Outcome(ops.product(W.mT, XW), pull_back)


def rectify(ops: Operations, X: Matrices, floor: Floor) -> Outcome:
    Y, pull_back = ops.rectify(X, floor)
    return Outcome(Y, lambda G, _: [pull_back(G)])


def logarithm(ops: Operations, X: Matrices, floor: Floor) -> Outcome:
    spectrum = ops.decompose(X, are_trials=True)
    Y, pull_back = ops.function("log", spectrum, floor=floor if any(floor) else None)
    return Outcome(Y, lambda G, _: [pull_back(G)], is_symmetric=True)


def triangle(ops: Operations, X: Matrices) -> Outcome:
    n = X.shape[-1]
    return Outcome(ops.vectorize(X), lambda G, _: [ops.vectorize_gradient(G, n)])


class _Groups(NamedTuple):
    """N matrices in G groups, by ``weights`` (G, N) and ``members`` (N, G); or all in one."""

    ops: Operations
    weights: Matrices = None
    members: Matrices = None

    def _mix(self, table: Matrices, X: Matrices) -> Matrices:
        count, n, _ = X.shape
        return self.ops.product(table, X.reshape((count, n * n))).reshape((table.shape[0], n, n))

    def average(self, X: Matrices) -> Matrices:
        return self.ops.average(X) if self.weights is None else self._mix(self.weights, X)

    def average_product(self, A: Matrices, B: Matrices, like: Matrices) -> tuple[Matrices, float]:
        """The average of A B, as matrices ``like`` the groups' and a factor for them."""
        if self.weights is None:
            return self.ops.product(A, B, like=like), 1 / A.shape[0]
        return self.average(self.ops.product(A, B)), 1.0

    def spread_out(self, X: Matrices) -> Matrices:
        return X if self.members is None else self._mix(self.members, X)


def _one_step_mean(groups: _Groups, X: Matrices) -> tuple[Matrices, Callable[[Matrices], Matrices]]:
    """The means M = Rᵀ exp(T) R, and the map from their gradient over the groups' sizes to X's.

    Here Rᵀ R is the arithmetic mean, W = R⁻¹, and T is the average log of Z = Wᵀ X W. M is the same
    for any such R, so a change Rᵀ E R of the arithmetic mean can be taken to turn R into
    (I + E/2) R. That moves exp(T) by sym(E exp(T)) and Z by −sym(E Z): R needs no gradient.
    """
    ops = groups.ops
    W, R = ops.whiteners(groups.average(X))
    W = groups.spread_out(W)
    Z = ops.product(W.mT, X, W)
    logs, log_back = ops.function("log", ops.decompose(Z))
    step, exp_back = ops.function("exp", ops.decompose(groups.average(logs), is_symmetric=True))

    def pull_back(G: Matrices) -> Matrices:
        step_grad = ops.product(R, G, R.mT)
        Z_grad = log_back(groups.spread_out(exp_back(step_grad)))
        drift, factor = groups.average_product(Z_grad, Z, like=step)
        E_grad = ops.symmetrize(ops.add(ops.product(step_grad, step), drift, b=-factor))
        return ops.product(W, ops.add(Z_grad, groups.spread_out(E_grad)), W.mT)

    return ops.product(R.mT, step, R), pull_back


def _geodesic(
    ops: Operations, whiteners: tuple[Matrices, Matrices], end: Matrices, t: Matrices
) -> tuple[Matrices, Callable[[Matrices], Matrices]]:
    """The point t of the way from the matrix with these whiteners, and the gradient for ``end``."""
    W, R = whiteners
    spectrum = ops.decompose(ops.product(W.mT, end, W), is_symmetric=True)
    power, power_back = ops.function("power", spectrum, t)
    point = ops.symmetrize(ops.product(R.mT, power, R))
    return point, lambda G: ops.product(W, power_back(ops.product(R, G, R.mT)), W.mT)


def batch_norm(
    ops: Operations, X: Matrices, bias: Matrices, running: Matrices, inertia: Matrices = None
) -> Outcome:
    """In training, ``inertia`` is 1 − momentum, and the statistics are the new running mean."""
    shape, count, n = X.shape, math.prod(X.shape[:-2]), X.shape[-1]
    X, groups, is_training = X.reshape((count, n, n)), _Groups(ops), inertia is not None
    mean, mean_back = _one_step_mean(groups, X) if is_training else (running, None)
    spectrum, moved = ops.decompose(mean, is_symmetric=True), None
    whitener, whitener_back = ops.function("invsqrt", spectrum)
    if is_training:
        moved = _geodesic(ops, (whitener, ops.function("sqrt", spectrum)[0]), running, inertia)[0]
    half_bias = ops.add(bias, bias, 0.5, 0).reshape((1, n, n))
    root, root_back = ops.function("exp", ops.decompose(half_bias))
    A = ops.product(whitener, root)
    XA = ops.product(X, A)

    def pull_back(G: Matrices, wants_input: bool) -> Sequence[Matrices]:
        G = G.reshape((count, n, n))
        A_grad = ops.product(XA, G, like=A)  # but for a factor of 2
        bias_grad = root_back(ops.symmetrize(ops.product(whitener, A_grad))).reshape((n, n))
        if not wants_input:
            return None, bias_grad
        X_grad = ops.product(A, G, A.mT)
        if mean_back is not None:
            mean_grad = whitener_back(ops.symmetrize(ops.product(A_grad, root), 2 / count))
            X_grad = ops.add(X_grad, mean_back(mean_grad))
        return X_grad.reshape(shape), bias_grad

    return Outcome(ops.product(A.mT, XA).reshape(shape), pull_back, moved)


def centre_domains(
    ops: Operations,
    X: Matrices,
    running: Matrices,
    rates: Matrices,
    weights: Matrices = None,
    members: Matrices = None,
) -> Outcome:
    """Move the running means towards their domains' in X (N, n, n), and whiten X by them."""
    groups = _Groups(ops, weights, members)
    mean, mean_back = _one_step_mean(groups, X)
    moved, moved_back = _geodesic(ops, ops.whiteners(running), mean, rates)
    W, whitener_back = ops.function("invsqrt", ops.decompose(moved, is_symmetric=True))
    W = groups.spread_out(W)
    XW = ops.product(X, W)

    def pull_back(G: Matrices, _: bool) -> Sequence[Matrices]:
        W_grad, factor = groups.average_product(XW, G, like=moved)
        moved_grad = whitener_back(ops.symmetrize(W_grad, 2 * factor))
        return [ops.add(ops.product(W, G, W), mean_back(moved_back(moved_grad)))]

    return Outcome(ops.product(W, XW), pull_back, moved)


def weighted_mean(ops: Operations, X: Matrices, weights: Matrices) -> Outcome:
    """The one-step mean (1, n, n) of X (N, n, n), for use without a gradient."""
    return Outcome(_one_step_mean(_Groups(ops, weights), X)[0], lambda *_: ())
