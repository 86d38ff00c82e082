"""Choosing a device, and the precision that it has."""

import torch
from torch import Tensor


def resolve_device(device: str | torch.device) -> torch.device:
    """The device of that name, if this machine has it; "auto" and "gpu" look for a GPU."""
    if device in ("auto", "gpu"):
        found = torch.accelerator.current_accelerator(check_available=True)
        if found is None and device == "gpu":
            raise ValueError("This machine has no GPU that torch can use. Use cpu or auto.")
        return found or torch.device("cpu")
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).splitlines()[0].split(". ")[0][:120]
        raise ValueError(f"Cannot use the device {device}: {cause}. Use cpu or auto.") from None


def supported(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype itself, or float32 for float64 on Apple GPUs, which lack it."""
    return torch.float32 if dtype == torch.float64 and device.type == "mps" else dtype


def for_bulk(X: Tensor) -> Tensor:
    """X in float32 on a GPU, most of which are many times slower in float64."""
    return X if X.is_cpu else X.float()


def widen(X: Tensor) -> Tensor:
    """X in float64 where the device has it: for the ill-conditioned steps of a fit."""
    return X.to(supported(torch.float64, X.device))
