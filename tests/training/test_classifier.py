import dataclasses
import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from runs import covariances_of, forbid_network, toy_trials
from spdnet import models, nn
from spdnet.classical import Covariances
from spdnet.training import NetworkClassifier

TRAIN, TEST = toy_trials(), toy_trials(20, seed=1)


def own_network(n_chans, n_outputs):
    layers = [nn.BiMap(n_chans, 3), nn.LogEig(), nn.Vectorize(), torch.nn.Linear(6, n_outputs)]
    return torch.nn.Sequential(*layers)


@pytest.mark.parametrize(
    "network",
    [
        "spdnet_bn",
        models.TensorCSPNet,
        models.TSMNet,
        models.SPDNet(6, 2, dims=(4,)),
        models.TSMNet(6, 2),
        models.SignalSPDNet(6, 2),
        models.PhaseSPDNet(6, 2),
        own_network,
        torch.nn.Sequential(nn.Covariance(), *own_network(6, 2)),
    ],
)
def test_any_network_classifies_trials(network):
    classifier = clone(NetworkClassifier(network, sfreq=128, max_epochs=3)).fit(TRAIN.X, TRAIN.y)
    assert is_classifier(classifier) and classifier.classes_.tolist() == ["left", "right"]
    assert classifier.score(TEST.X, TEST.y) >= 0.9
    assert classifier.predict_proba(TEST.X.astype(float)).sum(1) == pytest.approx(1, abs=1e-6)


def test_the_given_module_is_left_untrained_and_the_fit_pickles():
    network, X = own_network(6, 2), covariances_of(TRAIN.X)
    before = network[-1].weight.clone()
    classifier = NetworkClassifier(network, max_epochs=2).fit(X, TRAIN.y)
    assert torch.equal(network[-1].weight, before)
    restored = pickle.loads(pickle.dumps(classifier))
    np.testing.assert_array_equal(restored.predict_proba(X), classifier.predict_proba(X))


def test_pipelines_and_searches():
    pipeline = make_pipeline(Covariances(), NetworkClassifier(max_epochs=2))
    assert cross_val_score(pipeline, TRAIN.X, TRAIN.y, cv=2, scoring="roc_auc").min() > 0.9
    grid = {"options": [{"model.dims": [3]}], "max_epochs": np.array([1, 2])}
    search = GridSearchCV(NetworkClassifier(), grid, cv=2, error_score="raise")
    best = search.fit(TRAIN.X, TRAIN.y).best_estimator_
    assert best.decoder_.arguments["dims"] == [3]
    assert len(best.history_["train_loss"]) == best.max_epochs


def test_domains_and_adaptation():
    trials = toy_trials(20, sessions=3, shift=1.5)
    old, new = trials[trials.session != "3"], trials[trials.session == "3"]
    classifier = NetworkClassifier(max_epochs=2, options={"adapt": True})
    assert classifier.fit(old.X, old.y, old.session).adapt(new.X).score(new.X, new.y) == 1


def test_a_signal_network_of_ones_own_recentres_each_session():
    trials = toy_trials(20, sessions=2, shift=1.5)
    fits = [
        NetworkClassifier(network, max_epochs=1, options={"adapt": True, **options})
        for network, options in [
            (models.SignalSPDNet(6, 2, 2, n_filters=1), {}),
            ("signal_spdnet", {"model.n_filters": 1, "model.span": None, "model.skip": 0}),
        ]
    ]
    own, shipped = (fit.fit(trials.X, trials.y, trials.session).decoder_.model for fit in fits)
    torch.testing.assert_close(own.means, shipped.means)


def test_trials_of_another_paradigm_are_told():
    with pytest.warns(UserWarning, match="Give paradigm='p300'"):
        NetworkClassifier("mdm").fit(dataclasses.replace(TRAIN, paradigm="p300"), TRAIN.y)


def test_mistakes_are_named():
    with pytest.raises(NotFittedError):
        NetworkClassifier().predict(TEST.X)
    too_wide = NetworkClassifier(own_network(6, 4), options={"fit.warm_start": False})
    for classifier, X, y, cause in [
        (NetworkClassifier("spdnett"), TRAIN.X, TRAIN.y, "Did you mean spdnet"),
        (NetworkClassifier(options={"epochs": 3}), TRAIN.X, TRAIN.y, "Unknown option epochs"),
        (NetworkClassifier(), TRAIN.X[:, 0], TRAIN.y, r"\(40, 128\)"),
        (NetworkClassifier(), TRAIN.X, TRAIN.y[1:], "40 trials"),
        (NetworkClassifier(), TRAIN.X, ["a"] * 40, "two classes"),
        (too_wide, TRAIN.X, TRAIN.y, r"\(20, 2\) for 20 trials, but gave shape \(20, 4\)"),
    ]:
        with pytest.raises(ValueError, match=cause):
            classifier.fit(X, y)


@pytest.mark.filterwarnings("ignore")
def test_moabbs_evaluation_accepts_it(data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    forbid_network(monkeypatch)
    for name in ("_MNE_FAKE_HOME_DIR", "MOABB_RESULTS"):
        monkeypatch.setenv(name, str(tmp_path))
    for name in ("MNE_DATA", "MNE_DATASETS_EEGBCI_PATH"):
        monkeypatch.setenv(name, str(data_dir / "mne_data"))
    from moabb.datasets import PhysionetMI
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    dataset = PhysionetMI()
    dataset.subject_list = [1]
    evaluation = WithinSessionEvaluation(
        LeftRightImagery(), [dataset], random_state=0, overwrite=True, hdf5_path=str(tmp_path)
    )
    results = evaluation.process({"spdnet": make_pipeline(NetworkClassifier(max_epochs=3))})
    assert len(results) == 1 and results["score"].item() > 0.6
