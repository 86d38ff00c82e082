"""Bookkeeping for estimators that keep some state for each subject or session."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.messages import listing
from spdnet.classical._inputs import check_groups_weighted, encode_labels


def encode_domains(domain: Any, X: Tensor, weights: Tensor) -> tuple[np.ndarray, Tensor]:
    """The domains' names, each of which must have some weight, and each trial's index into them."""
    names, codes = encode_labels(domain, X, "domain")
    check_groups_weighted(names, codes, weights, "domain")
    return names, codes


def domain_indices(known: np.ndarray, domain: Any, X: Tensor) -> Tensor:
    """Each trial's index into the known domains."""
    names, codes = encode_labels(domain, X, "domain")
    places = {name: index for index, name in enumerate(known.tolist())}
    for name in names.tolist():
        if name not in places:
            raise ValueError(
                f"The domain {name!r} is not among those fitted, {list(places)}. "
                "Call adapt(X, domain) on its unlabelled trials first."
            )
    return codes.new_tensor([places[name] for name in names.tolist()])[codes]


def map_by_domain(
    function: Callable[[Tensor, Tensor], Tensor], X: Tensor, indices: Tensor, given: Any
) -> Any:
    """``function(X, indices)`` a block at a time; an array unless the user has given a tensor."""
    trials, size = torch.arange(len(X), device=X.device), X.shape[1:].numel()
    result = in_blocks(lambda block: function(X[block], indices[block]), trials, size)
    return result if isinstance(given, Tensor) else result.numpy(force=True)


def warn_of_missing_domain(estimator: object, known: np.ndarray) -> None:
    """For trials without a domain, given to an estimator that keeps several domains apart."""
    if len(known) > 1:
        warnings.warn(
            f"This {type(estimator).__name__} was fitted on the domains {listing(known.tolist())}, "
            "but these trials come without one, so it uses their average. Pass domain=, or call "
            "adapt on a new domain's trials. scikit-learn's named scorers, such as "
            'scoring="accuracy", pass no domain on: leave scoring out.',
            stacklevel=4,
        )


def merge_domains(known: np.ndarray, names: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The indices of the known domains that ``names`` does not replace, and the merged names."""
    old, new = known.tolist(), names.tolist()
    kept = [index for index, name in enumerate(old) if name not in new]
    if kept and isinstance(old[0], str) != isinstance(new[0], str):
        raise ValueError("domain mixes kinds of labels: use only text, or only numbers.")
    return kept, np.concatenate([known[kept], names]) if kept else names
