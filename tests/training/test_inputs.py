"""What an input knows is used: channel names and types, units, weights, artefacts."""

import dataclasses

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import cross_val_score

import spdnet
from runs import CHANNELS, covariances_of, fitter_of, settings, toy_trials
from spdnet._core import blocks, storage
from spdnet.inference._export import Deployed
from spdnet.training import NetworkClassifier


def epochs_of(trials):
    """With a stimulus channel that tells the labels, and a bad channel of NaN."""
    stim = np.broadcast_to((trials.y == "left")[:, None, None], (len(trials), 1, 128))
    info = mne.create_info([*CHANNELS, "STI", "T7"], 128.0, ["eeg"] * 6 + ["stim", "eeg"])
    info["bads"] = ["T7"]
    X = np.concatenate([trials.X, stim * np.arange(128), stim * np.nan], 1)
    return mne.EpochsArray(X, info, verbose=False)


def test_epochs_give_their_good_data_channels_by_name():
    trials = toy_trials()
    model = NetworkClassifier(max_epochs=1).fit(epochs_of(trials), trials.y)
    assert (model.decoder_.ch_names, model.decoder_.sfreq) == (CHANNELS, 128)
    epochs = epochs_of(trials)
    reordered = epochs.copy().reorder_channels(epochs.ch_names[::-1])
    expected = model.predict_proba(trials.X.astype(float))
    for each in (model, model.decoder_):
        np.testing.assert_allclose(each.predict_proba(reordered), expected, atol=1e-9)
    with pytest.raises(ValueError, match="Channel Cz is missing"):
        model.predict(epochs.copy().drop_channels("Cz"))
    with pytest.raises(ValueError, match="sfreq=250, but the trials are at 128 Hz"):
        NetworkClassifier(sfreq=250).fit(epochs, trials.y)


@pytest.mark.parametrize("form", [epochs_of, lambda trials: trials])
def test_epochs_and_trials_can_be_cross_validated(form):
    trials, model = toy_trials(), NetworkClassifier(max_epochs=1)
    assert cross_val_score(model, form(trials), trials.y, cv=2, error_score="raise").min() > 0.9


def test_a_bands_covariances_are_matched_by_name():
    trials, order = toy_trials(), [1, 0, 5, 2, 3, 4]
    config = settings("mdm", preprocessing__bands=[[8, 30]])
    decoder = fitter_of(config, trials).fit(np.arange(40))[0]
    C, names = decoder.features(trials).numpy(), np.array(CHANNELS)[order]
    actual = decoder.predict_proba(C[:, order][:, :, order], ch_names=names)
    np.testing.assert_allclose(actual, decoder.predict_proba(trials), atol=1e-9)


@pytest.mark.parametrize("factor", [1e-8, 1e-3])
@pytest.mark.parametrize(
    ("model", "changes"),
    [
        ("mdm", {"preprocessing__estimator": "oas"}),
        ("tangent", {"preprocessing__bands": [[8, 30], [30, 50]]}),
        ("csp", {"is_covariance": True}),
        ("spdnet", {}),
    ],
)
def test_channels_in_a_smaller_unit_are_decoded(run, model, changes, factor):
    trials, changes = toy_trials(60), dict(changes)
    noise = np.random.default_rng(1).standard_normal(trials.X.shape) * 1e-5
    X = np.concatenate([noise, trials.X * factor], 1)
    is_covariance = changes.pop("is_covariance", False)
    X = covariances_of(X) if is_covariance else X
    trials = dataclasses.replace(trials, X=X, ch_names=None, is_covariance=is_covariance)
    result = run(trials, model, **changes)
    assert result.metrics["accuracy"] > 0.9 and "smaller unit" in " ".join(result.run.summary)
    decoder = spdnet.load(result.folder)
    assert decoder.score(X, trials.y) > 0.9
    graph = Deployed(decoder, not is_covariance, torch.float64)
    np.testing.assert_allclose(graph(torch.tensor(X)), decoder.predict_proba(X), atol=1e-5)


