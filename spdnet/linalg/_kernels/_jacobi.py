"""The sweep of ``linalg._jacobi`` for the CPU: the same steps in the same order, in place.

Only the upper triangles are kept. Every innermost loop runs over the N matrices of a set, which
lie side by side in memory, so the compiler vectorises it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from spdnet.linalg._kernels._jit import kernel

Array = NDArray[np.float64]
# The floor of rounding noise, and the largest shear that may be lengthened.
Limits = tuple[float, float]


@kernel(fastmath=True)
def _rotation(
    first: Array, second: Array, between: Array, relaxation: float, floor: float
) -> tuple[float, float, float, float]:
    a = b = first_energy = second_energy = 0.0
    for k in range(len(first)):
        gap, twice = first[k] - second[k], 2 * between[k]
        a += gap * gap - twice * twice
        b += 2 * gap * twice
        first_energy += first[k] * first[k]
        second_energy += second[k] * second[k]
    angle = math.atan2(b, a) / 4
    size = (math.sqrt(first_energy) + floor) * (math.sqrt(second_energy) + floor)
    sine = math.sin(relaxation * angle)
    return math.sqrt(1 - sine * sine), sine, -sine, angle**2 * math.sqrt(a * a + b * b) / size


@kernel(fastmath=True)
def _shear(
    first: Array, second: Array, between: Array, weights: Array, relaxation: float, limits: Limits
) -> tuple[float, float, float, float]:
    floor, largest_relaxed = limits
    g = h = a = b = 0.0
    for k in range(len(first)):
        over_first, over_second = weights[k] / first[k], weights[k] / second[k]
        g += between[k] * over_first
        h += between[k] * over_second
        a += second[k] * over_first
        b += first[k] * over_second
    determinant = max(a * b - 1, floor)
    x, y = (b * g - h) / determinant, (a * h - g) / determinant
    length = 2 / (1 + math.sqrt(max(1 - 4 * x * y, 0.0)))
    if abs(x * y) < largest_relaxed**2:
        length *= relaxation
    own = 1 / math.sqrt(1 - length**2 * x * y)
    return own, -own * length * x, -own * length * y, abs(x * g + y * h)


@kernel(fastmath=True)
def _mix(A: Array, V: Array, pairs: NDArray[np.uint64], mixings: Array) -> None:
    """Each 2 × 2 block of A is read once, mixed by its rows' pair and its columns', and written."""
    for i in range(len(pairs)):
        p, q = pairs[i, 0], pairs[i, 1]
        own, upper, lower = mixings[i, 0], mixings[i, 1], mixings[i, 2]
        for k in range(V.shape[1]):
            V[p, k], V[q, k] = own * V[p, k] + upper * V[q, k], own * V[q, k] + lower * V[p, k]
        for j in range(i, len(pairs)):
            r, s = pairs[j, 0], pairs[j, 1]
            keep, right, left = mixings[j, 0], mixings[j, 1], mixings[j, 2]
            pr, ps = A[min(p, r), max(p, r)], A[min(p, s), max(p, s)]
            qr, qs = A[min(q, r), max(q, r)], A[min(q, s), max(q, s)]
            for k in range(A.shape[2]):
                a, b = own * pr[k] + upper * qr[k], own * ps[k] + upper * qs[k]
                c, d = own * qr[k] + lower * pr[k], own * qs[k] + lower * ps[k]
                pr[k], ps[k] = keep * a + right * b, keep * b + left * a
                qr[k], qs[k] = keep * c + right * d, keep * d + left * c


@kernel(fastmath=True)
def _sweep(A: Array, V: Array, weights: Array, relaxation: float, limits: Limits) -> float:
    n = len(A)
    pairs, mixings, total = np.empty((n, 2), np.uint64), np.empty((n, 3)), 0.0
    for step in range(n):
        count = 0
        for p in range(n):
            q = (step - p) % n
            if q < p:
                continue
            a, b, c = A[p, p], A[q, q], A[p, q]
            if q == p:  # an axis that sits this step out is its own pair, unmixed
                own, upper, lower, gain = 1.0, 0.0, 0.0, 0.0
            elif len(weights) == 0:
                own, upper, lower, gain = _rotation(a, b, c, relaxation, limits[0])
            else:
                own, upper, lower, gain = _shear(a, b, c, weights, relaxation, limits)
            pairs[count, 0], pairs[count, 1] = p, q
            mixings[count, 0], mixings[count, 1], mixings[count, 2] = own, upper, lower
            total += gain
            count += 1
        _mix(A, V, pairs[:count], mixings)
    return math.sqrt(total)


@kernel(fastmath=True)
def sweep_sets(A: Array, V: Array, weights: Array, relaxation: Array, limits: Limits) -> Array:
    """Sweep each set whose relaxation is not zero. Weights (sets, 0) ask for rotations."""
    residuals = np.zeros(len(A))
    for i in range(len(A)):
        if relaxation[i] > 0:
            residuals[i] = _sweep(A[i], V[i], weights[i], relaxation[i], limits)
    return residuals
