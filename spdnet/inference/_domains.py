"""Whose statistics each trial of an input is to get."""

from typing import Any

import numpy as np

from spdnet._core.domains import domain_names, full_names
from spdnet._core.messages import listing
from spdnet._pipeline.module import Pipeline
from spdnet.classical import as_labels
from spdnet.data import Trials


def named_domains(module: Pipeline, X: Any, domain: Any, count: int) -> np.ndarray | None:
    """Each trial's domain, as the caller or else the input names it."""
    if domain is None:
        is_stated = isinstance(X, Trials) and X.is_identified
        return domain_names(X.subject, X.session) if is_stated else None
    if np.ndim(domain) == 0:
        return np.broadcast_to(full_names([np.asarray(domain).item()], module.domains)[0], count)
    return np.array(full_names(as_labels(domain, count, "domain").tolist(), module.domains), str)


def known_domains(
    module: Pipeline, X: Any, domain: Any, count: int
) -> tuple[np.ndarray | None, str]:
    """Each trial's known domain or "", and a sentence if any trial is left with the average."""
    # After a call of adapt, a session that only bears a training session's name is the new one.
    known = module.adapted_domains if module.is_adapted and domain is None else module.domains
    if not (known and count):
        return None, ""
    names = named_domains(module, X, domain, count)
    if names is None:
        unknown, matters = "without a domain", len(known) > 1
    else:
        is_known = np.isin(names, known)
        unknown, matters = f"of {listing(np.unique(names[~is_known]).tolist())}", not is_known.all()
        names = np.where(is_known, names, "")
    if module.is_adapted or not matters:
        return names, ""
    return names, (
        f"Trials {unknown} get the training sessions' average statistics. "
        f"The model knows the domains {listing(known)}."
    )


def chosen_domain(module: Pipeline, domain: Any) -> tuple[str | None, str]:
    """`known_domains` for a stream or a graph, which serves one domain and refuses a wrong name."""
    names, fallback = known_domains(module, None, domain, 1)
    if domain is not None and (names is None or not names[0]):
        known = listing(module.domains) or "none"
        raise ValueError(f"The model has no domain {domain}. It knows {known}.")
    return None if names is None else str(names[0]), fallback
