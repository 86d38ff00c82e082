"""The experiments on regression and on Procrustes analysis, on small inputs."""

import csv
import dataclasses
import importlib
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from spdnet import data


@pytest.fixture
def table(monkeypatch, tmp_path):
    """Runs an experiment, and gives the numbers of its table by the row's name."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")

    def run(name, *arguments):
        importlib.import_module(name).reproduce(*arguments, tmp_path)
        with (tmp_path / "table.csv").open(encoding="utf-8", newline="") as file:
            _, *rows = csv.reader(file)
        return {name: [float(cell or "nan") for cell in cells] for name, *cells in rows}

    return run


def test_the_tangent_space_recovers_the_simulated_target(table, tmp_path):
    trials = data.simulate(120, scenario="power", noise=0)
    names = ("O1", "O2", "C3", "C4", "Fz", "Pz", "Cz", "Oz")
    X = trials.X[:, data.match_channels(trials.ch_names, names)]
    scores = table("regression_simulation", dataclasses.replace(trials, X=X, ch_names=names), 3)
    clean, _, noisy, permuted = scores["tangent space"]
    assert clean > 0.95 > noisy > 0.2 and abs(permuted) < 0.15
    assert scores["entries of the covariance"][0] < 0.8
    assert imread(tmp_path / "predictions.png").std() > 0.02


def test_only_the_rotation_undoes_a_turned_armband(table):
    rng, y, day = np.random.default_rng(0), np.tile(np.arange(4), 12), np.arange(48) // 24
    X = (1 + 3 * np.eye(4)[y])[..., None] * rng.normal(size=(48, 4, 100))
    X[day == 1] = 10 * np.roll(X[day == 1], 1, axis=1)
    trials = data.Trials(X, y, session=day)
    scores = table("procrustes_emg", trials, [1], 1)
    assert max(scores["recentre, stretch"]) < 0.3 and min(scores["recentre, stretch, rotate"]) == 1
    with pytest.raises(ValueError, match="has 2 days"):
        table("procrustes_emg", trials, [2], 1)
