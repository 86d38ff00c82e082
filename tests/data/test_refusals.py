"""Bad recordings and options get a message that names the file and the cause."""

import pytest

from spdnet.data import load, load_recordings

EVENTS = ["T1:left", "T2:right"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": None}, r"a_raw\.fif: Say which events.*T1 \(4\), T2 \(4\)"),
        ({"events": ["T1", "T9"]}, r"no event T9.*T1 \(4\), T2 \(4\)"),
        ({"events": ["T1:a", "T1:b"]}, "two classes"),
        ({"window": (0, 500)}, "No trials are left.*beyond the recording's 20 s"),
        ({"window": (2, 1)}, "data.window must be two rising numbers"),
        ({"band": (8, 70)}, "must end below 64 Hz"),
        ({"channels": ["C3", "Pz"]}, "Channel Pz is missing"),
        ({"resample": "fast"}, "data.resample must be a positive number"),
        ({"resample": 1e12}, "the limit is 32 GiB"),
        ({"paradigm": "sleep"}, "Unknown paradigm"),
        ({"windwo": (0, 1)}, "Unknown data option windwo"),
        ({"include": "R04"}, "No file has R04"),
        ({"path": None}, "Say where the data is"),
    ],
)
def test_wrong_options(make_raw, save, options, message):
    config = {"name": "recordings", "path": save(make_raw(), "a_raw.fif"), "events": EVENTS}
    with pytest.raises(ValueError, match=message):
        load(config | options)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a_raw.fif"])
@pytest.mark.parametrize("share", [0, 0.01, 0.7])
def test_truncated_recording(make_raw, save, name, share):
    path = save(make_raw(), name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"{name}: It is truncated"):
        load_recordings(path, EVENTS)


def test_brainvision_with_a_short_or_missing_data_file(make_raw, save):
    path = save(make_raw(), "a.vhdr")
    data = path.with_suffix(".eeg")
    data.write_bytes(data.read_bytes()[: data.stat().st_size // 2])
    assert "events beyond the end" in " ".join(load_recordings(data, EVENTS).notes)
    data.unlink()
    with pytest.raises(ValueError, match=r"a\.vhdr: .*missing: a\.eeg"):
        load_recordings(path, EVENTS)


@pytest.mark.parametrize("name", ["a.gdf", "a.set", "a.vhdr", "a.csv", "a.mat", "a.npz", "a.xyz"])
def test_a_file_that_is_not_what_its_suffix_says(tmp_path, name):
    (tmp_path / name).write_text("<html>Not found</html>\n" * 40)
    with pytest.raises(ValueError, match=f"{name}: (It |Not a known)"):
        load_recordings(tmp_path / name, EVENTS)


def test_empty_folder_and_missing_file(tmp_path):
    with pytest.raises(ValueError, match=f"{tmp_path.name}: It is empty"):
        load_recordings(tmp_path, EVENTS)
    with pytest.raises(ValueError, match=r"a\.edf: No such file"):
        load_recordings(tmp_path / "a.edf", EVENTS)


def test_recording_without_events(make_raw, save):
    with pytest.raises(ValueError, match=r"a\.edf: No events were found"):
        load_recordings(save(make_raw(annotated=False), "a.edf"), EVENTS)


@pytest.mark.parametrize(
    ("second", "message", "remedy"),
    [
        ({"names": ("C3", "Pz", "C4")}, "lacks Cz and adds Pz", {"channels": ["C3", "C4"]}),
        ({"sfreq": 256}, "256 Hz.*data.resample=128", {"resample": 128}),
    ],
)
def test_recordings_that_do_not_fit_together(make_raw, save, tmp_path, second, message, remedy):
    save(make_raw(), "a.edf")
    save(make_raw(seed=1, **second), "b.edf")
    with pytest.raises(ValueError, match=rf"b\.edf: (?=.*a\.edf).*{message}"):
        load_recordings(tmp_path, EVENTS, window=(0, 1))
    assert len(load_recordings(tmp_path, EVENTS, window=(0, 1), **remedy)) == 16


def test_a_copied_recording_cannot_leak_into_the_test_set(make_raw, save, tmp_path):
    save(make_raw(), "a.edf")
    save(make_raw(), "a copy.edf")
    with pytest.raises(ValueError, match="same trials"):
        load_recordings(tmp_path, EVENTS)
