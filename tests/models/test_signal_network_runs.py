"""The networks on signals, as the command trains them on each paradigm."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from runs import metrics, probabilities, save, skip_reports, succeed, toy_trials

NAMES = ["eegspdnet", "green", "matt", "phase_spdnet"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_reports(monkeypatch)


def trials_of(paradigm):
    """The classes differ only in the way that the paradigm is about."""
    if paradigm not in ("ssvep", "p300"):
        return toy_trials(64)
    trials, t = toy_trials(64, gain=1), np.arange(128) / 128
    is_left = (trials.y == "left")[:, None, None]
    if paradigm == "p300":
        wave, y = np.where(is_left, 2, -2) * np.exp(-(((t - 0.3) / 0.1) ** 2)), trials.y
    else:
        phase = np.random.default_rng(2).uniform(0, 7, is_left.shape)
        wave = np.sin(2 * np.pi * np.where(is_left, 13, 21) * t + phase)
        y = np.where(is_left.ravel(), "13", "21")
    X = trials.X + 1e-5 * wave * np.linspace(0, 2, 6)[:, None]
    return dataclasses.replace(trials, X=X.astype(np.float32), y=y)


def train(model, paradigm, *words, folder="run"):
    data = [*save("toy.npz", trials_of(paradigm)), f"data.paradigm={paradigm}", "test_size=0.5"]
    succeed("train", *data, f"model={model}", f"output_dir={folder}", *words)
    return metrics(folder)["accuracy"]


@pytest.mark.parametrize("paradigm", ["ssvep", "p300", "emg"])
@pytest.mark.parametrize("model", NAMES)
def test_it_decodes_the_paradigm_and_its_file_predicts_the_same(model, paradigm):
    # Guessing gets 27 of 32 trials right once in 17,000 times.
    assert train(model, paradigm, "trainer.max_epochs=1") >= 27 / 32
    succeed("predict", "checkpoint=run", "input=run/test_trials.npz", "output=p.npy")
    np.testing.assert_allclose(np.load("p.npy"), probabilities("run/predictions.csv"), atol=1e-4)


@pytest.mark.parametrize("model", NAMES)
def test_from_random_weights_it_learns_only_by_its_steps(model):
    def loss(lr, epochs):
        rates = f"fit.lr={lr}", f"fit.manifold_lr={lr}", f"trainer.max_epochs={epochs}"
        train(model, "motor_imagery", "fit.warm_start=false", *rates, folder=f"run{epochs}")
        table = pd.read_csv(f"run{epochs}/predictions.csv")
        return -np.log(table.p_left.where(table.true_label == "left", table.p_right)).mean()

    assert loss(0.03, 20) < 0.3 < 0.45 < loss(0, 1)
