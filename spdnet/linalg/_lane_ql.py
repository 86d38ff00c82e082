"""QL sweeps with explicit shifts on a tridiagonal matrix, in lanes (Bowdler et al., 1968).

Each lane has its own ``top``, the first row that has not converged, so none waits for another's
eigenvalue. Above its top a lane is rotated by the identity, which keeps its result independent of
its neighbours. Implicit shifts would be lost wherever a lane's matrix splits in two.
"""

from spdnet.linalg._jit import routine
from spdnet.linalg._lane_matrices import Row, Vector
from spdnet.linalg._lanes import any_lane, epsilon, full, sqrt, where


@routine
def deflate(
    d: Row, e: Row, n: int, start: int, top: Vector, shifted: Vector
) -> tuple[int, Vector, Vector]:
    """Move each top past the converged rows, giving these their shifts back.

    Returns the smallest top, the tops, and each lane's next shift (Wilkinson's).
    """
    eps = epsilon(d)
    corner, below, coupling = full(d, 0), full(d, 1), full(d, 0)
    for i in range(start, n - 1):
        size = abs(d[i] + shifted) + abs(d[i + 1] + shifted)
        converged = (top == i) & (abs(e[i]) <= 0.5 * eps * size + 4 * eps * eps)
        d[i] = where(converged, d[i] + shifted, d[i])
        e[i] = where(converged, 0, e[i])
        top = where(converged, top + 1, top)
        here = top == i
        corner = where(here, d[i], corner)
        below = where(here, d[i + 1], below)
        coupling = where(here, e[i], coupling)
        if i == start and not any_lane(here):
            start += 1
        if not any_lane((top > i) & (top < n - 1)):
            break
    if not any_lane(top < n - 1):
        start = n - 1
    half_gap = 0.5 * (below - corner)
    radius = sqrt(half_gap * half_gap + coupling * coupling)
    shift = corner - coupling * coupling / (half_gap + where(half_gap < 0, -radius, radius))
    return start, top, shift


@routine
def sweep(d: Row, e: Row, n: int, start: int, top: Vector, shift: Vector, rotations: Row) -> None:
    """Replace T − shift = Q L by L Q, and note three factors of each rotation for `rotate`."""
    eps = epsilon(d)
    c, s, scale = full(d, 1), full(d, 0), full(d, 1)
    p = d[n - 1] - shift
    row = full(d, n - 2)
    for i in range(n - 2, start - 1, -1):
        active = top <= row
        row -= 1
        # A coupling far below rounding, in place of zero, keeps the radius from vanishing.
        coupling = where(abs(e[i]) < eps * eps, eps * eps, e[i])
        entry = d[i] - where(active, shift, 0)
        g, h = c * coupling, c * p
        radius = sqrt(p * p + coupling * coupling)
        inverse = 1 / radius
        e[i + 1] = s * where(active, radius, p)
        c, s = where(active, p * inverse, 1), where(active, coupling * inverse, 0)
        p = c * entry - s * g
        d[i + 1] = h + s * (c * g + s * entry)
        previous, scale = scale, where(abs(c) < eps * eps, eps * eps, c)
        rotations[3 * i], rotations[3 * i + 1] = s, c * previous
        rotations[3 * i + 2] = -s * previous / scale
    d[start], e[start] = c * p, s * p
    rotations[3 * (n - 1)] = scale


@routine
def rotate(strip: Row, n: int, start: int, rotations: Row) -> None:
    """Apply one sweep to a strip.

    The column that two rotations share stays in registers. It is kept divided by the last cosine,
    which saves one multiplication in four.
    """
    shared = strip[n - 1]
    for i in range(n - 2, start - 1, -1):
        column = strip[i]
        strip[i + 1] = rotations[3 * i] * column + rotations[3 * i + 1] * shared
        shared = rotations[3 * i + 2] * shared + column
    strip[start] = rotations[3 * (n - 1)] * shared
