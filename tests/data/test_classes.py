"""Classes without markers, and windows along a stretch or a whole recording."""

import itertools

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, sosfilt

from spdnet.data import describe, folds, load, load_input, load_recordings

RAW = {"band": None, "sfreq": 100, "unit": "V"}


@pytest.fixture
def write(tmp_path):
    rng = np.random.default_rng(0)

    def table(name, count=150, **columns):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        signal = rng.normal(size=(count, 2)).round(4)
        pd.DataFrame(signal, columns=["C3", "C4"]).assign(**columns).to_csv(path, index=False)
        return signal.T

    return table


@pytest.mark.parametrize(
    "pattern", ["{c}/{i}.csv", "trial_{i}_{c}.csv", "{c}{i}.csv", "left_right/{i}-{c}Hand.csv"]
)
def test_a_file_for_each_trial(write, tmp_path, pattern):
    pairs = [(c, i) for c in ("left", "right") for i in (1, 2)]
    signals = {pattern.format(c=c, i=i): (c, write(pattern.format(c=c, i=i))) for c, i in pairs}
    (tmp_path / "list.csv").write_text("n,label,reaction,score\n1,left,0.3,7\n2,right,0.1,2\n")
    trials = load_recordings(tmp_path, ["LEFT:a", "right:b"], window=(0.2, 1), **RAW)
    assert (len(trials), {*trials.subject, *trials.session}) == (4, {"1"})
    for X, label, file in zip(trials.X, trials.y, trials.file, strict=True):
        name, signal = signals[file.removeprefix(f"{tmp_path}/")]
        assert label == {"left": "a", "right": "b"}[name]
        assert_allclose(X, signal[:, 20:101])
    assert "an index and no recording: list.csv" in " ".join(trials.notes)


def test_the_longer_name_wins_and_two_names_are_refused(write, tmp_path):
    write("1_target.csv"), write("2_non_target.csv")
    options = {"events": ["target", "non_target"], "window": (0, 1), **RAW}
    assert load_recordings(tmp_path, **options).y.tolist() == ["target", "non_target"]
    write("target_then_non_target.csv")
    with pytest.raises(ValueError, match="names several classes"):
        load_recordings(tmp_path, **options)


def test_markers_go_before_paths_and_a_run_number_is_no_class(write, tmp_path):
    marker = np.bincount([10, 40, 40], minlength=150)
    write("a/1/x.csv", marker=marker), write("a/2/x.csv", marker=marker)
    trials = load_recordings(tmp_path / "a", [1, 2], window=(0, 1), **RAW)
    assert (trials.y.tolist(), trials.subject.tolist()) == (list("1212"), list("1122"))
    write("b/run_1.csv"), write("b/run_2.csv")
    with pytest.raises(ValueError, match="No events were found"):
        load_recordings(tmp_path / "b", [1, 2], window=(0, 1), **RAW)


def test_paths_are_offered_where_there_are_no_markers(write, tmp_path):
    write("calm/a.csv"), write("busy/a.csv")
    with pytest.raises(ValueError, match=r"data\.events=\[busy,calm\]"):
        load_recordings(tmp_path, **RAW)


def test_a_file_for_each_state_is_cut_end_to_end_and_kept_whole(write, tmp_path):
    names = [f"subject{s}-{c}-{i}.csv" for s in "ab" for c in ("rest", "task") for i in (1, 2)]
    signals = [write(name, 320) for name in names]
    trials = load_recordings(tmp_path, ["rest", "task"], paradigm="rest", window=(0, 1), **RAW)
    assert_allclose(trials.X, [x[:, i : i + 101] for x in signals for i in (0, 100, 200)])
    assert trials.subject.tolist() == ["a"] * 12 + ["b"] * 12
    for fold in folds(trials, "within_session"):
        assert not {*trials.file[fold.train]} & {*trials.file[fold.test]}


def test_patients_and_controls_in_folders(write, tmp_path):
    for name in ("well/h01", "well/h02", "ill/s01", "ill/s02"):
        write(f"{name}.csv")
    trials = load_recordings(tmp_path, ["well", "ill"], window=(0, 1), **RAW)
    assert trials.subject.tolist() == ["1", "2", "h01", "h02"]


