"""Gradient descent on a job: the loss, the optimizer, its rates and the best epoch."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from spdnet._core.tensors import as_outputs
from spdnet.optim import RiemannianAdam, RiemannianSGD
from spdnet.training._batches import Batch, Batches
from spdnet.training._job import History, Job

# The share of the steps in which "one_cycle" rises to the full rate.
_RISE = 0.1
_VALIDATION_BATCH = 256


class Learner:
    """Trains a model, and keeps its state of least validation loss.

    Its own `run` or Lightning's Trainer may drive it, with the same result. It validates and keeps
    its history itself: Lightning's validation loop and logging would cost more than the training.
    """

    def __init__(self, model: Any, job: Job) -> None:
        self.model, self.job, self.options = model, job, job.settings
        self.batches, self.n_epochs = Batches(job), job.trainer["max_epochs"]
        self.history: History = {}
        self.best_state: dict[str, Tensor] | None = None
        self._losses: list[Tensor] = []
        self._timed = [layer for layer in model.modules() if hasattr(layer, "set_epoch")]

    def run(self) -> None:
        """All epochs in this process, with none of the hooks that take as long as a small step."""
        optimizer = self.make_optimizer()
        parameters = list(self.model.parameters())
        bar = EpochBar(self) if self.job.trainer["enable_progress_bar"] else None
        try:
            for epoch in range(self.n_epochs):
                with torch.enable_grad():
                    for index, batch in enumerate(self.batches.of_epoch(epoch)):
                        for parameter in parameters:
                            parameter.grad = None
                        self.step(batch, optimizer, epoch, index).backward()
                        optimizer.step()
                self.finish_epoch(float(self.mean_loss()))
                if bar is not None:
                    bar.advance()
                if self.has_stalled:
                    break
        finally:
            self.model.zero_grad()
            if bar is not None:
                bar.close()

    def make_optimizer(self) -> torch.optim.Optimizer:
        curved, flat, options = list[Tensor](), list[Tensor](), self.options
        for parameter in self.model.parameters():
            (curved if hasattr(parameter, "manifold") else flat).append(parameter)
        groups = [
            {"params": curved, "base_lr": options.manifold_lr},
            {"params": flat, "base_lr": options.lr, "weight_decay": options.weight_decay},
        ]
        if options.optimizer == "sgd":
            return RiemannianSGD(groups, float(options.lr), momentum=0.9)
        decouples = options.optimizer == "adamw"
        return RiemannianAdam(groups, float(options.lr), decoupled_weight_decay=decouples)

    def step(
        self, batch: Batch, optimizer: torch.optim.Optimizer, epoch: int, index: int, rank: int = 0
    ) -> Tensor:
        """Set the rates for an epoch's batch of that index, and return its loss."""
        if index == 0:
            # Dropout and augmentation then draw the same numbers in a resumed run.
            generator = torch.default_generator if batch["y"].is_cpu else torch
            generator.manual_seed(hash((self.job.seed, epoch, rank)))
            for layer in self._timed:
                layer.set_epoch(epoch, self.n_epochs)
        factor = self._rate_factor(epoch, index)
        for group in optimizer.param_groups:
            group["lr"] = group["base_lr"] * factor
        loss = self._weighted_losses(self.outputs(batch), batch).mean()
        if self.job.record.has_penalty:
            loss = loss + self.model.penalty(batch["X"])
        self._losses.append(loss.detach())
        return loss

    def _rate_factor(self, epoch: int, index: int) -> float:
        if self.options.schedule == "constant":
            return 1.0
        if self.options.schedule == "cosine":
            return (1 + math.cos(math.pi * epoch / self.n_epochs)) / 2
        done, total = epoch * len(self.batches) + index, self.n_epochs * len(self.batches)
        return min((done + 1) / (_RISE * total), (1 + math.cos(math.pi * done / total)) / 2)

    def outputs(self, batch: Batch) -> Tensor:
        X, job = batch["X"], self.job
        outputs = self.model(X, batch["domain"]) if job.record.takes_domain else self.model(X)
        return as_outputs(outputs, X.shape[0], len(job.task.names))

    def _weighted_losses(self, outputs: Tensor, batch: Batch) -> Tensor:
        smoothing = float(self.options.label_smoothing)
        return self.job.task.losses(outputs, batch["y"], smoothing) * batch["weight"]

    def mean_loss(self) -> Tensor:
        """Of the steps since the last call."""
        losses, self._losses = self._losses, []
        return torch.stack(losses).mean()

    def finish_epoch(self, loss: float) -> dict[str, float]:
        """Record the epoch's scores. Every rank validates on all trials, and so decides alike."""
        scores = {"train_loss": loss}
        if len(self.job.validation):
            losses, outputs, batch = self.validate()
            scores |= {
                "val_loss": float(losses.mean()),
                **self.job.task.monitor(outputs, batch["y"]),
            }
        if not all(map(math.isfinite, scores.values())):
            raise ValueError(
                f"Training diverged in epoch {self.n_finished + 1}: the loss is not finite. "
                "Lower fit.lr and fit.manifold_lr, or raise preprocessing.shrinkage."
            )
        if scores.get("val_loss", math.inf) < min(self.history.get("val_loss", [math.inf])):
            self.best_state = {
                name: each.clone() if isinstance(each, Tensor) else copy.deepcopy(each)
                for name, each in self.model.state_dict().items()
            }
        for name, score in scores.items():
            self.history.setdefault(name, []).append(score)
        return scores

    @property
    def n_finished(self) -> int:
        return len(self.history.get("train_loss", ()))

    @property
    def has_stalled(self) -> bool:
        losses, patience = self.history.get("val_loss"), self.options.patience
        return bool(losses and patience and len(losses) - 1 - losses.index(min(losses)) >= patience)

    @torch.no_grad()
    def validate(self) -> tuple[Tensor, Tensor, Batch]:
        """The validation trials' losses and outputs, and their ``y`` and ``weight``."""
        indices, outputs, labels = self.job.validation, [], []
        self.model.eval()
        for start in range(0, len(indices), _VALIDATION_BATCH):
            batch = self.batches.take(indices[start : start + _VALIDATION_BATCH])
            outputs.append(self.outputs(batch))
            labels.append((batch["y"], batch["weight"]))
        self.model.train()
        batch = dict(zip(("y", "weight"), map(torch.cat, zip(*labels, strict=True)), strict=True))
        return self._weighted_losses(torch.cat(outputs), batch), torch.cat(outputs), batch


class EpochBar:
    """A learner's progress and latest scores, shown on a terminal only."""

    def __init__(self, learner: Learner) -> None:
        self.learner, done, total = learner, learner.n_finished, learner.n_epochs
        self.bar = tqdm(initial=done, total=total, unit="epoch", leave=False, disable=None)

    def advance(self) -> None:
        latest = {name: scores[-1] for name, scores in self.learner.history.items()}
        self.bar.set_postfix(latest, refresh=False)
        self.bar.update()

    def close(self) -> None:
        self.bar.close()
