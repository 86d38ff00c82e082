"""Sliding windows."""

from numbers import Integral

from torch import Tensor

from spdnet._core.tensors import accepts_arrays, check_signals


@accepts_arrays
def windows(X: Tensor, size: int, step: int) -> Tensor:
    """Sliding windows, ``(..., channels, times) -> (..., windows, channels, size)``.

    ``size`` and ``step`` count samples. Samples after the last whole window are left out. The
    result is a view: nothing is copied.

    >>> import torch
    >>> windows(torch.zeros(5, 8, 100), size=50, step=25).shape
    torch.Size([5, 3, 8, 50])
    """
    check_signals(X)
    if not (isinstance(size, Integral) and isinstance(step, Integral)) or min(size, step) < 1:
        raise ValueError(
            f"size and step count samples and must be positive integers, got {size} and {step}. "
            "For seconds, pass round(seconds * sfreq)."
        )
    if size > X.shape[-1]:
        raise ValueError(f"A window of {size} samples does not fit in signals of {X.shape[-1]}.")
    return X.unfold(-1, size, step).transpose(-3, -2)
