"""Which trials train and which test. Every split is checked whole before any training starts."""

import dataclasses
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spdnet._core.messages import counted, listing, natural_key
from spdnet.data._groups import Groups
from spdnet.data._trials import Trials, as_column, labels_of

PROTOCOLS = ("within_session", "cross_session", "cross_subject", "later_sessions")
_DRAWS = 20  # of whole groups, in search of one with every class on both sides


@dataclass(frozen=True, eq=False)
class Fold:
    """The training and test trials of one fold of an evaluation.

    Args:
        subject: the tested subject, or "all" for several.
        session: the tested session; "all" for several, or a range such as "4-5".
        index: counts the folds of one session, from 0.
        train: indices of the training trials, ``(n_train,)``.
        test: indices of the test trials, ``(n_test,)``.
        description: how the trials were split, for the user.
        protocol: the protocol that was followed, which `folds` may have had to widen.

    Attributes:
        subject, session, index, train, test, description, protocol: as given.

    >>> print(Fold("1", "2", 0, np.array([0, 1]), np.array([2])))
    subject 1, session 2, fold 0
    """

    subject: str
    session: str
    index: int
    train: np.ndarray
    test: np.ndarray
    description: str = ""
    protocol: str = ""

    def __str__(self) -> str:
        return f"subject {self.subject}, session {self.session}, fold {self.index}"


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
    """A hold-out that keeps kindred trials on one side. ``stratify=False`` is for regression.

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
        _check_class_sizes(y, 2, "The data", "Training and testing need one each: add trials")

    groups, rng = Groups(trials, stratify), np.random.default_rng(seed)
    caveat = "" if is_validation else _warned(groups.caveat())
    ids, how = groups.of(everyone, fraction)
    kinds = groups.strata if ids is None else groups.kinds_of_groups(ids, everyone)
    for _ in range(_DRAWS):
        held = _draw(kinds, fraction, rng)[everyone if ids is None else ids]
        if ids is None or set(groups.strata[held]) == set(groups.strata[~held]):
            break
    test = np.flatnonzero(held)
    train, dropped = _untouched(np.flatnonzero(~held), test, groups)
    if lost := np.setdiff1d(groups.strata, groups.strata[train]).tolist():
        if is_validation:
            return nothing
        raise ValueError(_all_overlap(y[np.isin(groups.strata, lost)], stratify))
    how = how or ("at random within each class" if stratify else "at random")
    return Split(train, test, f"Held out {len(test)} of {len(y)} trials, {how}{dropped}.{caveat}")


def _draw(strata: np.ndarray, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of that share of each stratum: at least one member, and never all."""
    held = np.zeros(len(strata), dtype=bool)
    for stratum in np.unique(strata):
        members = rng.permutation(np.flatnonzero(strata == stratum))
        held[members[: min(max(round(fraction * len(members)), 1), len(members) - 1)]] = True
    return held


def _untouched(train: np.ndarray, test: np.ndarray, groups: Groups) -> tuple[np.ndarray, str]:
    """The training trials that share no samples with a test trial, and a clause on the others."""
    touching = groups.overlap.touching(train, test)
    clause = "; training trials that overlap or repeat a tested one are dropped"
    return train[~touching], clause if touching.any() else ""


def _all_overlap(y: np.ndarray, stratify: bool) -> str:
    which = f" of class {listing(map(repr, np.unique(y).tolist()))}" if stratify else ""
    return (
        f"Every trial{which} is tested, or overlaps or repeats one that is, so none is left to "
        "train on. Use shorter windows, more recordings, or a smaller test set."
    )


def _warned(sentence: str) -> str:
    if sentence:
        warnings.warn(sentence, stacklevel=4)
    return sentence and f" {sentence}"


