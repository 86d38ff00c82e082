"""Work on a large batch a block at a time, so that memory does not grow with the batch."""

from collections.abc import Callable

from torch import Tensor

from spdnet._core.torch_private import is_traced

# A CPU is fastest while the temporaries stay in its cache; a GPU wants few, large launches.
BLOCK_ELEMENTS = 2**20
_GPU_BLOCKS = 32


def block_length(elements_per_item: int) -> int:
    return max(BLOCK_ELEMENTS // max(elements_per_item, 1), 1)


def blocks(X: Tensor, axis: int = 0, growth: int = 1, fewest: int = 1) -> list[slice]:
    """Slices of an axis, for work whose temporaries are ``growth`` times as large as its input."""
    if is_traced() or X.is_meta or (count := X.shape[axis]) <= 1:
        return [slice(None)]
    length = block_length(growth * X.numel() // count) * (1 if X.is_cpu else _GPU_BLOCKS)
    length = max(length, fewest)
    return [slice(start, start + length) for start in range(0, count, length)]


def in_blocks(function: Callable[[Tensor], Tensor], X: Tensor, growth: int = 1) -> Tensor:
    """``function(X)``, by `blocks` of the first axis."""
    first, *rest = blocks(X, 0, growth)
    if not rest:
        return function(X)
    start = function(X[first])
    result = start.new_empty(len(X), *start.shape[1:])
    result[first] = start
    for part in rest:
        result[part] = function(X[part])
    return result
