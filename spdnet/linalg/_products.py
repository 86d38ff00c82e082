"""Matrix products at full precision, and the small formulas built on them."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache, reduce
from typing import Any

import torch
from torch import Tensor

from spdnet._core.torch_private import (
    constant_when_compiled,
    is_traced,
    matmul_precision,
)
from spdnet.linalg._autograd import call, needs_gradient, save_inputs
from spdnet.linalg._backend import allows_kernels
from spdnet.linalg._small_products import Scatter, kernel_congruence, kernel_product, suits_kernel


@constant_when_compiled
def rounds_products(device_type: str) -> bool:
    """Whether the user lets this device multiply float32 matrices in TF32 or bfloat16."""
    library = {"cuda": "cuda", "cpu": "mkldnn", "xpu": "mkldnn"}.get(device_type)
    return library is not None and matmul_precision(library) in ("tf32", "bf16")


class _ExactProduct(torch.autograd.Function):
    """torch's own gradient of a product is lowered if the backward pass runs under autocast."""

    generate_vmap_rule = True
    setup_context = staticmethod(save_inputs)

    @staticmethod
    def forward(A: Tensor, B: Tensor) -> Tensor:
        with torch.autocast(A.device.type, enabled=False):
            return A @ B

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (A, B), (wants_A, wants_B) = ctx.saved_tensors, ctx.needs_input_grad
        A_grad = product(G, B.mT).sum_to_size(A.shape) if wants_A else None
        return A_grad, product(A.mT, G).sum_to_size(B.shape) if wants_B else None


def _multiply_exactly(A: Tensor, B: Tensor) -> Tensor:
    if A.ndim == 1:
        return _multiply_exactly(A[None], B).squeeze(-min(B.ndim, 2))
    if B.ndim == 1:
        return _multiply_exactly(A, B[:, None]).squeeze(-1)
    # A view, as the compiler refuses one tensor in two places.
    return call(_ExactProduct, A, B.view_as(B))


def product(*factors: Tensor) -> Tensor:
    """The product of the matrices from left to right, which autocast and TF32 cannot degrade."""
    first = factors[0]
    if len(factors) == 2 and suits_kernel(*factors):
        return kernel_product(*factors)
    if first.dtype == torch.float32:
        device_type = first.device.type
        if rounds_products(device_type):
            # Unlike switching the global flag, this also protects the backward pass.
            return reduce(torch.matmul, [factor.double() for factor in factors]).float()
        if not first.is_meta and torch.is_autocast_enabled(device_type):
            return reduce(_multiply_exactly, factors)
    return reduce(torch.matmul, factors)


def affine(X: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """X weightᵀ + bias, as exact as `product`."""
    device_type = X.device.type
    if X.is_meta or rounds_products(device_type) or torch.is_autocast_enabled(device_type):
        return product(X, weight.mT) + bias
    return torch.nn.functional.linear(X, weight, bias)


def congruence(X: Tensor, W: Tensor) -> Tensor:
    """Wᵀ X W, for symmetric X."""
    if suits_kernel(W.mT, X, W):
        return kernel_congruence(X, W)
    # torch folds a batch into one product only where the right factor is a single matrix.
    return product(W.mT, X, W) if X.ndim == 2 else product(product(X, W).mT, W)


def diagonals(X: Tensor, U: Tensor) -> Tensor:
    """diag(Uᵀ X U), of shape (..., n), for symmetric X."""
    if allows_kernels(X) and not needs_gradient(X, U) and X.numel() > 0:
        alike = X.shape[-U.ndim :] == U.shape and (X.dtype, X.device) == (U.dtype, U.device)
        if alike and U.shape[-1] == U.shape[-2] and X.dtype in (torch.float32, torch.float64):
            from spdnet.linalg import _kernels

            return _kernels.diagonals(X, U)
    return (product(X, U) * U).sum(-2)


def scatter(X: Tensor) -> Tensor:
    """Z Zᵀ, where Z is X (..., rows, columns) less the mean of each row."""
    if suits_kernel(X, X.mT):
        return Scatter.apply(X)
    centred = X - X.mean(-1, keepdim=True)
    return symmetrize(product(centred, centred.mT))


def correlate(X: Tensor, filters: Tensor) -> Tensor:
    """Signals (..., times) and filters (F, K) to (..., F, times − K + 1), as ``conv1d`` does."""
    if filters.shape[-1] == 1:
        return filters * X.unsqueeze(-2)
    if allows_kernels(X) and not X.requires_grad:
        delayed = X.unfold(-1, X.shape[-1] - filters.shape[-1] + 1, 1)
        if suits_kernel(filters, delayed):
            return kernel_product(filters, delayed)
    exact = nullcontext() if X.is_meta else torch.autocast(X.device.type, enabled=False)
    with exact:
        filtered = torch.conv1d(X.reshape(-1, 1, X.shape[-1]), filters.unsqueeze(1))
    return filtered.reshape(*X.shape[:-1], *filtered.shape[1:])


def symmetrize(X: Tensor) -> Tensor:
    return torch.lerp(X, X.mT, 0.5)


def identity_like(X: Tensor) -> Tensor:
    """One identity matrix of X's size, dtype and device."""
    return torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)


def mean_eigenvalue(X: Tensor) -> Tensor:
    """trace(X) / n, of shape (...): the scale that every default floor and ridge follows."""
    return X.diagonal(dim1=-2, dim2=-1).mean(-1)


def _make_triangle(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    rows, columns = torch.triu_indices(n, n, device=device)
    on_diagonal = (rows == columns).to(dtype)
    return rows * n + columns, on_diagonal + (1 - on_diagonal) * math.sqrt(2)


def _make_square(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    axis = torch.arange(n, device=device)
    row, column = torch.minimum(axis[:, None], axis), torch.maximum(axis[:, None], axis)
    positions = (row * n - row * (row + 1) // 2 + column).flatten()
    return positions, 1 / _make_triangle(n, dtype, device)[1][positions]


def _kept(make: Callable[..., Any]) -> Callable[[int, Tensor], tuple[Tensor, Tensor]]:
    kept = lru_cache(maxsize=32)(torch.inference_mode(False)(make))
    return lambda n, like: (make if is_traced() else kept)(n, like.dtype, like.device)


#: For each entry of the vector, its flat position in the matrix and its weight; and the reverse.
triangle_positions, square_positions = _kept(_make_triangle), _kept(_make_square)


def vectorize(X: Tensor) -> Tensor:
    """The upper triangle, with off-diagonals times √2 so that it has X's Frobenius norm."""
    positions, weights = triangle_positions(X.shape[-1], X)
    if is_traced():
        return X.flatten(-2).index_select(-1, positions) * weights
    # On the last axis, gather is several times faster than index_select.
    return X.flatten(-2).gather(-1, positions.expand(*X.shape[:-2], -1)) * weights


def unvectorize(v: Tensor) -> Tensor:
    """The symmetric matrices whose `vectorize` is v."""
    length = v.shape[-1]
    n = (math.isqrt(8 * length + 1) - 1) // 2
    if n * (n + 1) // 2 != length:
        raise ValueError(f"Expected vectors of length n(n + 1)/2, got shape {tuple(v.shape)}.")
    positions, weights = square_positions(n, v)
    return (v[..., positions] * weights).reshape(*v.shape[:-1], n, n)
