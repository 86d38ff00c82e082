"""The folds of each evaluation protocol. All are checked before any training starts."""

import dataclasses
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spdnet._core.messages import counted, listing, natural_key
from spdnet.data._groups import Groups
from spdnet.data._splits import (
    all_overlap_message,
    check_class_sizes,
    check_labels,
    warned,
    without_overlap,
)
from spdnet.data._trials import Trials, labels_of

PROTOCOLS = ("within_session", "cross_session", "cross_subject", "later_sessions")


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
    one_value_each &= "subject" in groups.revealing or len(set(trials.subject)) == len(trials)
    if protocol == "within_session" or (protocol == "cross_subject" and one_value_each):
        found = _k_folds(trials, groups, protocol, n_splits, seed if shuffle else None)
    elif protocol == "cross_subject":
        found = _cross_subject(trials)
    elif "subject" in groups.revealing:
        raise ValueError(
            f"protocol={protocol} trains and tests on one subject, but each subject has one "
            f"{'label' if stratify else 'target'}. Use protocol=cross_subject."
        )
    else:
        found = _across_sessions(trials, protocol, test_sessions)
    result = []
    for fold in found:
        train, dropped = without_overlap(fold.train, fold.test, groups)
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
    protocol, caveat = _narrowest(trials, groups, asked), warned(groups.caveat())
    if protocol != asked:
        caveat += warned(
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
    if asked == "cross_subject" or not (groups.revealing or alone):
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


def _check_enough(groups: Groups, members: np.ndarray, n_splits: int, where: str) -> None:
    if groups.stratify:
        remedy = f"{n_splits} folds need {n_splits} of each class: use fewer folds"
        check_class_sizes(groups.y[members], n_splits, where, remedy)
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
        raise ValueError(f"In {fold}: {all_overlap_message(y[lost], groups.stratify)}")
    untested = np.unique(y[~np.isin(strata, strata[fold.test])]).tolist()
    # Where each subject or session has one label, that is the design and no news.
    if untested and not {"subject", "session"} & set(groups.revealing):
        warnings.warn(
            f"Class {listing(map(repr, untested))} is missing from the test trials of {fold}, "
            "whose scores cover the other classes only.",
            stacklevel=3,
        )
