import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import spdnet
from runs import call, refuse, save, succeed, toy_trials
from spdnet.training._fitter import Fitter
from spdnet.training._learner import Learner

pytestmark = pytest.mark.usefixtures("no_report")

KILLED_IN_THE_THIRD_FOLD = """
import itertools, os, signal, sys
from spdnet.cli import main
from spdnet.training._fitter import Fitter

count, logits = itertools.count(1), Fitter.logits

def dying(*arguments):
    assert "lightning" not in sys.modules, "a closed-form fit has no need of it"
    return os.kill(os.getpid(), signal.SIGKILL) if next(count) == 3 else logits(*arguments)

Fitter.logits = dying
main(sys.argv[1:])
"""


def assert_same_model(one, other):
    """Their files may differ all the same: a resumed run orders the model's arguments anew."""
    assert one.metadata() == other.metadata()
    torch.testing.assert_close(one.module.state_dict(), other.module.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("model", ["spdnet_bn", "tsmnet", "mdm model.trainable=true"])
def test_an_interrupted_run_resumes_to_the_very_same_model(model, monkeypatch):
    data = save("two.npz", toy_trials(sessions=2))
    options = ["trainer.max_epochs=5", "fit.batch_size=16", "fit.validation=0.2"]
    words = ["train", *data, *f"model={model}".split(), *options]
    succeed(*words, "output_dir=whole")
    step, epochs = Learner.step, []

    def interrupted_once(self, batch, optimizer, epoch, index, rank):
        epochs.append(epoch)
        if epochs.count(3) == 2 and index == 1:
            raise KeyboardInterrupt
        return step(self, batch, optimizer, epoch, index, rank)

    monkeypatch.setattr(Learner, "step", interrupted_once)
    monkeypatch.setattr("spdnet.training._descent._SECONDS_BETWEEN_SAVES", 0)
    stopped = call(*words, "output_dir=cut")
    assert stopped.status == 130 and "output_dir=cut" in stopped.err
    assert not Path("cut/model.safetensors").exists()
    done = len(epochs)
    assert "Resuming" in succeed(*words, "output_dir=cut").out
    assert set(epochs[done:]) == {3, 4}
    assert Path("cut/history.csv").read_text() == Path("whole/history.csv").read_text()
    assert_same_model(spdnet.load("cut"), spdnet.load("whole"))


def test_more_epochs_continue_a_finished_run_and_fewer_are_refused(toy):
    succeed("train", *toy, "trainer.max_epochs=2", "output_dir=run")
    first, model = pd.read_csv("run/history.csv"), spdnet.load("run")
    succeed("train", *toy, "trainer.max_epochs=2", "output_dir=run")
    assert_same_model(spdnet.load("run"), model)
    succeed("train", *toy, "trainer.max_epochs=4", "output_dir=run")
    history = pd.read_csv("run/history.csv")
    assert history["epoch"].tolist() == [1, 2, 3, 4] and history[:2].equals(first)
    assert "max_epochs=4" in refuse("train", *toy, "trainer.max_epochs=3", "output_dir=run")


def test_a_newer_or_damaged_checkpoint_is_named(toy):
    words, path = ["train", *toy, "trainer.max_epochs=1", "output_dir=a"], "a/checkpoints/last.ckpt"
    succeed(*words)
    assert "model.safetensors" in refuse("predict", f"checkpoint={path}", "input=toy.npz")
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["spdnet"]["format_version"] = 2
    torch.save(checkpoint, path)
    assert "format version 2" in refuse(*words)
    Path(path).write_bytes(Path(path).read_bytes()[:500])
    assert "last.ckpt is damaged" in refuse(*words)


def test_an_evaluation_killed_in_a_fold_loses_only_that_fold(toy, monkeypatch):
    words = ["evaluate", *toy, "model=tangent"]
    script = [sys.executable, "-c", KILLED_IN_THE_THIRD_FOLD]
    assert subprocess.run([*script, *words, "output_dir=cut"], capture_output=True).returncode == -9
    kept = pd.read_csv("cut/results.csv")
    succeed(*words, "output_dir=whole")

    fit, fits = Fitter.fit, []
    monkeypatch.setattr(Fitter, "fit", lambda *args: fits.append(1) or fit(*args))
    assert "Skipping 2 of 5" in succeed(*words, "output_dir=cut").out
    resumed, whole = pd.read_csv("cut/results.csv"), pd.read_csv("whole/results.csv")
    assert len(fits) == 3 and resumed[:2].equals(kept)
    assert resumed.drop(columns="seconds").equals(whole.drop(columns="seconds"))
