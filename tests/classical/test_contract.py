"""What every estimator promises, as a scikit-learn estimator and as a torch module."""

import copy
import pickle
import warnings

import geoopt
import numpy as np
import pytest
import safetensors.torch
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags

from spdnet import classical
from spdnet.linalg import backend

ON_MATRICES = {
    "mdm": classical.MDM(),
    "fgmdm": classical.FgMDM(),
    "fgda": classical.FGDA(),
    "knn": classical.KNearestNeighbor(3),
    "tangent_space": classical.TangentSpace(reference="class_means"),
    "tangent": classical.TangentClassifier(),
    "tangent_logeuclid": classical.TangentClassifier("logeuclid"),
    "csp": classical.CSP(3),
    "csp_matrices": classical.CSP(3, log=False),
    "csp_plus_plus": classical.CSPClassifier(0.99, "riemann"),
    "svc": classical.SVC(tol=1e-7),
    "svc_rbf": classical.SVC(kernel="rbf", tol=1e-7),
    "tangent_regressor": classical.TangentRegressor(),
    "spoc": classical.SPoC(2),
    "spoc_regressor": classical.SPoCRegressor(2),
    "svr": classical.SVR(tol=1e-7),
    "potato": classical.Potato(),
    "potato_field": classical.PotatoField(),
    "procrustes": classical.Procrustes(dispersion=2.0),
    "selection": classical.ElectrodeSelection(3),
    "recenter": classical.Recenter(),
    "shrinkage": classical.Shrinkage(),
    "eigenspace": classical.CommonEigenspace(recenter=True),
    "diagonal_mdm": classical.DiagonalMDM(),
    "quantizer": classical.QuantizerClassifier(3, n_init=30),
    "full_quantizer": classical.QuantizerClassifier(3, diagonal=False, n_init=30),
    "atom_coder": classical.AtomClassifier(3, n_init=30),
}
ON_TRIALS = {
    "covariances": classical.Covariances("lwf"),
    "blocks": classical.BlockCovariances(1),
    "delays": classical.TimeDelayCovariances(2),
    "erp": classical.ERPCovariances(svd=2),
    "xdawn": classical.Xdawn(2),
    "xdawn_covariances": classical.XdawnCovariances(1),
    "xdawn_classifier": classical.XdawnClassifier(1),
    "embedding": classical.MatrixEmbedding(rank=2),
}
ESTIMATORS = ON_MATRICES | ON_TRIALS | {"lda": classical.LDA("auto")}
STATELESS = ["shrinkage", "covariances", "blocks", "delays"]
# Tracing takes time: MDM, LDA and the like are traced as parts of these.
COMPILED = ["fgmdm", "knn", "tangent", "csp_plus_plus", "csp_matrices", "xdawn_classifier"]
COMPILED += ["svc_rbf", "spoc_regressor", "potato_field", "procrustes", "selection", "erp"]
COMPILED += STATELESS
CLASSIFIERS = [name for name, estimator in ESTIMATORS.items() if is_classifier(estimator)]
CHECKED_SETTINGS = {
    "metric",
    "estimator",
    "shrinkage",
    "n_filters",
    "C",
    "subsample",
    "rank",
    "dispersion",
}
TRAINABLE = [name for name in CLASSIFIERS if "trainable" in ESTIMATORS[name].get_params()]


def only(names):
    return pytest.mark.parametrize("case", names, indirect=True)


@pytest.fixture(params=ESTIMATORS)
def case(request, simulate):
    """A fresh estimator, its kind of input, and three classes of text labels or what it takes."""
    trials, covariances, y = simulate(3)
    X = trials if request.param in ON_TRIALS else covariances
    X = X[:, 0] if request.param == "lda" else X
    model, labels = clone(ESTIMATORS[request.param]), np.array(["left", "right", "füße"])[y]
    if get_tags(model).target_tags.multi_output:
        labels = y + np.linspace(0, 1, len(y))
    return model, X, np.ones_like(y) if "potato" in request.param else labels


def other_labels(y):
    """For a fit on the first 20 trials, that has nothing in common with a fit on y."""
    return y[:20] == "left" if y.dtype.kind == "U" else y[20:0:-1]


def output(model, X):
    if is_regressor(model):
        return model.predict(X)
    return model.predict_proba(X) if is_classifier(model) else model.transform(X)


def assert_near(actual, expected, tolerance):
    """Relative to the largest expected entry."""
    actual, expected = (torch.as_tensor(a).detach().double() for a in (actual, expected))
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_kind_and_dtype_follow_the_input_whatever_the_fit_had(case, dtype):
    model, X, y = case
    expected = output(clone(model).fit(X, y), X)
    model.fit(torch.from_numpy(X.astype(dtype)), y)
    for given in (X, X.astype(np.float32), torch.from_numpy(X), torch.from_numpy(X).float()):
        result = output(model, given)
        assert type(result) is type(given) and result.dtype == given.dtype
        assert_near(result, expected, 1e-3)
    assert output(model, torch.from_numpy(X).half()).dtype == torch.float32