def folds(
    trials: Trials,
    protocol: str,
    *,
    n_splits: int = 5,
    shuffle: bool = True,
    seed: int = 0,
    stratify: bool = True,
    test_sessions: int | None = None,
) -> list[Fold]:
    """All folds of an evaluation protocol.

    - "within_session": scikit-learn's ``StratifiedKFold(n_splits, shuffle)`` in each session.
    - "cross_session": each session in turn is tested; the subject's other sessions train.
    - "cross_subject": each subject in turn is tested; the other subjects train.
    - "later_sessions": each subject's last sessions are tested, and the earlier ones train.

    Subjects, sessions, files and stretches that have one label each stay whole. If a session
    cannot be split so, the folds span sessions or subjects, with a warning. Overlapping windows
    stay together or are split in blocks, and no training trial shares samples with a tested one.

    Args:
        trials: with labels, subjects and sessions.
        protocol: one of those above.
        n_splits: the number of folds within a session; fewer, if it has too few groups of trials.
        shuffle: whether a session's trials are shuffled before they are dealt into folds.
        seed: fixes the shuffle.
        stratify: False for continuous targets, ``(N,)`` or ``(N, k)``. If each subject has one
            value, "cross_subject" tests ``n_splits`` groups of subjects, so that R² is defined.
        test_sessions: how many "later_sessions" tests, in the natural order of their names. By
            default a third, rounded to the nearest.

    Returns:
        The folds, by subject and then by session, in natural order.

    >>> trials = Trials(np.ones((4, 1, 9)), np.array([0, 1, 0, 1]), subject=np.array([1, 1, 2, 2]))
    >>> [(fold.subject, fold.test.tolist()) for fold in folds(trials, "cross_subject")]
    [('1', [0, 1]), ('2', [2, 3])]
    """
    if protocol not in PROTOCOLS:
        raise ValueError(f"Unknown protocol {protocol!r}. Choose one of {listing(PROTOCOLS)}.")
    check_labels(labels_of(trials), stratify)
    groups = Groups(trials, stratify)
    one_value_each = not stratify and groups.spread(groups.units["subject"]) > 1
    one_value_each &= "subject" in groups.telling or len(set(trials.subject)) == len(trials)
    if protocol == "within_session" or (protocol == "cross_subject" and one_value_each):
        found = _k_folds(trials, groups, protocol, n_splits, seed if shuffle else None)
    elif protocol == "cross_subject":
        found = _cross_subject(trials)
    elif "subject" in groups.telling:
        raise ValueError(
            f"protocol={protocol} trains and tests on one subject, but each subject has one "
            f"{'label' if stratify else 'target'}. Use protocol=cross_subject."
        )
    else:
        found = _across_sessions(trials, protocol, test_sessions)
    result = []
    for fold in found:
        train, dropped = _untouched(fold.train, fold.test, groups)
        said = fold.description.replace(".", f"{dropped}.", 1)
        followed = fold.protocol or protocol
        result.append(dataclasses.replace(fold, train=train, description=said, protocol=followed))
        _check_fold(fold, train, groups)
    return result


def _names(values: np.ndarray) -> list[str]:
    return sorted(np.unique(values).tolist(), key=natural_key)


def _sessions(trials: Trials, subject: str) -> dict[str, np.ndarray]:
    own = trials.subject == subject
    return {
        session: np.flatnonzero(own & (trials.session == session))
        for session in _names(trials.session[own])
    }


def _scopes(trials: Trials, protocol: str) -> list[tuple[str, str, np.ndarray]]:
    """The sets of trials that are cross-validated on their own, with subject and session."""
    subjects = _names(trials.subject)
    if protocol == "cross_subject":
        return [("all", "all", np.arange(len(trials)))]
    if protocol == "cross_session":
        return [(name, "all", np.flatnonzero(trials.subject == name)) for name in subjects]
    return [(name, *session) for name in subjects for session in _sessions(trials, name).items()]


def _k_folds(
    trials: Trials, groups: Groups, asked: str, n_splits: int, seed: int | None
) -> Iterator[Fold]:
    from sklearn.model_selection import KFold, StratifiedKFold  # slow to import

    if not isinstance(n_splits, int | np.integer) or n_splits < 2:
        raise ValueError(f"The number of folds must be a whole number from 2 up, got {n_splits}.")
    protocol, caveat = _narrowest(trials, groups, asked), _warned(groups.caveat())
    if protocol != asked:
        caveat += _warned(
            f"No sound split exists within each session, so protocol={asked} is widened to "
            f"folds {'of whole subjects' if protocol == 'cross_subject' else 'across sessions'}."
        )
    kind = StratifiedKFold if groups.stratify else KFold
    splitter = kind(n_splits, shuffle=seed is not None, random_state=seed)
    scope = {"within_session": "each session", "cross_session": "each subject"}.get(protocol)
    for subject, session, members in _scopes(trials, protocol):
        ids, how = groups.of(members, 1 / n_splits)
        if ids is None:
            where = f"Subject {subject}, session {session}" if scope else "The data"
            _check_enough(groups, members, n_splits, where)
            tests = [test for _, test in splitter.split(members, groups.strata[members])]
            how = "at random" if seed is not None else "in the order of the trials"
        else:
            count = max(min(n_splits, groups.spread(ids, members)), 2)
            dealt = _deal(groups.kinds_of_groups(ids, members), count, seed)[ids]
            tests = [np.flatnonzero(dealt == index) for index in np.unique(dealt)]
        said = f"Split {scope or 'the data'} into {len(tests)} folds, {how}.{caveat}"
        for index, test in enumerate(tests):
            yield Fold(
                subject, session, index, np.delete(members, test), members[test], said, protocol
            )


