"""Any data matrix as an SPD matrix, and the geometric mean of ERPs (Congedo and Barachant)."""

from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from spdnet._core.devices import widen
from spdnet._core.tensors import accepts_arrays, can_read, promote, tensor_like
from spdnet.geometry._ajd import fix_signs
from spdnet.geometry._diagnostics import double_center
from spdnet.geometry._metrics import get_metric, normalize_weights
from spdnet.linalg import check_square, identity_like, product
from spdnet.signal import unit_gains

# The default α, in medians of the largest singular values. Much lower, ordinary matrices come near
# to singular; much higher, outliers do, and beyond them lies the arithmetic mean.
_ALPHA_IN_MEDIANS = 2.0
_CLEARANCE = 0.01
_ALPHA_CANDIDATES = 32


@accepts_arrays
def embed_matrix(X: Tensor, alpha: Tensor | float, *, center: bool = False) -> Tensor:
    """The SPD matrices [[XXᵀ + α²I, 2αX], [2αXᵀ, XᵀX + α²I]] / 2α (Congedo and Barachant, 2014).

    Their eigenvalues are (σ ± α)² / 2α for each singular value σ of X, and α/2 for the rest.

    Args:
        X: Data matrices ``(..., R, C)``.
        alpha: α, in X's units: a number, or ``(...)``. One that equals a σ is refused; any above
            them all is safe.
        center: First remove the row and column means.

    Returns:
        SPD matrices ``(..., R + C, R + C)``.

    >>> embed_matrix(torch.tensor([[3.0]]), alpha=1.0)
    tensor([[5., 3.],
            [3., 5.]])
    """
    X = _checked_data(X)
    X = double_center(X) if center else X
    return embed(X, checked_alpha(X, alpha))


@accepts_arrays
def extract_matrix(C: Tensor, rows: int) -> Tensor:
    """The top right block of C: `embed_matrix` undone (Congedo and Barachant, 2014).

    Args:
        C: Embeddings ``(..., n, n)``.
        rows: The number of rows of the data matrices.

    Returns:
        The data matrices, ``(..., rows, n − rows)``.

    >>> extract_matrix(embed_matrix(torch.tensor([[1.0, 2.0]]), alpha=4.0), rows=1)
    tensor([[1., 2.]])
    """
    check_square(C)
    if not 1 <= rows < C.shape[-1]:
        raise ValueError(f"rows must be from 1 to {C.shape[-1] - 1} for {(*C.shape,)}, got {rows}.")
    return C[..., :rows, rows:]


@accepts_arrays
def matrix_geodesic(
    A: Tensor, B: Tensor, t: Tensor | float, alpha: Tensor | float | None = None
) -> Tensor:
    """The data matrix on the geodesic between two embeddings (Congedo and Barachant, 2014).

    Args:
        A: The start (t = 0), ``(..., R, C)``.
        B: The end (t = 1), ``(..., R, C)``.
        t: A number, or ``(...)``.
        alpha: As in `embed_matrix`; by default that of `matrix_mean`, for each pair.

    Returns:
        Data matrices ``(..., R, C)``.

    >>> matrix_geodesic(torch.tensor([[0.0]]), torch.tensor([[4.0]]), 0.25, alpha=5.0)
    tensor([[1.1180]])
    """
    A, B = _checked_data(A), _checked_data(B)
    if A.shape[-2:] != B.shape[-2:]:
        raise ValueError(f"Expected matrices of one size, got {(*A.shape,)} and {(*B.shape,)}.")
    dtype, A, B = torch.promote_types(A.dtype, B.dtype), widen(A), widen(B)
    if alpha is None:
        alpha = typical_alpha(torch.stack(torch.broadcast_tensors(A, B), -3))
    start, end = (embed(X, checked_alpha(X, alpha)) for X in (A, B))
    point = get_metric("riemann").geodesic(start, end, tensor_like(t, A))
    return extract_matrix(point, A.shape[-2]).to(dtype)


