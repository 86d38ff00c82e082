"""What Lightning trains: the batches, the loss, the optimizer and the choice of the best epoch."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any

import geoopt
import lightning.pytorch as lightning
import numpy as np
import torch
from torch import Tensor, nn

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


CHECKPOINT_VERSION = 1


class Learner(lightning.LightningModule):
    """Trains a module that returns logits, and keeps its state of least validation loss.

    It validates and keeps its history itself: with so few trials, Lightning's validation loop and
    logging would cost more than the training.
    """

    def __init__(self, model: Any, job: Job) -> None:
        super().__init__()
        self.model, self.validation = model, job.part(job.validation)
        self.record, self.task, self.options, self.seed = (
            job.record,
            job.task,
            job.settings,
            job.seed,
        )
        self.history: dict[str, list[float]] = {}
        self.best_state: dict[str, Tensor] | None = None
        self._losses: list[Tensor] = []

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this twice for every hook, and a module's own method is slow.
        setter = object.__setattr__ if name == "_current_fx_name" else nn.Module.__setattr__
        setter(self, name, value)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        curved, flat = list[Tensor](), list[Tensor]()
        for parameter in self.model.parameters():
            is_curved = isinstance(parameter, geoopt.ManifoldParameter)
            (curved if is_curved else flat).append(parameter)
        groups = [
            {"params": curved, "base_lr": self.options.manifold_lr},
            {"params": flat, "base_lr": self.options.lr},
        ]
        groups[1]["weight_decay"] = self.options.weight_decay
        if self.options.optimizer == "sgd":
            return geoopt.optim.RiemannianSGD(groups, self.options.lr, momentum=0.9)
        return geoopt.optim.RiemannianAdam(groups, self.options.lr)

    def on_train_start(self) -> None:
        # Loading turns Adam's step counts into float32 tensors, which round its corrections.
        for state in self.trainer.optimizers[0].state.values():
            if "step" in state:
                state["step"] = int(state["step"])

    def _begin_epoch(self) -> None:
        epoch, n_epochs = self.current_epoch, self.trainer.max_epochs or 1
        # Dropout and augmentation then draw the same numbers in a resumed run.
        generator = torch.default_generator if self.device.type == "cpu" else torch
        generator.manual_seed(hash((self.seed, epoch, self.global_rank)))
        is_cosine = self.options.schedule == "cosine"
        factor = (1 + math.cos(math.pi * epoch / n_epochs)) / 2 if is_cosine else 1
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group["base_lr"] * factor
        for layer in self.model.modules():
            if set_epoch := getattr(layer, "set_epoch", None):
                set_epoch(epoch, n_epochs)

    def forward(self, batch: Batch) -> Tensor:
        inputs = (batch["X"], batch["domain"]) if self.record.takes_domain else (batch["X"],)
        return self.model(*inputs)

    def _loss(self, logits: Tensor, batch: Batch) -> Tensor:
        losses = self.task.losses(logits, batch["y"], self.options.label_smoothing)
        return (losses * batch["weight"]).mean()

    def training_step(self, batch: Batch, index: int) -> Tensor:
        if index == 0:  # Lightning skips on_train_epoch_start in the first epoch after resuming
            self._begin_epoch()
        loss = self._loss(self.forward(batch), batch)
        if self.record.has_penalty:
            loss = loss + self.model.penalty(batch["X"])
        self._losses.append(loss.detach())
        return loss

    def finish_epoch(self) -> None:
        """Record the epoch. Every rank validates on all trials, and so decides alike."""
        loss = self.trainer.strategy.reduce(torch.stack(self._losses).mean())
        self._losses.clear()
        scores = {"train_loss": float(loss), **self._validate()}
        if not all(map(math.isfinite, scores.values())):
            raise ValueError(
                f"Training diverged in epoch {self.current_epoch + 1}: the loss is not finite. "
                "Lower fit.lr and fit.manifold_lr, or raise preprocessing.shrinkage."
            )
        if scores.get("val_loss", math.inf) < min(self.history.get("val_loss", [math.inf])):
            self.best_state = copy.deepcopy(self.model.state_dict())
        for name, score in scores.items():
            self.history.setdefault(name, []).append(score)
        # For the user's callbacks and loggers; ``self.log`` would take longer than a step.
        self.trainer.callback_metrics.update({k: torch.tensor(v) for k, v in scores.items()})
        for logger in self.trainer.loggers:
            logger.log_metrics({**scores, "epoch": self.current_epoch}, self.global_step)

    @property
    def has_stalled(self) -> bool:
        losses, patience = self.history.get("val_loss"), self.options.patience
        return bool(losses and patience and len(losses) - 1 - losses.index(min(losses)) >= patience)

    @torch.no_grad()
    def _validate(self) -> dict[str, float]:
        if len(self.validation["y"]) == 0:
            return {}
        batch = self.validation = {k: v.to(self.device) for k, v in self.validation.items()}
        parts = zip(*(values.split(256) for values in batch.values()), strict=True)
        self.model.eval()
        logits = torch.cat([self.forward(dict(zip(batch, part, strict=True))) for part in parts])
        self.model.train()
        return {
            "val_loss": float(self._loss(logits, batch)),
            **self.task.monitor(logits, batch["y"]),
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = {"history": self.history, "best_state": self.best_state}
        checkpoint["spdnet"] = {"format_version": CHECKPOINT_VERSION, **own}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["spdnet"]["history"]
        self.best_state = checkpoint["spdnet"]["best_state"]
