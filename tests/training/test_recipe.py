"""The default networks learn, and keep their start where there is nothing more to learn."""

import numpy as np
import pytest
import torch

from runs import fitter_of, settings, toy_trials
from spdnet.data import Trials
from spdnet.training import _descent
from spdnet.training._settings import shipped

STILL = {"fit__lr": 0, "fit__manifold_lr": 0}


def exclusive_or(n_trials):
    """The class is whether two channels are equally strong, which no linear head can tell."""
    rng = np.random.default_rng(0)
    strong = rng.integers(0, 2, (n_trials, 2))
    X = rng.standard_normal((n_trials, 3, 64))
    X[:, :2] *= 1 + 2 * strong[..., None]
    return Trials(X, strong[:, 0] ^ strong[:, 1])


def accuracy(model, trials, n_train, **changes):
    fitter = fitter_of(settings(model, **changes), trials)
    held = np.arange(n_train, len(trials))
    logits = fitter.logits(fitter.fit(np.arange(n_train))[0], held)
    return fitter.task.score(trials.y[held], logits)["accuracy"]


@pytest.mark.parametrize("has_start", [True, False])
@pytest.mark.parametrize("model", ["spdnet", "spdnet_bn", "signal_spdnet"])
def test_the_steps_learn_what_the_start_cannot(model, has_start):
    trials, options = exclusive_or(520), {"fit__warm_start": has_start, "trainer__max_epochs": 6}
    options |= {"model__n_filters": 1, "model__windows": 1} if "signal" in model else {}
    assert accuracy(model, trials, 320, **options) > 0.95
    assert accuracy(model, trials, 320, **options | STILL | {"trainer__max_epochs": 1}) < 0.8


def test_steps_that_do_not_help_leave_the_start_of_all_trials():
    trials, rows = toy_trials(300, gain=1.03), np.arange(300)
    stepped, history = fitter_of(settings("spdnet"), trials).fit(rows)
    start = fitter_of(settings("spdnet", fit__validation=0, **STILL), trials).fit(rows)[0]
    assert len(history["val_loss"]) == 3
    np.testing.assert_allclose(
        stepped.predict_proba(trials), start.predict_proba(trials), atol=1e-5
    )


@pytest.mark.parametrize("model", ["spdnet_bn", "signal_spdnet"])
def test_lightning_and_the_own_loop_give_the_same_model(model, monkeypatch):
    trials, results = toy_trials(sessions=2), []
    options = {
        "fit__validation": 0.2,
        "fit__lr": 0.01,
        "model__hidden": 8,
        "fit__keep_start": False,
    }
    for extra in ({"trainer__logger": False}, {}):
        results.append(fitter_of(settings(model, **options, **extra), trials).fit(np.arange(80)))
        monkeypatch.setattr(_descent, "descend", None)
    assert results[0][1] == results[1][1]
    torch.testing.assert_close(*(each[0].model.state_dict() for each in results), rtol=0, atol=0)


def test_a_named_gpu_goes_to_lightning_as_a_kind_and_an_index():
    given = {"accelerator": "cuda:1", "devices": 1}
    assert _descent._placement(given) == {"accelerator": "cuda", "devices": [1]}
    with pytest.raises(ValueError, match="names one device"):
        _descent._placement(given | {"devices": 2})


def test_the_steps_add_two_points_on_real_muscle_signals(data_dir):
    with np.load(data_dir / "emg/subject3.npz") as file:
        trials = Trials(file["X"].astype("f4"), file["y"], session=file["session"], sfreq=200.0)
    fitter, starts = fitter_of(shipped("spdnet", "emg"), trials), []
    train, test = np.split(np.arange(len(trials)), [1760])
    decoder = fitter.fit(train, None, starts.append)[0]
    start, end = (
        fitter.task.score(trials.y[test], fitter.logits(each, test))["accuracy"]
        for each in (*starts, decoder)
    )
    assert end > start + 0.02
