"""The small kernels between the products and the decompositions of a fused pass.

Items are contiguous unless a kernel takes strides. Real parameters stand among the ``sizes`` as
the bits of doubles. Eigenvectors are rows.
"""

import math

from spdnet.linalg._kernels._jit import routine
from spdnet.linalg._kernels._lanes import Row, as_doubles, is_given, offset

FUNCTIONS = "identity", "log", "exp", "sqrt", "invsqrt", "power"
_IDENTITY, _LOG, _EXP, _SQRT, _INVSQRT = range(5)
# Closer eigenvalues than this count as tied. The quotient and the mean slope both err by 1e-10.
_TIE = 1e-5


@routine
def _evaluate(sizes: Row, values: Row, exponent: float, f: Row, slopes: Row) -> float:
    """f(max(λ, floor)) and its slope, in double precision. Returns the floor.

    ``sizes`` are n, the function, and the floor's share of the mean eigenvalue and its constant.
    """
    n, function, total = sizes[0], sizes[1], 0.0
    for i in range(n):
        total += values[i]
    floor = as_doubles(sizes)[2] * total / n + as_doubles(sizes)[3]
    for i in range(n):
        x = floor if values[i] < floor else values[i]
        if function == _LOG:
            f[i], slopes[i] = math.log(x), 1 / x
        elif function == _EXP:
            f[i] = slopes[i] = math.exp(x)
        elif function == _IDENTITY:
            f[i], slopes[i] = x, 1.0
        else:
            p = 0.5 if function == _SQRT else -0.5 if function == _INVSQRT else exponent
            f[i] = math.pow(x, p)
            slopes[i] = p * f[i] / x
    return floor


@routine
def scale_eigenvectors(
    first: int, last: int, sizes: Row, work: Row, out: Row, values: Row, p: Row, vectors: Row
) -> None:
    """f(Λ) Uᵀ."""
    n, f = sizes[0], as_doubles(work)
    for item in range(first, last):
        exponent = p[item] if is_given(p) else 0.0
        _evaluate(sizes, offset(values, item * n), exponent, f, offset(f, n))
        for i in range(n):
            source, target = offset(vectors, (item * n + i) * n), offset(out, (item * n + i) * n)
            target[0] = f[i]  # Storing it rounds it to the row's dtype.
            factor = target[0]
            for j in range(n):
                target[j] = factor * source[j]


@routine
def weigh_gradient(
    first: int, last: int, sizes: Row, work: Row, G: Row, values: Row, p: Row
) -> None:
    """Replace G, given in the eigenbasis, by K ∘ sym(G) and what a relative floor adds."""
    n, f, is_exp = sizes[0], as_doubles(work), sizes[1] == _EXP
    slopes = offset(f, n)
    for item in range(first, last):
        x, g = offset(values, item * n), offset(G, item * n * n)
        floor = _evaluate(sizes, x, p[item] if is_given(p) else 0.0, f, slopes)
        floor_gradient = 0.0
        for i in range(n):
            if x[i] <= floor:
                floor_gradient += slopes[i] * g[i * n + i]
                slopes[i] = 0.0
        for i in range(n):
            a = 1.0 * x[i]
            tie = _TIE if is_exp else _TIE * abs(a)
            for j in range(i):
                gap = a - x[j]
                slope = (f[i] - f[j]) / gap if gap > tie else 0.5 * (slopes[i] + slopes[j])
                g[i * n + j] = g[j * n + i] = 0.5 * slope * (g[i * n + j] + g[j * n + i])
            g[i * n + i] = slopes[i] * g[i * n + i] + as_doubles(sizes)[2] * floor_gradient / n


@routine
def _diagonal_sum(X: Row, n: int, start: int) -> float:
    total = 0.0
    for i in range(start, n):
        total += X[i * n + i]
    return total


@routine
def find_floors(first: int, last: int, sizes: Row, work: Row, out: Row, X: Row) -> None:
    """The floor of `_evaluate`, without the eigenvalues."""
    n, floor = sizes[0], as_doubles(sizes)
    for item in range(first, last):
        out[item] = floor[2] * _diagonal_sum(offset(X, item * n * n), n, 0) / n + floor[3]


@routine
def resize(first: int, last: int, sizes: Row, work: Row, out: Row, X: Row) -> None:
    """From n up to m, blockdiag(X, sI) with s the mean eigenvalue. Downwards, its adjoint."""
    n, m = sizes[0], sizes[1]
    small = n if n < m else m
    for item in range(first, last):
        source, target = offset(X, item * n * n), offset(out, item * m * m)
        for k in range(m * m):
            target[k] = 0
        for i in range(small):
            for j in range(small):
                target[i * m + j] = source[i * n + j]
        share = _diagonal_sum(source, n, 0 if n < m else m) / small
        for i in range(n if n < m else 0, m):
            target[i * m + i] += share


@routine
def add(first: int, last: int, sizes: Row, work: Row, out: Row, A: Row, B: Row) -> None:
    """a A + b B, where B has the given strides from item to item, row to row, column to column."""
    rows, columns, b_item, b_row, b_column = sizes[0], sizes[1], sizes[2], sizes[3], sizes[4]
    a, b = as_doubles(sizes)[5], as_doubles(sizes)[6]
    for item in range(first, last):
        for i in range(rows):
            start, other = (item * rows + i) * columns, offset(B, item * b_item + i * b_row)
            for j in range(columns):
                out[start + j] = a * A[start + j] + b * other[j * b_column]


@routine
def gather(
    first: int, last: int, sizes: Row, work: Row, out: Row, X: Row, positions: Row, weights: Row
) -> None:
    """out[k] = weights[k] X[positions[k]] in each item. The positions are doubles."""
    length, new_length = sizes[0], sizes[1]
    for item in range(first, last):
        source, target = offset(X, item * length), offset(out, item * new_length)
        for k in range(new_length):
            target[k] = weights[k] * source[int(as_doubles(positions)[k])]
