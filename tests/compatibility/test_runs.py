"""The release's commands and configs still run, and its interrupted runs resume."""

import copy
import importlib.util
import json
import shutil
import sys
import zipfile
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from compatibility.cases import FIXTURES
from compatibility.interface import printed_config
from omegaconf import OmegaConf
from pandas.testing import assert_frame_equal

import spdnet
from runs import refuse, skip_reports, succeed

with zipfile.ZipFile(FIXTURES / "runs.zip") as archive:
    RUNS = [name.removesuffix(".command") for name in archive.namelist() if ".command" in name]
CONFIGS = json.loads((FIXTURES / "configs.json").read_text())
DATA = ["data=arrays", "data.path=trials.npz"]
# The networks train in float32, and Adam's division by the gradient's size magnifies its rounding.
TOLERANCE = 2e-3


@pytest.fixture(autouse=True)
def stored_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_reports(monkeypatch)
    with zipfile.ZipFile(FIXTURES / "runs.zip") as archive:
        archive.extractall()


def assert_same_tables(folder, expected_folder, pattern="*.csv"):
    for file in Path(expected_folder).glob(pattern):
        expected = pd.read_csv(file).drop(columns="seconds", errors="ignore")
        actual = pd.read_csv(Path(folder, file.name))[expected.columns]
        assert_frame_equal(actual, expected, rtol=0, atol=TOLERANCE, obj=file.name)


@pytest.fixture
def changed_defaults(tmp_path, monkeypatch):
    """A later release, whose configs have other values."""
    folder = shutil.copytree(resources.files("spdnet.configs"), tmp_path / "configs")
    for name, key, value in [
        ("base", "preprocessing.shrinkage", 0.3),
        ("model/spdnet", "fit.label_smoothing", 0.3),
        ("fit", "fit.schedule", "constant"),
        ("model/spdnet", "model.dims", [2]),
        ("model/spdnet", "trainer.max_epochs", 13),
        ("model/tangent", "model.C", 0.001),
    ]:
        config = OmegaConf.load(file := folder / f"{name}.yaml")
        OmegaConf.update(config, key, value)
        header = "# @package _global_\n" if "@package" in file.read_text("utf-8") else ""
        file.write_text(header + OmegaConf.to_yaml(config), "utf-8")
    spec = importlib.util.spec_from_file_location("spdnet.configs", folder / "__init__.py")
    monkeypatch.setitem(sys.modules, "spdnet.configs", importlib.util.module_from_spec(spec))
    assert printed_config("train")["fit"]["label_smoothing"] == 0.3


def command_of(run):
    return Path(f"{run}.command").read_text().split()


@pytest.mark.parametrize("run", RUNS)
def test_an_interrupted_run_resumes_under_its_old_command(run):
    assert_resumes(run)


@pytest.mark.parametrize("run", ["train-spdnet", "evaluate-tangent"])
def test_a_run_keeps_the_defaults_that_it_began_with(run, changed_defaults):
    assert_resumes(run)


@pytest.mark.parametrize("run", ["train-overridden", "evaluate-overridden"])
def test_a_command_that_omits_an_override_is_another_run(run):
    words = [word for word in command_of(run) if not word.startswith("model.")]
    assert "holds the results of another run (model." in refuse(*words)


def assert_resumes(run):
    said = succeed(*command_of(run)).out
    assert ("Resuming" if run.startswith("train") else "Skipping 1 of") in said
    if run == "train-tsmnet":
        # The release took the sessions that it knew for new ones, so ask as it did.
        decoder, X = spdnet.load(run), np.load(f"{run}/test_trials.npz")["X"]
        stored = Path(f"resumed/{run}/predictions.csv")
        expected = pd.read_csv(stored).filter(like="p_")
        with pytest.warns(UserWarning, match="without a domain"):
            np.testing.assert_allclose(decoder.predict_proba(X), expected, atol=TOLERANCE)
        assert_same_tables(run, f"resumed/{run}", "history.csv")
        return
    assert_same_tables(run, f"resumed/{run}")
    actual, expected = (
        json.loads(Path(folder, "metrics.json").read_text()) for folder in (run, f"resumed/{run}")
    )
    assert actual.keys() >= expected.keys()
    assert actual["accuracy"] == pytest.approx(expected["accuracy"])


def test_a_finished_run_predicts_and_takes_more_epochs():
    succeed("predict", "checkpoint=finished", "input=finished/test_trials.npz", "output=new.csv")
    actual, expected = (pd.read_csv(file) for file in ("new.csv", "finished/predictions.csv"))
    assert_frame_equal(actual.filter(like="p_"), expected.filter(like="p_"), rtol=0, atol=1e-4)
    before = pd.read_csv("finished/history.csv")
    succeed("train", *DATA, "trainer.max_epochs=12", "output_dir=finished")
    after = pd.read_csv("finished/history.csv")
    assert len(after) == 12
    assert_frame_equal(after[before.columns][:10], before)


@pytest.mark.parametrize("command", [command for command in CONFIGS if "model=" in command])
def test_a_config_of_the_release_trains_from_python(command):
    config = copy.deepcopy(CONFIGS[command])
    config["data"] = CONFIGS["train data=arrays"]["data"] | {"path": "trials.npz"}
    config["output_dir"], config["trainer"]["max_epochs"] = "new", 1
    result = spdnet.training.train(config, lambda line: None)
    assert result.metrics["model"] == spdnet.load(result.folder).name == config["model"]["name"]


@pytest.mark.parametrize(
    "words",
    [
        "model=mdm model.metric=logeuclid preprocessing.estimator=scm preprocessing.recenter=none",
        "model=mdm model.metric=logchol preprocessing.estimator=lwf preprocessing.recenter=pooled",
        "model=mdm model.metric=euclid preprocessing.estimator=oas preprocessing.recenter=domains",
        "model=fgmdm model.metric=wasserstein preprocessing.bands=auto shuffle=false",
        "model=tangent model.reference=class_means protocol=cross_session",
        "model=csp model.shrinkage=auto preprocessing.bands=bank preprocessing.design=chebyshev2",
        "model=mdm paradigm=p300 preprocessing.xdawn=1 fit.balance_classes=false",
        "model=mdm paradigm=ssvep preprocessing.frequencies=[13,17] preprocessing.bands=stimuli",
        "fit.optimizer=sgd fit.schedule=constant fit.patience=null fit.validation=0 fit.lr=0.01",
        "fit.optimizer=adam fit.schedule=cosine fit.validation=auto trainer.precision=64",
    ],
)
def test_the_choices_of_the_release_are_taken(words):
    succeed("evaluate", *DATA, "n_splits=2", "trainer.max_epochs=1", "output_dir=a", *words.split())
    assert len(pd.read_csv("a/predictions.csv")) == 48
