"""Gradient descent by Lightning's Trainer, in this process or in several."""

import inspect
import logging
import multiprocessing
import signal
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
import numpy as np
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from spdnet._core.messages import suggestion
from spdnet.training._batches import TrialData
from spdnet.training._config import Config
from spdnet.training._folder import CHECKPOINT, HISTORY
from spdnet.training._module import CHECKPOINT_VERSION, Learner, takes_domain
from spdnet.training._progress import Progress
from spdnet.training._ranks import is_launched

_SWITCHED_OFF = (
    "enable_checkpointing",
    "enable_model_summary",
    "logger",
    "use_distributed_sampler",
)


def descend(
    model: nn.Module,
    data: Mapping[str, Tensor],
    train: np.ndarray,
    validation: np.ndarray,
    config: Config,
    claim_folder: Callable[[], Path] | None = None,
) -> dict[str, list[float]]:
    """Train the model in place, and return each epoch's scores.

    ``data`` holds ``X``, ``y``, ``domain`` and ``weight``. A checkpoint and the log are kept in
    the folder that ``claim_folder`` gives, and a checkpoint that is there already is resumed.
    """
    options, seed = config["fit"], config["seed"]
    if str(config["trainer"]["precision"]).startswith("64"):
        data = {k: v.double() if v.is_floating_point() else v for k, v in data.items()}
    held, kept = ({k: v[part] for k, v in data.items()} for part in (validation, train))
    learner = Learner(model.train(), held, options, seed)
    domains = options["domains_per_batch"] if takes_domain(model) else None
    batches = TrialData(kept, options["batch_size"], domains, seed)
    with _quiet(), ExitStack() as stack:
        trainer, progress = _trainer(config["trainer"])
        folder = claim_folder() if claim_folder else None
        spawns = trainer.world_size > 1 and not is_launched()
        if spawns:
            # In a joblib worker, the children would inherit a start method that they do not know.
            multiprocessing.set_start_method("spawn", force=True)
            # Spawned ranks hand their result back through the checkpoint.
            folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if folder is not None:
            progress.checkpoint, progress.log_path = folder / CHECKPOINT, folder / HISTORY
        resumed = _restore(learner, progress.checkpoint)
        epochs = len(learner.history.get("train_loss", ()))
        if not learner.has_stalled and epochs < config["trainer"]["max_epochs"]:
            _fit(trainer, learner, batches, resumed)
            if spawns:
                _restore(learner, progress.checkpoint)
    if learner.best_state is not None:
        model.load_state_dict(learner.best_state)
    return learner.history


def _trainer(settings: Config) -> tuple[lightning.Trainer, Progress]:
    known = inspect.signature(lightning.Trainer).parameters
    for key in settings:
        if key not in known:
            raise ValueError(f"Unknown option trainer.{key}.{suggestion(key, known)}")
        if key in ("callbacks", "plugins") or (key in _SWITCHED_OFF and settings[key]):
            raise ValueError(
                f"trainer.{key} cannot be set: spdnet keeps its own log and checkpoint."
            )
    if str(settings["precision"]) in ("16-true", "bf16-true"):
        raise ValueError("Weights on a manifold need trainer.precision=32, 64 or a mixed one.")
    progress = Progress(None, None, settings["enable_progress_bar"])
    arguments: dict[str, Any] = {
        **settings,
        **dict.fromkeys([*_SWITCHED_OFF, "enable_progress_bar"], False),
        "callbacks": [progress],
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


def _fit(trainer: lightning.Trainer, learner: Learner, data: TrialData, path: Path | None) -> None:
    handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(learner, datamodule=data, ckpt_path=path, weights_only=True)
    except SystemExit:
        if trainer.interrupted:  # Lightning's answer to Ctrl+C and to SIGTERM
            signal.signal(signal.SIGINT, handler)  # it leaves Ctrl+C switched off
            raise KeyboardInterrupt from None
        raise


def _restore(learner: Learner, path: Path | None) -> Path | None:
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
    learner.load_state_dict(checkpoint["state_dict"])
    learner.on_load_checkpoint(checkpoint)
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
