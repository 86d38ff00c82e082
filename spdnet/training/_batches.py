"""The training batches, drawn from the seed and the epoch alone, so a resumed run repeats them."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from spdnet._core.storage import is_large
from spdnet.training._job import Job

Batch = dict[str, Tensor]


def shuffled_batches(size: int, batch_size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Each trial once, in batches of nearly equal size, so that no batch norm meets a stray one."""
    return np.array_split(rng.permutation(size), math.ceil(size / batch_size))


def domain_batches(
    domain: np.ndarray, batch_size: int, n_domains: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Batches with equally many trials from each of ``n_domains`` domains, which take turns."""
    members = [np.flatnonzero(domain == index) for index in np.unique(domain)]
    n_domains = min(n_domains, len(members))
    share, steps = max(batch_size // n_domains, 2), math.ceil(len(domain) / batch_size)
    turns = _draws(np.arange(len(members)), n_domains, rng)
    trials = [_draws(own, share, rng) for own in members]
    return [np.concatenate([next(trials[index]) for index in next(turns)]) for _ in range(steps)]


def _draws(items: np.ndarray, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Endless sets of ``count`` distinct items, or of all if there are fewer."""
    while True:
        order = rng.permutation(items)
        for start in range(0, max(len(items) - count, 0) + 1, count):
            yield order[start : start + count]


class Batches:
    """A job's trials on the model's device. The batch size counts those of all ranks together."""

    def __init__(self, job: Job) -> None:
        self.data, self.train, self.seed = job.data, job.train, job.seed
        self.size, self.device = int(job.settings.batch_size), job.data["y"].device
        self.n_domains = job.settings.domains_per_batch if job.record.takes_domain else None
        self.domain = job.data["domain"].numpy(force=True)[job.train]
        self.is_double = str(job.trainer["precision"]).startswith("64")

    def __len__(self) -> int:
        return math.ceil(len(self.train) / self.size)

    def move_to(self, device: torch.device) -> None:
        """A large tensor may be a memory map, and follows a batch at a time."""
        self.device = device
        self.data = {
            name: each if each.is_cpu and is_large(each) else each.to(device)
            for name, each in self.data.items()
        }

    def of_epoch(self, epoch: int, rank: int = 0, n_ranks: int = 1) -> Iterator[Batch]:
        rng = np.random.default_rng([self.seed, epoch])
        if self.n_domains:
            batches = domain_batches(self.domain, self.size, self.n_domains, rng)
        else:
            batches = shuffled_batches(len(self.train), self.size, rng)
        for batch in batches:
            # Every rank needs a trial, or the others would wait for it.
            padded = batch if len(batch) >= n_ranks else np.resize(batch, n_ranks)
            yield self.take(self.train[padded[rank::n_ranks]])

    def take(self, indices: np.ndarray) -> Batch:
        on_host = torch.from_numpy(indices).long()
        on_device = on_host.to(self.device)
        batch = {
            name: each.index_select(0, on_host if each.is_cpu else on_device).to(self.device)
            for name, each in self.data.items()
        }
        if self.is_double:
            return {k: v.double() if v.is_floating_point() else v for k, v in batch.items()}
        return batch
