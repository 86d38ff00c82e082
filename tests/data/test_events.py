"""Events as trigger ports and programs really write them, by each route."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spdnet.data import load_input, load_recordings

SIGNAL = np.random.default_rng(0).normal(0, 2e-5, (2, 1000))


@pytest.fixture(params=["fif", "csv", "npz"])
def read(request, tmp_path):
    def load(stim, events, **options):
        path = tmp_path / f"a_raw.{request.param}"
        if request.param == "fif":
            info = mne.create_info(["C3", "C4", "STI"], 100, ["eeg", "eeg", "stim"])
            mne.io.RawArray(np.vstack([SIGNAL, stim]), info).save(path, overwrite=True)
        elif request.param == "csv":
            pd.DataFrame({"C3": SIGNAL[0], "C4": SIGNAL[1], "trigger": stim}).to_csv(path)
        else:
            np.savez(path, data=SIGNAL, stim=stim)
        return load_recordings(path, events, **{"window": (0, 0.5), "sfreq": 100, **options})

    return load


def pulses(*shapes, rest=0):
    stim = np.zeros(1000, int)
    for i, shape in enumerate(shapes, 1):
        stim[100 * i :][: len(shape)] = shape
    return stim | rest


def test_bits_that_switch_a_sample_apart_are_one_event(read):
    trials = read(pulses([1] * 5, [1, 3, 3, 3, 3], [3, 3, 3, 1], [2, 3, 7, 7], [1]), [1, 3, 7])
    assert (trials.y.tolist(), trials.onset.tolist()) == (list("13371"), [1, 2, 3, 4, 5])
    assert "Merged 3 trigger edges" in " ".join(trials.notes)


def test_lines_that_rest_high(read):
    stim = pulses([1] * 5, [2] * 5, [1] * 5, rest=0xFC00)
    assert read(stim, [1, 2]).y.tolist() == list("121")
    assert read(stim, [64513, 64514]).y.tolist() == ["64513", "64514", "64513"]
    stim[150:250] &= ~0x400  # a button, pressed through the second cue
    assert read(stim, [1, 2], mask="0xFF").y.tolist() == list("121")


def test_a_trial_may_outlast_a_held_code_unless_the_next_is_a_class(read):
    phases = np.tile(np.repeat([8, 1, 9, 8, 2, 9], [100, 50, 100] * 2), 2)
    assert len(read(phases, [1, 2], window=(0, 1))) == 4
    assert len(read(np.repeat([1, 2, 1, 2], [300, 60, 340, 300]), [1, 2], window=(0, 1))) == 3


def test_unused_events_are_counted(read):
    trials = read(pulses([1], [2], [9], [9], [4]), [1, 2])
    assert "Events present but not used: 4 (1), 9 (2)." in trials.notes


@pytest.mark.parametrize("cell", ["5:1", "1|5", "5 1", "[5, 1]", "1;blink", "['blink', '1']"])
def test_codes_that_share_a_cell(cell, make_raw, save, tmp_path):
    raw = make_raw().set_annotations(mne.Annotations([2, 4], 0, [cell, "2"]))
    marked, bare = save(raw, "a.edf"), save(make_raw(annotated=False), "b.edf")
    pd.DataFrame({"onset": [2, 4], "label": [cell, 2]}).to_csv(tmp_path / "b_events.csv")
    marker = {256: cell, 512: "2"}
    table = pd.DataFrame(raw.get_data().T, columns=raw.ch_names)
    table.assign(marker=table.index.map(marker)).to_csv(tmp_path / "c.csv", index=False)
    for path in (marked, bare, tmp_path / "c.csv"):
        trials = load_recordings(path, [1, 2], window=(0, 1), sfreq=128)
        assert (trials.y.tolist(), trials.onset.tolist()) == (["1", "2"], [2, 4])
    assert load_recordings(marked, {cell: "whole"}, window=(0, 1)).y.tolist() == ["whole"]


@pytest.mark.parametrize("is_cut", [False, True])
def test_projectors_are_applied_as_by_mne(make_raw, save, tmp_path, is_cut):
    raw = make_raw().set_eeg_reference(projection=True)
    options = {"tmin": 0, "tmax": 1, "baseline": None}
    stored = mne.Epochs(raw, proj=False, **options) if is_cut else raw
    path = save(stored, "a-epo.fif" if is_cut else "a_raw.fif")
    trials = load_recordings(path, ["T1", "T2"], window=(0, 1), band=None)
    assert_allclose(trials.X, mne.Epochs(raw, **options).get_data(), atol=1e-11)
    assert trials.recipe["projected"]
    # A model from before they were applied must get what it was trained on.
    old = {key: value for key, value in trials.recipe.items() if "project" not in key}
    again = load_input(path, recipe=old)
    assert_allclose(again.X, mne.Epochs(raw, proj=False, **options).get_data())
    assert "Did not apply" in " ".join(again.notes)


@pytest.mark.parametrize(
    "column", ["sample;label\n256;a\n1.024;b", "onset;label\n2,000;a\n8,000;b"]
)
def test_thousands_in_an_events_file(column, make_raw, save, tmp_path):
    (tmp_path / "a_events.csv").write_text(column)
    assert load_recordings(save(make_raw(), "a.edf"), ["a", "b"]).onset.tolist() == [2, 8]


def test_a_window_after_a_stored_epoch_is_not_taken_from_the_next(make_raw, save):
    path = save(mne.Epochs(make_raw(), tmin=0, tmax=1, baseline=None), "a-epo.fif")
    with pytest.raises(ValueError, match="8 reaching beyond the stored epochs"):
        load_recordings(path, ["T1", "T2"], window=(1.1, 1.9))
