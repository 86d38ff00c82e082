"""Which route computes the matrix functions: the SIMD kernel, torch's solver, or products."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from spdnet._core.torch_private import is_traced

_NAMES = ("auto", "simd", "torch", "matmul")
_DEVICES_WITH_EIGENSOLVER = ("cpu", "cuda", "xpu", "meta")

# Above this size, a block of lanes falls out of the cache and LAPACK's blocking wins.
_LARGEST_SIZE = 160


class _Choice(threading.local):
    def __init__(self) -> None:
        self.name = "auto"


_choice = _Choice()


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Choose how this thread computes matrix functions within the block.

    Args:
        name: ``"simd"`` is the CPU kernel, ``"torch"`` is ``torch.linalg.eigh``, and ``"matmul"``
            uses matrix products alone. ``"auto"`` takes the kernel where it wins, products on a
            device that has no eigensolver, and torch's solver elsewhere.

    Returns:
        A context manager.

    >>> from spdnet.linalg import sqrtm
    >>> with backend("matmul"):
    ...     sqrtm(4 * torch.eye(2)).diagonal().round(decimals=3)
    tensor([2., 2.])
    """
    if name not in _NAMES:
        raise ValueError(f"Unknown backend {name!r}: choose one of {', '.join(_NAMES)}.")
    previous, _choice.name = _choice.name, name
    try:
        yield
    finally:
        _choice.name = previous


def has_eigensolver(X: Tensor) -> bool:
    return X.device.type in _DEVICES_WITH_EIGENSOLVER


def uses_matmul(X: Tensor) -> bool:
    return _choice.name == "matmul" or (_choice.name == "auto" and not has_eigensolver(X))


def uses_kernel(X: Tensor, any_batch: bool = False) -> bool:
    name = _choice.name
    if name == "simd":
        if not (X.is_cpu or X.is_meta):
            raise ValueError(f'The "simd" backend runs on the CPU, but the input is on {X.device}.')
        return True
    n = X.shape[-1]
    if name != "auto" or not X.is_cpu or not 0 < n <= _LARGEST_SIZE:
        return False
    # A traced graph must serve every batch size, and vmap hides the real one.
    return any_batch or is_traced() or X.numel() >= _smallest_batch(n) * n * n


def lanes_pay(count: int, n: int, small: int) -> bool:
    """Whether a fused CPU pass should decompose ``count`` matrices of size n.

    Up to a size that is ``small``, it saves more Python than its idle lanes cost.
    """
    return (
        n <= small or _choice.name == "simd" or (n <= _LARGEST_SIZE and count >= _smallest_batch(n))
    )


def _smallest_batch(n: int) -> float:
    """The LAPACK calls that take as long as one block of lanes and its launch, as measured."""
    return 2 + n / 20 + 700 / n**2


def allows_kernels(X: Tensor) -> bool:
    """Whether X may go to a kernel that is no torch operator, and that tracing would miss."""
    return not is_traced() and X.is_cpu and _choice.name in ("auto", "simd")