def test_a_weight_of_zero_leaves_a_trial_out_and_a_small_one_counts_little():
    trials = toy_trials(60)
    X, is_wrong = trials.X, np.arange(60) >= 20
    y = np.where(is_wrong, trials.y[::-1], trials.y)

    def fitted(*args, **weights):
        return NetworkClassifier(max_epochs=2).fit(*args, **weights)

    actual = fitted(X, y, sample_weight=3.0 * ~is_wrong).predict_proba(X)
    np.testing.assert_allclose(actual, fitted(X[:20], y[:20]).predict_proba(X), atol=1e-6)
    assert fitted(X, y, sample_weight=np.where(is_wrong, 1e-3, 1)).score(X, trials.y) > 0.9
    assert fitted(X, y).score(X, trials.y) < 0.5
    with pytest.raises(ValueError, match="class left has a weight of zero"):
        fitted(X, y, sample_weight=y == "right")


def test_artefacts_leave_the_training_and_are_marked_in_the_test(run):
    trials = toy_trials(120, gain=1.3)
    fragile = {"protocol": "within_session", "model__metric": "euclid"}
    spoilt = np.arange(0, 120, 30)
    trials.X[spoilt] += 3e-3 * np.random.default_rng(0).standard_normal((4, 6, 128))
    result = run(trials, "mdm", **fragile, preprocessing__reject=3)
    table, rows = (
        pd.read_csv(result.folder / f"{name}.csv") for name in ("predictions", "results")
    )
    assert len(table) == 120 and {*spoilt} <= {*table["trial"][table["artefact"]]}
    assert table["artefact"].sum() == rows["n_artefacts"].sum() < 10
    assert rows["n_rejected"].sum() >= 3 * len(spoilt)
    assert result.metrics["clean"]["accuracy"] == pytest.approx(rows["clean_accuracy"].mean())
    assert result.metrics["accuracy"] > 0.85 > run(trials, "mdm", **fragile).metrics["accuracy"]
    decoder = spdnet.load(run(trials, "mdm", preprocessing__reject=3).folder)
    assert decoder.is_artefact(trials)[spoilt].all()


@pytest.mark.parametrize(("model", "paradigm"), [("spdnet", "p300"), ("tangent", "motor_imagery")])
def test_input_in_a_mapped_file_trains_the_same(model, paradigm, monkeypatch):
    trials, maps, memmap = toy_trials(20, sessions=2), [], np.memmap

    def outputs():
        fitter = fitter_of(settings(model, paradigm, adapt=True, fit__validation=0.2), trials)
        return fitter.logits(fitter.fit(np.arange(4, 40))[0], np.arange(4))

    expected = outputs()
    monkeypatch.setattr(storage, "MOST_RESIDENT_BYTES", 100)
    monkeypatch.setattr(storage, "block_length", lambda size: min(blocks.block_length(size), 7))
    monkeypatch.setattr(
        np, "memmap", lambda *args, **options: maps.append(1) or memmap(*args, **options)
    )
    np.testing.assert_allclose(outputs(), expected, atol=1e-4)
    assert len(maps) >= 3


@pytest.mark.parametrize(
    ("model", "fewest", "asked", "expected"),
    [
        ("spdnet", 2**22, "auto", "cpu"),
        ("spdnet", 100, "auto", "meta"),
        ("mdm", 100, "auto", "cpu"),
        ("mdm", 2**22, "gpu", "meta"),
    ],
)
def test_auto_takes_a_gpu_only_for_large_networks(model, fewest, asked, expected, monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("meta"))
    monkeypatch.setattr("spdnet.training._fitter._FEWEST_FOR_GPU", fewest)
    fitter = fitter_of(settings(model, trainer__accelerator=asked), toy_trials())
    assert fitter.summary()[-1].endswith(f"on {expected}")
