"""Domains are subjects or sessions, each with statistics of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# Until a new domain has this many trials, the statistics that it started from make up the rest.
_PRIOR_TRIALS = 6


def online_rate(n_seen: float, n_new: int, forgetting: float = 1.0) -> float:
    """How far a domain's statistics move towards those of its new trials, from 0 to 1.

    With ``forgetting`` below 1, each new trial leaves earlier ones at most that share of weight.

    >>> [round(online_rate(*counts), 2) for counts in ((0, 1), (0, 40), (30, 10))]
    [0.17, 1.0, 0.25]
    """
    return max(n_new / max(n_seen + n_new, _PRIOR_TRIALS), 1 - forgetting**n_new)


def domain_names(subject: np.ndarray, session: np.ndarray) -> np.ndarray:
    """The name "SUBJECT/SESSION" of each trial's domain."""
    return np.char.add(np.char.add(subject, "/"), session)


def full_names(given: Sequence[Any], known: Sequence[str]) -> list[str]:
    """Each name as "SUBJECT/SESSION", where the known ones leave no doubt about a missing half.

    >>> full_names([2, "ann/3"], ["bob/1", "bob/2"]), full_names(["bob"], ["ann/1", "bob/1"])
    (['bob/2', 'ann/3'], ['bob/1'])
    """
    subjects, sessions = ({name.split("/", 1)[k] for name in known if "/" in name} for k in (0, -1))

    def completed(name: str) -> str:
        forms = [name]
        forms += [f"{subject}/{name}" for subject in subjects if len(subjects) == 1]
        forms += [f"{name}/{session}" for session in sessions if len(sessions) == 1]
        return next((form for form in forms if form in known), name)

    names = {name: completed(str(name)) for name in set(given)}
    return [names[name] for name in given]
