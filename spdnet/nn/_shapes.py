"""What a layer checks: shapes. To read a value would stall a GPU."""

from torch import Tensor

from spdnet._core.inputs import holds_covariances
from spdnet._core.tensors import can_read, promote
from spdnet.linalg import check_square


def as_matrices(X: Tensor, size: int | None = None, leading: tuple[int, ...] = ()) -> Tensor:
    """X in float32 or float64, if its shape is (..., *leading, size, size)."""
    check_square(X, size)
    if leading and X.shape[-2 - len(leading) : -2] != leading:
        expected = ", ".join(str(length) for length in (*leading, *X.shape[-2:]))
        raise ValueError(f"Expected matrices of shape (..., {expected}), got {tuple(X.shape)}.")
    return promote(X)


def as_signals(X: Tensor, n_chans: int | None = None, min_times: int = 1) -> Tensor:
    """X in float32 or float64, if it holds signals (..., n_chans, at least min_times)."""
    if not isinstance(X, Tensor):
        raise TypeError(f"Expected a torch.Tensor, got {type(X).__name__}: use torch.as_tensor.")
    if _are_covariances(X):
        raise ValueError(
            f"Expected signals (..., channels, times), but the input {tuple(X.shape)} is "
            "symmetric: these are covariances. Give the trials that they were computed from, "
            "or use a network that takes covariances, such as SPDNet."
        )
    if X.ndim < 2 or (n_chans is not None and X.shape[-2] != n_chans) or X.shape[-1] < min_times:
        times = "times" if min_times == 1 else f"at least {min_times} times"
        raise ValueError(
            f"Expected signals of shape (..., {n_chans or 'channels'}, {times}), "
            f"got {tuple(X.shape)}."
        )
    return promote(X)


def _are_covariances(X: Tensor) -> bool:
    """The one look at values: nothing else tells covariances from square signals, a rare thing."""
    if X.ndim < 2 or not can_read(X) or not 1 < X.shape[-1] == X.shape[-2]:
        return False
    return bool(X.nan_to_num().any()) and holds_covariances(X.reshape(-1, *X.shape[-2:]))


def check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if size < 1:
            raise ValueError(f"{name} must be at least 1, got {size}.")
