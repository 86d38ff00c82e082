"""Artefact detection, against pyRiemann and on artefacts that are known."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyriemann import artifact_detection
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from spdnet.classical import Potato, PotatoField

BLINKS = [3, 40, 77]


@pytest.fixture
def X(simulate):
    """Covariances, of which three have a blink in the first channel."""
    X = simulate(1, 120)[1]
    X[BLINKS, 0, 0] *= [30, 300, 3000]
    return X


def parts_of(X):
    return [X[:, :2, :2], X[:, 2:, 2:], X]


def assert_same(ours, theirs, X):
    assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-5)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize(
    "metric", ["riemann", "logeuclid", "euclid", {"mean": "euclid", "distance": "riemann"}], ids=str
)
def test_the_potato_agrees_with_pyriemann_as_it_follows_a_drift(X, metric):
    ours, theirs = Potato(metric, 2.5), artifact_detection.Potato(metric, 2.5)
    marks, weights = np.arange(120) % 10 > 0, np.linspace(0.2, 3, 120)
    assert_same(ours.fit(X), theirs.fit(X), X)
    assert_same(ours.fit(X, marks, weights), theirs.fit(X, marks, weights), X)
    for trials in (*(2 * X[4:9, None]), X[10:20]):
        assert_same(ours.partial_fit(trials, alpha=0.2), theirs.partial_fit(trials, alpha=0.2), X)


@pytest.mark.parametrize("method", ["fisher", "stouffer"])
def test_the_field_agrees_with_pyriemann(X, method):
    settings = {"metric": ["riemann", "logeuclid", "riemann"], "method_combination": method}
    ours, theirs = PotatoField(**settings), artifact_detection.PotatoField(3, **settings)
    assert_same(ours.fit(parts_of(X)), theirs.fit(parts_of(X)), parts_of(X))
    new = parts_of(2 * X[:1])
    assert_same(ours.partial_fit(new), theirs.partial_fit(new), parts_of(X))


@pytest.mark.parametrize("metric", ["riemann", "euclid"])
def test_blinks_are_found_in_any_unit(X, metric):
    for given in (X, (1e-26 * X).astype(np.float32), torch.from_numpy(X)):
        model = Potato(metric, 4, pos_label="clean", neg_label="blink").fit(given)
        assert np.flatnonzero(model.predict(given) == "blink").tolist() == BLINKS


def test_a_field_tells_where_the_artefact_is(X):
    field = PotatoField().fit(parts_of(X))
    scores = field.transform(parts_of(X[BLINKS]))
    assert (scores[:, 0] > 3).all() and (scores[:, 1] < 3).all()
    assert not field.predict(parts_of(X[BLINKS])).any()
    loaded = PotatoField()
    loaded.load_state_dict(field.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(field))):
        assert_allclose(other.transform(parts_of(X[BLINKS])), scores, rtol=1e-12)


def test_a_field_takes_bands_for_its_potatoes(X):
    banded = np.stack([X, X[::-1]], 1)
    expected = PotatoField().fit_transform([X, X[::-1]])
    assert_allclose(PotatoField(2).fit_transform(banded), expected, atol=1e-10)


def test_partial_fit_follows_only_the_clean_trials(X):
    model = Potato().partial_fit(X)
    before = model.transform(X)
    assert_array_equal(before, Potato().fit_transform(X))
    assert_array_equal(model.partial_fit(X[BLINKS], model.predict(X[BLINKS])).transform(X), before)
    drifted = 20 * X[41:77]
    assert not model.predict(drifted).any()
    for gain, trial in zip(np.geomspace(0.05, 1, 36), drifted, strict=True):
        model.partial_fit(gain * trial[None], alpha=0.2)
    assert model.predict(drifted).all()


def test_a_bad_trial_moves_no_potato_of_a_field(X):
    field = PotatoField().fit(parts_of(X))
    before = field.transform(parts_of(X))
    with pytest.raises(ValueError, match=r"Potato 2.*NaN"):
        field.partial_fit([*parts_of(X[:1])[:2], np.nan * X[:1]])
    assert_array_equal(field.transform(parts_of(X)), before)
    with pytest.raises(NotFittedError):
        clone(field).predict(parts_of(X))


def test_a_fit_that_is_cut_short_warns(X):
    with pytest.warns(ConvergenceWarning, match="still dropped"):
        Potato(n_iter_max=1).fit(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: Potato().fit(X[:2]), "needs 3 clean trials"),
        (lambda X: Potato().fit(X[[0] * 9]), "equally far"),
        (lambda X: Potato().fit(X, np.arange(120) % 3), "needs no classes"),
        (lambda X: Potato(threshold=0).fit(X), "threshold must be"),
        (lambda X: Potato(neg_label=1).fit(X), "must differ"),
        (lambda X: Potato().fit(X).partial_fit(X, alpha=1), "alpha must be"),
        (lambda X: PotatoField(2).fit(parts_of(X)), "has 2 potatoes, but X holds 3"),
        (lambda X: PotatoField().fit([X, X[1:]]), "same trials"),
        (lambda X: PotatoField(metric=["riemann"]).fit([X, X]), "or 2 of them"),
        (lambda X: PotatoField(p_threshold=1).fit(X), "p_threshold"),
        (lambda X: PotatoField(method_combination="mean").fit(X), "'fisher' or 'stouffer'"),
    ],
)
def test_wrong_input_is_explained(X, call, message):
    with pytest.raises(ValueError, match=message):
        call(X)