def _narrowest(trials: Trials, groups: Groups, asked: str) -> str:
    """The first protocol, from the one asked for, in which every class can be on both sides."""
    alone = len(set(trials.subject)) == len(trials)
    if asked == "cross_subject" or not (groups.telling or alone):
        return asked
    for protocol in PROTOCOLS[:3]:
        scopes = [members for *_, members in _scopes(trials, protocol)]
        if all(map(groups.can_split, scopes)):
            return protocol
    # A class lies in one unit, which will be cut into blocks.
    for protocol in PROTOCOLS[:2]:
        if all(groups.spread(own, own) > 1 for *_, own in _scopes(trials, protocol)):
            return protocol
    return "cross_subject"


def _deal(kinds: np.ndarray, count: int, seed: int | None) -> np.ndarray:
    """A fold for each group, with each kind of group spread evenly over the folds."""
    dealt = np.empty_like(kinds)
    dealt[np.argsort(kinds, kind="stable")] = np.arange(len(kinds)) % count
    rng = np.random.default_rng(seed)
    for kind in np.unique(kinds):
        own = dealt[kinds == kind]
        dealt[kinds == kind] = np.sort(own) if seed is None else rng.permutation(own)
    return dealt


def _across_sessions(trials: Trials, protocol: str, n_tested: int | None) -> Iterator[Fold]:
    sessions = {subject: _sessions(trials, subject) for subject in _names(trials.subject)}
    single = [subject for subject, own in sessions.items() if len(own) < 2]
    if len(single) == len(sessions):
        raise ValueError(
            f"protocol={protocol} needs two sessions of one subject, but the data has one "
            "session for each subject. Load more sessions, or use protocol=within_session."
        )
    if single:
        warnings.warn(f"Left out for having one session: subject {listing(single)}.", stacklevel=3)
    for subject in (name for name in sessions if name not in single):
        own, names = np.flatnonzero(trials.subject == subject), list(sessions[subject])
        said = "Tested each session in turn, after training on the subject's others."
        tested = [[name] for name in names]
        if protocol == "later_sessions":
            count = round(len(names) / 3) if n_tested is None else n_tested
            if not isinstance(count, int | np.integer) or not 0 < count < len(names):
                raise ValueError(
                    f"test_sessions must be a whole number from 1 to {len(names) - 1}, as subject "
                    f"{subject} has {len(names)} sessions; got {count}."
                )
            tested = [names[-count:]]
            said = "Tested each subject's last sessions, by name, after training on the earlier."
        for part in tested:
            is_tested = np.isin(trials.session[own], part)
            name = "-".join(dict.fromkeys([part[0], part[-1]]))
            yield Fold(subject, name, 0, own[~is_tested], own[is_tested], said)


def _cross_subject(trials: Trials) -> Iterator[Fold]:
    subjects = _names(trials.subject)
    if len(subjects) < 2:
        raise ValueError(
            "protocol=cross_subject needs two subjects, but the data has one subject "
            f"({subjects[0]}). Load more subjects, or use protocol=within_session."
        )
    said = "Tested each subject in turn, after training on the others."
    for subject in subjects:
        tested = trials.subject == subject
        yield Fold(subject, "all", 0, np.flatnonzero(~tested), np.flatnonzero(tested), said)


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


def _check_class_sizes(y: np.ndarray, least: int, where: str, remedy: str) -> None:
    for label, count in zip(*np.unique(y, return_counts=True), strict=True):
        if count < least:
            raise ValueError(
                f"{where} has only {counted(count, 'trial')} of class {label.item()!r}. "
                f"{remedy}, or leave the class out."
            )


def _check_enough(groups: Groups, members: np.ndarray, n_splits: int, where: str) -> None:
    if groups.stratify:
        remedy = f"{n_splits} folds need {n_splits} of each class: use fewer folds"
        _check_class_sizes(groups.y[members], n_splits, where, remedy)
    elif len(members) < n_splits:
        raise ValueError(f"{where} has only {counted(len(members), 'trial')}. Use fewer folds.")


def _check_fold(fold: Fold, untouched: np.ndarray, groups: Groups) -> None:
    y, strata = groups.y, groups.strata
    if groups.stratify and (unseen := np.setdiff1d(y, y[fold.train]).tolist()):
        raise ValueError(
            f"When {fold} is tested, class {listing(map(repr, unseen))} is missing from the "
            "training trials. Leave the class out, or the recordings that lack it."
        )
    if (lost := ~np.isin(strata, strata[untouched])).any():
        raise ValueError(f"In {fold}: {_all_overlap(y[lost], groups.stratify)}")
    untested = np.unique(y[~np.isin(strata, strata[fold.test])]).tolist()
    # Where each subject or session has one label, that is the design and no news.
    if untested and not {"subject", "session"} & set(groups.telling):
        warnings.warn(
            f"Class {listing(map(repr, untested))} is missing from the test trials of {fold}, "
            "whose scores cover the other classes only.",
            stacklevel=3,
        )
