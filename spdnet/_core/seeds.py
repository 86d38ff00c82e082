"""torch has one generator for all threads, so seeded work takes turns at it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_turn = threading.RLock()


@contextmanager
def seeded(seed: int = 0) -> Iterator[None]:
    """Draw from this seed within the block, and leave the caller's generator as it was."""
    with _turn, torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield
