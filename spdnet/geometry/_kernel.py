"""Kernels between SPD matrices, for support vector machines and other kernel methods."""

import math
from numbers import Real

import torch
from torch import Tensor

from spdnet._core.tensors import accepts_complex_arrays
from spdnet.geometry._chunks import map_trials
from spdnet.geometry._flat import FlatMetric
from spdnet.geometry._metrics import check_set, checked, get_metric, normalize_weights
from spdnet.linalg import identity_like, product


@accepts_complex_arrays
def kernel(
    X: Tensor,
    Y: Tensor | None = None,
    metric: str = "riemann",
    *,
    reference: Tensor | None = None,
    gamma: float | str | None = None,
) -> Tensor:
    """The inner products of the matrices' tangent vectors at a reference P, or an RBF of them.

    For ``"riemann"`` that is tr(log(P^−½ X P^−½) log(P^−½ Y P^−½)) (Barachant et al., 2013), for
    ``"logeuclid"`` tr(log X log Y), and for ``"euclid"`` tr(X Y). Every one is positive
    semi-definite.

    Args:
        X: A set ``(..., N, n, n)``, real or complex.
        Y: A set ``(..., M, n, n)``; by default X itself.
        metric: As in `distance`.
        reference: P, ``(..., n, n)``. By default the mean of X; for ``"logeuclid"`` and
            ``"logchol"`` the identity, and for ``"euclid"`` zero. For new trials, pass the one
            used in training, or give the training set as X.
        gamma: γ of the kernel exp(−γ ‖x − y‖²) between the tangent vectors. ``"scale"`` is one
            over the total variance of X's vectors. None gives the inner products.

    Returns:
        The real kernel matrix, ``(..., N, M)``.

    >>> X = torch.stack([torch.eye(2), torch.e**2 * torch.eye(2)])
    >>> kernel(X).round(decimals=3)
    tensor([[ 2., -2.],
            [-2.,  2.]])
    """
    if not (gamma in (None, "scale") or (isinstance(gamma, Real) and 0 < gamma < math.inf)):
        raise ValueError(f'gamma must be a positive number, "scale" or None, got {gamma!r}.')
    chosen, *given = checked(metric, *(each for each in (X, Y, reference) if each is not None))
    sets = given[: 1 if Y is None else 2]
    for each in sets:
        check_set(each)
    if reference is not None:
        base = given[-1]
    elif isinstance(get_metric(metric), FlatMetric):
        base = identity_like(sets[0]) * (metric != "euclid")
    else:
        base = chosen.mean(sets[0], normalize_weights(None, sets[0]))
    base = base.unsqueeze(-3)
    vectors = [map_trials(lambda part: chosen.coordinates(part, base), each, base) for each in sets]
    if gamma is None:
        return gram(vectors[0], vectors[-1])
    if isinstance(gamma, str):
        # Squares of Euclidean vectors in tesla underflow float32.
        unit = vectors[0].detach().abs().amax((-2, -1), keepdim=True)
        vectors = [each / torch.where(unit > 0, unit, 1) for each in vectors]
        variance = vectors[0].var(-2, correction=0, keepdim=True).sum(-1, keepdim=True)
        return gram(vectors[0], vectors[-1], 1 / torch.where(variance > 0, variance, 1))
    return gram(vectors[0], vectors[-1], gamma)


def gram(u: Tensor, v: Tensor, gamma: Tensor | float | None = None) -> Tensor:
    """Vectors (..., N, d) and (..., M, d) to their inner products, or to exp(−γ ‖u − v‖²)."""
    if gamma is None:
        return product(u, v.mT)
    # The square is expanded, which an offset would make inexact.
    centre = v.detach().mean(-2, keepdim=True)
    u, v = u - centre, v - centre
    squares = u.square().sum(-1, keepdim=True) + v.square().sum(-1).unsqueeze(-2)
    return (-gamma * torch.add(squares, product(u, v.mT), alpha=-2).clamp_min(0)).exp()
