"""Every model, fitted as the command fits it, on the data that users bring."""

import dataclasses

import geoopt
import numpy as np
import pytest
import torch

import spdnet
from runs import CLASSICAL, NETWORKS, covariances_of, fitter_of, settings, toy_trials
from spdnet._pipeline.models import MODELS
from spdnet.data import Trials, hold_out, load_recordings, simulate
from spdnet.training._settings import shipped

ON_COVARIANCES = [name for name, entry in MODELS.items() if entry.layout != "signals"]


def held_out(config, trials, fraction=0.25):
    """The decoder, the held-out trials' logits, and their scores."""
    fitter, (train, test) = fitter_of(config, trials), hold_out(trials.y, fraction)
    decoder = fitter.fit(train)[0]
    logits = fitter.logits(decoder, test)
    return decoder, logits, fitter.task.score(trials.y[test], logits)


def with_signals(trials, X, **changes):
    return dataclasses.replace(trials, X=X, **changes)


@pytest.fixture(scope="module")
def simulated():
    return simulate(300, seed=1)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_learns_the_simulation(model, simulated):
    config = shipped(model, "motor_imagery")
    config["trainer"]["max_epochs"] = 4
    if model.endswith(("cspnet", "eegspdnet", "green", "_spdnet")):  # fewer electrodes, for speed
        simulated = with_signals(simulated, simulated.X[:, ::3], ch_names=None)
    # Guessing gets 65 of 100 trials right less than once in 500 times.
    assert held_out(config, simulated, 1 / 3)[2]["accuracy"] >= 0.65


@pytest.mark.parametrize("model", ON_COVARIANCES)
def test_covariances_train_and_predict(model, tmp_path):
    trials = toy_trials()
    X = covariances_of(trials.X)
    decoder, _, scores = held_out(settings(model), Trials(X, trials.y, is_covariance=True))
    assert scores["accuracy"] >= 0.9
    decoder.save(tmp_path / "model.safetensors")
    loaded = spdnet.load(tmp_path)
    np.testing.assert_allclose(loaded.predict_proba(trials.X), decoder.predict_proba(X), atol=1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_units_do_not_matter(model):
    trials = toy_trials(gain=1.3)
    results = [
        held_out(settings(model, trainer__max_epochs=1), with_signals(trials, trials.X * factor))[1]
        for factor in np.float32([1e5, 1e-1, 1e-13])
    ]
    probabilities = torch.tensor(np.array(results)).softmax(-1)
    torch.testing.assert_close(probabilities[1:], probabilities[[0, 0]], atol=5e-3, rtol=0)


@pytest.mark.filterwarnings("ignore:The data has rank")
@pytest.mark.parametrize("model", MODELS)
def test_a_missing_rank_and_a_flat_channel_are_no_obstacle(model):
    trials = toy_trials()
    X = trials.X.copy()
    X[:, :5] -= X[:, :5].mean(1, keepdims=True)
    X[:, 5] = 0
    scores = held_out(settings(model, adapt=True), with_signals(trials, X))[2]
    assert scores["accuracy"] >= 0.8


@pytest.mark.parametrize("model", ["spdnet", "mdm", "csp", "quantizer"])
def test_fewer_samples_than_channels(model):
    trials = toy_trials(80, gain=6)
    short = with_signals(trials, trials.X[..., :5], sfreq=None)
    assert held_out(settings(model), short)[2]["accuracy"] >= 0.7


@pytest.mark.parametrize("model", ["spdnet", "tangent"])
def test_the_rare_class_of_five_to_one_is_found(model):
    trials = toy_trials(1000, gain=1.05)
    uneven = trials[(trials.y == "left") | (np.arange(1000) < 200)]
    rates = [
        np.mean(held_out(settings(model, fit__balance_classes=flag), uneven)[1].argmax(1))
        for flag in (False, True)
    ]
    assert rates[0] < 0.2 < rates[1]


@pytest.mark.parametrize("model", [name for name in CLASSICAL if MODELS[name].takes("trainable")])
def test_fine_tuning_starts_at_the_closed_form_and_stays_on_the_manifolds(model, tmp_path):
    trials, common = toy_trials(gain=1.1), {"fit__validation": 0, "model__trainable": True}
    closed = held_out(settings(model, model__trainable=False), trials)[1]
    idle = held_out(settings(model, fit__lr=0, fit__manifold_lr=0, **common), trials)[1]
    np.testing.assert_allclose(idle, closed, atol=1e-6)

    fitter = fitter_of(settings(model, fit__lr=1e-3, fit__manifold_lr=1e-3, **common), trials)
    decoder, history = fitter.fit(np.arange(len(trials)))
    assert history["train_loss"][-1] < history["train_loss"][0]
    decoder.save(tmp_path / "model.safetensors")
    loaded = spdnet.load(tmp_path)
    np.testing.assert_array_equal(loaded.predict_proba(trials), decoder.predict_proba(trials))
    curved = [p for p in loaded.model.parameters() if isinstance(p, geoopt.ManifoldParameter)]
    assert curved and all(p.manifold.check_point_on_manifold(p) for p in curved)


@pytest.fixture(scope="module")
def recordings(data_dir):
    runs = {"include": ["R04", "R08", "R12"], "subjects": [1], "window": [0.5, 2]}
    p300 = {"sfreq": 128, "skip": 8}
    return {
        "motor_imagery": load_recordings(data_dir / "mne_data", ["T1", "T2"], **runs),
        "ssvep": load_recordings(
            data_dir / "ssvep", ["1:rest", "2:13", "3:21", "4:17"], paradigm="ssvep", subjects=[3]
        ),
        "p300": load_recordings(data_dir / "p300", [1, 2], paradigm="p300", **p300)[:360],
    }


@pytest.mark.parametrize("paradigm", ["motor_imagery", "ssvep", "p300"])
@pytest.mark.parametrize("model", [*NETWORKS, *CLASSICAL])
def test_every_model_runs_on_the_recordings(model, paradigm, recordings, tmp_path):
    trials = recordings[paradigm]
    decoder, logits, scores = held_out(settings(model, paradigm, trainer__max_epochs=1), trials)
    decoder.save(tmp_path / "model.safetensors")
    loaded = spdnet.load(tmp_path).predict_proba(trials[hold_out(trials.y, 0.25)[1]])
    np.testing.assert_allclose(loaded, torch.tensor(logits).softmax(-1), atol=1e-4)
    if paradigm != "motor_imagery" and model in ("spdnet", "mdm", "tangent"):
        assert scores["roc_auc"] > 0.75