@accepts_arrays
def matrix_mean(
    X: Tensor,
    weights: Tensor | Sequence[float] | None = None,
    alpha: Tensor | float | None = None,
) -> Tensor:
    """The data matrix in the geometric mean of the embeddings (Congedo and Barachant, 2014).

    It discounts matrices far larger than α, and tends to the arithmetic mean as α grows.

    Args:
        X: Sets of data matrices, ``(..., N, R, C)``.
        weights: ``(..., N)``, by default equal.
        alpha: α, one value a set. By default twice the median of the matrices' largest singular
            values, raised a little if it falls on a singular value.

    Returns:
        Data matrices ``(..., R, C)``.

    >>> X = torch.tensor([1.0, 1.0, 1.0, 101.0]).reshape(4, 1, 1)
    >>> round(float(X.mean())), round(float(matrix_mean(X)))
    (26, 5)
    """
    X = _checked_data(X)
    wide = widen(X)  # the embedding squares the data's condition number
    shares = normalize_weights(weights, wide)
    alpha = typical_alpha(wide, shares) if alpha is None else tensor_like(alpha, wide)
    embedded = embed(wide, checked_alpha(wide, alpha.unsqueeze(-1)))
    return extract_matrix(get_metric("riemann").mean(embedded, shares), X.shape[-2]).to(X.dtype)


def embed(X: Tensor, alpha: Tensor) -> Tensor:
    """`embed_matrix`, unchecked."""
    alpha = alpha[..., None, None]
    Z = X / alpha
    rows, columns = product(Z, Z.mT), product(Z.mT, Z)
    top = torch.cat([(rows + identity_like(rows)) / 2, Z], -1)
    bottom = torch.cat([Z.mT, (columns + identity_like(columns)) / 2], -1)
    return alpha * torch.cat([top, bottom], -2)


def typical_alpha(X: Tensor, weights: Tensor | None = None) -> Tensor:
    """The default α, (...), for sets (..., N, R, C): it follows their scale, not their outliers."""
    values = _singular_values(X)
    sizes = values[..., 0] if weights is None else values[..., 0].where(weights > 0, torch.nan)
    median, largest = sizes.nanquantile(0.5, -1), sizes.nan_to_num().amax(-1)
    scale = torch.where(median > 0, median, torch.where(largest > 0, largest, 1))
    steps = torch.arange(_ALPHA_CANDIDATES, dtype=X.dtype, device=X.device)
    candidates = _ALPHA_IN_MEDIANS * scale.unsqueeze(-1) * (1 + _CLEARANCE * steps)
    gaps = (values.flatten(-2).unsqueeze(-2) / candidates.unsqueeze(-1) - 1).abs().amin(-1)
    first_clear = gaps.clamp_max(_CLEARANCE).argmax(-1, keepdim=True)
    return candidates.gather(-1, first_clear).squeeze(-1)


def _checked_data(X: Tensor) -> Tensor:
    if not isinstance(X, Tensor):
        raise TypeError(f"Expected a torch.Tensor, got {type(X).__name__}: use torch.as_tensor.")
    if X.ndim < 2 or 0 in X.shape[-2:]:
        raise ValueError(f"Expected matrices of shape (..., rows, columns), got {(*X.shape,)}.")
    if can_read(X) and not X.isfinite().all():
        index = tuple((~X.isfinite()).nonzero()[0].tolist())
        found = "a NaN" if X[index].isnan() else "an infinity"
        raise ValueError(f"{_name(index[:-2])} holds {found}; drop or repair that trial.")
    return promote(X)


