import copy
import dataclasses
import warnings

import numpy as np
import pytest
import torch
from scipy import signal

from runs import CHANNELS, covariances_of, fitter_of, settings, toy_trials
from spdnet.data import Trials

NEW = toy_trials(12, gain=1.3, seed=1)


def trained(model, trials=None, paradigm="motor_imagery", **changes):
    trials = trials or toy_trials(gain=1.3)
    return fitter_of(settings(model, paradigm, **changes), trials).fit(np.arange(len(trials)))[0]


@pytest.fixture(scope="module")
def decoder():
    return trained("tangent", adapt=True)


def test_trials_covariances_and_tensors_give_one_answer_without_warnings(decoder):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        expected, C = decoder.predict_proba(NEW), covariances_of(NEW.X)
        for X in (NEW.X, NEW.X.tolist(), C, C.astype(np.float32)):
            np.testing.assert_allclose(decoder.predict_proba(X), expected, atol=1e-4)
    result = decoder.predict_proba(torch.from_numpy(NEW.X))
    torch.testing.assert_close(result, torch.from_numpy(expected).float())
    assert decoder.predict(NEW.X).tolist() == decoder.classes[expected.argmax(1)].tolist()
    np.testing.assert_allclose(decoder.predict_proba(NEW.X[3:4]), expected[3:4], atol=1e-10)
    assert decoder.predict_proba(NEW.X[:0]).shape == (0, 2)


def test_channels_are_matched_by_name_and_spare_ones_are_ignored(decoder):
    X = np.concatenate([NEW.X[:, ::-1], np.full((12, 1, 128), np.nan, np.float32)], 1)
    names = [*(f"EEG {name.lower()}" for name in CHANNELS[::-1]), "EOG"]
    expected = decoder.predict_proba(NEW)
    np.testing.assert_allclose(decoder.predict_proba(X, ch_names=names), expected, atol=1e-10)
    shuffled = decoder.predict_proba(covariances_of(X), ch_names=names)
    np.testing.assert_allclose(shuffled, expected, atol=1e-8)
    with pytest.raises(ValueError, match="Channel C3 is missing"):
        decoder.predict(X[:, :5], ch_names=names[:5])


def test_another_rate_is_resampled():
    decoder = trained("tangent", preprocessing__bands=[[8, 30]])
    faster = signal.resample_poly(NEW.X, 125, 64, axis=-1)
    with pytest.warns(UserWarning, match="from 250 Hz to the model's 128 Hz"):
        result = decoder.predict_proba(faster, sfreq=250)
    np.testing.assert_allclose(result, decoder.predict_proba(NEW), atol=0.03)


def test_other_units_and_lengths_are_told(decoder):
    with pytest.warns(UserWarning, match="microvolts for volts"):
        decoder.predict(covariances_of(NEW.X * 1e6))
    with pytest.warns(UserWarning, match="128 samples, but these have 90"):
        decoder.predict(NEW.X[..., :90])
    with pytest.raises(ValueError, match="same window"):
        trained("xdawn").predict(NEW.X[..., :90])


def test_the_margin_is_cropped_after_filtering():
    trials = dataclasses.replace(toy_trials(gain=1.3), margin=0.25)
    decoder = trained("tangent", trials)
    expected = decoder.predict_proba(covariances_of(NEW.X[..., 32:-32]))
    for X in (NEW.X, NEW.X[..., 32:-32]):
        np.testing.assert_allclose(decoder.predict_proba(X), expected, atol=1e-8)


def test_the_ssvep_preset_takes_its_bands_from_the_class_names():
    trials = toy_trials()
    trials = dataclasses.replace(trials, y=np.array(["13 Hz", "f17.5", "rest", "40"] * 10))
    options = {"preprocessing__harmonics": 2, "preprocessing__bandwidth": 1}
    decoder = trained("mdm", trials, "ssvep", **options)
    assert np.mean(decoder.preprocessing.bands, 1).tolist() == [13, 17.5, 26, 35, 40]
    own = decoder.features(NEW).numpy()
    np.testing.assert_array_equal(decoder.predict_proba(own), decoder.predict_proba(NEW))
    with pytest.raises(ValueError, match="works on signals"):
        decoder.predict(covariances_of(NEW.X))


def test_square_trials_are_not_taken_for_covariances():
    trials = toy_trials(gain=6)
    short = Trials(trials.X[..., :6], trials.y)
    decoder = trained("mdm", short)
    assert not decoder.match(short.X).is_covariance
    assert decoder.match(covariances_of(trials.X)).is_covariance


def test_unfit_input_is_named(decoder):
    broken, skew = NEW.X.copy(), covariances_of(NEW.X)
    broken[7, 2, 5], skew[4, 0, 1] = np.nan, 1
    for X, cause in [
        (broken, "Trial 7 holds a NaN"),
        (skew, "Matrix 4 is not symmetric"),
        (-covariances_of(NEW.X), "negative eigenvalue"),
        (NEW.X[0], r"X\[None\]"),
        (NEW.X[:, :5], r"6 channels.*\(12, 5, 128\)"),
        (NEW.X[0, 0], "shape"),
        (NEW.X[None], "shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            decoder.predict(X)


@pytest.mark.parametrize("model", ["tangent", "xdawn", "tsmnet"])
def test_adapting_trial_by_trial_nears_adapting_at_once(model):
    decoder, X = trained(model, adapt=True), toy_trials(30, gain=1.3, shift=0.7, seed=2).X
    before, whole = decoder.predict_proba(X), copy.deepcopy(decoder).adapt(X).predict_proba(X)
    for trial in X:
        decoder.adapt(trial[None], online=True)
    assert np.abs(decoder.predict_proba(X) - whole).max() < 0.1 * np.abs(before - whole).max()
