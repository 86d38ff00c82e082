import mne
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from spdnet.data import load, load_recordings, summarize

EVENTS = ["T1:left", "T2:right"]
LABELS = ["left", "right"] * 4


def read(path, events=EVENTS, **options):
    return load_recordings(path, events, **{"window": (0, 1), **options})


def said(trials):
    return "\n".join(summarize(trials))


def markers():
    codes = np.zeros(20 * 128)
    codes[256:2304:256] = [1, 2] * 4
    return codes


@pytest.mark.parametrize("name", ["a_raw.fif", "a_raw.fif.gz", "a.edf", "a.bdf", "a.vhdr"])
def test_formats_give_mnes_epochs(make_raw, save, cut_by_mne, name):
    trials = read(save(make_raw(), f"Zoë [copy 2]/{name}").parent)
    assert_allclose(trials.X, cut_by_mne(make_raw()), atol=5e-9)  # EDF's step is 2e-9 V
    assert trials.y.tolist() == LABELS
    assert (trials.sfreq, trials.ch_names) == (128, ("C3", "Cz", "C4"))


def test_trigger_channel_gives_events_and_is_no_signal(make_raw, save, cut_by_mne):
    raw = make_raw(("C3", "C4", "VEOG", "Trigger"), annotated=False)
    raw[3] = markers()
    trials = read(save(raw, "a_raw.fif"), {1: "left", 2: "right"})
    assert_allclose(trials.X, cut_by_mne(raw)[:, :2], atol=1e-11)
    assert trials.y.tolist() == LABELS
    assert "VEOG (auxiliary), Trigger (marker)" in said(trials)


@pytest.mark.parametrize("side", ["a-eve.fif", "a-eve.txt", "a-annot.fif", "a_events.tsv"])
def test_events_beside_a_recording_that_starts_late(make_raw, save, cut_by_mne, side):
    whole = make_raw().set_meas_date(0)
    whole.annotations.rename({"T1": "1", "T2": "2"})
    raw = whole.copy().crop(0.5)
    path = save(raw.copy().set_annotations(None), "a_raw.fif")
    file = path.with_name(side)
    if "annot" in side:
        raw.annotations.save(file)
    elif side.endswith("tsv"):
        rows = (f"{1.5 + 2 * i}\t{1 + i % 2}\n" for i in range(8))
        file.write_text("onset\ttrial_type\n" + "".join(rows))
    else:
        mne.write_events(file, mne.events_from_annotations(raw)[0])
    trials = read(path.parent, ["1:left", "2:right"])
    assert_allclose(trials.X, cut_by_mne(whole), atol=1e-9)
    assert trials.y.tolist() == LABELS


def test_stored_epochs_keep_their_window(make_raw, tmp_path):
    epochs = mne.Epochs(make_raw(), tmin=-0.25, tmax=1, baseline=None, preload=True)
    epochs.save(tmp_path / "a-epo.fif", fmt="double")
    trials = load_recordings(tmp_path, EVENTS, band=None)
    assert_allclose(trials.X, epochs.get_data())
    assert (trials.tmin, trials.y.tolist()) == (-0.25, LABELS)
    with pytest.raises(ValueError, match=r"beyond the stored epochs, -0\.25 to 1 s"):
        read(tmp_path, window=(0, 2))


def test_eeglab_epochs(tmp_path):
    X = np.random.default_rng(0).standard_normal((3, 50, 4))
    fields = {"data": X, "nbchan": 3, "pnts": 50, "trials": 4, "srate": 100.0}
    fields |= {"xmin": -0.1, "xmax": 0.39, "icawinv": [], "icasphere": [], "icaweights": []}
    kinds, numbers = ["T1", "T2"] * 2, np.arange(1.0, 5)
    fields["chanlocs"] = np.rec.fromarrays([["C3", "Cz", "C4"]], names="labels")
    fields["event"] = np.rec.fromarrays([kinds, 50 * numbers - 39], names="type,latency")
    fields["epoch"] = np.rec.fromarrays([numbers, kinds], names="event,eventtype")
    scipy.io.savemat(tmp_path / "a.set", {"EEG": fields}, appendmat=False)
    trials = load_recordings(tmp_path, EVENTS, band=None)
    assert_allclose(trials.X * 1e6, X.transpose(2, 0, 1))
    assert trials.y.tolist() == LABELS[:4]


@pytest.mark.parametrize("form", ["npz", "transposed", "mat", "columns"])
def test_matrix_with_markers(make_raw, cut_by_mne, tmp_path, form):
    data, options = make_raw().get_data() * 1e6, {}
    if form == "mat":
        scipy.io.savemat(tmp_path / "a.mat", {"EEG": data.T, "stim": markers(), "Fs": 128})
    elif form == "columns":
        np.save(tmp_path / "a.npy", np.c_[np.arange(2560) / 128, data.T, markers()])
        options = {"ch_names": ["time", "C3", "Cz", "C4", "marker"]}
    else:
        np.savez(tmp_path / "a.npz", data=data if form == "npz" else data.T, stim=markers())
        with pytest.raises(ValueError, match=r"a\.npz.*data\.sfreq"):
            read(tmp_path, [1, 2])
        options = {"sfreq": 128}
    trials = read(tmp_path, ["1:left", "2:right"], **options)
    assert_allclose(trials.X, cut_by_mne(make_raw()), atol=1e-11)
    assert trials.y.tolist() == LABELS


