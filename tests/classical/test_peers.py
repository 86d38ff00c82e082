"""The same numbers as pyRiemann and scikit-learn, on simulated trials."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyriemann import channelselection, classification, estimation, spatialfilters, tangentspace
from pyriemann.preprocessing import Whitening
from sklearn import svm
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression as ReferenceRegression
from sklearn.pipeline import make_pipeline

from spdnet import classical
from spdnet.classical import _linear, _metric, _svm
from spdnet.classical._linear import LogisticRegression

METRICS = ["riemann", "logeuclid", "logchol", "wasserstein", "euclid"]
WEIGHTS = np.linspace(0.2, 3, 36)


def assert_same_rows(actual, expected, atol=1e-7):
    """Equal but for the sign of each row, which pyRiemann leaves to LAPACK."""
    actual = np.asarray(actual)
    assert_allclose(actual * np.sign((actual * expected).sum(-1))[:, None], expected, atol=atol)


@pytest.mark.parametrize(
    "metric", [*METRICS, {"mean": "logeuclid", "distance": "riemann"}], ids=str
)
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_mdm(simulate, metric, weights):
    _, X, y = simulate(3)
    ours = classical.MDM(metric).fit(X, y, weights)
    theirs = classification.MDM(metric).fit(X, y, weights)
    assert_allclose(ours.covmeans_, theirs.covmeans_, atol=1e-6)
    assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-6)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize("metric", ["riemann", "euclid"])
def test_nearest_neighbors(simulate, metric):
    _, X, y = simulate(3)
    ours = classical.KNearestNeighbor(4, metric).fit(X[:24], y[:24])
    theirs = classification.KNearestNeighbor(4, metric).fit(X[:24], y[:24])
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-9)
    assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize("metric", [*METRICS, {"mean": "euclid", "map": "riemann"}], ids=str)
def test_tangent_space_takes_both_mean_and_map_from_the_metric(simulate, metric):
    _, X, _ = simulate()
    ours = classical.TangentSpace(metric).fit(X, sample_weight=WEIGHTS)
    theirs = tangentspace.TangentSpace(metric).fit(X, sample_weight=WEIGHTS)
    assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-6)
    assert_allclose(ours.inverse_transform(ours.transform(X)), X, atol=1e-9)


@pytest.mark.parametrize("metric", ["riemann", "logeuclid"])
@pytest.mark.parametrize(("n_classes", "n_channels"), [(2, 4), (2, 10), (3, 4), (3, 10)])
def test_fgmdm(simulate, metric, n_classes, n_channels):
    _, X, y = simulate(n_classes, n_channels=n_channels)
    ours, theirs = classical.FgMDM(metric).fit(X, y), classification.FgMDM(metric).fit(X, y)
    assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-6)
    assert_allclose(ours.fgda_.transform(X), theirs._fgda.transform(X), atol=1e-6)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_tangent_classifier(simulate, n_classes):
    _, X, y = simulate(n_classes)
    head = ReferenceRegression(C=0.5, tol=1e-10, solver="newton-cg")
    theirs = classification.TSClassifier(clf=head).fit(X, y, WEIGHTS)
    ours = classical.TangentClassifier(C=0.5).fit(X, y, WEIGHTS)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize("metric", ["euclid", "riemann", "logeuclid"])
@pytest.mark.parametrize("log", [True, False])
def test_csp(simulate, metric, log):
    _, X, y = simulate()
    ours = classical.CSP(4, metric, log=log).fit(X, y)
    theirs = spatialfilters.CSP(4, metric, log=log).fit(X, y)
    assert_same_rows(ours.filters_, theirs.filters_)
    assert_same_rows(ours.patterns_, theirs.patterns_)
    signless = np.asarray if log else np.abs
    assert_allclose(signless(ours.transform(X)), signless(theirs.transform(X)), atol=1e-7)


@pytest.mark.parametrize("metric", ["euclid", "riemann"])
def test_multiclass_csp_but_for_the_order_of_the_filters(simulate, metric):
    from pyriemann.geometry.ajd import ajd_pham

    def converged(X, **_):
        return ajd_pham(X, eps=1e-16, n_iter_max=200)

    _, X, y = simulate(3, n_trials=40)
    ours = classical.CSP(5, metric).fit(X, y)
    theirs = spatialfilters.CSP(5, metric, ajd_method=converged).fit(X, y)
    order = abs(ours.filters_.numpy() @ theirs.patterns_.T).argmax(1)
    assert sorted(order) == list(range(5))
    assert_allclose(ours.transform(X), theirs.transform(X)[:, order], atol=1e-5)
    assert_same_rows(ours.patterns_, theirs.patterns_[order], atol=1e-5)


@pytest.mark.parametrize(("classes", "estimator"), [(None, "scm"), ([2, 0], "lwf")])
def test_xdawn(simulate, classes, estimator):
    X, _, y = simulate(3)
    ours = classical.Xdawn(2, classes, estimator).fit(X, y)
    theirs = spatialfilters.Xdawn(2, classes, estimator).fit(X, y)
    for name in ("filters_", "patterns_", "evokeds_"):
        assert_same_rows(getattr(ours, name), getattr(theirs, name))
    assert_allclose(abs(ours.transform(X[..., :9])), abs(theirs.transform(X[..., :9])), atol=1e-9)


def test_xdawn_classifier(simulate):
    X, _, y = simulate()
    theirs = make_pipeline(
        estimation.XdawnCovariances(2, estimator="oas", xdawn_estimator="oas"),
        tangentspace.TangentSpace(),
        ReferenceRegression(tol=1e-10, solver="newton-cg"),
    )
    ours = classical.XdawnClassifier(2).fit(X, y)
    assert_allclose(ours.predict_proba(X), theirs.fit(X, y).predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Covariances", {}),
        ("Covariances", {"estimator": "lwf"}),
        ("ERPCovariances", {"estimator": "oas"}),
        ("ERPCovariances", {"classes": [1]}),
        ("BlockCovariances", {"block_size": 2, "estimator": "lwf"}),
        ("TimeDelayCovariances", {}),
        ("TimeDelayCovariances", {"delays": [2, 5]}),
        ("Shrinkage", {}),
    ],
    ids=str,
)
def test_covariance_steps(simulate, name, arguments):
    trials, covariances, y = simulate(n_channels=6)
    X = covariances if name == "Shrinkage" else trials
    expected = getattr(estimation, name)(**arguments).fit_transform(X, y)
    assert_allclose(getattr(classical, name)(**arguments).fit_transform(X, y), expected, atol=1e-12)


def test_erp_covariances_with_reduced_prototypes(simulate):
    X, _, y = simulate()
    expected = estimation.ERPCovariances(svd=2).fit_transform(X, y)
    actual = classical.ERPCovariances(svd=2).fit_transform(X, y)
    assert_allclose(abs(actual), abs(expected), atol=1e-10)


@pytest.mark.parametrize("metric", ["riemann", "euclid"])
def test_recenter(simulate, metric):
    _, X, domain = simulate(3)
    actual = classical.Recenter(metric).fit_transform(X, domain=domain)
    for name in range(3):
        expected = Whitening(metric).fit_transform(X[domain == name])
        assert_allclose(actual[domain == name], expected, atol=1e-7)


def features(n_classes, n_features, n_trials=50):
    rng = np.random.default_rng(0)
    y = np.minimum(np.arange(n_trials) % (n_classes + 1), n_classes - 1)
    X = rng.normal(size=(n_trials, n_features)) + 0.5 * rng.normal(size=(n_classes, n_features))[y]
    mixing = np.eye(n_features) + rng.normal(size=(n_features, n_features)) / n_features**0.5 / 2
    return X @ mixing * rng.uniform(0.2, 3, n_features) + 5, y


@pytest.mark.parametrize("shrinkage", [None, "auto", 0.3, 1.0])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("n_features", [1, 6, 80])
def test_lda(shrinkage, n_classes, n_features):
    X, y = features(n_classes, n_features)
    solver = "lsqr" if shrinkage else "svd"
    theirs = LinearDiscriminantAnalysis(solver, shrinkage).fit(X, y)
    ours = classical.LDA(shrinkage).fit(X, y)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-8)
    if n_classes == 2:
        assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
        assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-7)
        assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-7)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 2e-4), (np.float32, 1e-3)])
@pytest.mark.parametrize("C", [0.01, 1, 100])
@pytest.mark.parametrize(("n_classes", "n_features"), [(2, 6), (2, 80), (4, 6), (4, 80)])
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_logistic_regression_finds_the_optimum(dtype, atol, C, n_classes, n_features):
    X, y = features(n_classes, n_features)
    theirs = ReferenceRegression(C=C, tol=1e-9, solver="newton-cholesky").fit(X - 5, y)
    ours = LogisticRegression(C).fit(X.astype(dtype), y)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X - 5), atol=atol)


def test_logistic_regression_warns_with_its_residual(monkeypatch):
    monkeypatch.setattr(_linear, "_MAX_NEWTON_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match=r"relative gradient of \d"):
        LogisticRegression().fit(*features(2, 6))


@pytest.mark.parametrize("name", ["FgMDM", "TangentClassifier", "CSPClassifier"])
def test_the_paths_for_large_sets_give_the_same_result(simulate, monkeypatch, name):
    _, X, y = simulate(3)
    X = torch.from_numpy(X)
    expected = getattr(classical, name)().fit(X, y, WEIGHTS).predict_proba(X)
    monkeypatch.setattr("spdnet._core.blocks.BLOCK_ELEMENTS", 130)
    monkeypatch.setattr(_metric, "_MOST_ELEMENTS", 1)
    actual = getattr(classical, name)().fit(X, y, WEIGHTS).predict_proba(X)
    assert_allclose(actual, expected, atol=1e-7)


@pytest.mark.parametrize("metric", ["riemann", "logeuclid", "euclid"])
@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.filterwarnings("ignore:The `probability` parameter")
def test_svc(simulate, metric, n_classes):
    _, X, y = simulate(n_classes, 60)
    # Euclidean vectors are divided by the reference's scale, which is then 1.
    X /= X[:40].diagonal(0, 1, 2).mean()
    y[::5] = 0
    settings = {"metric": metric, "C": 0.5, "class_weight": {0: 0.5}, "tol": 1e-9}
    ours, theirs = classical.SVC(**settings), classification.SVC(**settings)
    values = [model.fit(X[:40], y[:40]).decision_function(X) for model in (ours, theirs)]
    assert_allclose(*values, atol=1e-5)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    assert_array_equal(ours.predict_proba(X).argmax(-1), ours.predict(X))


@pytest.mark.parametrize("most_for_gram", [0, 100])
def test_the_rbf_machine(simulate, monkeypatch, most_for_gram):
    monkeypatch.setattr(_svm, "_MOST_FOR_GRAM", most_for_gram)
    _, X, _ = simulate(3)
    # Labels at random, so that some votes tie.
    y = np.random.default_rng(0).integers(4, size=36)
    settings = {"kernel": "rbf", "C": 10, "class_weight": "balanced", "tol": 1e-9}
    ours = classical.SVC(**settings).fit(X, y)
    theirs = make_pipeline(tangentspace.TangentSpace(), svm.SVC(**settings)).fit(X, y)
    new = simulate(3, 300)[1]
    assert_allclose(ours.decision_function(new), theirs.decision_function(new), atol=1e-5)
    assert_array_equal(ours.predict(new), theirs.predict(new))


@pytest.mark.parametrize("metric", ["riemann", "logeuclid", "euclid"])
def test_electrode_selection(simulate, metric):
    _, X, y = simulate(3, n_channels=9)
    ours = classical.ElectrodeSelection(4, metric).fit(X, y, WEIGHTS)
    theirs = channelselection.ElectrodeSelection(4, metric).fit(X, y, WEIGHTS)
    assert ours.channels_.tolist() == theirs.subelec_
    assert_array_equal(ours.transform(X), theirs.transform(X))


@pytest.fixture
def cross_spectra(simulate):
    """Hermitian matrices whose classes differ only in a phase, and so not in their real parts."""
    signals, y = simulate(1, 120)[0], np.arange(60) % 2
    Z = signals[:60] + 1j * signals[60:]
    Z[:, 1] += 1j * (2 * y[:, None] - 1) * Z[:, 0]
    return Z @ Z.conj().mT / 60, y


@pytest.mark.parametrize("metric", ["riemann", "logeuclid"])
def test_complex_matrices(cross_spectra, metric):
    X, y = cross_spectra
    ours, theirs = classical.MDM(metric).fit(X, y), classification.MDM(metric).fit(X, y)
    assert_allclose(ours.covmeans_, theirs.covmeans_, atol=1e-6)
    for given in (X, X[:1], X.real, X.astype(np.complex64)):
        assert_allclose(ours.transform(given), theirs.transform(given + 0j), atol=1e-5)
    space = classical.TangentSpace(metric).fit(X)
    vectors, expected = space.transform(X), tangentspace.TangentSpace(metric).fit_transform(X)
    assert_allclose(vectors @ vectors.T, (expected @ expected.conj().T).real, atol=1e-5)
    assert_allclose(space.inverse_transform(vectors), X, atol=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["FgMDM", "KNearestNeighbor", "TangentClassifier", "SVC"])
def test_decoders_read_the_phase_of_complex_matrices(cross_spectra, name):
    X, y = cross_spectra
    model, loaded = getattr(classical, name)(), getattr(classical, name)()
    selected = classical.ElectrodeSelection(2).fit(X, y)
    assert selected.channels_.tolist() == [0, 1]
    loaded.load_state_dict(model.fit(X[:40], y[:40]).state_dict())
    assert loaded.score(X[40:], y[40:]) == 1
    assert classical.Potato().fit(X).partial_fit(X[:1]).predict(99 * X[:1]) == 0
    with pytest.raises(ValueError, match="fitted on real"):
        model.fit(X.real, y).predict(X)
