"""What a layer checks: shapes, and never a value, which would stall a GPU."""

from torch import Tensor

from spdnet._core.tensors import promote
from spdnet.linalg import check_square


def as_matrices(X: Tensor, size: int | None = None, leading: tuple[int, ...] = ()) -> Tensor:
    """X in float32 or float64, if its shape is (..., *leading, size, size)."""
    check_square(X, size)
    if leading and X.shape[-2 - len(leading) : -2] != leading:
        expected = ", ".join(str(length) for length in (*leading, *X.shape[-2:]))
        raise ValueError(f"Expected matrices of shape (..., {expected}), got {tuple(X.shape)}.")
    return promote(X)


def check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if size < 1:
            raise ValueError(f"{name} must be at least 1, got {size}.")
