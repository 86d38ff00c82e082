import numpy as np
import pandas as pd
import pytest
from pyriemann.classification import MDM
from scipy import special
from sklearn import metrics
from sklearn.model_selection import StratifiedKFold, cross_val_score

from runs import covariances_of, fitter_of, refuse, settings, skip_reports, succeed, toy_trials
from spdnet._pipeline.models import MODELS
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet._pipeline.tasks import Classification
from spdnet.data import folds
from streams import recording, save_recording


def score(y, logits):
    return Classification(np.arange(logits.shape[1])).score(y, logits)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_the_scores_are_scikit_learns(n_classes):
    rng = np.random.default_rng(0)
    y = rng.choice(n_classes, 200, p=special.softmax(np.arange(n_classes) / 2))
    logits = rng.standard_normal((200, n_classes)) + np.eye(n_classes)[y]
    logits[100:] = logits[:100]  # ties
    predicted, shares = logits.argmax(1), special.softmax(logits, 1)
    shares = shares[:, 1] if n_classes == 2 else shares
    assert score(y, logits) == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(y, predicted),
            "balanced_accuracy": metrics.balanced_accuracy_score(y, predicted),
            "roc_auc": metrics.roc_auc_score(y, shares, multi_class="ovr"),
            "kappa": metrics.cohen_kappa_score(y, predicted),
        }
    )


def test_saturated_probabilities_still_rank_and_one_class_has_no_area():
    logits = np.array([[0, 100.0], [0, 200], [0, 300], [0, 400]])
    assert score(np.array([0, 0, 1, 1]), logits)["roc_auc"] == 1
    alone = score(np.ones(4, int), logits)
    assert alone == {"accuracy": 1, "balanced_accuracy": 1, "roc_auc": None, "kappa": None}
    assert Classification(np.arange(2)).chance(np.array([0, 0, 0, 1]))["accuracy"] == 0.75


def test_the_folds_score_as_pyriemann_does_and_share_their_covariances(run, monkeypatch):
    trials, calls, compute = toy_trials(60, gain=1.06), [], Preprocessing.__call__
    monkeypatch.setattr(Preprocessing, "__call__", lambda *args: calls.append(1) or compute(*args))
    result = run(trials, "mdm", "within_session", preprocessing__shrinkage=0)
    splitter = StratifiedKFold(4, shuffle=True, random_state=0)
    expected = cross_val_score(MDM(), covariances_of(trials.X), trials.y, cv=splitter)
    table = pd.read_csv(result.folder / "results.csv")
    assert table["accuracy"].tolist() == pytest.approx(expected) and expected.mean() < 0.95
    assert result.metrics["accuracy"] == pytest.approx(expected.mean())
    assert {"subject", "session", "balanced_accuracy", "roc_auc", "kappa", "seconds"} < {*table}
    assert len(calls) == 1


@pytest.mark.parametrize("model", MODELS)
def test_adapting_undoes_a_new_subjects_gains(model):
    trials = toy_trials(24, subjects=3, gain=2)
    fold = folds(trials, "cross_subject")[0]
    trials.X[fold.test, 0] *= 6
    fitter = fitter_of(settings(model, adapt=True), trials)
    decoder, y = fitter.fit(fold.train)[0], fitter.y.numpy()[fold.test]
    before = decoder.predict_proba(trials[fold.test])
    adapted = score(y, fitter.logits(decoder, fold.test))["accuracy"]
    assert adapted >= 0.85 and adapted >= score(y, before)["accuracy"]
    np.testing.assert_array_equal(decoder.predict_proba(trials[fold.test]), before)


def test_a_run_says_that_it_kept_its_start(run):
    result = run(toy_trials(60, gain=1), "spdnet", fit__validation=0.3, fit__lr=0.1)
    assert "the start is kept" in str(result) and "the start is kept" in result.run.summary[-1]
    assert "Before gradient descent, accuracy is" in str(result)


def test_folds_of_a_causal_filter_bank_are_not_mixed_with_others(tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    file = save_recording(tmp_path / "session.npz", *recording())
    words = ["evaluate", "model=mdm", "preprocessing.bands=[[8,30]]", f"output_dir={tmp_path}/run"]
    words += ["data=recordings", f"data.path={file}", "data.events=[1,2]", "data.window=[0,1]"]
    succeed(*words, "data.band=null")
    assert "data.causal=False" in refuse(*words, "data.band=null", "data.causal=true")
