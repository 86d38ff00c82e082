"""The regressors and SPoC: against pyRiemann and scikit-learn, and on a target that is known."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyriemann import regression, spatialfilters, tangentspace
from sklearn.base import clone, is_regressor
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from spdnet.classical import SVR, Covariances, SPoC, SPoCRegressor, TangentRegressor

REGRESSORS = {
    "tangent": TangentRegressor(),
    "spoc": SPoCRegressor(2),
    "svr": SVR(standardize=True, tol=1e-9),
    "rbf": SVR(kernel="rbf", C=10, gamma=0.02, standardize=True, tol=1e-9),
}
WEIGHTS = np.linspace(0.2, 3, 80)
each_regressor = pytest.mark.parametrize("model", REGRESSORS.values(), ids=REGRESSORS)


@pytest.fixture(scope="module")
def sources():
    """Signals, their covariances, and two targets that are the log powers of two of the sources."""
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(80, 5)) * [1, 1, 0.3, 0.3, 0.3]
    mixing = np.eye(5) + 0.3 * rng.normal(size=(5, 5))
    signals = mixing @ (np.exp(logs / 2)[..., None] * rng.normal(size=(80, 5, 400)))
    return signals, Covariances().transform(signals), 50 + 10 * logs[:, :2]


@each_regressor
def test_a_target_is_recovered_and_a_permuted_one_is_not(sources, model):
    signals, X, Y = sources
    assert is_regressor(model)
    assert cross_val_score(make_pipeline(Covariances(), model), signals, Y[:, 0], cv=4).mean() > 0.9
    permuted = np.random.default_rng(0).permutation(Y[:, 0])
    assert cross_val_score(model, X, permuted, cv=4).mean() < 0.1


@each_regressor
def test_predictions_have_the_shape_of_y(sources, model):
    _, X, Y = sources
    for y in (Y, Y[:, 0], Y[:, :1], pd.DataFrame(Y), pd.Series(Y[:, 0]), torch.from_numpy(Y)):
        fitted, loaded = clone(model).fit(X, y), clone(model)
        loaded.load_state_dict(safetensors.torch.load(safetensors.torch.save(fitted.state_dict())))
        predicted = fitted.predict(X)
        assert predicted.shape == y.shape
        assert fitted.score(X, y) == pytest.approx(r2_score(y, predicted))
        for other in (loaded, copy.deepcopy(fitted), pickle.loads(pickle.dumps(fitted))):
            assert_allclose(other.predict(X), predicted, rtol=1e-12, strict=True)


@each_regressor
def test_the_units_of_trials_and_targets_do_not_matter(sources, model):
    _, X, Y = sources
    expected = clone(model).fit(X, Y).predict(X)
    tiny = (X * 1e-26).astype(np.float32)
    predicted = clone(model).fit(tiny, 1e-6 * Y).predict(tiny)
    assert_allclose(predicted, 1e-6 * expected, rtol=1e-3)


@pytest.mark.parametrize("model", [TangentRegressor(), SPoCRegressor(2)])
def test_a_weight_of_zero_drops_a_trial(sources, model):
    _, X, Y = sources
    kept = np.arange(80) >= 10
    expected = clone(model).fit(X[kept], Y[kept]).predict(X)
    assert_allclose(model.fit(X, np.where(kept[:, None], Y, 1e6), kept).predict(X), expected)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_the_tangent_regressor_is_pyriemanns_map_with_a_cross_validated_ridge(sources, weights):
    _, X, Y = sources
    alphas, Y = np.logspace(-2, 3, 11), Y + np.random.default_rng(0).normal(size=(80, 2)) * [1, 30]
    ours = TangentRegressor(alpha=alphas).fit(X, Y, weights)
    vectors = tangentspace.TangentSpace().fit(X, sample_weight=weights).transform(X)
    theirs = RidgeCV(alphas, alpha_per_target=True).fit(vectors, Y, weights)
    assert_array_equal(ours.alpha_, theirs.alpha_)
    assert ours.alpha_[0] < ours.alpha_[1]
    assert_allclose(ours.predict(X), theirs.predict(vectors), atol=1e-5)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)


def test_spoc_agrees_with_pyriemann_for_each_target(sources):
    _, X, Y = sources
    ours = SPoC(3).fit(X, Y)
    theirs = [spatialfilters.SPoC(3).fit(X, y) for y in Y.T]
    assert_allclose(ours.transform(X), np.hstack([one.transform(X) for one in theirs]), atol=1e-9)
    for name in ("filters_", "patterns_"):
        expected = np.vstack([getattr(one, name) for one in theirs])
        assert_allclose(abs(getattr(ours, name)), abs(expected), atol=1e-9)


def test_spoc_works_in_the_subspace_of_average_referenced_data(sources):
    signals, _, Y = sources
    X = Covariances().transform(signals - signals.mean(1, keepdims=True))
    with pytest.warns(UserWarning, match="rank 4 of 5"):
        model = SPoCRegressor(5).fit(X, Y[:, 0])
    assert model.filters_.shape == (4, 5)
    # The last channel is minus the sum of the others, and adds nothing.
    expected = SPoCRegressor(4).fit(X[:, :4, :4], Y[:, 0]).predict(X[:, :4, :4])
    assert_allclose(model.predict(X), expected)


@pytest.mark.parametrize("metric", ["riemann", "logeuclid"])
def test_svr_agrees_with_pyriemann(sources, metric):
    _, X, Y = sources
    ours, theirs = SVR(metric, tol=1e-9), regression.SVR(metric=metric, tol=1e-9)
    predicted = [model.fit(X, Y[:, 0], WEIGHTS).predict(X) for model in (ours, theirs)]
    # The reference is weighted here, and not in pyRiemann.
    assert_allclose(*predicted, atol=0.1)
    predicted = [model.fit(X[:60], Y[:60, 0]).predict(X) for model in (ours, theirs)]
    assert_allclose(*predicted, rtol=1e-5)


def test_svr_says_when_epsilon_swallows_the_target(sources):
    with pytest.warns(UserWarning, match="varies by less than epsilon"):
        SVR().fit(sources[1], 1e-6 * sources[2])


def test_a_search_finds_the_filters_that_a_target_needs(sources):
    _, X, Y = sources
    search = GridSearchCV(SPoCRegressor(), {"n_filters": [1, 2]}, cv=2, error_score="raise")
    assert search.fit(X, Y[:, 0] - Y[:, 1]).best_params_ == {"n_filters": 2}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: TangentRegressor().fit(X), "needs targets"),
        (lambda X, y: TangentRegressor().fit(X, y[1:]), "each of the 80 trials"),
        (lambda X, y: TangentRegressor().fit(X, ["a"] * 80), "real numbers"),
        (lambda X, y: TangentRegressor().fit(X, y + 0j), "real numbers"),
        (lambda X, y: TangentRegressor().fit(X, [*y[1:], None]), "Trial 79 has a missing"),
        (lambda X, y: SVR().fit(X, [*y[1:], np.inf]), "Trial 79 has a missing or infinite"),
        (lambda X, y: TangentRegressor().fit(X[:1], y[:1]), "two trials"),
        (lambda X, y: TangentRegressor(alpha=[1, 0]).fit(X, y), "alpha must be"),
        (lambda X, y: TangentRegressor(alpha=[]).fit(X, y), "alpha must be"),
        (lambda X, y: SPoC().fit(X, 0 * y), "constant"),
        (lambda X, y: SPoC(0.5).fit(X, y), "n_filters must be"),
        (lambda X, y: SVR(epsilon=-1).fit(X, y), "epsilon must be"),
        (lambda X, y: SVR(kernel="poly").fit(X, y), "'linear' or 'rbf'"),
        (lambda X, y: SVR(gamma="auto").fit(X, y), "gamma must be"),
    ],
)
def test_wrong_input_is_explained(sources, call, message):
    with pytest.raises(ValueError, match=message):
        call(sources[1], sources[2][:, 0])
