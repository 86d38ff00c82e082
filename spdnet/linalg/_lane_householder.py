"""Householder reduction A = Q T Qᵀ to tridiagonal form, in lanes (Golub and Van Loan, 8.3.1)."""

from spdnet.linalg._jit import routine
from spdnet.linalg._lane_matrices import Row, Vector, row_of
from spdnet.linalg._lanes import STRIP, as_strips, epsilon, full, sqrt, where


@routine
def _make_reflector(x: Row, size: int) -> Vector:
    """Overwrite x by the u for which I − u uᵀ leaves only x's last entry. Returns that entry."""
    last = x[size - 1]
    others = full(x, 0)
    for j in range(size - 1):
        others += x[j] * x[j]
    needed = others > epsilon(x) ** 4
    norm = sqrt(others + last * last)
    image = where(last > 0, -norm, norm)
    x[size - 1] = last - image
    scale = where(needed, 1 / sqrt(norm * (norm + abs(last))), 0)
    for j in range(size):
        x[j] *= scale
    return where(needed, image, last)


@routine
def tridiagonalize(A: Row, n: int, diagonal: Row, beside: Row, w: Row, p: Row) -> None:
    """Reduce the triangle A from its last row up, leaving each row's reflector in its place.

    Going up puts the large entries of T at the bottom right, where the QL sweeps want them.
    A reflection is the update A −= v wᵀ + w vᵀ. It is put off until the next step, which then
    reads A only once: to update it, and to multiply it by its own reflector u.
    """
    for j in range(n):
        w[j] = full(w, 0)
    v = w
    for i in range(n - 1, -1, -1):
        u = row_of(A, i)
        v_i, w_i = v[i], w[i]
        for j in range(i + 1):
            u[j] = u[j] - v_i * w[j] - w_i * v[j]
        diagonal[i] = u[i]
        u[i] = full(u, 0)
        if i == 0:
            break
        beside[i - 1] = _make_reflector(u, i)
        for r in range(i):
            row, v_r, w_r, u_r = row_of(A, r), v[r], w[r], u[r]
            row[r] -= 2 * v_r * w_r
            p_r = row[r] * u_r
            for j in range(r):
                a = row[j] - v_r * w[j] - w_r * v[j]
                row[j] = a
                p_r += a * u[j]
                p[j] += a * u_r
            p[r] = p_r
        overlap = full(u, 0)
        for j in range(i):
            overlap += u[j] * p[j]
        for j in range(i):
            w[j] = p[j] - 0.5 * overlap * u[j]
        v = u


@routine
def form_columns(A: Row, n: int, left: int, Q: Row, columns: Row) -> None:
    """Write STRIP columns of Q, from ``left`` on. They are built in ``columns``.

    The reflectors up to a column's own leave it a unit vector, which spares a third of the work.
    """
    count = min(STRIP, n - left)
    for j in range(n * STRIP):
        columns[j] = full(Q, 0)
    for c in range(count):
        columns[(left + c) * STRIP + c] = full(Q, 1)
    strip = as_strips(columns)
    overlap, u = full(strip, 0), row_of(A, left)
    for i in range(left + 1, n + 1):
        # One pass applies the reflector before, and measures the overlap with this one.
        previous, u, next_overlap = u, row_of(A, min(i, n - 1)), full(strip, 0)
        for j in range(i):
            entries = strip[j] - overlap * previous[j]
            strip[j] = entries
            next_overlap += entries * u[j]
        overlap = next_overlap
    for r in range(n + -n % STRIP):
        for c in range(count):
            Q[place_in_strips(r, left + c, n)] = columns[min(r, n - 1) * STRIP + c]


@routine
def place_in_strips(row: int, column: int, n: int) -> int:
    """Q is kept in strips of STRIP rows. A strip's element j is those rows' column j."""
    return (row // STRIP * n + column) * STRIP + row % STRIP
