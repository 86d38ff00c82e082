"""New data brought into the form that a model was trained on."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdnet._core.matching import resample, scale_warning, signal_scale
from spdnet.data import load_input, load_recordings, match_channels


@pytest.fixture
def trained(make_raw, save):
    return load_recordings(save(make_raw(), "train_raw.fif"), ["T1:a", "T2:b"], window=(0, 1))


def as_in_training(path, trained, **options):
    recipe = json.loads(json.dumps(trained.recipe))
    return load_input(path, recipe=recipe, ch_names=trained.ch_names, sfreq=128, **options)


def test_channels_reordered_respelled_and_added(trained, make_raw, save):
    raw = make_raw(("c3.", "EEG Cz-REF", "C4 ", "Pz")).reorder_channels(
        ["Pz", "C4 ", "c3.", "EEG Cz-REF"]
    )
    assert_array_equal(as_in_training(save(raw, "new_raw.fif"), trained).X, trained.X)


def test_a_missing_channel_is_named(trained, make_raw, save):
    with pytest.raises(ValueError, match=r"new\.edf: Channel Cz is missing"):
        as_in_training(save(make_raw(("C3", "C4")), "new.edf"), trained)


def test_another_rate_is_resampled(trained, make_raw, save):
    trials = as_in_training(save(make_raw().resample(500), "new_raw.fif"), trained)
    assert "Resampled from 500 to 128 Hz." in trials.notes
    # The same filter design has slightly other skirts at another rate.
    assert np.corrcoef(trials.X.ravel(), trained.X.ravel())[0, 1] > 0.99


def test_other_events_and_a_single_class(trained, make_raw, save):
    raw = make_raw()
    raw.annotations.rename({"T1": "go"})
    path = save(raw, "new_raw.fif")
    assert_array_equal(as_in_training(path, trained).X, trained.X[1::2])
    assert_array_equal(as_in_training(path, trained, events=["go"]).X, trained.X[::2])


def test_events_without_a_prediction_are_named(trained, make_raw, save):
    raw = make_raw()
    raw[0, 4 * 128 + 9] = np.nan
    raw[0, 10 * 128 + 64] = 1e-2
    trained.recipe["reject"] = 200
    trials = as_in_training(save(raw, "new_raw.fif"), trained)
    assert len(trials) == 6
    assert "events at 4.00, 10.00 s" in " ".join(trials.notes)


def test_a_model_of_recordings_takes_arrays_and_matrices(trained, make_raw, tmp_path):
    np.save(tmp_path / "trials.npy", trained.X)
    trials = as_in_training(tmp_path / "trials.npy", trained, mmap=True)
    assert not trials.X.flags.writeable  # still on disk
    assert_array_equal(trials.X, trained.X)
    stim = np.where(np.arange(2560) == 256, "T1", "")
    np.savez(
        tmp_path / "a.npz", data=make_raw().get_data(), stim=stim, ch_names=trained.ch_names, fs=128
    )
    assert_array_equal(as_in_training(tmp_path / "a.npz", trained).X, trained.X[:1])


def test_a_model_of_arrays_cannot_cut_recordings(make_raw, save):
    with pytest.raises(ValueError, match="not trained on recordings"):
        load_input(save(make_raw(), "a.edf"))


def test_old_names_match_and_twins_are_refused():
    assert match_channels(["T4", "T3"], ["T7", "T8"]) == [1, 0]
    assert match_channels(["cz", "Cz"], ["Cz"]) == [1]
    with pytest.raises(ValueError, match="cannot be told"):
        match_channels(["cz", "Cz."], ["CZ"])


def test_resampling_keeps_a_tone_on_an_offset():
    def tone(sfreq):
        return 1e4 + np.sin(2 * np.pi * 10 * np.arange(2 * sfreq) / sfreq)

    assert_allclose(resample(tone(250), 250, 160)[10:-10], tone(160)[10:-10], atol=5e-3, rtol=0)


def test_other_units_are_noticed(trained):
    scale = signal_scale(trained.X, False)
    covariances = trained.X @ trained.X.mT / trained.X.shape[-1]
    assert signal_scale(covariances, True) == pytest.approx(scale, rel=0.01)
    assert "1,000,000 times larger" in scale_warning(signal_scale(trained.X * 1e6, False), scale)
    assert scale_warning(5 * scale, scale) is None
