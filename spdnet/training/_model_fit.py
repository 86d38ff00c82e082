"""The fit of a model on its own input: the closed-form start, then any gradient descent."""

from typing import Any

from spdnet.training._job import History, Job


def fit_model(model: Any, job: Job) -> History:
    """Fit a newly built model in place, and return each epoch's scores."""
    if not job.is_pretrained:
        _start(model, job)
    if job.after_start is not None:
        job.after_start(model)
    if not job.descends:
        return {}
    from spdnet.training._descent import descend  # Lightning is slow to import

    return descend(model, job)


def _start(model: Any, job: Job) -> None:
    data, record = job.part(job.train), job.record
    X, y, weights = data["X"], data["y"], data["weight"]
    if not record.is_network:
        model.fit(X, y, weights)
    if record.initializes:
        model.initialize(X, y)
    if record.is_network and job.settings.warm_start:
        from spdnet.models import warm_start

        domain, amount = (
            data["domain"] if record.takes_domain else None,
            job.settings.warm_shrinkage,
        )
        warm_start(model, X, y, domain=domain, sample_weight=weights, shrinkage=amount)