def test_awkward_arrays_are_read_and_left_unchanged(case):
    model, X, y = case
    X = np.rint(1000 * X)
    expected = output(clone(model).fit(X, y), X)
    frozen = X.copy()
    frozen.flags.writeable = False
    backwards = X[::-1].copy()[::-1]
    for given in (frozen, backwards, X.astype(int), X.astype(">f8"), np.asfortranarray(X)):
        with warnings.catch_warnings(action="error"):
            assert_near(output(model.fit(given, list(y)), given), expected, 1e-6)
        assert_array_equal(given, X)


def test_a_result_does_not_depend_on_the_batch(case):
    model, X, y = case
    together = output(model.fit(X, y), X)
    assert_near(output(model, X[7:8]), together[7:8], 1e-10)
    assert output(model, X[:0]).shape == (0, *together.shape[1:])
    if hasattr(model, "transform"):
        assert_near(clone(model).fit_transform(X, y), model.transform(X), 1e-12)


def test_copies_and_saved_states_give_the_same_output(case):
    model, X, y = case
    expected = output(model.fit(X, y), X)
    stored = safetensors.torch.save(model.state_dict())
    fresh, refitted = clone(model), clone(model).fit(X[:20], other_labels(y))
    for other in (fresh, refitted):
        other.load_state_dict(safetensors.torch.load(stored))
    for other in (fresh, refitted, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        # A copy may lie at another alignment in memory, which changes the order of BLAS's sums.
        assert_near(output(other, X), expected, 1e-12)
        if is_classifier(model):
            assert_array_equal(other.predict(X), model.predict(X), strict=True)


def test_refitting_forgets_and_a_failed_fit_does_not(case):
    model, X, y = case
    expected = output(clone(model).fit(X, y), X)
    model.fit(2 * X[:20], other_labels(y)).fit(X, y)
    # Alignment in memory changes the order of BLAS's sums.
    assert_near(output(model, X), expected, 1e-10)
    settings = model.get_params()
    broken = dict.fromkeys(CHECKED_SETTINGS & {*settings}, -1)
    with pytest.raises(ValueError, match="-1"):
        model.set_params(**broken).fit(X[:20], y[:20])
    assert_near(output(model.set_params(**settings), X), expected, 1e-10)


@only([name for name in ESTIMATORS if name not in STATELESS])
def test_an_unfitted_model_says_so(case):
    model, X, _ = case
    model.load_state_dict(clone(model).state_dict())
    for call in (lambda: output(model, X), lambda: model(torch.from_numpy(X))):
        with pytest.raises(NotFittedError, match="call fit"):
            call()


@only([name for name in ESTIMATORS if name not in STATELESS])
def test_an_incomplete_state_is_refused(case):
    model, X, y = case
    state = model.fit(X, y).state_dict()
    missing = next(key for key in state if not key.endswith("_extra_state"))
    del state[missing]
    with pytest.raises(RuntimeError, match=missing):
        clone(model).load_state_dict(state)


@only(CLASSIFIERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_units_do_not_matter(case, dtype):
    model, X, y = case
    expected = model.fit(X, y).predict_proba(X)
    is_covariance = X.shape[-1] == X.shape[-2]
    for unit in (1e-6, 1e-13):
        scaled = (X * unit ** (2 if is_covariance else 1)).astype(dtype)
        assert_allclose(model.fit(scaled, y).predict_proba(scaled), expected, atol=1e-3)


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (np.inf, "infinity"), (0, "zeros")])
def test_a_bad_trial_is_named(case, value, cause):
    model, X, y = case
    if X.ndim == 2 and value == 0:
        value, cause = -np.inf, "infinity"
    model.fit(X, y)
    X, y = np.concatenate([X] * 60), np.tile(y, 60)
    X[(1234, *[0] * (X.ndim - 1)) if value else 1234] = value
    for call in (lambda: output(model, X), lambda: model.fit(X, y)):
        with pytest.raises(ValueError, match=f"1234.*{cause}"):
            call()


# A quantizer takes the axis after the trials for windows; the others judge all bands together.
@only(sorted({*ON_MATRICES, *ON_TRIALS} - {"quantizer", "full_quantizer", "potato", "selection"}))
def test_bands_are_a_leading_axis(case):
    model, X, y = case
    banded = np.stack([X, 2 * X[::-1]], axis=1)
    result = output(model.fit(banded, y), banded)
    if is_classifier(model) or is_regressor(model):
        assert model.score(banded, y) >= clone(model).fit(X, y).score(X, y) - 0.1
        return
    by_band = np.stack([clone(model).fit_transform(banded[:, b], y) for b in range(2)], axis=1)
    assert result.size == by_band.size
    # FGDA finds its directions in all bands together.
    if not isinstance(model, classical.FGDA):
        assert_near(result.reshape(by_band.shape), by_band, 1e-6)


