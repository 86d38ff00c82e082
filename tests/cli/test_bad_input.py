from pathlib import Path

import numpy as np
import pytest

from runs import covariances_of, refuse, save, snapshot, succeed, toy_trials

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit", "no command fit"),
        ("train --fast", "Unknown option --fast"),
        ("train mdm", "KEY=VALUE"),
        ("train --cfg", "--cfg"),
        ("train colour=red", "Unknown option colour"),
        ("train trainer.max_epoch=3", "Did you mean trainer.max_epochs"),
        ("train lr=3", "Did you mean fit.lr"),
        ("train +fit.rate=3", "Unknown option fit.rate"),
        ("train +trainer.max_step=3", "max_steps"),
        ("train model=resnet", "spdnet_bn"),
        ("train model=mdm,csp", "--multirun"),
        ("train model.dims=[3", "Cannot read model.dims=[3"),
        ("train model.dims=wide", "model.dims=wide"),
        ("train model=mdm +model.depth=2", "no option depth"),
        ("train model=mdm model.metric=flat", "flat"),
        ("train model=tangent model.C=big", "big"),
        ("train paradigm=sleep", "ssvep"),
        ("train paradigm=ssvep", "preprocessing.frequencies"),
        ("train fit.lr=fast", "fit.lr must be a number"),
        ("train model.batch_norm=maybe", "true or false"),
        ("train +max_epochs=3", "Did you mean trainer.max_epochs"),
        ("train trainer.precision=16-true", "trainer.precision=32"),
        ("train adapt=maybe", "true or false"),
        ("train trainer.max_epochs=0", "trainer.max_epochs"),
        ("train trainer.accelerator=abacus", "abacus"),
        ("train trainer.precision=7", "precision"),
        ("train preprocessing.bands=[[8,90]]", "64 Hz"),
        ("train preprocessing.bands=alpha", "preprocessing.bands"),
        ("train output_dir=toy.npz/run", "a file is in the way"),
        ("evaluate protocol=cross_subject", "one subject"),
        ("evaluate protocol=cross_session", "one session"),
        ("evaluate protocol=random", "within_session"),
        ("evaluate n_splits=30", "'left'"),
    ],
)
def test_a_wrong_option_is_named_and_nothing_is_written(words, cause, toy, tmp_path):
    verb, *rest = words.split()
    assert cause in refuse(verb, *toy, *rest)
    assert [file.name for file in tmp_path.iterdir()] == ["toy.npz"]


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("trian", "Did you mean train?"),
        ("train modle=mdm", "Did you mean model?"),
        ("train model=tangnet", "Did you mean tangent?"),
        ("train epochs=3", "Did you mean trainer.max_epochs?"),
        ("train data=recordings data.evnts=[a]", "Did you mean data.events?"),
        ("train data.events=[a]", "It belongs to data=moabb or data=recordings."),
        ("train model=tsmnet model.kernel=3", "Did you mean model.kernel_size?"),
        ("evaluate -m model=mdm,csp protocl=cross_session", "Did you mean protocol?"),
        ("evaluate -m model=tangent,mdm model.metrik=riemann", "Did you mean model.metric?"),
        ("predict model=run", "Did you mean checkpoint?"),
        ("predict +imput=a.npz", "Did you mean input?"),
        ("inspect", "spdnet inspect PATH"),
        ("inspect gone.edf", "gone.edf"),
        ("inspect a --all", "Unknown option --all"),
        ("inspect a events=1,2", "[a,b]"),
        ("export ouput=a.onnx", "Did you mean output?"),
    ],
)
def test_a_mistyped_word_gets_the_nearest_real_one(words, hint):
    assert hint in refuse(*words.split())


def spoiled(X, value):
    X = X.copy()
    X[17] = value
    return X