def test_an_index_goes_before_the_numbers_in_file_names(write, tmp_path):
    for i in range(4):
        write(f"raw/{i}.csv")
    rows = ["File,Label,Subject", "0.csv,1,ann", "raw\\1.csv,0,ann", "2,1,bob", "./raw/3.csv,0,bob"]
    (tmp_path / "metadata.csv").write_text("\n".join(rows))
    trials = load_recordings(tmp_path, [0, 1], window=(0, 1), **RAW)
    assert (trials.y.tolist(), trials.subject.tolist()) == (list("1010"), ["ann"] * 2 + ["bob"] * 2)
    assert all(f"{what} from metadata.csv" in str(trials.notes) for what in ("Classes", "Subjects"))
    assert "data.events=[0,1]" in describe(tmp_path, sfreq=100)[-1]


def test_an_index_keeps_signs_and_says_whose_subject_it_lacks(write, tmp_path):
    write("a.csv"), write("b.csv"), write("c.csv")
    (tmp_path / "index.csv").write_text("file,label,subject\na,-1,ann\nb,1,\nc,Rest.,bob")
    trials = load_recordings(tmp_path, [-1, 1, "rest"], window=(0, 1), **RAW)
    assert trials.y.tolist() == ["-1", "1", "rest"] and "none for b.csv" in str(trials.notes)


def test_an_index_does_not_label_a_namesake(write, tmp_path):
    for name in ("old/a", "old/b", "new/a", "new/b"):
        write(f"{name}.csv")
    (tmp_path / "labels.csv").write_text("file,label\na.csv,left\nb.csv,right")
    with pytest.raises(ValueError, match="No events were found"):
        load_recordings(tmp_path / "new", ["left", "right"], window=(0, 1), **RAW)


@pytest.mark.parametrize(
    ("pattern", "n_sessions"),
    [
        ("{who}-{c}-{i}.csv", 1),
        ("{who}_2024-05-0{i}/{c}.csv", 2),
        ("{part}/{who}/{c}.csv", 2),
    ],
)
def test_people_guessed_from_paths_are_said_to_be(write, tmp_path, pattern, n_sessions):
    for who, c, i in itertools.product(("ann", "bob"), ("relaxed", "focused"), (1, 2)):
        write(pattern.format(who=who, c=c, i=i, part=("train", "test")[i - 1]))
    assert "data.events=[focused,relaxed]" in describe(tmp_path, sfreq=100)[-1]
    trials = load_recordings(tmp_path, ["relaxed", "focused"], window=(0, 1), **RAW)
    assert trials.subject.tolist() == ["bob" if "bob" in f else "ann" for f in trials.file]
    assert len({*trials.session[trials.subject == "ann"]}) == n_sessions
    assert "Subjects guessed from paths: ann, bob." in str(trials.notes)


def test_array_files_that_name_only_sessions_take_subjects_from_their_paths(tmp_path):
    for i in (1, 2):
        X = np.random.default_rng(i).normal(size=(2, 3, 20))
        np.savez(tmp_path / f"subject{i}.npz", X=X, y=[0, 1], session=[4, 5])
    trials = load({"name": "arrays", "path": tmp_path})
    assert (trials.subject.tolist(), trials.session.tolist()) == (list("1122"), list("4545"))


@pytest.mark.parametrize("column", ["class", "eyeDetection"])
def test_zero_is_a_class_and_no_trial_outlasts_its_label(write, tmp_path, column):
    signal = write("a.csv", 780, **{column: np.repeat([0, 1, 0, 1, 0], [250, 200, 60, 120, 150])})
    with pytest.raises(ValueError, match=r"0 \(3\), 1 \(2\)"):
        load_recordings(tmp_path, **RAW)
    trials = load_recordings(tmp_path, [0, 1], window=(0, 1), **RAW)
    assert (trials.y.tolist(), trials.onset.tolist()) == (list("0110"), [0, 2.5, 5.1, 6.3])
    assert "1 outlasting the stretch" in " ".join(trials.notes)
    tiled = load_recordings(tmp_path, [0, 1], paradigm="rest", window=(0, 1), **RAW)
    assert_allclose(tiled.X, [signal[:, i : i + 101] for i in (0, 100, 250, 350, 510, 630)])
    assert tiled.stretch.tolist() == [0, 0, 1, 1, 3, 4]