def test_gradients_equal_finite_differences(case):
    model, X, y = case
    model.fit(X, y)
    sample = torch.from_numpy(X[:2] + X[3:5]).requires_grad_()
    symmetric = X.shape[-1] == X.shape[-2]
    assert torch.autograd.gradcheck(
        lambda x: model(x + x.mT if symmetric else x), sample, fast_mode=True
    )


def test_forward_can_be_traced(case):
    model, X, y = case
    X = torch.from_numpy(X).float()
    expected = model.fit(X, y)(X)
    assert_near(torch.vmap(model)(X.unflatten(0, (4, 9))).flatten(0, 1), expected, 1e-4)
    leaf = X[:3].clone().requires_grad_()
    model(leaf).square().sum().backward()
    by_trial = torch.vmap(torch.func.grad(lambda x: model(x[None]).square().sum()))(X[:3])
    assert_near(by_trial, leaf.grad, 1e-3)
    with torch.autocast("cpu"):
        assert_near(clone(model).fit(X, y)(X), expected, 1e-6)
    with backend("matmul"), torch.profiler.profile() as profile:
        assert_near(model(X), expected, 1e-3)
    assert not [event.name for event in profile.events() if "eigh" in event.name]
    leaf = X.to("meta").requires_grad_()
    on_meta = model.to("meta")(leaf)
    on_meta.sum().backward()
    assert on_meta.shape == expected.shape and leaf.grad.is_meta


@pytest.mark.parametrize("metric", ["logeuclid", "logchol", "wasserstein", "euclid"])
@pytest.mark.parametrize("name", ["MDM", "TangentClassifier"])
def test_other_metrics_run_by_products_and_on_the_meta_device(simulate, name, metric):
    _, X, y = simulate()
    X = torch.from_numpy(X)
    model = getattr(classical, name)(metric).fit(X, y)
    expected = model(X)
    with backend("matmul"):
        assert_near(model(X), expected, 1e-8)
        assert model.to("meta")(X.to("meta")).shape == expected.shape
    assert model(X.to("meta")).shape == expected.shape


@only(COMPILED)
def test_forward_compiles_whole_and_exports_with_a_dynamic_batch(case):
    model, X, y = case
    X = torch.from_numpy(X).float()
    expected = model.fit(X, y)(X)
    torch.compiler.reset()
    assert_near(torch.compile(model, fullgraph=True, backend="eager")(X), expected, 1e-4)
    program = torch.export.export(
        model, (X[:4].clone(),), dynamic_shapes=[{0: torch.export.Dim("N")}]
    )
    assert_near(program.module()(X), expected, 1e-4)


@only(TRAINABLE)
def test_fine_tuning_lowers_the_loss_and_stays_on_the_manifolds(case):
    model, X, y = case
    assert not list(model.fit(X, y).parameters())
    as_buffers = model.predict_proba(X)
    closed_form = model.set_params(trainable=True).fit(X, y).predict_proba(X)
    # torch sums a product in another order if a factor is a parameter.
    assert_near(closed_form, as_buffers, 1e-10)
    loaded = clone(model)
    loaded.load_state_dict(model.state_dict())
    # Labels that the fit has not seen leave the training something to learn.
    targets = torch.from_numpy(np.roll(np.searchsorted(model.classes_, y), 1))
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model)).float()):
        trials = torch.from_numpy(X).to(next(other.parameters()).dtype)
        optimizer, losses = geoopt.optim.RiemannianAdam(other.parameters(), lr=0.01), []
        for _ in range(4):
            optimizer.zero_grad()
            loss = torch.nn.functional.cross_entropy(other(trials), targets)
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
        assert losses[-1] < losses[0]
        for after, before in zip(other.parameters(), model.parameters(), strict=True):
            assert not torch.equal(after, before.to(after))
            assert isinstance(after, geoopt.ManifoldParameter) == hasattr(before, "manifold")
            if hasattr(before, "manifold"):
                assert before.manifold.check_point_on_manifold(after.detach())
    assert_array_equal(model.predict_proba(X), closed_form)


@only(CLASSIFIERS)
def test_a_weight_of_zero_drops_a_trial(case):
    model, X, y = case
    weights = np.arange(len(y)) >= 5
    expected = clone(model).fit(X[weights], y[weights]).predict_proba(X)
    assert_allclose(model.fit(X, y, weights).predict_proba(X), expected, atol=1e-4)


@only(CLASSIFIERS)
def test_rare_classes_work_or_are_named(case):
    model, X, y = case
    kept = (y == "left") | (np.arange(len(y)) < 5)
    probabilities = model.fit(X[kept], y[kept]).predict_proba(X)
    assert probabilities.shape == (len(X), 3) and np.isfinite(probabilities).all()
    assert model.score(X[kept], y[kept]) > 0.75
    assert set(model.fit(X[y != "left"], y[y != "left"]).predict(X)) == {"right", "füße"}
    assert np.isfinite(model.fit(X[:3], y[:3]).predict_proba(X)).all()
    with pytest.raises(ValueError, match="class 'left'"):
        model.fit(X[y == "left"], y[y == "left"])
    with pytest.raises(ValueError, match="class 'right'"):
        model.fit(X, y, y != "right")
