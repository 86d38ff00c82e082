import dataclasses
import json
import pickle

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from sklearn import metrics
from sklearn.model_selection import cross_val_score

import spdnet
from runs import covariances_of, refuse, save, succeed
from spdnet import nn
from spdnet._pipeline.tasks import Regression
from spdnet.data import Trials
from spdnet.training import NetworkClassifier, NetworkRegressor


def powers(n=120, n_targets=1):
    """Targets near 5,000, linear in two mixed sources' log power."""
    rng = np.random.default_rng(0)
    logs = rng.standard_normal((n, 5)) * [0.5, 0.5, 0.1, 0.1, 0.1]
    X = (np.eye(5) + 0.3) @ (np.exp(logs)[..., None] * rng.standard_normal((n, 5, 256)))
    y = 5000 + logs[:, :2] @ np.array([[300, 0.2], [100, -2]])[:, :n_targets]
    return Trials(X * 1e-5, y, sfreq=128.0)


@pytest.mark.parametrize("n_targets", [1, 2])
def test_the_scores_are_scikit_learns(n_targets):
    y = powers(n_targets=n_targets).y
    outputs = y.reshape(120, -1) + np.random.default_rng(0).standard_normal((120, n_targets))
    expected = {"r2": metrics.r2_score(y, outputs), "mae": metrics.mean_absolute_error(y, outputs)}
    assert Regression.of(y).score(y, outputs) == pytest.approx(expected)
    assert Regression.of(y).score(np.ones_like(y), outputs)["r2"] is None


@pytest.mark.parametrize("n_targets", [1, 2])
@pytest.mark.parametrize("model", ["tangent", "csp", "svc", "spdnet"])
def test_a_run_recovers_the_targets_in_their_own_units(run, model, n_targets):
    trials = powers(n_targets=n_targets)
    result = run(trials, model, task="regression")
    table = pd.read_csv(result.folder / "predictions.csv")
    predicted = table[result.metrics["targets"]].to_numpy()
    assert result.metrics["r2"] == pytest.approx(
        metrics.r2_score(trials.y[table["trial"]], predicted)
    )
    assert result.metrics["r2"] > 0.8
    actual = spdnet.load(result.folder).predict(trials[table["trial"].to_numpy()])
    assert actual.shape[1:] == trials.y.shape[1:]
    np.testing.assert_allclose(actual.reshape(predicted.shape), predicted, rtol=1e-6)


def test_a_permuted_target_scores_nothing(run):
    trials = powers()
    trials = dataclasses.replace(trials, y=np.random.default_rng(0).permutation(trials.y))
    assert -0.3 < run(trials, "tangent", "within_session", task="regression").metrics["r2"] < 0.1


def test_folds_of_few_subjects_score_as_their_pooled_predictions(run):
    people = powers(16)
    X = people.X.reshape(16, 5, 4, 64).swapaxes(1, 2).reshape(64, 5, 64)
    trials = Trials(X, people.y.repeat(4), np.arange(16).repeat(4))
    result = run(trials, "tangent", "cross_subject", task="regression", n_splits=8)
    table = pd.read_csv(result.folder / "predictions.csv")
    pooled = metrics.r2_score(table["true_target"], table["target"])
    assert result.metrics["r2"] == pytest.approx(pooled) and pooled > 0.8


@pytest.mark.parametrize("lr", [0, 0.01])
def test_the_regressor_learns_from_random_weights(lr):
    trials, options = powers(), {"fit.warm_start": False, "fit.manifold_lr": lr}
    model = NetworkRegressor(max_epochs=30, lr=lr, options=options)
    scores = cross_val_score(model, covariances_of(trials.X), trials.y, cv=2, error_score="raise")
    assert (scores.mean() > 0.7) == (lr > 0)


@pytest.mark.parametrize("has_start", [True, False])
def test_a_network_may_give_one_target_without_an_axis_for_it(has_start):
    trials = powers(40)
    column = torch.nn.Sequential(nn.LogEig(), nn.Vectorize(), torch.nn.Linear(15, 1))
    predicted = [
        NetworkRegressor(network, max_epochs=3, lr=0.03, options={"fit.warm_start": has_start})
        .fit(trials.X, trials.y)
        .predict(trials.X)
        for network in (column, torch.nn.Sequential(*column, torch.nn.Flatten(0)))
    ]
    np.testing.assert_allclose(*predicted, rtol=1e-6)


@pytest.mark.parametrize("model", ["tangent", "csp"])
def test_the_steps_of_a_classical_regressor_start_at_its_closed_form(model):
    trials = powers(40)
    fit = NetworkRegressor(model, max_epochs=1, lr=0, options={"model.trainable": True})
    fit.set_params(options=fit.options | {"fit.manifold_lr": 0}).fit(trials.X, trials.y)
    assert fit.history_["train_loss"] == pytest.approx([1 - fit.score(trials.X, trials.y)], 1e-3)


def test_the_regressor_pickles_and_has_no_probabilities():
    trials = powers(40, 2)
    model = NetworkRegressor(max_epochs=1).fit(trials.X, pd.DataFrame(trials.y))
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(trials.X), model.predict(trials.X)
    )
    with pytest.raises(ValueError, match="no probabilities"):
        model.decoder_.predict_proba(trials.X)
    with pytest.raises(ValueError, match="finite numbers"):
        model.fit(trials.X, np.where(np.arange(40) == 3, np.nan, trials.y[:, 0]))
    with pytest.raises(ValueError, match="use NetworkRegressor"):
        NetworkClassifier().fit(trials.X, trials.y[:, 0])


def test_the_command_suggests_the_task_and_goes_through_every_verb(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trials = powers(n_targets=1)
    data = save("data.npz", trials)
    assert "task=regression" in refuse("train", *data)
    assert "model=mdm only classifies" in refuse("train", *data, "task=regression", "model=mdm")
    assert "no option C" in refuse("train", *data, "task=regression", "model=tangent", "model.C=3")
    assert "r2" in succeed("train", *data, "task=regression", "model=csp", "output_dir=run").out
    assert "R²" in (tmp_path / "run/report.html").read_text("utf-8")
    expected = spdnet.load("run").predict(trials)
    succeed("predict", "checkpoint=run", "input=data.npz")
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["target"], expected, rtol=1e-5)
    succeed("export", "checkpoint=run")
    session = onnxruntime.InferenceSession("model.onnx")
    (actual,) = session.run(["targets"], {"X": covariances_of(trials.X).astype(np.float32)})
    np.testing.assert_allclose(actual[:, 0], expected, atol=1e-3 * trials.y.std())
    assert json.loads(session.get_modelmeta().custom_metadata_map["task"]) == "regression"
