"""The loss, the optimizer and the choice of the best epoch."""

import copy
import inspect
import math
from typing import Any

import geoopt
import lightning.pytorch as lightning
import torch
from torch import Tensor, nn

from spdnet.training._batches import Batch
from spdnet.training._config import Config

CHECKPOINT_VERSION = 1


def takes_domain(model: nn.Module) -> bool:
    return "domain" in inspect.signature(model.forward).parameters


class Learner(lightning.LightningModule):
    """Trains a module that returns logits, and keeps its state of least validation loss.

    It validates and keeps its history itself: with so few trials, Lightning's validation loop and
    logging would cost more than the training.
    """

    def __init__(self, model: nn.Module, validation: Batch, options: Config, seed: int) -> None:
        super().__init__()
        self.model, self.validation, self.options, self.seed = model, validation, options, seed
        self.takes_domain = takes_domain(model)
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
            {"params": curved, "base_lr": self.options["manifold_lr"]},
            {"params": flat, "base_lr": self.options["lr"]},
        ]
        groups[1]["weight_decay"] = self.options["weight_decay"]
        if self.options["optimizer"] == "sgd":
            return geoopt.optim.RiemannianSGD(groups, self.options["lr"], momentum=0.9)
        return geoopt.optim.RiemannianAdam(groups, self.options["lr"])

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
        is_cosine = self.options["schedule"] == "cosine"
        factor = (1 + math.cos(math.pi * epoch / n_epochs)) / 2 if is_cosine else 1
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group["base_lr"] * factor
        for layer in self.model.modules():
            if set_epoch := getattr(layer, "set_epoch", None):
                set_epoch(epoch, n_epochs)

    def forward(self, batch: Batch) -> Tensor:
        inputs = (batch["X"], batch["domain"]) if self.takes_domain else (batch["X"],)
        return self.model(*inputs)

    def _loss(self, logits: Tensor, batch: Batch) -> Tensor:
        losses = nn.functional.cross_entropy(
            logits, batch["y"], reduction="none", label_smoothing=self.options["label_smoothing"]
        )
        return (losses * batch["weight"]).mean()

    def training_step(self, batch: Batch, index: int) -> Tensor:
        if index == 0:  # Lightning skips on_train_epoch_start in the first epoch after resuming
            self._begin_epoch()
        loss = self._loss(self.forward(batch), batch)
        if penalty := getattr(self.model, "penalty", None):
            loss = loss + penalty(batch["X"])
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

    @property
    def has_stalled(self) -> bool:
        losses, patience = self.history.get("val_loss"), self.options["patience"]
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
        accuracy = (logits.argmax(-1) == batch["y"]).sum() / len(logits)
        return {"val_loss": float(self._loss(logits, batch)), "val_accuracy": float(accuracy)}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = {"history": self.history, "best_state": self.best_state}
        checkpoint["spdnet"] = {"format_version": CHECKPOINT_VERSION, **own}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["spdnet"]["history"]
        self.best_state = checkpoint["spdnet"]["best_state"]
