"""What happens after each epoch: the progress bar, the log, the checkpoint, early stopping."""

import time
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

from spdnet._core.files import atomic_path
from spdnet.training._folder import write_table
from spdnet.training._module import Learner

# An epoch may take a hundredth of the time that saving it does.
_SECONDS_BETWEEN_SAVES = 2.0


class Progress(lightning.Callback):
    def __init__(self, checkpoint: Path | None, log: Path | None, shows_bar: bool) -> None:
        self.checkpoint, self.log_path, self.shows_bar = checkpoint, log, shows_bar
        self.bar: Any = None
        self.saved_at = 0.0

    def on_train_start(self, trainer: lightning.Trainer, learner: Any) -> None:
        self.saved_at = time.monotonic()
        if self.shows_bar and trainer.is_global_zero:
            start, total = trainer.current_epoch, trainer.max_epochs
            self.bar = Tqdm(initial=start, total=total, unit="epoch", leave=False, disable=None)

    def on_train_epoch_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        learner.finish_epoch()
        trainer.should_stop |= learner.has_stalled
        if self.bar is not None:
            latest = {name: scores[-1] for name, scores in learner.history.items()}
            self.bar.set_postfix(latest, refresh=False)
            self.bar.update()
        if self.checkpoint is None:
            return
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        is_last |= trainer.global_step == trainer.max_steps
        is_due = time.monotonic() - self.saved_at >= _SECONDS_BETWEEN_SAVES
        if trainer.strategy.broadcast(is_due) or is_last:
            self._save(trainer, learner, self.checkpoint)

    def teardown(self, trainer: lightning.Trainer, learner: Any, stage: str) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, trainer: lightning.Trainer, learner: Any, error: BaseException) -> None:
        self.teardown(trainer, learner, "fit")

    def _save(self, trainer: lightning.Trainer, learner: Learner, path: Path) -> None:
        if not trainer.is_global_zero:
            trainer.save_checkpoint(path, weights_only=False)  # writes nothing, but all must call
            return
        with atomic_path(path) as temporary:
            trainer.save_checkpoint(temporary, weights_only=False)
        if self.log_path is not None:
            epochs = enumerate(zip(*learner.history.values(), strict=True), 1)
            write_table(
                self.log_path, ["epoch", *learner.history], ([k, *row] for k, row in epochs)
            )
        self.saved_at = time.monotonic()