def test_a_stretch_lasts_its_duration_or_until_the_next_event(make_raw, save):
    marks = mne.Annotations([1, 6, 12], [3, 0, 0], ["open", "closed", "talk"])
    path = save(make_raw().set_annotations(marks), "a_raw.fif")
    trials = load_recordings(path, ["open", "closed"], paradigm="rest", step=1)
    assert trials.onset.tolist() == [1, 2, 6, 7, 8, 9, 10]


def test_emg_takes_muscles_and_the_band_that_the_rate_allows(make_raw, save):
    path = save(make_raw(("C3", "C4", "EMG1", "EMG2"), sfreq=200), "a.edf")
    trials = load_recordings(path, ["T1", "T2"], paradigm="emg")
    assert (trials.ch_names, trials.recipe["band"]) == (("EMG1", "EMG2"), [20, 90])


def test_continuous_targets_are_each_windows_mean(write, tmp_path):
    force = np.random.default_rng(1).normal(size=420).round(3)
    write("a.csv", 420, force=force, angle=np.where(np.arange(420) < 300, 7.0, np.nan))
    trials = load_recordings(tmp_path, targets=["force", "angle"], window=(0, 1), **RAW)
    assert trials.ch_names == ("C3", "C4")
    assert_allclose(trials.y, [[force[i : i + 101].mean(), 7] for i in (0, 100, 200)])
    write("a.csv", 250)
    assert load_input(tmp_path, recipe=trials.recipe, ch_names=trials.ch_names).y is None


def test_targets_of_events_and_of_participants(write, tmp_path):
    write("sub-01/a.csv", 420), write("sub-02/a.csv", 220)
    (tmp_path / "participants.tsv").write_text("participant_id\tAge\nsub-02\t61,7\nsub-01\t30,1")
    trials = load_recordings(tmp_path, targets="age", window=(0, 1), **RAW)
    assert trials.y.tolist() == pytest.approx([30.1] * 4 + [61.7] * 2)
    assert len(set(trials.y)) == 2  # or a split could not tell that each subject has one target
    rows = ["onset,label,rating", "0.5,go,4.5", "0.9,go,-2", "1.2,stop,9", "2,go,n/a"]
    (tmp_path / "sub-01/a_events.csv").write_text("\n".join(rows))
    trials = load_recordings(tmp_path / "sub-01", ["go"], targets="rating", window=(0, 1), **RAW)
    assert trials.y.tolist() == [4.5, -2]
    assert "1 without a target" in " ".join(trials.notes)


def test_sliding_windows_for_prediction(make_raw, save):
    raw = make_raw()
    path = save(raw, "a_raw.fif")
    recipe = load_recordings(path, ["T1", "T2"], window=(0.5, 1.5), band=None).recipe
    trials = load_input(path, recipe=recipe, step=0.3)
    starts = np.round(np.arange(64) * 0.3 * 128).astype(int)
    assert_array_equal(trials.X, [raw.get_data()[:, i : i + 129] for i in starts])
    assert (trials.y, trials.onset.tolist()) == (None, (starts / 128).tolist())
    unmarked = load_input(save(make_raw(annotated=False), "b_raw.fif"), recipe=recipe)
    assert unmarked.onset.tolist() == list(range(19))
    with pytest.raises(ValueError, match="less than a sample"):
        load_input(path, recipe=recipe, step=1e-9)


def test_a_model_of_one_file_a_trial_takes_a_file_without_a_class(write, tmp_path):
    write("old/left_1.csv"), write("old/right_1.csv")
    recipe = load_recordings(tmp_path / "old", ["left", "right"], window=(0.2, 1), **RAW).recipe
    assert load_input(tmp_path / "old", recipe=recipe).y.tolist() == ["left", "right"]
    signal = write("new.csv")
    trials = load_input(tmp_path / "new.csv", recipe=recipe)
    assert trials.y is None
    assert_allclose(trials.X, [signal[:, 20:101]])


def test_causal_filtering_is_scipys_and_is_repeated_in_prediction(make_raw, save):
    raw = make_raw()
    path, data = save(raw, "a_raw.fif"), raw.get_data()
    trials = load_recordings(path, ["T1", "T2"], window=(0, 1), causal=True)
    forward = sosfilt(butter(4, (8, 32), "bandpass", output="sos", fs=128), data - data[:, :1])
    expected = [forward[:, i : i + 129] for i in range(256, 2304, 256)]
    assert_allclose(trials.X, expected, rtol=1e-6)
    assert_array_equal(load_input(path, recipe=trials.recipe).X, trials.X)
