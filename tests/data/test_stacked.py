"""One table in which trials, sessions or subjects follow one another."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spdnet.data import describe, load_recordings

LABELS = ["left", "left", "right", "right"] * 2
SIGNAL = np.random.default_rng(0).normal(size=(8, 3, 120)).round(4)
RAW = {"band": None, "unit": "V", "window": (0, 1)}


@pytest.fixture
def write(tmp_path):
    def table(name="a.csv", signal=SIGNAL, time=None, **per_trial):
        frame = pd.DataFrame(np.concatenate(signal, axis=1).T, columns=["ch1", "ch2", "ch3"])
        for column, values in {"label": LABELS, **per_trial}.items():
            frame[column] = np.broadcast_to(values, 8).repeat(signal.shape[-1])
        if time is not None:
            frame["time"] = np.tile(time, 8)
        frame.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return table


def test_two_trials_of_one_class_in_a_row_are_two(write):
    path = write(trial_id=range(8))
    trials = load_recordings(path, ["left", "right"], sfreq=100, **RAW)
    assert trials.y.tolist() == LABELS and "change: trial_id" in str(trials.notes)
    assert_allclose(trials.X, SIGNAL[..., :101])
    assert "data.window=[0,1.1]" in describe(path, sfreq=100, paradigm="motor_imagery")[-1]


@pytest.mark.parametrize("time", [np.arange(120) / 100, np.arange(120) / 200, np.arange(120) * 4])
def test_each_trial_has_its_own_clock(write, time):
    trials = load_recordings(write(time=time), ["left", "right"], **RAW | {"window": (0, 0.4)})
    assert trials.sfreq == {0.01: 100, 0.005: 200, 4: 250}[time[1]]
    assert trials.y.tolist() == LABELS and "jump in the time stamps" in str(trials.notes)
    assert_allclose(trials.X, SIGNAL[..., : round(0.4 * trials.sfreq) + 1])


def test_phases_of_a_trial_are_not_divided(write):
    path = write(trial=[0, 1, 1, 2, 2, 3, 3, 4])
    trials = load_recordings(path, ["left", "right"], sfreq=100, **RAW)
    assert_allclose(trials.X, SIGNAL[::2, :, :101])


def test_columns_name_subjects_and_sessions_and_subjects_can_be_picked(write):
    path = write(trial=range(8), Subject=[1] * 4 + [2] * 4, session=list("abababab"))
    trials = load_recordings(path, ["left", "right"], sfreq=100, **RAW)
    assert (trials.subject.tolist(), trials.session.tolist()) == ([*"11112222"], [*"abababab"])
    assert "Subjects: 2 (1, 2), in 4 sessions" in describe(path, sfreq=100)
    for subject, expected in ((1, SIGNAL[:4]), (2, SIGNAL[4:])):
        picked = load_recordings(path, ["left", "right"], sfreq=100, subjects=subject, **RAW)
        assert_allclose(picked.X, expected[..., :101])


def test_a_subject_in_another_case_is_the_same_and_gaps_are_noted(write):
    options = {"events": ["left", "right"], "sfreq": 100, **RAW}
    assert {*load_recordings(write(subject=["ANN", *["Ann"] * 7]), **options).subject} == {"Ann"}
    trials = load_recordings(write(subject=["", *["Ann"] * 7]), **options)
    assert {*trials.subject} == {"1"} and "Ignored the column subject" in str(trials.notes)


def test_a_constant_column_is_no_channel_and_names_what_the_path_does_not(write, tmp_path):
    write("a_day1.csv", subject=7), write("b_day1.csv", -SIGNAL, subject=9)
    trials = load_recordings(tmp_path, ["left", "right"], sfreq=100, **RAW)
    assert (trials.n_chans, trials.subject.tolist()) == (3, [*"77779999"])
