import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.model_selection import StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier

from spdnet.data import PROTOCOLS, Trials, folds, hold_out, split_trials, validation_split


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


@pytest.mark.parametrize("form", [list, tuple, pd.Series, pd.DataFrame])
def test_labels_in_any_container(form):
    y = ["a", "b"] * 5
    assert_array_equal(hold_out(form(y))[1], hold_out(np.array(y))[1])
    assert len(hold_out(form(y))[1]) == 2
    trials = Trials(np.zeros((10, 1, 2)), form(y), subject=form(y))
    assert trials.y.tolist() == trials.subject.tolist() == y
    assert trials.y.dtype.kind == "U"


def test_a_missing_label_in_a_series_is_named():
    with pytest.raises(ValueError, match="Entry 1 "):
        Trials(np.zeros((2, 1, 2)), pd.Series(["a", None]))


def test_stated_names_are_told_from_defaults():
    X = np.zeros((2, 1, 2))
    assert not Trials(X)[:1].is_identified
    assert Trials(X, subject="1")[np.int64(1)].is_identified


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_unrelated_trials_split_as_their_labels_do():
    trials = Trials(noise(60, 3, 50), np.arange(60) % 3, subject=np.arange(60) // 20)
    assert_array_equal(hold_out(trials, 0.3, 5)[1], hold_out(trials.y, 0.3, 5)[1])


def every_split(trials, stratify=True):
    yield split_trials(trials, 0.2, 0, stratify=stratify)
    yield split_trials(trials, 0.1, 1, stratify=stratify, is_validation=True)
    yield from folds(trials, "within_session", stratify=stratify)


@pytest.mark.filterwarnings("ignore:No sound split")
@pytest.mark.parametrize("unit", ["subject", "session", "file", "stretch"])
@pytest.mark.parametrize("stratify", [True, False])
def test_units_with_one_label_stay_whole(unit, stratify):
    names = np.arange(120) // 6
    y = names % 2 if stratify else noise(20, 2)[names]
    for split in every_split(Trials(noise(120, 2, 20), y, **{unit: names}), stratify):
        assert len(split.test)
        assert not set(names[split.train]) & set(names[split.test])
        assert len(split.train) + len(split.test) == 120
        assert f"whole {unit}" in split.description


def windows(starts, length=40, n_chans=3):
    signal = noise(n_chans, max(starts) + length).cumsum(1)
    return np.stack([signal[:, start : start + length] for start in starts])


TREATMENTS = {
    "as cut": lambda X: X,
    "baseline": lambda X: np.float32(X - X[..., :5].mean(-1, keepdims=True)),
    "z-score": lambda X: (
        np.float32(X - X.mean(-1, keepdims=True)) / np.float32(X.std(-1))[..., None]
    ),
    "one channel": lambda X: X[:, :1] * 1e-13,
    "integers": lambda X: np.round(10 * X).astype(np.int16),
}


@pytest.mark.parametrize("treatment", TREATMENTS)
@pytest.mark.parametrize("layout", ["bursts", "chain", "copies"])
def test_bare_windows_that_share_samples_never_face_each_other(layout, treatment):
    index = np.random.default_rng(0).permutation(120)
    starts, y = {
        "bursts": (index // 4 * 100 + index % 4 * 7, index // 4 % 2),
        "chain": (index * 9, index % 5 == 0),
        "copies": (index // 2 * 40, index // 2 % 2),
    }[layout]
    for split in every_split(Trials(TREATMENTS[treatment](windows(starts)), y)):
        assert np.abs(starts[split.train, None] - starts[split.test]).min() >= 40
        assert set(y[split.train]) == set(y[split.test]) == set(y)
        assert len(split.train) > 80
        assert "overlap" in split.description


def test_known_onsets_are_split_in_blocks():
    onset, y = np.arange(100) * 0.25, np.arange(100) % 5 == 0
    trials = Trials(noise(100, 2, 101), y, sfreq=100, onset=onset)
    for fold in folds(trials, "within_session"):
        assert_array_equal(np.diff(fold.test), 1)
        clear = np.abs(onset[:, None] - onset[fold.test]).min(1) >= 1
        assert_array_equal(fold.train, np.flatnonzero(clear))


def test_a_covariance_copied_into_another_session_is_not_trained_on():
    X = noise(20, 3, 9) @ noise(20, 3, 9).mT
    X[12] = X[2]
    trials = Trials(X, np.arange(20) % 2, session=np.arange(20) // 10, is_covariance=True)
    assert [len(fold.train) for fold in folds(trials, "cross_session")] == [9, 9]


@pytest.mark.parametrize("protocol", [*PROTOCOLS, "hold_out"])
def test_labels_without_signal_score_at_chance(protocol):
    """A nearest neighbour finds any window's twin, so a split that leaks scores near 1."""
    subject, session, block, step = np.indices((3, 3, 30, 4)).reshape(4, -1)
    burst = np.arange(len(block)) // 4
    rng = np.random.default_rng(1)
    y = rng.permuted(np.tile([0, 1], (9, 15)), axis=1).ravel()[burst]
    gains = rng.lognormal(0, 0.3, (3, 1, 16)) * rng.lognormal(0, 0.1, (3, 3, 16))
    signal = noise(burst.max() + 1, 16, 43)
    X = np.stack([signal[i, :, j : j + 40] for i, j in zip(burst, step, strict=True)])
    trials = Trials(X * gains[subject, session, :, None], y, subject, session)
    power = np.log(trials.X.var(-1))

    def score(splits):
        hits = [
            KNeighborsClassifier(1).fit(power[train], y[train]).predict(power[test]) == y[test]
            for train, test in splits
        ]
        return np.concatenate(hits)

    assert score([hold_out(y)]).mean() > 0.95
    if protocol == "hold_out":
        hits = score([hold_out(trials, 0.5)])
    else:
        hits = score((fold.train, fold.test) for fold in folds(trials, protocol))
    assert abs(hits.mean() - 0.5) < 3 * 0.5 / np.sqrt(len(hits) / 4)


def test_one_file_for_each_state():
    file = np.arange(40) // 10
    trials = Trials(noise(40, 2, 20), file % 2, subject=file // 2, file=file)
    assert len(set(trials.subject[hold_out(trials)[1]])) == 1
    with pytest.warns(UserWarning, match="widened to folds of whole subjects"):
        assert [fold.protocol for fold in folds(trials, "within_session")] == ["cross_subject"] * 2
    with pytest.warns(UserWarning, match="come from one file each"):
        test = hold_out(trials[:20])[1]
    assert_array_equal(np.diff(test)[[0, 2]], 1)


def test_too_few_subjects_of_a_class_are_refused():
    subject = np.arange(40) // 10
    trials = Trials(noise(40, 2, 20), subject == 0, subject, np.arange(40) % 2)
    with pytest.raises(ValueError, match="class True come from one subject"):
        hold_out(trials)
    with pytest.raises(ValueError, match="each subject has one label"):
        folds(trials, "later_sessions")


@pytest.mark.parametrize(("count", "first"), [(2, 2), (4, 4), (5, 4), (30, 21)])
def test_later_sessions_are_the_last_third(count, first):
    day = np.repeat(np.arange(count, 0, -1), 2)
    trials = Trials(np.zeros((len(day), 1, 2)), [0, 1] * count, session=[f"day{d}" for d in day])
    (fold,) = folds(trials, "later_sessions")
    assert_array_equal(fold.test, np.flatnonzero(day >= first))
    assert_array_equal(fold.train, np.flatnonzero(day < first))
    assert set(day[folds(trials, "later_sessions", test_sessions=1)[0].test]) == {count}


@pytest.mark.filterwarnings("ignore:No sound split")
@pytest.mark.parametrize("protocol", ["within_session", "cross_subject"])
@pytest.mark.parametrize("each", [1, 3])
def test_one_age_for_each_subject_is_tested_in_groups(protocol, each):
    subject = np.repeat(np.arange(20), each)
    trials = Trials(noise(len(subject), 2, 20), 20.0 + subject, subject)
    tested = [set(subject[fold.test]) for fold in folds(trials, protocol, stratify=False)]
    assert [len(own) for own in tested] == [4] * 5
