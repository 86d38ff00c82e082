"""scikit-learn's tools, labels, wrong input, and what is special to single estimators."""

import math

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from spdnet import classical, geometry
from spdnet.classical import MDM, Recenter, TangentSpace, _linear, _state, _svm

# For float64 results near 1, from matrices whose condition numbers are below 1,000.
ROUNDING = {"rtol": 0, "atol": 1e-12}


def test_pipelines_search_and_cross_validate_in_two_processes(simulate):
    X, _, y = simulate()
    labels = np.array(["left", "right"])[y]
    covariances = classical.Covariances("oas")
    pipeline = make_pipeline(covariances, Recenter(), classical.CSP(), classical.LDA())
    search = GridSearchCV(pipeline, {"csp__n_filters": [1, 0.99]}, cv=3, error_score="raise")
    assert search.fit(X, labels).best_score_ > 0.8
    assert set(search.predict(X)) == {"left", "right"}
    models = [
        pipeline,
        make_pipeline(classical.Xdawn(2), covariances, classical.Shrinkage(), MDM()),
        make_pipeline(classical.ERPCovariances(), TangentSpace(), classical.LDA("auto")),
        make_pipeline(covariances, classical.FgMDM()),
        make_pipeline(covariances, classical.KNearestNeighbor()),
        classical.XdawnClassifier(1),
    ]
    for model in models:
        alone = cross_val_score(model, X, labels, cv=2, scoring="roc_auc", error_score="raise")
        # Workers then get even these small arrays as read-only memory maps.
        with parallel_config(max_nbytes=1):
            shared = cross_val_score(model, X, labels, cv=2, scoring="roc_auc", n_jobs=2)
        assert alone.mean() > 0.8
        assert_allclose(shared, alone)


def test_mdm_probabilities_are_the_softmax_of_minus_the_squared_distances():
    model = MDM().fit(np.exp([-1.0, 2.0]).reshape(2, 1, 1), [0, 1])
    X = np.ones((1, 1, 1))
    assert_allclose(model.transform(X), [[1, 2]])
    assert_allclose(model.predict_proba(X), np.exp([[-1, -4]]) / (math.exp(-1) + math.exp(-4)))


@pytest.mark.parametrize("metric", ["riemann", "euclid"])
def test_the_distance_of_a_mean_to_itself_has_no_gradient(metric):
    X = torch.stack([torch.eye(3), 4 * torch.eye(3)]).requires_grad_()
    MDM(metric).fit(X, [0, 1]).transform(X).trace().backward()
    assert torch.equal(X.grad, torch.zeros_like(X))


@pytest.mark.parametrize("metric", ["logeuclid", "wasserstein", "euclid", "logdet"])
@pytest.mark.parametrize("name", ["MDM", "FgMDM", "KNearestNeighbor", "TangentClassifier"])
def test_predictions_in_tesla_and_float32_under_other_metrics(simulate, name, metric):
    _, X, y = simulate(3)
    model, tiny = getattr(classical, name)(metric=metric), (X * 1e-26).astype(np.float32)
    assert_array_equal(clone(model).fit(tiny, y).predict(tiny), model.fit(X, y).predict(X))


