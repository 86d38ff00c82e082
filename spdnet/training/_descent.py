"""Gradient descent by Lightning's Trainer, in this process or in several."""

import inspect
import logging
import multiprocessing
import signal
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from spdnet._core.files import atomic_path
from spdnet._core.messages import suggestion
from spdnet._core.settings import Config
from spdnet.training._batches import Batch
from spdnet.training._folder import CHECKPOINT, HISTORY, write_table
from spdnet.training._learner import EpochBar, Learner
from spdnet.training._ranks import is_launched

CHECKPOINT_VERSION = 1
# An epoch may take a hundredth of the time that saving it does.
_SECONDS_BETWEEN_SAVES = 2.0


class _Module(lightning.LightningModule):
    """Hands Lightning's hooks to a learner."""

    def __init__(self, learner: Learner) -> None:
        super().__init__()
        self.learner, self.model = learner, learner.model

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this twice for every hook, and a module's own method is slow.
        setter = object.__setattr__ if name == "_current_fx_name" else nn.Module.__setattr__
        setter(self, name, value)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.learner.make_optimizer()

    def train_dataloader(self) -> "_Loader":
        return _Loader(self)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, index: int) -> Batch:
        return batch

    def forward(self, batch: Batch) -> Tensor:
        return self.learner.outputs(batch)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        optimizer = self.trainer.optimizers[0]
        return self.learner.step(batch, optimizer, self.current_epoch, index, self.global_rank)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = {"history": self.learner.history, "best_state": self.learner.best_state}
        checkpoint["spdnet"] = {"format_version": CHECKPOINT_VERSION, **own}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.learner.history = checkpoint["spdnet"]["history"]
        self.learner.best_state = checkpoint["spdnet"]["best_state"]


class _Loader:
    def __init__(self, module: _Module) -> None:
        self.module, self.batches = module, module.learner.batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.module.trainer
        self.batches.move_to(trainer.strategy.root_device)
        yield from self.batches.of_epoch(
            trainer.current_epoch, trainer.global_rank, trainer.world_size
        )


class _Scores(lightning.Callback):
    """Runs before the user's callbacks, which read the scores."""

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        learner = module.learner
        loss = trainer.strategy.reduce(learner.mean_loss())
        scores = learner.finish_epoch(float(loss))
        # For the user's callbacks and loggers; ``self.log`` would take longer than a step.
        trainer.callback_metrics.update({k: torch.tensor(v) for k, v in scores.items()})
        for logger in trainer.loggers:
            logger.log_metrics({**scores, "epoch": trainer.current_epoch}, trainer.global_step)
        trainer.should_stop |= learner.has_stalled


class Progress(lightning.Callback):
    """The bar, the log and the checkpoint. Runs after the user's callbacks, which may stop."""

    def __init__(self, checkpoint: Path | None, log: Path | None, shows_bar: bool) -> None:
        self.checkpoint, self.log_path, self.shows_bar = checkpoint, log, shows_bar
        self.bar: Any = None
        self.saved_at, self.is_saved = 0.0, True

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.saved_at = time.monotonic()
        if self.shows_bar and trainer.is_global_zero:
            self.bar = EpochBar(module.learner)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.bar is not None:
            self.bar.advance()
        if self.checkpoint is None:
            return
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        is_last |= trainer.global_step == trainer.max_steps
        is_due = time.monotonic() - self.saved_at >= _SECONDS_BETWEEN_SAVES
        self.is_saved = trainer.strategy.broadcast(is_due) or is_last
        if self.is_saved:
            self._save(trainer, module.learner, self.checkpoint)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        # Lightning runs an EarlyStopping after all other callbacks, whatever their order.
        if self.checkpoint is not None and not self.is_saved:
            self._save(trainer, module.learner, self.checkpoint)

    def teardown(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, trainer: lightning.Trainer, module: Any, error: BaseException) -> None:
        self.teardown(trainer, module, "fit")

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


def descend(learner: Learner) -> None:
    """Train the model in place. A checkpoint that is in the job's folder already is resumed."""
    job, module = learner.job, _Module(learner)
    with _quiet(), ExitStack() as stack:
        trainer, progress = _trainer(job.trainer)
        folder = job.claim_folder() if job.claim_folder else None
        spawns = trainer.world_size > 1 and not is_launched()
        if spawns:
            # In a joblib worker, the children would inherit a start method that they do not know.
            multiprocessing.set_start_method("spawn", force=True)
            # Spawned ranks hand their result back through the checkpoint.
            folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if folder is not None:
            progress.checkpoint, progress.log_path = folder / CHECKPOINT, folder / HISTORY
        resumed = _restore(module, progress.checkpoint)
        epochs = len(learner.history.get("train_loss", ()))
        if not learner.has_stalled and epochs < job.trainer["max_epochs"]:
            _fit(trainer, module, resumed)
            if spawns:
                _restore(module, progress.checkpoint)


