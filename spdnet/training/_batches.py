"""Batches as slices of tensors that are already in memory: no workers and no collation."""

import math
from collections.abc import Iterator, Mapping

import lightning.pytorch as lightning
import numpy as np
import torch
from torch import Tensor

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


class TrialData(lightning.LightningDataModule):
    """The training batches, drawn from the seed and the epoch alone, so a resumed run repeats them.

    ``batch_size`` counts the trials of all ranks together: each takes its share of every batch.
    """

    def __init__(
        self, data: Mapping[str, Tensor], batch_size: int, domains_per_batch: int | None, seed: int
    ) -> None:
        super().__init__()
        self.data, self.batch_size, self.seed = dict(data), batch_size, seed
        self.domains_per_batch, self.domain = domains_per_batch, data["domain"].numpy(force=True)

    def train_dataloader(self) -> "_Loader":
        return _Loader(self)

    def batches(self) -> Iterator[Batch]:
        trainer = self.trainer
        assert trainer is not None
        device = trainer.strategy.root_device
        self.data = {name: values.to(device) for name, values in self.data.items()}
        rng = np.random.default_rng([self.seed, trainer.current_epoch])
        if self.domains_per_batch:
            batches = domain_batches(self.domain, self.batch_size, self.domains_per_batch, rng)
        else:
            batches = shuffled_batches(len(self.domain), self.batch_size, rng)
        for batch in batches:
            # Every rank needs a trial, or the others would wait for it.
            padded = np.resize(batch, max(len(batch), trainer.world_size))
            own = torch.tensor(padded[trainer.global_rank :: trainer.world_size], device=device)
            yield {name: values[own] for name, values in self.data.items()}

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, index: int) -> Batch:
        return batch


class _Loader:
    def __init__(self, source: TrialData) -> None:
        self.source = source

    def __len__(self) -> int:
        return math.ceil(len(self.source.domain) / self.source.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        return self.source.batches()
