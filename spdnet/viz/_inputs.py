"""Arrays and labels as the figures take them."""

from typing import Any

import numpy as np
from torch import Tensor

from spdnet._core.messages import natural_key
from spdnet._core.tensors import as_tensor


def as_numbers(values: Any, name: str, *axes: str) -> np.ndarray:
    """A non-empty float64 array with one axis for each of the names in ``axes``."""
    array = as_tensor(values).numpy(force=True).astype(np.float64)
    if array.ndim != len(axes) or array.size == 0:
        raise ValueError(f"Expected {name} of shape ({', '.join(axes)}), got {array.shape}.")
    return array


def as_names(labels: Any, name: str, count: int | None = None) -> np.ndarray:
    """Labels of any type as text, with 2.0 and 2 as the same label."""
    array = labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels)
    if count is not None and array.size != count:
        raise ValueError(f"Expected {count} {name}, got {array.size}.")
    items = array.ravel().tolist()
    return np.array([str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in items])


def in_order(names: Any) -> list[str]:
    """The distinct names, with S2 before S10."""
    return sorted({str(name) for name in names}, key=natural_key)


def group_by(labels: Any, count: int, name: str = "labels") -> dict[str, np.ndarray]:
    """The positions of each label; one unnamed group if there are no labels."""
    if labels is None:
        return {"": np.arange(count)}
    names = as_names(labels, name, count)
    return {label: np.flatnonzero(names == label) for label in in_order(names)}