def _trainer(settings: Config) -> tuple[lightning.Trainer, Progress]:
    known = inspect.signature(lightning.Trainer).parameters
    for key in settings:
        if key not in known:
            raise ValueError(f"Unknown option trainer.{key}.{suggestion(key, known)}")
        if key == "plugins" or (key == "use_distributed_sampler" and settings[key]):
            raise ValueError(f"trainer.{key} cannot be set: spdnet shares out the work itself.")
    if str(settings["precision"]) in ("16-true", "bf16-true"):
        raise ValueError("Weights on a manifold need trainer.precision=32, 64 or a mixed one.")
    progress = Progress(None, None, settings["enable_progress_bar"])
    callbacks = _instantiate(settings.get("callbacks") or [], "callbacks", lightning.Callback)
    arguments: dict[str, Any] = {
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
        "enable_model_summary": False,
        **settings,
        **_placement(settings),
        "enable_progress_bar": any(isinstance(each, ProgressBar) for each in callbacks),
        "use_distributed_sampler": False,
        "callbacks": [_Scores(), *callbacks, progress],
        "logger": settings.get("logger") is True
        or _instantiate(settings.get("logger") or [], "logger", Logger),
    }
    if not is_launched():
        # Left alone, Lightning takes over SLURM's signals, and its "ddp" starts the whole command
        # again in each rank, a sweep included.
        arguments["plugins"] = [LightningEnvironment()]
        arguments["strategy"] = "auto" if settings["strategy"] == "ddp" else settings["strategy"]
    try:
        trainer = lightning.Trainer(**arguments)
        if trainer.world_size > 1 and not is_launched():
            arguments["strategy"] = "ddp_spawn"
            trainer = lightning.Trainer(**arguments)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise ValueError(f"Lightning refuses the trainer options: {error}") from error
    return trainer, progress


def _placement(settings: Config) -> dict[str, Any]:
    """Lightning takes a device such as cuda:1 as a kind and a list of indices."""
    kind, _, index = str(settings["accelerator"]).partition(":")
    if not index:
        return {}
    if kind == "cpu":
        return {"accelerator": kind}
    if settings["devices"] not in (1, "auto", [int(index)]):
        raise ValueError(
            f"trainer.accelerator={kind}:{index} names one device, but trainer.devices is "
            f"{settings['devices']}. For several, give trainer.accelerator={kind}."
        )
    return {"accelerator": kind, "devices": [int(index)]}


def _instantiate(given: Any, key: str, kind: type) -> list[Any]:
    """One or several objects, each given as it is or as Hydra's ``{_target_: …}``."""
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    each = given if isinstance(given, list | tuple) else [given]
    try:
        built = [instantiate(x, _convert_="all") if isinstance(x, Mapping) else x for x in each]
    except InstantiationException as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise ValueError(f"Cannot make trainer.{key}: {cause}") from error
    if not all(isinstance(x, kind) for x in built):
        raise ValueError(
            f"trainer.{key} takes Lightning's {kind.__name__} objects, each written as "
            f"{{_target_:its.dotted.Name,argument:value}}, but got {given}."
        )
    return built


def _fit(trainer: lightning.Trainer, module: _Module, path: Path | None) -> None:
    handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, ckpt_path=path, weights_only=True)
    except SystemExit:
        if trainer.interrupted:  # Lightning's answer to Ctrl+C and to SIGTERM
            signal.signal(signal.SIGINT, handler)  # it leaves Ctrl+C switched off
            raise KeyboardInterrupt from None
        raise


def _restore(module: _Module, path: Path | None) -> Path | None:
    """Take over the state in the checkpoint, and return its path, if there is one."""
    if path is None or not path.exists():
        return None
    remedy = "Delete it to train from the start."
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["spdnet"]["format_version"]
    except Exception as error:  # the reader raises whatever the damage leads to
        raise ValueError(f"{path} is damaged, or not a checkpoint of spdnet. {remedy}") from error
    if version != CHECKPOINT_VERSION:
        raise ValueError(f"{path} has format version {version}. Upgrade spdnet. Or: {remedy}")
    module.load_state_dict(checkpoint["state_dict"])
    module.on_load_checkpoint(checkpoint)
    return path


@contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's tips and notices, which would be repeated for every fold."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            for category in (FutureWarning, DeprecationWarning):
                warnings.filterwarnings("ignore", category=category, module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
