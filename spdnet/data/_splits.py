"""Which trials train and which test. Every split is checked whole before any training starts."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spdnet._core.messages import counted, listing, natural_key
from spdnet.data._trials import Trials, labels_of

PROTOCOLS = ("within_session", "cross_session", "cross_subject")


@dataclass(frozen=True, eq=False)
class Fold:
    """The training and test trials of one fold of an evaluation.

    Args:
        subject: the tested subject.
        session: the tested session, or "all" when a whole subject is tested.
        index: counts the folds of one session, from 0.
        train: indices of the training trials, ``(n_train,)``.
        test: indices of the test trials, ``(n_test,)``.

    Attributes:
        subject, session, index, train, test: as given.

    >>> print(Fold("1", "2", 0, np.array([0, 1]), np.array([2])))
    subject 1, session 2, fold 0
    """

    subject: str
    session: str
    index: int
    train: np.ndarray
    test: np.ndarray

    def __str__(self) -> str:
        return f"subject {self.subject}, session {self.session}, fold {self.index}"


def hold_out(y: np.ndarray, fraction: float = 0.2, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A stratified split, with at least one trial of each class on either side.

    Args:
        y: a label for each trial, ``(N,)``.
        fraction: the share of each class to hold out.
        seed: fixes the choice.

    Returns:
        Sorted indices ``(train, test)``.

    >>> hold_out(np.array(["a"] * 5 + ["b"] * 5))[1]
    array([2, 9])
    """
    if not 0 < fraction < 1:
        raise ValueError(f"The held-out fraction must lie between 0 and 1, got {fraction}.")
    check_two_classes(y, "The data")
    _check_class_sizes(y, 2, "The data", "Training and testing need one each: add trials")
    return validation_split(y, fraction, seed)


def validation_split(
    y: np.ndarray, fraction: float = 0.2, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Like `hold_out`, but a class of one trial stays in training, and ``fraction`` may be 0.

    Args:
        y: a label for each trial, ``(N,)``.
        fraction: the share of each class to hold out.
        seed: fixes the choice.

    Returns:
        Sorted indices ``(train, validation)``.

    >>> validation_split(np.array(["a"] * 5 + ["rare"]))[1]
    array([2])
    """
    if not 0 <= fraction < 1:
        raise ValueError(f"The validation fraction must lie in [0, 1), got {fraction}.")
    rng = np.random.default_rng(seed)
    held = np.zeros(len(y), dtype=bool)
    for label in np.unique(y) if fraction else ():
        members = rng.permutation(np.flatnonzero(y == label))
        held[members[: min(max(round(fraction * len(members)), 1), len(members) - 1)]] = True
    return np.flatnonzero(~held), np.flatnonzero(held)


def folds(
    trials: Trials, protocol: str, *, n_splits: int = 5, shuffle: bool = True, seed: int = 0
) -> list[Fold]:
    """All folds of an evaluation protocol.

    - "within_session": scikit-learn's ``StratifiedKFold(n_splits, shuffle)`` in each session.
    - "cross_session": each session in turn is tested; the subject's other sessions train.
    - "cross_subject": each subject in turn is tested; the other subjects train.

    Args:
        trials: with labels, subjects and sessions.
        protocol: one of those above.
        n_splits: the number of folds within a session.
        shuffle: whether a session's trials are shuffled before they are dealt into folds.
        seed: fixes the shuffle.

    Returns:
        The folds, by subject and then by session, in natural order.

    >>> trials = Trials(np.ones((4, 1, 9)), np.array([0, 1, 0, 1]), subject=np.array([1, 1, 2, 2]))
    >>> [(fold.subject, fold.test.tolist()) for fold in folds(trials, "cross_subject")]
    [('1', [0, 1]), ('2', [2, 3])]
    """
    y = labels_of(trials)
    check_two_classes(y, "The data")
    if protocol == "within_session":
        result = list(_within_session(trials, n_splits, shuffle, seed))
    elif protocol == "cross_session":
        result = list(_cross_session(trials))
    elif protocol == "cross_subject":
        result = list(_cross_subject(trials))
    else:
        raise ValueError(f"Unknown protocol {protocol!r}. Choose one of {listing(PROTOCOLS)}.")
    for fold in result:
        _check_fold(fold, y)
    return result


def _names(values: np.ndarray) -> list[str]:
    return sorted(np.unique(values).tolist(), key=natural_key)


def _sessions(trials: Trials, subject: str) -> dict[str, np.ndarray]:
    own = trials.subject == subject
    return {
        session: np.flatnonzero(own & (trials.session == session))
        for session in _names(trials.session[own])
    }


def _within_session(trials: Trials, n_splits: int, shuffle: bool, seed: int) -> Iterator[Fold]:
    from sklearn.model_selection import StratifiedKFold  # slow to import

    if not isinstance(n_splits, int | np.integer) or n_splits < 2:
        raise ValueError(f"The number of folds must be a whole number from 2 up, got {n_splits}.")
    splitter = StratifiedKFold(n_splits, shuffle=shuffle, random_state=seed if shuffle else None)
    remedy = f"{n_splits} folds need {n_splits} of each class: use fewer folds"
    for subject in _names(trials.subject):
        for session, members in _sessions(trials, subject).items():
            y = labels_of(trials)[members]
            _check_class_sizes(y, n_splits, f"Subject {subject}, session {session}", remedy)
            codes = np.unique(y, return_inverse=True)[1]  # scikit-learn refuses labels like 0.5
            for index, (train, test) in enumerate(splitter.split(members, codes)):
                yield Fold(subject, session, index, members[train], members[test])


def _cross_session(trials: Trials) -> Iterator[Fold]:
    sessions = {subject: _sessions(trials, subject) for subject in _names(trials.subject)}
    single = [subject for subject, own in sessions.items() if len(own) < 2]
    if len(single) == len(sessions):
        raise ValueError(
            "protocol=cross_session needs two sessions of one subject, but the data has one "
            "session for each subject. Load more sessions, or use protocol=within_session."
        )
    if single:
        warnings.warn(f"Left out for having one session: subject {listing(single)}.", stacklevel=3)
    for subject, own in sessions.items():
        for session, test in own.items() if subject not in single else ():
            train = np.flatnonzero((trials.subject == subject) & (trials.session != session))
            yield Fold(subject, session, 0, train, test)


def _cross_subject(trials: Trials) -> Iterator[Fold]:
    subjects = _names(trials.subject)
    if len(subjects) < 2:
        raise ValueError(
            "protocol=cross_subject needs two subjects, but the data has one subject "
            f"({subjects[0]}). Load more subjects, or use protocol=within_session."
        )
    for subject in subjects:
        tested = trials.subject == subject
        yield Fold(subject, "all", 0, np.flatnonzero(~tested), np.flatnonzero(tested))


def check_two_classes(y: np.ndarray, where: str) -> None:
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


def _check_fold(fold: Fold, y: np.ndarray) -> None:
    unseen = np.setdiff1d(y, y[fold.train]).tolist()
    if unseen:
        raise ValueError(
            f"When {fold} is tested, class {listing(map(repr, unseen))} is missing from the "
            "training trials. Leave the class out, or the recordings that lack it."
        )
    untested = np.setdiff1d(y, y[fold.test]).tolist()
    if untested:
        warnings.warn(
            f"Class {listing(map(repr, untested))} is missing from the test trials of {fold}, "
            "whose scores cover the other classes only.",
            stacklevel=3,
        )