def checked_alpha(X: Tensor, alpha: Tensor | float) -> Tensor:
    """α as a tensor, unless it leaves an embedding singular to working precision."""
    alpha = tensor_like(alpha, X)
    if not can_read(X):
        return alpha
    if not (alpha.isfinite() & (alpha > 0)).all():
        raise ValueError(f"alpha must be positive and finite, got {alpha.tolist()}.")
    values = _singular_values(X.detach())
    if X.shape[-2] != X.shape[-1]:
        values = torch.nn.functional.pad(values, (0, 1))
    try:
        values, alphas = torch.broadcast_tensors(values, alpha.detach().unsqueeze(-1))
    except RuntimeError:
        raise ValueError(
            f"alpha of shape {(*alpha.shape,)} does not broadcast against matrices {(*X.shape,)}."
        ) from None
    resolution = torch.finfo(X.dtype).eps ** 0.5 * (values + alphas)[..., :1]
    singular = (values - alphas).abs() <= resolution
    if singular.any():
        index = tuple(singular.nonzero()[0].tolist())
        raise ValueError(
            f"{_name(index[:-1])} has a singular embedding at alpha={alphas[index]:g}, which is "
            f"too near its singular value {values[index]:g}. Choose another alpha: any well above "
            f"{values.max():g} is safe."
        )
    return alpha


def _within_reach_of_svd(X: Tensor) -> Tensor:
    """Apple GPUs have no singular value decomposition."""
    return X.cpu() if X.device.type == "mps" else X


def _singular_values(X: Tensor) -> Tensor:
    return torch.linalg.svdvals(_within_reach_of_svd(X)).to(X.device)


def _name(index: tuple[int, ...]) -> str:
    return f"Matrix {index[0] if len(index) == 1 else index}" if index else "The matrix"


@accepts_arrays
def erp_mean(
    trials: Tensor,
    alpha: Tensor | float | None = None,
    rank: int | None = 8,
    *,
    center: bool = False,
) -> Tensor:
    """An average of trials that resists artefacts (Congedo and Barachant, 2014).

    Each trial is reduced to Uᵀ X V, with U and V the leading singular vectors of the arithmetic
    mean. The result is U M Vᵀ, with M the `matrix_mean` of the reduced trials. Channels in a
    smaller unit are raised to the scale of the others meanwhile.

    Args:
        trials: ``(..., N, channels, times)``, or MNE's Epochs.
        alpha: As in `matrix_mean`; the default follows the reduced trials' scale.
        rank: The number of singular vectors; None keeps the trials whole.
        center: First remove each trial's row and column means.

    Returns:
        The average, ``(..., channels, times)``.

    >>> trials = torch.randn(30, 8, 50, generator=torch.Generator().manual_seed(0)) + 1
    >>> trials[0, 0, :5] = -500
    >>> [round(float((erp - 1).abs().max())) for erp in (trials.mean(0), erp_mean(trials))]
    [17, 1]
    """
    trials = _checked_data(trials)
    if trials.ndim < 3 or trials.shape[-3] == 0:
        raise ValueError(
            f"Expected trials of shape (..., N, channels, times), N ≥ 1, got {(*trials.shape,)}."
        )
    gains = channel_gains(widen(trials))
    X = widen(trials) * gains.unsqueeze(-3)
    X = double_center(X) if center else X
    if rank is None:
        return (matrix_mean(X, alpha=alpha) / gains).to(trials.dtype)
    U, V = signal_subspaces(X.mean(-3, keepdim=True), rank)
    reduced = product(U.mT.unsqueeze(-3), X, V.unsqueeze(-3))
    return (product(U, matrix_mean(reduced, alpha=alpha), V.mT) / gains).to(trials.dtype)


def channel_gains(trials: Tensor) -> Tensor:
    """The `unit_gains` (..., channels, 1) of trials (..., N, channels, times)."""
    return unit_gains(trials.detach().var(-1, correction=0).median(-2).values).unsqueeze(-1)


def signal_subspaces(averages: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The leading row space (..., R, r) and column space (..., C, r) of averages (..., K, R, C)."""
    if not isinstance(rank, Integral) or rank < 1:
        raise ValueError(f"rank must be a whole number of at least 1, or None, got {rank!r}.")
    kept = min(int(rank), *averages.shape[-2:])

    def leading(stack: Tensor) -> Tensor:
        rows = torch.linalg.svd(_within_reach_of_svd(stack).flatten(-3, -2), full_matrices=False).Vh
        return fix_signs(rows.mT[..., :kept]).to(averages.device)

    return leading(averages.mT), leading(averages)
