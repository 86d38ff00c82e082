"""A user's own network, callbacks and loggers."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spdnet
from runs import covariances_of, metrics, probabilities, refuse, succeed, toy_trials
from spdnet import nn
from spdnet.training import NetworkClassifier

pytestmark = pytest.mark.usefixtures("no_report")

SOURCE = """
import torch
from spdnet import nn

class OnMatrices(torch.nn.Sequential):
    def __init__(self, n_chans, n_outputs, size=3):
        head = torch.nn.Linear(size * (size + 1) // 2, n_outputs)
        super().__init__(nn.BiMap(n_chans, size), nn.LogEig(), nn.Vectorize(), head)

class OnSignals(torch.nn.Module):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.head = torch.nn.Linear(n_chans, n_outputs)

    def forward(self, X):
        return self.head(X.square().mean(-1).log())
"""


@pytest.fixture
def lab(monkeypatch):
    Path("lab_nets.py").write_text(SOURCE)
    monkeypatch.setattr(sys, "path", [*sys.path])
    yield
    sys.modules.pop("lab_nets", None)


@pytest.mark.parametrize(
    ("name", "options"), [("OnMatrices", ["+model.size=2"]), ("OnSignals", [])]
)
def test_a_users_class_trains_evaluates_predicts_and_exports(name, options, toy, lab):
    own = [*toy, "model=custom", f"model.network=lab_nets.{name}", "trainer.max_epochs=2", *options]
    succeed("train", *own, "output_dir=run")
    succeed("evaluate", *own, "n_splits=2", "output_dir=folds")
    assert min(metrics("run")["accuracy"], metrics("folds")["accuracy"]) >= 0.85
    saved = ["checkpoint=run", f"network=lab_nets.{name}"]
    succeed("predict", *saved, "input=run/test_trials.npz")
    expected = probabilities("run/predictions.csv")
    np.testing.assert_allclose(probabilities("predictions.csv"), expected, atol=1e-5)
    succeed("export", *saved, "output=own.pt2")
    X = np.load("run/test_trials.npz")["X"]
    X = torch.tensor(covariances_of(X) if options else X, dtype=torch.float32)
    np.testing.assert_allclose(torch.export.load("own.pt2").module()(X), expected, atol=1e-3)


def test_a_model_file_says_what_it_needs_and_imports_nothing(toy, lab):
    own = ["model=custom", "model.network=lab_nets.OnMatrices", "trainer.max_epochs=1"]
    succeed("train", *toy, *own, "output_dir=run")
    module = sys.modules.pop("lab_nets")
    assert "'lab_nets.OnMatrices'" in refuse("predict", "checkpoint=run", "input=toy.npz")
    assert "lab_nets" not in sys.modules
    assert isinstance(spdnet.load("run", network=module.OnMatrices).model, module.OnMatrices)
    with pytest.raises(ValueError, match=r"does not fit lab_nets\.OnSignals"):
        spdnet.load("run", network=module.OnSignals)
    assert "model.network=" in refuse("train", *toy, "model=custom")
    assert "Cannot import" in refuse("train", *toy, "model=custom", "model.network=lab_nets.Gone")
    assert "no option depth" in refuse("train", *toy, *own, "+model.depth=2")


def test_a_users_module_is_saved_from_python():
    trials = toy_trials()
    own = torch.nn.Sequential(nn.LogEig(), nn.Vectorize(), torch.nn.Linear(21, 2))
    classifier = NetworkClassifier(own, max_epochs=1).fit(trials.X, trials.y)
    classifier.decoder_.save("own.safetensors")
    loaded = spdnet.load("own.safetensors", network=own)
    np.testing.assert_array_equal(loaded.predict_proba(trials), classifier.predict_proba(trials.X))


def test_the_command_takes_lightnings_callbacks_and_loggers(toy):
    stop = "{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:train_loss,min_delta:9}"
    board = "{_target_:lightning.pytorch.loggers.TensorBoardLogger,save_dir:board}"
    words = ["train", *toy, "trainer.max_epochs=9", "output_dir=run"]
    succeed(*words, f"+trainer.callbacks=[{stop}]", f"+trainer.logger={board}")
    losses = pd.read_csv("run/history.csv")["train_loss"]
    logged = EventAccumulator("board/lightning_logs/version_0").Reload().Scalars("train_loss")
    assert len(losses) == 4 and [event.value for event in logged] == pytest.approx(losses.tolist())
    assert "trainer.callbacks" in refuse("train", *toy, "+trainer.callbacks=[EarlyStopping]")
    assert "trainer.logger" in refuse("train", *toy, "+trainer.logger={_target_:no.Such}")


def test_the_classifier_takes_them_too():
    trials, logger = toy_trials(), CSVLogger("logs")
    callbacks = [EarlyStopping("train_loss", 9, 1), ModelCheckpoint("best", monitor="train_loss")]
    classifier = NetworkClassifier(max_epochs=9, callbacks=callbacks, logger=logger)
    losses = classifier.fit(trials.X, trials.y).history_["train_loss"]
    logged = pd.read_csv(Path(logger.log_dir, "metrics.csv"))["train_loss"]
    assert len(losses) == 2 and logged.tolist() == pytest.approx(losses)
    assert float(callbacks[1].best_model_score) == pytest.approx(min(losses))
