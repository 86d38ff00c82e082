import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import spdnet
from runs import covariances_of, forbid_network, metrics, probabilities, save, succeed, toy_trials
from spdnet._pipeline.models import CUSTOM, MODELS
from spdnet.cli._hydra import compose
from spdnet.cli._keys import choices
from spdnet.cli._main import VERBS
from spdnet.training._settings import shipped
from streams import recording, save_recording


def test_the_default_run_learns_in_a_fresh_home_and_ends_with_its_report(tmp_path):
    home = {"HOME": str(tmp_path), "PATH": os.environ["PATH"], "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "spdnet", "train"]
    done = subprocess.run(command, env=home, capture_output=True, text=True, check=True)
    label, _, report = done.stdout.splitlines()[-1].partition(": ")
    assert label == "Report" and "<svg" in Path(report).read_text("utf-8")
    assert metrics(Path(report).parent)["accuracy"] >= 0.8
    assert "400 trials" in done.stdout and "Rank 64 of 64" in done.stdout
    assert "warning" not in done.stderr.lower()


def test_help_imports_neither_torch_nor_hydra():
    script = (
        "import sys; from spdnet.cli import main\n"
        f"for verb in {['help', 'inspect', *VERBS]}: main([verb, '--help'])\n"
        "assert not {'torch', 'hydra', 'numpy'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for word in (*MODELS, "protocol:", "checkpoint:", "--multirun", "max_epochs"):
        assert word in done.stdout


@pytest.mark.parametrize("verb", VERBS)
def test_cfg_job_prints_the_config_and_writes_nothing(verb, tmp_path):
    config = yaml.safe_load(succeed(verb, "--cfg", "job", "output_dir=here").out)
    assert config["output_dir"] == "here" and "hydra" not in config
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("words", [["a=b [1].npz"], ["data.path=a=b [1].npz", "window=[0,1]"]])
def test_inspect_ends_with_a_command_that_trains(words, no_report):
    save_recording("a=b [1].npz", *recording())
    out = succeed("inspect", *words).out
    assert all(fact in out for fact in ("128 Hz", "C3, Cz", "1 (12), 2 (12)"))
    assert ("data.window=[0,1]" in out) == (len(words) == 2)
    succeed(*shlex.split(out.splitlines()[-1])[1:], "model=tangent", "output_dir=run")
    assert metrics("run")["classes"] == ["1", "2"]


def test_every_model_has_a_config():
    assert choices("model") == sorted([*MODELS, CUSTOM])


@pytest.mark.parametrize(("model", "paradigm"), [("tsmnet", "motor_imagery"), ("csp", "ssvep")])
def test_python_and_the_command_read_the_same_presets(model, paradigm):
    composed = compose("train", [f"model={model}", f"data.paradigm={paradigm}"])
    assert composed.items() >= shipped(model, paradigm).items()


def test_an_override_beats_the_preset_and_own_configs_are_found(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/mine.yaml").write_text("name: arrays\npath: x.npz\nparadigm: ssvep\n")
    words = ["--config-dir", tmp_path, "data=mine", "preprocessing.shrinkage=0.3", "--cfg", "job"]
    config = yaml.safe_load(succeed("train", *words).out)
    assert config["paradigm"] == "ssvep" and config["preprocessing"]["bands"] == "stimuli"
    assert config["preprocessing"]["shrinkage"] == 0.3


@pytest.mark.parametrize("model", MODELS)
def test_predict_reproduces_the_test_predictions_of_train(model, toy, no_report):
    succeed("train", *toy, f"model={model}", "trainer.max_epochs=2", "output_dir=run")
    succeed("predict", "checkpoint=run/model.safetensors", "input=run/test_trials.npz")
    ours, trained = pd.read_csv("predictions.csv"), pd.read_csv("run/predictions.csv")
    assert ours["label"].tolist() == trained["label"].tolist()
    np.testing.assert_allclose(ours.filter(like="p_"), trained.filter(like="p_"), atol=1e-5)
    assert metrics("run")["accuracy"] == (trained["label"] == trained["true_label"]).mean()


@pytest.mark.parametrize("model", ["tangent", "tsmnet"])
def test_predict_reproduces_an_adapted_run(model, no_report):
    data = save("two.npz", toy_trials(sessions=2, shift=1))
    succeed("train", *data, f"model={model}", "adapt=true", "trainer.max_epochs=2", "output_dir=a")
    succeed("predict", "checkpoint=a", "input=a/test_trials.npz", "adapt=true", "output=p.npy")
    np.testing.assert_allclose(np.load("p.npy"), probabilities("a/predictions.csv"), atol=1e-5)
    assert metrics("a")["adapt"] is True


def test_export_writes_a_graph_of_the_trained_model(toy, no_report):
    succeed("train", *toy, "model=csp", "output_dir=run")
    succeed("export", "checkpoint=run", "output=model.pt2")
    X = covariances_of(toy_trials(6, seed=5).X)
    exported = torch.export.load("model.pt2").module()(torch.tensor(X, dtype=torch.float32))
    assert exported.argmax(-1).tolist() == spdnet.load("run").predict_proba(X).argmax(-1).tolist()


def test_paths_need_no_quotes_for_hydra(no_report):
    folder = Path("données [2012], (a=b)")
    folder.mkdir()
    trials = toy_trials()
    data = save(folder / "it's {1}.npz", trials, y=np.where(trials.y == "left", "=1+1", "левая"))
    succeed("train", *data, "model=mdm", f"output_dir={folder}/7")
    succeed("predict", f"checkpoint={folder}/7", f"input={folder}/it's {{1}}.npz", "output=é.csv")
    for table in ("é.csv", folder / "7/predictions.csv"):
        assert set(pd.read_csv(table)["label"]) == {"'=1+1", "левая"}
    config = compose("train", ["data=recordings", "data.events=[T1:é,T2:b]", "data.path=[a b,ü]"])
    assert config["data"]["events"] == ["T1:é", "T2:b"] and config["data"]["path"] == ["a b", "ü"]


def test_predict_matches_channels_and_tells_of_other_units(toy, no_report):
    succeed("train", *toy, "model=tangent", "output_dir=run")
    new = toy_trials(10, seed=3)
    save("plain.npz", new)
    names = [f"{name.upper()}." for name in reversed(new.ch_names)]
    save("other.npz", new, X=new.X[:, ::-1], ch_names=names)
    save("micro.npz", new, X=new.X * 1e6)
    for name in ("plain", "other"):
        assert not succeed(
            "predict", "checkpoint=run", f"input={name}.npz", f"output={name}.npy"
        ).err
    np.testing.assert_allclose(np.load("other.npy"), np.load("plain.npy"), atol=1e-6)
    assert "microvolts" in succeed("predict", "checkpoint=run", "input=micro.npz").err


def test_the_summary_says_what_is_done_about_a_missing_rank(no_report):
    trials = toy_trials()
    data = save("average.npz", trials, X=trials.X - trials.X.mean(1, keepdims=True))
    out = succeed("train", *data, "model=mdm").out
    assert "Rank 5 of 6" in out and "shrinkage" in out


def test_moabb_trains_offline_and_predict_reproduces_it(data_dir, no_report, monkeypatch):
    forbid_network(monkeypatch)
    data = ["data=moabb", "data.dataset=PhysionetMI", "data.subjects=[1]"]
    succeed("train", *data, f"data.path={data_dir}/mne_data", "output_dir=run")
    succeed("predict", "checkpoint=run", "input=run/test_trials.npz")
    expected = probabilities("run/predictions.csv")
    np.testing.assert_allclose(probabilities("predictions.csv"), expected, atol=1e-5)
    assert metrics("run")["classes"] == ["left_hand", "right_hand"]
