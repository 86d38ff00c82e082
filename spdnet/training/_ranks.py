"""This process's place among those that torchrun or srun started. Needs no Lightning import."""

import os

import torch


def _first(*names: str, default: int) -> int:
    return next((int(os.environ[name]) for name in names if name in os.environ), default)


def is_launched() -> bool:
    """Whether several copies of the whole command are running."""
    return _first("WORLD_SIZE", "SLURM_STEP_NUM_TASKS", default=1) > 1


def is_first_rank() -> bool:
    """Only the first rank writes files."""
    return not is_launched() or _first("RANK", "SLURM_PROCID", default=0) == 0


def local_device(device: torch.device) -> torch.device:
    if device.type != "cuda" or not is_launched():
        return device
    return torch.device("cuda", _first("LOCAL_RANK", "SLURM_LOCALID", default=0))
