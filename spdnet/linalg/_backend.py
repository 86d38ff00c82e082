"""Which route computes the matrix functions: the SIMD kernel, torch's solver, or products."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

from spdnet._core.torch_private import is_traced

_NAMES = ("auto", "simd", "torch", "matmul")
_DEVICES_WITH_EIGENSOLVER = ("cpu", "cuda", "xpu", "meta")

#: Above this size, a block of lanes falls out of the cache.
LARGEST_IN_LANES = 160
# Below this size, solving a few matrices one by one gains too little to compile a kernel for.
_SMALLEST_ALONE = 80
# Above this size, LAPACK's blocking and its divide and conquer win even against two threads.
_LARGEST_SOLVED = 320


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


def _takes_kernel(X: Tensor, pays: Callable[[int, int], bool]) -> bool:
    name = _choice.name
    if name == "simd":
        if not (X.is_cpu or X.is_meta):
            raise ValueError(f'The "simd" backend runs on the CPU, but the input is on {X.device}.')
        return True
    n = X.shape[-1]
    if name != "auto" or not X.is_cpu or n == 0:
        return False
    # A traced graph must serve every batch size, and vmap hides the real one.
    return pays(sys.maxsize if is_traced() else X.numel() // (n * n), n)


def _solver_pays(count: int, n: int) -> bool:
    """As measured: LAPACK does a few matrices in the time of one block of lanes and its launch."""
    return n <= _LARGEST_SOLVED and count >= 2 + min(n, _SMALLEST_ALONE) / 20 + 700 / n**2


def uses_kernel(X: Tensor) -> bool:
    """Whether our solver decomposes X."""
    return _takes_kernel(X, _solver_pays)


def solves_by_size(n: int) -> bool:
    """Whether the size of the batch has no say in which of our two solvers is taken."""
    return n < _SMALLEST_ALONE or _choice.name == "simd"


def checks_in_lanes(X: Tensor) -> bool:
    """Whether our kernel tests X for definiteness. It takes as long for one matrix as for many."""
    return _takes_kernel(X, lambda count, n: n <= min(48 + 16 * count, _LARGEST_SOLVED))


def allows_kernels(X: Tensor) -> bool:
    """Whether X may go to a kernel that is no torch operator, and that tracing would miss."""
    return not is_traced() and X.is_cpu and _choice.name in ("auto", "simd")