def test_patterns_lists_and_filters(make_raw, save, tmp_path):
    for seed, name in enumerate(["S01/r[1]_raw.fif", "S01/r[2]_raw.fif", "S02/r[1]_raw.fif"]):
        save(make_raw(seed=seed), name)
    assert len(read(tmp_path)) == 24
    assert len(read(tmp_path / "*/r[1]_raw.fif")) == 16
    assert len(read(tmp_path / "S0[12]")) == 24
    assert len(read([tmp_path / "S01", tmp_path / "{S01,S02}/r[1]*"])) == 24
    assert len(read(tmp_path, include="[2]")) == 8
    assert set(read(tmp_path, subjects=["S02"]).subject) == {"2"}
    with pytest.raises(ValueError, match=r"no subject 3\. Found: 1, 2"):
        read(tmp_path, subjects=[3])


@pytest.mark.parametrize(
    "expected",
    [
        {"sub-01_ses-a_raw.fif": ("1", "a"), "sub-02_ses-b_raw.fif": ("2", "b")},
        {"subject3/day1/x_raw.fif": ("3", "1"), "subject3/day2/x_raw.fif": ("3", "2")},
        {"S001R04_raw.fif": ("1", "1"), "S001R08_raw.fif": ("1", "1")},
        {"A01E_raw.fif": ("1", "A01E"), "A01T_raw.fif": ("1", "A01T")},
        {"ann/x_raw.fif": ("ann", "1"), "bob/x_raw.fif": ("bob", "1")},
    ],
)
def test_subject_and_session_come_from_the_path(make_raw, save, tmp_path, expected):
    for seed, name in enumerate(expected):
        save(make_raw(seed=seed), f"study/eeg/{name}")
    trials = read(tmp_path / "study")
    assert list(zip(trials.subject, trials.session, strict=True))[::8] == list(expected.values())


def test_patterns_name_subject_and_session(make_raw, save):
    path = save(make_raw(), "kim+pre_raw.fif")
    trials = read(path, subject_pattern=r"(\w+)\+", session_pattern="pre|post")
    assert (trials.subject[0], trials.session[0]) == ("kim", "pre")


def test_files_are_joined_by_channel_name(make_raw, save, cut_by_mne, tmp_path):
    save(make_raw(), "a_raw.fif")
    save(make_raw(("c4.", "EEG C3-REF", "CZ"), seed=1), "b_raw.fif")
    assert_allclose(read(tmp_path).X[8:], cut_by_mne(make_raw(seed=1))[:, [1, 2, 0]], atol=1e-11)


def test_channels_are_picked_and_excluded(make_raw, save):
    path = save(make_raw(), "a_raw.fif")
    assert_array_equal(read(path, channels=["c4", "C3"]).X, read(path).X[:, [2, 0]])
    assert read(path, exclude=["CZ"]).ch_names == ("C3", "C4")


def test_bad_trials_are_dropped_and_counted(make_raw, save):
    raw = make_raw()
    raw[0, 4 * 128 + 5] = np.nan
    raw[:, 6 * 128 : 7 * 128 + 1] = 0
    raw[1, 10 * 128 + 50] = 1e-3
    raw.annotations.append([8.5, 12.5, 19.5], [0.1, 0, 0], ["BAD_blink", "boundary", "T1"])
    trials = read(save(raw, "a_raw.fif"), reject=200)
    assert trials.y.tolist() == ["left", "left", "right"]
    assert np.isfinite(trials.X).all()
    for cause in ("1 reaching", "2 spanning a pause", "1 overlapping", "1 flat", "1 swinging"):
        assert cause in said(trials)
    assert "Dropped 6 trials" in said(trials)


def test_a_class_may_be_called_bad(make_raw, save):
    raw = make_raw()
    raw.annotations.rename({"T1": "good", "T2": "bad"})
    assert read(save(raw, "a_raw.fif"), ["good", "bad"]).y.tolist() == ["good", "bad"] * 4


def test_bad_channels_are_left_out_everywhere(make_raw, save, tmp_path):
    raw = make_raw()
    raw.info["bads"] = ["Cz"]
    save(raw, "a_raw.fif")
    save(make_raw(seed=1), "b_raw.fif")
    trials = read(tmp_path)
    assert trials.ch_names == ("C3", "C4")
    assert "marked bad or empty in a recording: Cz" in said(trials)


def test_margin_surrounds_the_window_and_costs_no_trial(make_raw, save):
    path = save(make_raw(), "a_raw.fif")
    trials = read(path, margin=3)
    assert_array_equal(trials.X[..., 384:-384], read(path).X)
    assert (trials.tmin, trials.margin) == (-3, 3)


def test_late_trials_stay_aligned_at_an_awkward_rate(save):
    data = np.zeros((1, 120_000))
    data[0, 119_000] = 1
    raw = mne.io.RawArray(data, mne.create_info(["Cz"], 199.93, "eeg"))
    raw.set_annotations(mne.Annotations(119_000 / 199.93, 0, "T1"))
    trials = read(save(raw, "a_raw.fif"), ["T1"], band=None, window=(-1, 1), resample=100)
    assert abs(trials.X[0, 0].argmax() - 100) <= 1


def test_the_users_choice_goes_before_the_defaults(make_raw, save):
    config = {"name": "recordings", "path": save(make_raw(), "a_raw.fif"), "events": EVENTS}
    recipe = load({**config, "band": "auto"}, paradigm="p300", window=(0, 0.5)).recipe
    assert (recipe["band"], recipe["window"]) == ([1, 20], [0, 0.5])
    assert load({**config, "band": [4, 9]}, band=(8, 30)).recipe["band"] == [4, 9]
