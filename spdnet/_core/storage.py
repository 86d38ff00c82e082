"""Results for every trial of a data set, which move to a mapped file when they grow large."""

import math
import os
import tempfile
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import block_length

MOST_RESIDENT_BYTES = 64 * 2**20


def collect(function: Callable[[slice], Tensor], count: int, item_size: int) -> Tensor:
    """The results for ``count`` trials, from a function of a slice of them, on the CPU.

    ``item_size`` is about how many numbers one trial takes on its way.
    """
    length = block_length(item_size)
    first = function(slice(0, length))
    if count <= length:
        return first
    result = _allocate((count, *first.shape[1:]), first.dtype)
    result[:length] = first
    for start in range(length, count, length):
        result[start : start + length] = function(slice(start, start + length))
    return result


def is_large(X: Tensor) -> bool:
    """Whether `collect` would map it, so that it must not be copied whole."""
    return X.nbytes > MOST_RESIDENT_BYTES


def _allocate(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if size <= MOST_RESIDENT_BYTES:
        return torch.empty(shape, dtype=dtype)
    try:
        # The file has no name, so it goes with the last tensor, however the process ends.
        with tempfile.TemporaryFile() as file:
            if hasattr(os, "posix_fallocate"):  # else a full disk would end the process unexplained
                os.posix_fallocate(file.fileno(), 0, size)
            mapped = np.memmap(file, np.uint8, "w+", shape=size)
    except OSError as error:
        raise ValueError(
            f"The model's input takes {size / 2**30:,.1f} GiB, and {tempfile.gettempdir()} cannot "
            f"hold it ({error.strerror}). Point TMPDIR at a larger disk, or use fewer bands."
        ) from error
    return torch.from_numpy(mapped).view(dtype).view(*shape)
