"""From arrays to tensors and back."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from spdnet._core.inputs import unpack
from spdnet._core.matching import same_rate
from spdnet._core.torch_private import is_traced, tree_map_only


def as_tensor(X: Any, allow_complex: bool = False) -> Tensor:
    """Anything array-like as a float32 or float64 tensor, sharing its memory where torch can."""
    if isinstance(X, Tensor):
        return promote(X, allow_complex)
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "The trials differ in shape. Give them all the same channels and length."
        ) from error
    if array.dtype.kind == "c" and allow_complex:
        array = array.astype(np.complex64 if array.itemsize <= 8 else np.complex128, copy=False)
    elif array.dtype.kind in "fiubO":
        is_narrow = array.dtype.kind == "f" and array.itemsize <= 4
        array = array.astype(np.float32 if is_narrow else np.float64, copy=False)
    else:
        raise ValueError(f"Expected real numbers, got {array.dtype}.")
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        # joblib hands its workers read-only memory maps, and spdnet never writes to its input.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def accepts_arrays(function: Callable[..., Any], allow_complex: bool = False) -> Callable[..., Any]:
    """Let every parameter annotated as a tensor take an array. An array first gives arrays back.

    The first may also be MNE's Epochs, which give their good data channels.
    """
    parameters = inspect.signature(function).parameters
    names = list(parameters)
    others = [
        name
        for name in names[1:]
        if Tensor in (parameters[name].annotation, *get_args(parameters[name].annotation))
    ]

    def convert(name: str, value: Any) -> Any:
        is_array = name == names[0] or (name in others and isinstance(value, np.ndarray))
        return as_tensor(value, allow_complex) if is_array else value

    def call(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return function(
            *map(convert, names, args),
            *args[len(names) :],
            **{name: convert(name, value) for name, value in kwargs.items()},
        )

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not args and names[0] not in kwargs:
            return function(**kwargs)  # which names the missing argument
        first, rest = (args[0], args[1:]) if args else (kwargs.pop(names[0]), ())
        if isinstance(first, Tensor):
            return call((first, *rest), kwargs)
        sfreq = (dict(zip(names, args, strict=False)) | kwargs).get("sfreq")
        result = call((_unpacked(first, sfreq), *rest), kwargs)
        return tree_map_only(Tensor, lambda tensor: tensor.numpy(force=True), result)

    return wrapper


accepts_complex_arrays = functools.partial(accepts_arrays, allow_complex=True)


def _unpacked(X: Any, sfreq: float | None) -> Any:
    if getattr(X, "margin", 0):
        raise ValueError("These Trials keep a margin for filters: pass their X, and crop it.")
    described = unpack(X)
    if sfreq and described.sfreq and not same_rate(sfreq, described.sfreq):
        raise ValueError(f"sfreq is {sfreq:g} Hz, but the trials are at {described.sfreq:g} Hz.")
    return described.values


def check_signals(X: Tensor) -> None:
    if X.ndim < 2 or X.shape[-1] == 0:
        raise ValueError(
            f"Expected signals of shape (..., channels, times), got shape {tuple(X.shape)}."
        )


def as_outputs(outputs: Tensor, n_trials: int, n_outputs: int) -> Tensor:
    """A network's outputs as ``(n_trials, n_outputs)``. A loss would broadcast other shapes."""
    if outputs.shape == (n_trials, n_outputs):
        return outputs
    if n_outputs == 1 and outputs.shape == (n_trials,):
        return outputs.unsqueeze(-1)
    raise ValueError(
        f"The network must give an output for each class or target, shape ({n_trials}, "
        f"{n_outputs}) for {n_trials} trials, but gave shape {tuple(outputs.shape)}."
    )


def promote(X: Tensor, allow_complex: bool = False) -> Tensor:
    """float32 and float64 stay; half precision and integers become float32."""
    if X.dtype in (torch.float32, torch.float64):
        return X
    if not X.is_complex():
        return X.float()
    if not allow_complex:
        raise ValueError(f"Expected real numbers, got {X.dtype}.")
    return X if X.dtype == torch.complex128 else X.to(torch.complex64)


def can_read(X: Tensor) -> bool:
    """Whether Python may look at X's values: not while tracing, in vmap, or on the meta device."""
    return not (is_traced() or X.is_meta)


def tensor_like(value: Any, X: Tensor) -> Tensor:
    """A number, a list or a tensor, in X's real dtype and on its device."""
    X = X.real if X.is_complex() else X
    return value.to(X) if isinstance(value, Tensor) else X.new_tensor(value)
