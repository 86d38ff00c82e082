"""Between NumPy and torch, and through large batches in bounded memory."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from spdnet.linalg._checks import can_read
from spdnet.linalg._products import promote

BLOCK_ELEMENTS = 2**20
# A GPU wants few, large launches.
_GPU_BLOCKS = 32


def as_tensor(X: Any) -> Tensor:
    """Anything array-like as a float32 or float64 tensor, sharing its memory where torch can."""
    if isinstance(X, Tensor):
        if X.is_complex():
            raise ValueError(f"Expected real numbers, got {X.dtype}.")
        return promote(X)
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "The trials differ in shape. Give them all the same channels and length."
        ) from error
    if array.dtype.kind not in "fiubO":
        raise ValueError(f"Expected real numbers, got {array.dtype}.")
    is_narrow = array.dtype.kind == "f" and array.itemsize <= 4
    array = array.astype(np.float32 if is_narrow else np.float64, copy=False)
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        # joblib hands its workers read-only memory maps, and spdnet never writes to its input.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def accepts_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let every parameter annotated as a tensor take an array. An array first gives arrays back."""
    parameters = inspect.signature(function).parameters
    names = list(parameters)
    others = [
        name
        for name in names[1:]
        if Tensor in (parameters[name].annotation, *get_args(parameters[name].annotation))
    ]

    def convert(name: str, value: Any) -> Any:
        is_array = name == names[0] or (name in others and isinstance(value, np.ndarray))
        return as_tensor(value) if is_array else value

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        result = function(
            *map(convert, names, args),
            *args[len(names) :],
            **{name: convert(name, value) for name, value in kwargs.items()},
        )
        if isinstance(args[0] if args else kwargs[names[0]], Tensor):
            return result
        return tree_map_only(Tensor, lambda tensor: tensor.numpy(force=True), result)

    return wrapper


def check_signals(X: Tensor) -> None:
    if X.ndim < 2 or X.shape[-1] == 0:
        raise ValueError(
            f"Expected signals of shape (..., channels, times), got shape {tuple(X.shape)}."
        )


def block_length(elements_per_item: int) -> int:
    return max(BLOCK_ELEMENTS // max(elements_per_item, 1), 1)


def in_blocks(function: Callable[[Tensor], Tensor], X: Tensor, growth: int = 1) -> Tensor:
    """``function(X)``, a block of the first axis at a time, so that temporaries stay small.

    ``growth`` is how many times larger than its input the function's temporaries are.
    """
    if not can_read(X) or len(X) == 1:
        return function(X)
    length = block_length(growth * X.shape[1:].numel()) * (1 if X.is_cpu else _GPU_BLOCKS)
    if len(X) <= length:
        return function(X)
    first = function(X[:length])
    result = first.new_empty(len(X), *first.shape[1:])
    result[:length] = first
    for start in range(length, len(X), length):
        result[start : start + length] = function(X[start : start + length])
    return result
