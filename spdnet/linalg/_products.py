"""Matrix products at full precision, and the small formulas built on them."""

import math
from functools import reduce

import torch
from torch import Tensor


def promote(X: Tensor) -> Tensor:
    """float32 and float64 stay; half precision and integers become float32."""
    if X.dtype in (torch.float32, torch.float64):
        return X
    if X.is_complex():
        raise ValueError(f"Expected real numbers, got {X.dtype}.")
    return X.float()


def _rounds_products(device_type: str) -> bool:
    """Whether the user lets this device multiply float32 matrices in TF32 or bfloat16."""
    library = {"cuda": "cuda", "cpu": "mkldnn", "xpu": "mkldnn"}.get(device_type)
    if library is None:
        return False
    return torch._C._get_fp32_precision_getter(library, "matmul") in ("tf32", "bf16")


# What torch.compiler.assume_constant_result does, without a second spent importing the compiler.
_rounds_products._dynamo_marked_constant = True  # type: ignore[attr-defined]


def product(*factors: Tensor) -> Tensor:
    """The product of the matrices from left to right, which autocast and TF32 cannot degrade."""
    first = factors[0]
    if first.dtype == torch.float32:
        device_type = first.device.type
        if _rounds_products(device_type):
            # Unlike switching the global flag, this also protects the backward pass.
            return reduce(torch.matmul, [factor.double() for factor in factors]).float()
        if torch._C._is_any_autocast_enabled() and not first.is_meta:
            with torch.autocast(device_type, enabled=False):
                return reduce(torch.matmul, factors)
    return reduce(torch.matmul, factors)


def congruence(X: Tensor, W: Tensor) -> Tensor:
    """Wᵀ X W, for symmetric X."""
    return product(product(X, W).mT, W)


def symmetrize(X: Tensor) -> Tensor:
    return torch.lerp(X, X.mT, 0.5)


def identity_like(X: Tensor) -> Tensor:
    """One identity matrix of X's size, dtype and device."""
    return torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)


def mean_eigenvalue(X: Tensor) -> Tensor:
    """trace(X) / n, of shape (...): the scale that every default floor and ridge follows."""
    return X.diagonal(dim1=-2, dim2=-1).mean(-1)


def _triangle(n: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rows, columns and weights of the upper triangle, row by row."""
    rows, columns = torch.triu_indices(n, n, device=like.device)
    on_diagonal = (rows == columns).to(like.dtype)
    return rows, columns, on_diagonal + (1 - on_diagonal) * math.sqrt(2)


def vectorize(X: Tensor) -> Tensor:
    """The upper triangle, with off-diagonals times √2 so that it has X's Frobenius norm."""
    n = X.shape[-1]
    rows, columns, weights = _triangle(n, X)
    return X.flatten(-2).index_select(-1, rows * n + columns) * weights


def unvectorize(v: Tensor) -> Tensor:
    """The symmetric matrices whose `vectorize` is v."""
    length = v.shape[-1]
    n = (math.isqrt(8 * length + 1) - 1) // 2
    if n * (n + 1) // 2 != length:
        raise ValueError(f"Expected vectors of length n(n + 1)/2, got shape {tuple(v.shape)}.")
    rows, columns, weights = _triangle(n, v)
    position = rows.new_zeros(n, n)
    position[rows, columns] = position[columns, rows] = torch.arange(length, device=v.device)
    return (v / weights)[..., position]
