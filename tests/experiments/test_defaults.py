import dataclasses
import importlib
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import ttest_rel

from runs import fitter_of, toy_trials
from spdnet import data
from spdnet.training._settings import shipped


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module


def flicker(n_trials, subject=1):
    """Trials with a response at twice the class's frequency only."""
    rng, y = np.random.default_rng(0), np.resize([13, 17], n_trials)
    X = rng.normal(size=(n_trials, 3, 256))
    X[:, 0] += np.sin(
        4 * np.pi * y[:, None] * np.arange(256) / 128 + rng.uniform(0, 7, (n_trials, 1))
    )
    return data.Trials(X, y, subject=np.resize(subject, n_trials), sfreq=128.0)


def test_inner_splits_never_touch_the_outer_test_fold(script):
    trials = flicker(60, np.repeat([1, 2], 30))
    outer = [fold.test for fold in data.folds(trials, "within_session") if fold.index == 0]
    splits = script("choose_defaults").inner_splits(trials, "sessions", True)
    assert len(splits) == 8
    for train, held in splits:
        assert len(np.unique(trials.subject[[*train, *held]])) == 1
        assert len({*train, *held, *np.concatenate(outer)}) == 24 + 12


def test_earlier_splits_never_touch_the_later_sessions(script):
    trials = dataclasses.replace(flicker(36), session=np.repeat(np.arange(1, 10), 4))
    ((train, held),) = script("choose_defaults").inner_splits(trials, "earlier", True)
    assert set(trials.session[train]) == set("1245") and set(trials.session[held]) == set("36")


def test_a_cell_is_measured_once_and_paired_by_session(script, tmp_path, monkeypatch, capsys):
    results, trials = script("results"), toy_trials(20, sessions=6, gain=1.1)
    study = results.Study(lambda root: trials, "motor_imagery", "later_sessions")
    monkeypatch.setitem(results.STUDIES, "emg", study)
    words = ["emg", "--data", ".", "--output", str(tmp_path), "--methods", "spdnet", "mdm"]
    results.main(words)
    printed = capsys.readouterr().out
    ours, theirs = (
        json.loads((tmp_path / f"emg/{name}-plain-0.json").read_text())["scores"]
        for name in ("spdnet", "mdm")
    )
    assert list(ours) == ["1/5", "1/6"]
    low, high = ttest_rel([*ours.values()], [*theirs.values()]).confidence_interval()
    assert f"spdnet less mdm: {50 * (low + high):+.1f} ± {50 * (high - low):.1f}" in printed
    monkeypatch.setattr(results, "measure", None)
    results.main(words)
    assert capsys.readouterr().out == printed


def test_the_ablation_finds_the_ingredient_that_matters(script, tmp_path, capsys):
    trials = flicker(48, np.repeat([1, 2], 24))
    np.savez(tmp_path / "a.npz", X=trials.X, y=trials.y, subject=trials.subject, sfreq=128)
    words = ["data=arrays", f"data.path={tmp_path}/a.npz", "paradigm=ssvep", "trainer.max_epochs=1"]
    script("choose_defaults").main(["subjects", *words])
    scores = dict(line.rsplit(None, 1) for line in capsys.readouterr().out.splitlines()[1:])
    assert float(scores["no harmonics"]) < 0.75
    assert float(scores["the recipe"]) > 0.95


def test_the_table_averages_seeds(script, tmp_path, capsys):
    runs = [("spdnet", True, 0.5), ("spdnet", True, 0.7), ("mdm", False, 0.25)]
    for number, (model, adapt, accuracy) in enumerate(runs):
        metrics = {"model": model, "protocol": "p", "adapt": adapt, "accuracy": accuracy}
        (tmp_path / str(number)).mkdir()
        (tmp_path / f"{number}/metrics.json").write_text(json.dumps(metrics))
    script("model_table").main([str(tmp_path)])
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "| model | p, adapt=false | p, adapt=true |"
    assert lines[2:] == ["| mdm | 0.250 |  |", "| spdnet |  | 0.600 (2) |"]
    with pytest.raises(SystemExit):
        script("model_table").main([str(tmp_path), "--score", "kappa"])


def test_shrinkage_to_the_mean_keeps_each_trials_power_and_halves_the_rest():
    inputs = []
    for amount in (0, 0.5):
        config = shipped("mdm", "ssvep")
        config["preprocessing"]["mean_shrinkage"] = amount
        fitter = fitter_of(config, flicker(12))
        inputs.append(fitter.fit(np.arange(12))[0].module.condition(fitter.features))
    plain, shrunk = map(torch.linalg.eigvalsh, inputs)
    torch.testing.assert_close(shrunk, (plain + plain.mean(-1, keepdim=True)) / 2)


@pytest.mark.parametrize("model", ["spdnet", "signal_spdnet"])
def test_the_ssvep_presets_let_random_weights_learn(model):
    config, trials = shipped(model, "ssvep"), flicker(120)
    config["fit"]["warm_start"] = False
    fitter, (train, test) = fitter_of(config, trials), data.hold_out(trials.y, 0.5)
    logits = fitter.logits(fitter.fit(train)[0], test)
    # Guessing gets 45 of 60 trials right less than once in 10,000 times.
    assert fitter.task.score(trials.y[test], logits)["accuracy"] >= 0.75


@pytest.mark.parametrize("model", ["spdnet", "tensor_cspnet", "graph_cspnet", "diagonal_net"])
def test_unchecked_steps_do_not_undo_the_start_on_new_ssvep_subjects(data_dir, model):
    events = ["1:rest", "2:13", "3:21", "4:17"]
    trials = data.load_recordings(data_dir / "ssvep", events, paradigm="ssvep")
    fitter, starts, lost = fitter_of(shipped(model, "ssvep") | {"adapt": True}, trials), [], []
    for fold in data.folds(trials, "cross_subject")[:4]:
        decoders = fitter.fit(fold.train, None, starts.append)[0], starts[-1]
        end, start = (
            fitter.task.score(trials.y[fold.test], fitter.logits(decoder, fold.test))["accuracy"]
            for decoder in decoders
        )
        lost.append(start - end)
    assert np.mean(lost) < 0.05  # two standard errors of a score on these 256 trials


@pytest.mark.parametrize(("n_trials", "validates"), [(299, False), (300, True)])
def test_only_a_large_training_set_gives_up_trials_for_validation(n_trials, validates):
    config = shipped("spdnet", "motor_imagery")
    config["trainer"]["max_epochs"] = 1
    history = fitter_of(config, flicker(n_trials)).fit(np.arange(n_trials))[1]
    assert ("val_loss" in history) == validates


@pytest.mark.parametrize(
    ("protocol", "adapt", "peer"),
    [
        ("cross_subject", True, 0.682),
        ("cross_subject", False, 0.564),
        ("cross_session", True, 0.717),
        ("cross_session", False, 0.703),
    ],
)
def test_the_default_network_beats_the_best_peer_on_ssvep(data_dir, script, protocol, adapt, peer):
    events = ["1:rest", "2:13", "3:21", "4:17"]
    trials = data.load_recordings(data_dir / "ssvep", events, paradigm="ssvep")
    fitter = fitter_of(shipped("spdnet", "ssvep") | {"adapt": adapt}, trials)
    splits = [(fold.train, fold.test) for fold in data.folds(trials, protocol)]
    assert script("choose_defaults").validate(fitter, splits, "accuracy") > peer
