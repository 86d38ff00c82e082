import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.model_selection import StratifiedKFold

from spdnet.data import Trials, folds, hold_out, validation_split


def study(n_subjects=3, n_sessions=2, labels=("a", "b") * 5):
    subject, session, _ = np.indices((n_subjects, n_sessions, len(labels))).reshape(3, -1)
    y = np.tile(labels, n_subjects * n_sessions)
    return Trials(np.zeros((len(y), 1, 2)), y, subject, session)


@given(st.lists(st.integers(2, 40), min_size=2, max_size=5), st.floats(0.01, 0.99))
def test_hold_out_keeps_every_class_on_both_sides(sizes, fraction):
    y = np.repeat(np.arange(len(sizes)), sizes)
    train, test = hold_out(y, fraction)
    assert sorted([*train, *test]) == list(range(len(y)))
    assert set(y[train]) == set(y[test]) == set(y)
    assert np.abs(np.bincount(y[test]) - fraction * np.array(sizes)).max() <= 1


def test_a_class_of_one_trial():
    y = np.array(["a"] * 9 + ["rare"])
    assert 9 in validation_split(y)[0]
    with pytest.raises(ValueError, match="only 1 trial of class 'rare'"):
        hold_out(y)


@pytest.mark.parametrize(
    ("protocol", "count", "shared"),
    [("within_session", 30, (1, 1)), ("cross_session", 6, (1, 0)), ("cross_subject", 3, (0, 1))],
)
def test_each_trial_is_tested_once_and_never_trained_on(protocol, count, shared):
    trials = study()
    splits = folds(trials, protocol)
    assert len(splits) == count
    assert sorted(np.concatenate([fold.test for fold in splits])) == list(range(60))
    for fold in splits:
        assert not set(fold.train) & set(fold.test)
        assert set(trials.subject[fold.test]) == {fold.subject}
        for names, same in zip((trials.subject, trials.session), shared, strict=True):
            train, test = set(names[fold.train]), set(names[fold.test])
            assert train == test if same else not train & test


def test_within_session_is_scikit_learns_split():
    trials = study(1, 1)
    expected = StratifiedKFold(5, shuffle=True, random_state=3).split(trials.y, trials.y)
    for fold, (_, test) in zip(folds(trials, "within_session", seed=3), expected, strict=True):
        assert_array_equal(fold.test, test)


@pytest.mark.parametrize(
    ("trials", "protocol", "message"),
    [
        (study(n_subjects=1), "cross_subject", "needs two subjects"),
        (study(n_sessions=1), "cross_session", "needs two sessions"),
        (study(labels=list("aaaaabb")), "within_session", "only 2 trials of class 'b'"),
        (study(labels=list("aa")), "cross_subject", "only the class 'a'"),
        (study(2, 1)[[0, 1, 10]], "cross_subject", "class 'b' is missing from the training"),
        (study(), "bootstrap", "Unknown protocol"),
    ],
)
def test_a_protocol_that_the_data_cannot_serve(trials, protocol, message):
    with pytest.raises(ValueError, match=message):
        folds(trials, protocol)


def test_what_is_left_out_is_named():
    with pytest.warns(UserWarning, match="one session: subject 2"):
        assert len(folds(study()[:50], "cross_session")) == 4
    with pytest.warns(UserWarning, match="'b' is missing from the test trials of subject 2"):
        folds(study()[:41], "cross_subject")
