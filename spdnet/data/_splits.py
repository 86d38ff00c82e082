"""Holding trials out, and the checks that every split must pass."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from spdnet._core.messages import counted, listing
from spdnet.data._groups import Groups
from spdnet.data._trials import Trials, as_column, labels_of

_DRAWS = 20  # of whole groups, in search of one with every class on both sides


class Split(NamedTuple):
    train: np.ndarray
    test: np.ndarray
    description: str


def hold_out(y: Any, fraction: float = 0.2, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A stratified split, with at least one trial of each class on either side.

    Args:
        y: a label for each trial, ``(N,)``; or `Trials`, of which the split also keeps apart
            subjects, sessions or files that have one label each, and windows that overlap.
        fraction: the share of each class to hold out.
        seed: fixes the choice.

    Returns:
        Sorted indices ``(train, test)``. A trial that overlaps a test trial is in neither.

    >>> hold_out(["a"] * 5 + ["b"] * 5)[1]
    array([2, 9])
    """
    return split_trials(_as_trials(y), fraction, seed)[:2]


def validation_split(y: Any, fraction: float = 0.2, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Like `hold_out`, but a class of one trial stays in training, and ``fraction`` may be 0.

    Args:
        y: a label for each trial, ``(N,)``, or `Trials`.
        fraction: the share of each class to hold out.
        seed: fixes the choice.

    Returns:
        Sorted indices ``(train, validation)``.

    >>> validation_split(["a"] * 5 + ["rare"])[1]
    array([2])
    """
    return split_trials(_as_trials(y), fraction, seed, is_validation=True)[:2]


def _as_trials(y: Any) -> Trials:
    return y if isinstance(y, Trials) else Trials(np.zeros((len(y), 1, 1)), as_column(y))


def split_trials(
    trials: Trials,
    fraction: float,
    seed: int,
    *,
    stratify: bool = True,
    is_validation: bool = False,
) -> Split:
    """A hold-out that keeps related trials on one side. ``stratify=False`` is for regression.

    Where no sound split exists, a validation split holds out nothing, and another is refused.
    """
    y, everyone = labels_of(trials), np.arange(len(trials))
    nothing = Split(everyone, everyone[:0], "No trials are held out.")
    if is_validation and not 0 <= fraction < 1:
        raise ValueError(f"The validation fraction must lie in [0, 1), got {fraction}.")
    if is_validation and not (fraction and len(y)):
        return nothing
    if not 0 < fraction < 1:
        raise ValueError(f"The held-out fraction must lie between 0 and 1, got {fraction}.")
    if not is_validation:
        check_labels(y, stratify)
    if stratify and not is_validation:
        check_class_sizes(y, 2, "The data", "Training and testing need one each: add trials")

    groups, rng = Groups(trials, stratify), np.random.default_rng(seed)
    caveat = "" if is_validation else warned(groups.caveat())
    ids, how = groups.of(everyone, fraction)
    kinds = groups.strata if ids is None else groups.kinds_of_groups(ids, everyone)
    for _ in range(_DRAWS):
        held = _draw(kinds, fraction, rng)[everyone if ids is None else ids]
        if ids is None or set(groups.strata[held]) == set(groups.strata[~held]):
            break
    test = np.flatnonzero(held)
    train, dropped = without_overlap(np.flatnonzero(~held), test, groups)
    if lost := np.setdiff1d(groups.strata, groups.strata[train]).tolist():
        if is_validation:
            return nothing
        raise ValueError(all_overlap_message(y[np.isin(groups.strata, lost)], stratify))
    how = how or ("at random within each class" if stratify else "at random")
    return Split(train, test, f"Held out {len(test)} of {len(y)} trials, {how}{dropped}.{caveat}")


def _draw(strata: np.ndarray, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of that share of each stratum: at least one member, and never all."""
    held = np.zeros(len(strata), dtype=bool)
    for stratum in np.unique(strata):
        members = rng.permutation(np.flatnonzero(strata == stratum))
        held[members[: min(max(round(fraction * len(members)), 1), len(members) - 1)]] = True
    return held


def without_overlap(train: np.ndarray, test: np.ndarray, groups: Groups) -> tuple[np.ndarray, str]:
    """The training trials that share no samples with a test trial, and a clause on the others."""
    touching = groups.overlap.touching(train, test)
    clause = "; training trials that overlap or repeat a tested one are dropped"
    return train[~touching], clause if touching.any() else ""


def all_overlap_message(y: np.ndarray, stratify: bool) -> str:
    which = f" of class {listing(map(repr, np.unique(y).tolist()))}" if stratify else ""
    return (
        f"Every trial{which} is tested, or overlaps or repeats one that is, so none is left to "
        "train on. Use shorter windows, more recordings, or a smaller test set."
    )


def warned(sentence: str) -> str:
    if sentence:
        warnings.warn(sentence, stacklevel=4)
    return sentence and f" {sentence}"


def check_labels(y: np.ndarray, stratify: bool) -> None:
    if stratify:
        check_two_classes(y, "The data")
    elif y.dtype.kind not in "biuf" or not np.isfinite(y).all():
        raise ValueError("A regression needs finite numbers as targets. Correct y, or the task.")
    elif len(np.unique(y, axis=0)) < 2:
        raise ValueError("The target is the same for every trial, so there is nothing to predict.")


def check_two_classes(y: np.ndarray, where: str) -> None:
    if y.ndim > 1:
        raise ValueError(
            f"{where} has labels of shape {y.shape}, but a class is one value. For several "
            "continuous targets use task=regression; for one-hot labels, give their argmax."
        )
    classes = np.unique(y)
    if len(classes) < 2:
        found = f"only the class {classes[0].item()!r}" if len(classes) else "no trials"
        raise ValueError(f"{where} has {found}. A classifier needs at least two classes.")


def check_class_sizes(y: np.ndarray, least: int, where: str, remedy: str) -> None:
    for label, count in zip(*np.unique(y, return_counts=True), strict=True):
        if count < least:
            raise ValueError(
                f"{where} has only {counted(count, 'trial')} of class {label.item()!r}. "
                f"{remedy}, or leave the class out."
            )
