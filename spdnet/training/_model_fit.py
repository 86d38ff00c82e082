"""The fit of a model on its own input: the closed-form start, then any gradient descent."""

import copy
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from spdnet.training._job import History, Job
from spdnet.training._ranks import is_launched

if TYPE_CHECKING:
    from spdnet.training._learner import Learner

# With any other trainer options, Lightning runs the loop.
_ONE_PROCESS = {"devices": 1, "num_nodes": 1, "strategy": "auto", "precision": 32}
_OWN_KEYS = ("max_epochs", "accelerator", "enable_progress_bar")
# Steps that have proved useful go on for this share of their epochs, on the validation trials too.
_LAST_SHARE = 0.25


def fit_model(model: Any, job: Job) -> History:
    """Fit a model in place, and return each epoch's scores."""
    if not job.is_pretrained:
        _start(model, job, job.train)
    elif job.record.fits_domains:
        model.fit_domains(job.data["X"], job.data["domain"])
    if job.after_start is not None:
        job.after_start(model)
    if not job.descends:
        return {}
    from spdnet.training._learner import Learner

    job, device = job.resolved(), job.data["y"].device
    learner = Learner(model.train(), job)
    has_start = job.is_pretrained or job.settings.warm_start or not job.record.is_network
    if not (job.settings.keep_start and has_start and len(job.validation)):
        _descend(learner)
        return learner.history
    start, before = copy.deepcopy(model.state_dict()), _validation_errors(learner)
    _descend(learner)
    learner.batches.move_to(device)
    model.to(device)
    everything = np.arange(len(job.data["y"]))
    if not _is_better(_validation_errors(learner), before):
        job.note("The gradient steps did not help on the validation trials, so the start is kept.")
        model.load_state_dict(start)
        if not job.is_pretrained:
            _start(model, job, everything)
    elif _is_plain(job):  # a user's own trainer options would not apply to these steps
        trainer = {**job.trainer, "max_epochs": math.ceil(_LAST_SHARE * learner.n_finished)}
        Learner(
            model, replace(job, train=everything, validation=everything[:0], trainer=trainer)
        ).run()
    return learner.history


def _start(model: Any, job: Job, indices: np.ndarray) -> None:
    record, settings = job.record, job.settings
    if not record.is_network:
        data = job.part(indices)
        model.fit(data["X"], data["y"], data["weight"])
        return
    if not (record.initializes or record.fits_domains or settings.warm_start):
        return
    from spdnet.models import bounded_sample, warm_start

    sample = bounded_sample(job.data["y"][indices], job.data["X"][0].numel())
    data = job.part(indices[sample.numpy()])
    y, domain = data["y"], data["domain"] if record.takes_domain else None
    X = data["X"].to(y.device)
    if record.initializes:
        model.initialize(X, y)
    if record.fits_domains:  # on all trials, as it needs no labels
        model.fit_domains(job.data["X"], job.data["domain"])
    if settings.warm_start:
        options = {"sample_weight": data["weight"], "groups": data["domain"]}
        warm_start(model, X, y, domain=domain, shrinkage=settings.warm_shrinkage, **options)


def _is_plain(job: Job) -> bool:
    options = {key: value for key, value in job.trainer.items() if key not in _OWN_KEYS}
    return options == _ONE_PROCESS and not is_launched()


def _descend(learner: "Learner") -> None:
    if _is_plain(learner.job) and learner.job.claim_folder is None:
        learner.run()
    else:
        from spdnet.training._descent import descend  # Lightning is slow to import

        descend(learner)
    if learner.best_state is not None:
        learner.model.load_state_dict(learner.best_state)


def _validation_errors(learner: "Learner") -> list[Tensor]:
    """Each validation trial's loss and, for classes, its weight if it is misclassified."""
    losses, outputs, batch = learner.validate()
    if not learner.job.task.has_classes:
        return [losses]
    return [losses, (outputs.argmax(-1) != batch["y"]) * batch["weight"]]


def _is_better(after: list[Tensor], before: list[Tensor]) -> bool:
    """Whether the loss fell by two standard errors, while the mistakes rose by at most one.

    The margin makes up for the best epoch having been picked on the same trials.
    """
    gains = [(old - new).cpu().double() for old, new in zip(before, after, strict=True)]
    errors = [float(gain.std(correction=0)) / math.sqrt(len(gain)) for gain in gains]
    return float(gains[0].mean()) > 2 * errors[0] and float(gains[-1].mean()) >= -errors[-1]