@pytest.mark.parametrize("units", [1e2, 1e-6, np.array([1, 1, 1, 1e-2, 1e-2])], ids=str)
def test_the_stein_metric_has_the_riemannian_tangent_vectors_in_any_unit(simulate, units):
    _, X, y = simulate()
    X = X * np.outer(units, units)
    stein = classical.TangentClassifier("logdet").fit(X, y)
    expected = classical.TangentClassifier({"mean": "logdet", "map": "riemann"}).fit(X, y)
    assert_allclose(stein.tangent_.transform(X), expected.tangent_.transform(X), atol=1e-9)
    assert_allclose(stein.predict_proba(X), expected.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("metric", geometry.METRICS)
def test_fgmdm_has_the_means_of_the_filtered_trials(simulate, metric):
    _, X, y = simulate(2, 60)
    model = classical.FgMDM(metric).fit(X, y)
    expected = geometry.mean(model.fgda_.transform(X), np.eye(2)[y].T, metric)
    assert_allclose(model.mdm_.covmeans_, expected, atol=1e-6)


def test_the_mean_of_the_class_means_ignores_an_imbalance(simulate):
    _, X, y = simulate()
    X, y = torch.from_numpy(X), torch.from_numpy(y)
    midpoint = geometry.geodesic(geometry.mean(X[y == 0]), geometry.mean(X[y == 1]), 0.5)
    X, y = torch.cat([X, *[X[y == 0]] * 4]), torch.cat([y, *[y[y == 0]] * 4])
    space = TangentSpace(reference="class_means").fit(X, y)
    assert_allclose(space.reference_, midpoint, atol=1e-8)
    assert_allclose(space.transform(X).norm(dim=1), geometry.distance(X, midpoint), atol=1e-7)
    assert geometry.distance(TangentSpace().fit(X).reference_, midpoint) > 0.1


def test_tangent_vectors_follow_a_reference_that_changes_between_calls(simulate):
    _, X, _ = simulate()
    space, other = TangentSpace(trainable=True).fit(X), TangentSpace().fit(X[:5])
    with torch.inference_mode():
        space.transform(X)
    space.transform(torch.from_numpy(X)).square().sum().backward()
    assert space.reference_.grad is not None
    space.reference_.data.copy_(other.reference_)
    assert_allclose(space.transform(X), other.transform(X), **ROUNDING)


def test_a_single_trial_follows_the_means_of_a_new_fit(simulate):
    _, X, y = simulate()
    model = MDM()
    for trials in (X, X[::-1], X.astype(np.float32)):
        alone = model.fit(trials, y).transform(trials[:1])
        assert_allclose(alone, model.transform(trials)[:1], rtol=1e-5, strict=True)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_a_single_trial_has_the_tangent_vector_that_it_has_in_a_batch(simulate, dtype, tolerance):
    X, space = simulate()[1].astype(dtype), TangentSpace()
    for trials in (X, X[:5]):
        assert space.fit(trials)._single_vector(X[9]) is not None
        expected = space.transform(X)[9:10]
        assert_allclose(space.transform(X[9:10]), expected, atol=tolerance, strict=True)


@pytest.mark.parametrize(
    "model", [classical.LDA("auto"), classical.FgMDM(), classical.SVC()], ids=str
)
def test_the_float32_fit_of_a_gpu_is_accurate(simulate, monkeypatch, model):
    _, X, y = simulate(3, 90)
    X = X[:, 0] if isinstance(model, classical.LDA) else X
    expected = clone(model).fit(X, y).predict_proba(X)
    for module in (_linear, _svm):
        monkeypatch.setattr(module, "widen_on_cpu", lambda tensor: tensor)
    assert_allclose(model.fit(X.astype(np.float32), y).predict_proba(X), expected, atol=2e-3)
    assert _state.widen_on_cpu(torch.ones(1, device="meta")).dtype == torch.float32


def test_recenter_learns_a_new_domain_only_when_told(simulate):
    _, X, _ = simulate()
    known = np.array(["ann", "bob"]).repeat(18)
    model, new = Recenter().fit(X, domain=known), torch.from_numpy(50 * X[:9])
    before = model.transform(X, known)
    with pytest.raises(ValueError, match=r"'carla'.*adapt"):
        model.transform(new, ["carla"] * 9)
    assert geometry.mean(model.transform(new)).trace() > 100
    loaded = Recenter()
    loaded.load_state_dict(model.adapt(new, ["carla"] * 9).state_dict())
    assert_allclose(geometry.mean(loaded.transform(new, ["carla"] * 9)), np.eye(5), atol=1e-8)
    assert_allclose(loaded.transform(X, known), before, atol=1e-12)
    assert_allclose(geometry.mean(loaded.adapt(new).transform(new)), np.eye(5), atol=1e-8)
    replaced = loaded.adapt(new, ["ann"] * 9).transform(new, ["ann"] * 9)
    assert_allclose(geometry.mean(replaced), np.eye(5), atol=1e-8)
    with pytest.raises(ValueError, match="only text, or only numbers"):
        loaded.adapt(new, [3] * 9)


def test_a_pipeline_passes_domains_on(simulate):
    _, X, y = simulate()
    domain = np.arange(36) // 18
    X[domain == 1] *= 100
    pipeline = make_pipeline(Recenter(), MDM()).fit(X, y, recenter__domain=domain)
    expected = MDM().fit(Recenter().fit_transform(X, domain=domain), y)
    assert_allclose(pipeline[1].covmeans_, expected.covmeans_)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline[0].set_fit_request(domain=True).set_transform_request(domain=True)
        probabilities = pipeline.fit(X, y, domain=domain).predict_proba(X, domain=domain)
    assert_allclose(probabilities, expected.predict_proba(pipeline[0].transform(X, domain)))


def test_measurements_for_labels_draw_a_warning(simulate):
    with pytest.warns(UserWarning, match="36 classes among 36 trials"):
        MDM().fit(simulate()[1], np.linspace(0, 1, 36))


@pytest.mark.parametrize(
    "names",
    [[-1, 7], [0.5, 2.0], [False, True], ["a", "é"], [b"a", b"b"], np.array(["a", "b"], object)],
    ids=str,
)
def test_labels_keep_their_type_through_a_saved_state(simulate, names):
    _, X, y = simulate()
    labels, loaded = np.asarray(names)[y], MDM()
    loaded.load_state_dict(MDM().fit(X, labels).state_dict())
    assert_array_equal(
        loaded.predict(X), np.asarray(names)[MDM().fit(X, y).predict(X)], strict=True
    )
    predicted = loaded.predict(torch.from_numpy(X))
    assert isinstance(predicted, torch.Tensor) == (labels.dtype.kind in "bif")
    assert predicted.tolist() == loaded.predict(X).tolist()


def test_loading_does_not_write_into_the_training_array(simulate):
    _, X, y = simulate()
    model, original = classical.KNearestNeighbor().fit(X, y), X.copy()
    model.load_state_dict(classical.KNearestNeighbor().fit(2 * X, y).state_dict())
    assert_array_equal(X, original)


def test_an_estimator_is_a_layer_whose_parameters_survive_loading(simulate):
    _, X, _ = simulate()

    def network(space):
        return torch.nn.Sequential(space, torch.nn.Linear(15, 2, dtype=torch.float64))

    trained, fresh = network(TangentSpace(trainable=True).fit(X)), network(TangentSpace())
    fresh.load_state_dict(trained.state_dict())
    assert torch.equal(fresh[0].reference_, trained[0].reference_)
    # torch sums a product in another order if a factor needs a gradient, as only one does here.
    torch.testing.assert_close(*(net(torch.from_numpy(X)) for net in (fresh, trained)), **ROUNDING)
    parameter = trained[0].reference_
    trained.load_state_dict(fresh.state_dict())
    assert trained[0].reference_ is parameter


@pytest.mark.filterwarnings("ignore:.*meta parameter")
def test_a_device_chosen_before_the_state_arrives_is_kept(simulate):
    model = clone(classical.FgMDM().to("meta"))
    model.load_state_dict(classical.FgMDM().fit(*simulate()[1:]).state_dict())
    assert model.mdm_.covmeans_.is_meta and model.fgda_.tangent_.reference_.is_meta


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda T, X, y: MDM().fit(T, y), "covariance first"),
        (lambda T, X, y: MDM().fit(X, y).predict(X[0]), r"X\[None\]"),
        (lambda T, X, y: MDM().fit(X, y).predict(X[:, :4, :4]), r"\(5, 5\).*\(4, 4\)"),
        (lambda T, X, y: MDM().fit(X[:0], y[:0]), "zero trials"),
        (lambda T, X, y: MDM().fit(X), "needs labels"),
        (lambda T, X, y: MDM().fit(X, y[1:]), "each of the 36 trials"),
        (lambda T, X, y: MDM().fit(X, [*y[1:], np.nan]), "Trial 35 has no label"),
        (lambda T, X, y: MDM().fit(X, [*y[1:].astype(str), np.nan]), "Trial 35 has no label"),
        (lambda T, X, y: MDM().fit(X, y).score(X, y, -y), "Trial 1 has a negative"),
        (lambda T, X, y: classical.SVR().fit(X, y).score(X, y, 0 * y), "sample_weight is zero"),
        (lambda T, X, y: MDM().fit(X, [*y[1:], None]), "Trial 35 has no label"),
        (lambda T, X, y: MDM().fit(X, pd.array(["a"] * 35 + [None], "string")), "35 has no label"),
        (lambda T, X, y: MDM().fit(X, y).score(X, y.astype(str)), r"such as '0'.*\[0, 1\]"),
        (lambda T, X, y: MDM().fit(X, y).score(X[:0], y[:0]), "Zero trials"),
        (lambda T, X, y: MDM().fit([X[0], X[1, :4, :4]], [0, 1]), "differ in shape"),
        (lambda T, X, y: classical.XdawnClassifier().fit(X, y), "covariances already"),
        (lambda T, X, y: classical.Covariances().transform(X), "covariances already"),
        (lambda T, X, y: classical.TimeDelayCovariances(2.5).fit(T), "whole numbers"),
        (lambda T, X, y: classical.TangentClassifier(C="1").fit(X, y), "C must be"),
        (lambda T, X, y: MDM().fit(X, np.array([*y[1:], "a"], object)), "mixes"),
        (lambda T, X, y: MDM().fit(X, y, -y), "Trial 1 has a negative"),
        (lambda T, X, y: MDM().fit(X, y, y[1:]), "one weight for each"),
        (lambda T, X, y: classical.CSP().fit(X + 0j, y), "real numbers"),
        (lambda T, X, y: MDM().fit(X + 1j, y), "not Hermitian"),
        (lambda T, X, y: classical.SVC(C=0).fit(X, y), "C must be"),
        (lambda T, X, y: classical.SVC(class_weight={0: -1}).fit(X, y), "class_weight must be"),
        (lambda T, X, y: classical.ElectrodeSelection(0).fit(X, y), "n_channels must be"),
        (lambda T, X, y: classical.BlockCovariances([2, 2]).fit(T), "add up to them"),
        (lambda T, X, y: MDM().fit(np.triu(X), y), "not symmetric"),
        (lambda T, X, y: MDM("reimann").fit(X, y), "Unknown metric"),
        (lambda T, X, y: MDM({"mean": "riemann"}).fit(X, y), "'distance'"),
        (lambda T, X, y: TangentSpace(reference="x").fit(X), "class_means"),
        (lambda T, X, y: TangentSpace().fit(X).inverse_transform(X[0]), "length 15"),
        (lambda T, X, y: classical.TangentClassifier(C=0).fit(X, y), "C must be"),
        (lambda T, X, y: classical.KNearestNeighbor(37).fit(X, y), "36 training trials"),
        (lambda T, X, y: classical.Xdawn(classes=["x"]).fit(T, y), r"\['x'\].*\[0, 1\]"),
        (lambda T, X, y: classical.XdawnClassifier().fit(T, y).predict(T[..., 1:]), r"\(5, 59\)"),
        (lambda T, X, y: classical.BlockCovariances(2).fit(T), "divides the 5 channels"),
    ],
)
def test_wrong_input_is_explained(simulate, call, message):
    with pytest.raises(ValueError, match=message):
        call(*simulate())