@pytest.mark.parametrize(
    ("change", "option", "causes"),
    [
        (lambda t: {"X": t.X[:, 0]}, "model=mdm", ["(40, 128)"]),
        (lambda t: {"X": spoiled(t.X, np.nan)}, "model=mdm", ["17", "NaN"]),
        (lambda t: {"X": spoiled(t.X, 0)}, "model=mdm", ["17", "zeros"]),
        (lambda t: {"X": spoiled(covariances_of(t.X), -np.eye(6))}, "seed=0", ["17", "negative"]),
        (lambda t: {"X": covariances_of(t.X)}, "model=tsmnet", ["tsmnet", "covariances"]),
        (lambda t: {"y": np.array(["rare", *t.y[1:]])}, "model=mdm", ["'rare'", "1 trial"]),
        (lambda t: {"y": np.zeros(40)}, "model=mdm", ["two classes"]),
        (lambda t: {"sfreq": None}, "model=tensor_cspnet", ["data.sfreq"]),
        (
            lambda t: {"X": t.X - t.X.mean(1, keepdims=True)},
            "preprocessing.shrinkage=0",
            ["rank is 5 of 6", "shrinkage"],
        ),
    ],
)
def test_bad_data_is_named_and_replaces_nothing(change, option, causes):
    Path("run").mkdir()
    Path("run/model.safetensors").write_text("precious")
    trials = toy_trials()
    data, before = save("bad.npz", trials, **change(trials)), snapshot("run")
    message = refuse("train", *data, option, "output_dir=run", "overwrite=true")
    assert all(cause in message for cause in causes), message
    assert snapshot("run") == before


def test_missing_files_are_named():
    assert "gone.npz" in refuse("train", "data=arrays", "data.path=gone.npz")
    assert "gone.safetensors" in refuse("export", "checkpoint=gone.safetensors")
    assert "checkpoint=... and input=..." in refuse("predict")


def test_a_failed_prediction_keeps_the_earlier_output(toy):
    succeed("train", *toy, "model=mdm", "output_dir=run")
    Path("predictions.csv").write_text("precious")
    Path("cut.safetensors").write_bytes(Path("run/model.safetensors").read_bytes()[:-9])
    trials = toy_trials()
    np.save("narrow.npy", trials.X[:, :4])
    np.save("broken.npy", spoiled(trials.X, np.inf))
    for words, cause in [
        ("checkpoint=cut.safetensors input=toy.npz", "truncated"),
        ("checkpoint=run input=toy.npz output_dir=run", "belongs to the run"),
        ("checkpoint=run input=gone.npy", "gone.npy"),
        ("checkpoint=run input=narrow.npy", "6 channels"),
        ("checkpoint=run input=broken.npy", "Trial 17"),
        ("checkpoint=run input=toy.npz device=abacus", "abacus"),
        ("checkpoint=run input=toy.npz adapt=true", "adapt=true"),
    ]:
        assert cause in refuse("predict", *words.split())
    assert Path("predictions.csv").read_text() == "precious"


def test_a_folder_keeps_another_runs_results_unless_told_to_overwrite(toy):
    succeed("evaluate", *toy, "model=mdm", "output_dir=run")
    Path("run/notes.txt").write_text("mine")
    before = snapshot("run")
    assert "model.name=mdm" in refuse("evaluate", *toy, "model=csp", "output_dir=run")
    assert "seed=0" in refuse("evaluate", *toy, "model=mdm", "seed=1", "output_dir=run")
    assert "spdnet evaluate" in refuse("train", *toy, "model=mdm", "output_dir=run")
    assert "single run" in refuse("train", "-m", *toy, "model=mdm,csp", "output_dir=run")
    wrong = ["model=mdm", "model.metric=flat", "overwrite=true"]
    assert "flat" in refuse("train", *toy, *wrong, "output_dir=run")
    save("toy.npz", toy_trials(seed=1))
    assert "other data" in refuse("evaluate", *toy, "model=mdm", "output_dir=run")
    assert snapshot("run") == before

    succeed("train", *toy, "model=csp", "output_dir=run", "overwrite=true")
    assert not list(Path("run").rglob("fold-*")) and not Path("run/results.csv").exists()
    assert Path("run/notes.txt").read_text() == "mine"


def test_a_folder_with_foreign_or_newer_results_is_refused(toy):
    Path("run").mkdir()
    Path("run/metrics.json").write_text("{}")
    assert "metrics.json" in refuse("train", *toy, "output_dir=run")
    Path("run/run.json").write_text('{"format_version": 2}')
    assert "format version 2" in refuse("train", *toy, "output_dir=run")
