"""Labels that carry no signal must score at chance, however the trials are related."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from runs import fitter_of, settings, toy_trials
from spdnet._pipeline.models import MODELS
from spdnet.classical import Covariances, TangentClassifier
from spdnet.data import PROTOCOLS, Trials, folds
from spdnet.training import NetworkClassifier

STRETCHES, WINDOWS = 16, 5


def overlapping_noise(subjects=2, sessions=3):
    """Each session has a mixing of its own, and stretches of one label whose windows overlap."""
    rng, n = np.random.default_rng(0), 12
    mixing = np.eye(n) + 0.2 * rng.standard_normal((subjects, 1, 1, n, n))
    mixing = mixing * np.exp(0.3 * rng.standard_normal((subjects, sessions, 1, n, 1)))
    noise = mixing @ rng.standard_normal((subjects, sessions, STRETCHES, n, 64 + 4 * WINDOWS))
    X = np.stack([noise[..., 4 * k : 4 * k + 64] for k in range(WINDOWS)], 3)
    subject, session, stretch, _ = np.indices(X.shape[:4]).reshape(4, -1)
    return Trials(X.reshape(-1, n, 64), np.array(["a", "b"])[stretch % 2], subject, session)


def patients_and_controls(subjects=40):
    rng, subject = np.random.default_rng(0), np.arange(subjects).repeat(6)
    mixing = np.eye(8) + 0.5 * rng.standard_normal((subjects, 8, 8))
    X = mixing[subject] @ rng.standard_normal((len(subject), 8, 64))
    return Trials(X, np.array(["control", "patient"])[subject % 2], subject)


def assert_at_chance(result, per_unit):
    """Kindred trials count as one, so the bound is a binomial's over their units."""
    units = result.metrics["n_test"] // per_unit
    assert result.metrics["accuracy"] <= stats.binom.ppf(0.999, units, 0.5) / units < 0.9


@pytest.mark.parametrize("make", [overlapping_noise, patients_and_controls])
def test_a_split_at_random_would_find_a_signal(make):
    trials = make(1, 1) if make is overlapping_noise else make(12)
    model = make_pipeline(Covariances(), TangentClassifier())
    cv = StratifiedKFold(4, shuffle=True, random_state=0)
    assert cross_val_score(model, trials.X, trials.y, cv=cv).mean() > 0.9


@pytest.mark.parametrize("protocol", ["hold_out", *PROTOCOLS])
@pytest.mark.parametrize(("model", "adapt"), [("tangent", False), ("spdnet", True)])
def test_overlapping_windows_of_noise_score_at_chance(run, protocol, model, adapt):
    trials = overlapping_noise(2, 2)
    result = run(trials, model, protocol, adapt=adapt, n_splits=2, trainer__max_epochs=1)
    assert_at_chance(result, WINDOWS)


@pytest.mark.filterwarnings("ignore:No sound split")
@pytest.mark.parametrize("protocol", ["hold_out", "within_session", "cross_subject"])
def test_one_label_a_subject_scores_at_chance_and_the_split_is_told(run, protocol):
    result = run(patients_and_controls(), "tangent", protocol)
    assert_at_chance(result, 6)
    assert "subject" in result.run.summary[-1]


def test_the_validation_trials_are_of_other_subjects():
    trials, options = patients_and_controls(), {"fit.validation": 0.5, "model.trainable": True}
    model = NetworkClassifier("tangent", max_epochs=1, options=options | {"model.C": 100})
    assert max(model.fit(trials.X, trials.y, trials.subject).history_["val_accuracy"]) < 0.85
    assert max(model.fit(trials.X, trials.y).history_["val_accuracy"]) > 0.85


def test_xdawn_sees_no_validation_labels():
    X, y = np.random.default_rng(0).standard_normal((100, 12, 96)), np.arange(100) % 2
    model = NetworkClassifier(paradigm="p300", max_epochs=2, options={"fit.validation": 0.4})
    assert max(model.fit(X, y).history_["val_accuracy"]) <= stats.binom.ppf(0.999, 40, 0.5) / 40


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        *((name, {}) for name in MODELS),
        ("spdnet", {"paradigm": "p300"}),
        ("mdm", {"preprocessing__reject": 2.0}),
    ],
)
def test_other_test_trials_and_their_labels_do_not_change_a_prediction(model, changes):
    trials = toy_trials(16, subjects=3, gain=1.5)
    trials.X[:, 4:] *= 1e-6  # so that the channels' gains are fitted too
    fold = folds(trials, "cross_subject")[0]
    X, y, others = trials.X.copy(), trials.y.copy(), fold.test[1:]
    X[others], y[others] = 40 * X[others, ::-1], y[others][::-1]
    logits = []
    for data in (trials, dataclasses.replace(trials, X=X, y=y)):
        fitter = fitter_of(settings(model, **changes, trainer__max_epochs=1), data)
        logits.append(fitter.logits(fitter.fit(fold.train)[0], fold.test[:2]))
    np.testing.assert_allclose(logits[0][0], logits[1][0], rtol=1e-6, atol=1e-6)
    assert not np.allclose(logits[0][1:], logits[1][1:])
