"""MATLAB's layouts, epoched EEGLAB, XDF and BCI2000: whole, truncated and oversized."""

import re
import struct
import tracemalloc

import h5py
import layout_files
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from layout_files import CODES, EPOCHS, NAMES, cell, save_matlab
from numpy.testing import assert_allclose

from spdnet.data import describe, load_arrays, load_input, load_recordings

MATLAB = {
    "fieldtrip": layout_files.fieldtrip,
    "bnci": layout_files.bnci,
    "berlin": layout_files.berlin,
}
FILES = [f"{layout} {version}.mat" for layout in MATLAB for version in ("6", "7", "7.3")]
FILES += ["eeglab 6.set", "a.xdf", "int16.dat", "float32.dat"]
examples = settings(
    max_examples=12,
    derandomize=True,
    phases=[Phase.generate],
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def write(folder, name):
    path = folder / name
    if path.suffix == ".xdf":
        path.write_bytes(layout_files.xdf())
    elif path.suffix == ".dat":
        path.write_bytes(layout_files.bci2000(path.stem))
    else:
        layout, version = path.stem.split()
        save_matlab(path, MATLAB.get(layout, layout_files.eeglab)(), version)
    return path


def read(path, events=(1, 2), **options):
    return load_recordings(path, events, **{"band": None, "window": (-0.2, 0.5), **options})


def assert_whole(trials, labels=CODES):
    assert (trials.sfreq, trials.y.tolist()) == (100, list(map(str, labels)))
    assert_allclose(trials.X, EPOCHS * 1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", FILES)
def test_layout_in_training_and_in_prediction(tmp_path, name):
    trials = read(write(tmp_path, name).parent)
    assert_whole(trials)
    assert list(trials.ch_names) == (["1", "2", "3"] if "bnci" in name else NAMES)
    assert_whole(load_input(tmp_path / name, recipe=trials.recipe, ch_names=trials.ch_names))


def test_an_eeglab_response_is_no_class(tmp_path):
    with pytest.raises(ValueError, match=r"no event rt.*1 \(2\), 2 \(2\)"):
        read(write(tmp_path, "eeglab 6.set"), [1, 2, "rt"])


def test_fieldtrip_columns_lengths_and_several_structs(tmp_path):
    path = write(tmp_path, "fieldtrip 7.mat")
    assert_whole(read(path, [7, 8], marker=2), [7, 7, 8, 8])
    arrays = load_arrays(path, variable="clean.trial")
    assert (arrays.y.tolist(), arrays.tmin, arrays.sfreq) == (CODES.tolist(), -0.2, 100)
    assert_allclose(arrays.X, EPOCHS)
    longer = layout_files.fieldtrip(
        trial=cell(layout_files.SIGNAL[:, 50:200], *EPOCHS[1:]),
        time=cell(np.arange(-50, 100) / 100, *[layout_files.TIMES] * 3),
    )
    save_matlab(path, {**longer, "other": layout_files.fieldtrip()["clean"]}, "7")
    with pytest.raises(ValueError, match=r"several recordings.*data\.variable=clean"):
        read(path)
    assert_whole(read(path, variable="clean", window="auto"))


def test_fieldtrip_with_trial_numbers_first_or_a_struct_for_each_class(tmp_path):
    path = tmp_path / "a.mat"
    save_matlab(path, layout_files.fieldtrip(trialinfo=np.stack([range(1, 5), CODES], 1)), "7")
    assert_whole(trials := read(path))
    assert "column 2 of the 2" in str(trials.notes)
    two = cell(*[layout_files.TIMES] * 2)
    halves = (layout_files.fieldtrip(trial=cell(*X), time=two) for X in (EPOCHS[:2], EPOCHS[2:]))
    save_matlab(path, {name: next(halves)["clean"] for name in ("go", "stop")}, "7")
    with pytest.raises(ValueError, match=r"data\.variable=go\+stop"):
        read(path)
    assert_whole(read(path, ["go", "stop"], variable="go+stop"), ["go", "go", "stop", "stop"])


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_a_matrix_with_a_list_of_events(tmp_path, suffix):
    path, marks = tmp_path / f"a{suffix}", {"Classlabel": CODES - 1, "SampleRate": 100}
    if suffix == ".mat":
        header = marks | {"TRIG": layout_files.ONSETS + 1, "Calib": np.ones((4, 3))}
        save_matlab(path, {"s": layout_files.SIGNAL.T, "HDR": header}, "7")
    else:
        np.savez(path, data=layout_files.SIGNAL, onsets=layout_files.ONSETS, **marks)
    assert_whole(trials := read(path, [0, 1]), CODES - 1)
    assert "at the samples in" in str(trials.notes)
    assert "Events: 0 (2), 1 (2)" in describe(path)


def test_onsets_in_whole_seconds_are_not_taken_for_samples(tmp_path):
    np.savez(tmp_path / "a.npz", data=layout_files.SIGNAL, onsets=[1, 3, 5, 7], y=CODES, sfreq=100)
    with pytest.raises(ValueError, match="4 markers for 900 samples"):
        read(tmp_path)


def test_a_named_matrix_is_a_recording_in_prediction_too(tmp_path):
    stim = np.bincount(layout_files.ONSETS, CODES, 900)
    np.savez(tmp_path / "a.npz", raw=layout_files.SIGNAL, mix=np.ones((3, 2)), stim=stim, sfreq=100)
    assert_whole(load_input(tmp_path, recipe=read(tmp_path, variable="raw").recipe))


def test_a_graz_competition_set_has_eog_and_a_late_cue(tmp_path):
    runs = layout_files.bnci()["data"]
    runs = [run | {"X": np.tile(run["X"], 2), "artifacts": run["y"] * 0} for run in runs]
    save_matlab(tmp_path / "B01T.mat", {"data": cell(*runs)}, "7")
    assert_whole(read(tmp_path))
    assert "data.window=[3,7]" in describe(tmp_path)[-1]


def test_runs_without_a_rate_take_the_models(tmp_path):
    runs = [{key: run[key] for key in run if key != "fs"} for run in layout_files.bnci()["data"]]
    save_matlab(tmp_path / "a.mat", {"data": cell(*runs)}, "7")
    with pytest.raises(ValueError, match="does not state its sampling rate"):
        read(tmp_path)
    assert_whole(trials := load_input(tmp_path, recipe=read(tmp_path, sfreq=100).recipe))
    assert "took the model's, 100 Hz" in str(trials.notes)


def test_stored_epochs_without_labels_are_predicted_one_by_one(tmp_path):
    recipe = read(write(tmp_path, "fieldtrip 7.mat")).recipe
    save_matlab(tmp_path / "new.mat", layout_files.fieldtrip(trialinfo=np.empty((0, 0))), "7")
    trials = load_input(tmp_path / "new.mat", recipe=recipe)
    assert trials.y is None
    assert_allclose(trials.X, EPOCHS * 1e-6)


def test_a_matlab_object_beside_the_data_does_no_harm(tmp_path):
    def element(code, content):
        return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)

    path = write(tmp_path, "fieldtrip 6.mat")
    names = b"".join(element(1, word) for word in (b"notes", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    content = path.read_bytes()
    path.write_bytes(content[:128] + opaque + content[128:])
    assert_whole(read(path))


def test_classes_by_name_and_the_hint_for_continuous_files(tmp_path):
    path = write(tmp_path, "bnci 7.mat")
    assert_whole(read(path, ["left_hand:1", "right_hand:2"]))
    for continuous in (path, write(tmp_path, "berlin 7.mat")):
        with pytest.raises(ValueError, match="Use data=recordings"):
            load_arrays(continuous)


@pytest.mark.parametrize("names", [{}, {"clab": cell(*NAMES)}])
def test_berlin_trials_keep_their_axes(tmp_path, names):
    X, path = EPOCHS.transpose(2, 1, 0), tmp_path / "a.mat"
    save_matlab(path, {"x_train": X, "y_train": CODES, "x_test": X[..., :2], **names}, "7")
    trials = load_arrays(path)
    assert trials.y.tolist() == CODES.tolist()
    assert_allclose(trials.X, EPOCHS)
    test = load_arrays(path, variable="x_test")
    assert test.y is None
    assert_allclose(test.X, EPOCHS[:2])
    with pytest.raises(ValueError, match="use data=arrays"):
        read(path)


def test_xdf_asks_where_streams_compete(tmp_path):
    path = tmp_path / "a.xdf"
    path.write_bytes(layout_files.xdf(replies=["1"], second_amplifier=True))
    with pytest.raises(ValueError, match=r"data\.stream=Amplifier"):
        read(path)
    with pytest.raises(ValueError, match=r"several streams.*data\.marker=Cues"):
        read(path, stream="Amplifier")
    assert_whole(read(path, stream="Amplifier", marker="Cues"))


def test_xdf_events_stay_in_place_after_lost_samples(tmp_path):
    (tmp_path / "a.xdf").write_bytes(layout_files.xdf(lost=range(380, 410)))
    assert_whole(read(tmp_path))


def test_a_bci2000_speller_and_other_dat_files(tmp_path):
    (tmp_path / "a.dat").write_bytes(layout_files.bci2000(is_speller=True))
    (tmp_path / "b.dat").write_bytes(bytes(100))
    assert_whole(read(tmp_path, ["nontarget:1", "target:2"]))
    with pytest.raises(ValueError, match=r"b\.dat: .*not a BCI2000 file"):
        read(tmp_path / "b.dat")


def assert_refused_cheaply(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{re.escape(path.name)}: .*({message})"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["fieldtrip 7.3.mat", "bnci 7.mat", "berlin 6.mat", *FILES[-4:-1]])
def test_truncated(tmp_path, name):
    path = write(tmp_path, name)
    whole = path.read_bytes()
    read(path)  # so that imports are not counted

    @examples
    @given(st.integers(0, len(whole) - 1))
    def check(length):
        # BCI2000 states no length, so a file that ends with a sample is merely a shorter one.
        length -= path.suffix == ".dat" and length > 0 and (len(whole) - length) % 8 == 0
        path.write_bytes(whole[:length])
        assert_refused_cheaply(path, "truncated")

    check()


def declare_in_hdf5(path, count):
    with h5py.File(path, "r+") as file:
        del file["clean/trialinfo"]
        file.create_dataset("clean/trialinfo", (count, 2), "f8", chunks=(1, 2))


def shape(*sides):
    return struct.pack("<IIii", 5, 8, *sides)


OVERSIZED = {
    "a cell": ("fieldtrip 6.mat", shape(1, 4), lambda n: shape(1, n)),
    "a run": ("bnci 6.mat", shape(450, 3), lambda n: shape(n, 3)),
    "a matrix": ("berlin 6.mat", shape(900, 3), lambda n: shape(n, 3)),
    "events": ("eeglab 6.set", shape(1, 9), lambda n: shape(1, n)),
    "a dataset": ("fieldtrip 7.3.mat", None, None),
    "samples": ("a.xdf", struct.pack("<BI", 4, 900), lambda n: struct.pack("<BI", 4, n)),
    "channels": ("int16.dat", b"SourceCh= 3", lambda n: b"SourceCh= %d" % n),
    "states": ("int16.dat", b"vectorLen= 2", lambda n: b"vectorLen= %d" % n),
}


@pytest.mark.parametrize("what", OVERSIZED)
def test_oversized(tmp_path, what):
    name, old, new = OVERSIZED[what]
    path = write(tmp_path, name)
    whole = path.read_bytes()
    read(path)

    @examples
    @given(st.integers(10**7, 2**31 - 1))
    def check(count):
        if old:
            path.write_bytes(whole.replace(old, new(count), 1))
        else:
            declare_in_hdf5(path, count)
        assert_refused_cheaply(path, "limit|damaged|truncated")

    check()
