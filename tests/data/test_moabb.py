"""MOABB's downloader is replaced in every test: nothing is ever fetched."""

import json
import os
from unittest.mock import Mock

import mne
import numpy as np
import pytest
import requests
from moabb.datasets import FakeDataset, PhysionetMI, download
from moabb.paradigms import LeftRightImagery
from numpy.testing import assert_allclose

from spdnet.data import load, load_input, load_recordings, paradigm_of

PHYSIONET = {"name": "moabb", "dataset": "PhysionetMI", "subjects": [1]}
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def downloader(monkeypatch):
    offline = Mock(side_effect=requests.ConnectionError("offline"))
    monkeypatch.setattr(download, "retrieve", offline)
    return offline


@pytest.fixture(autouse=True)
def home(monkeypatch, tmp_path):
    for key in [key for key in os.environ if key.startswith(("MNE_", "MOABB_"))]:
        monkeypatch.delenv(key)
    for key in ("HOME", "USERPROFILE", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(key, str(tmp_path))
    return tmp_path


def covariances(X):
    return np.array([np.cov(trial) for trial in X])


def assert_same_covariances(X, Y):
    expected = covariances(Y)
    assert_allclose(covariances(X), expected, rtol=0, atol=1e-6 * expected.mean())


def test_the_edf_route_and_the_moabb_route_agree(data_dir, physionet, downloader):
    ours = load({**PHYSIONET, "band": [8, 32], "window": [0, 4]})
    events = {"T1": "left_hand", "T2": "right_hand"}
    edf = load_recordings(data_dir / "mne_data", events, include=["R04", "R08", "R12"], subjects=1)
    assert ours.y.tolist() == edf.y.tolist()
    assert_same_covariances(ours.X, edf.X)
    assert_same_covariances(ours.X, physionet(1)[0])
    downloader.assert_not_called()


def test_trials_are_those_of_moabbs_own_paradigm(data_dir, downloader, monkeypatch):
    ours = load({**PHYSIONET, "paradigm": "LeftRightImagery"})
    downloader.side_effect = lambda url, known_hash, path, fname, **_: f"{path}/{fname}"
    monkeypatch.setenv("MNE_DATA", str(data_dir / "mne_data"))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    dataset = PhysionetMI()
    dataset.feet_runs = []
    X, y, _ = LeftRightImagery().get_data(dataset, [1])
    assert ours.y.tolist() == y.tolist()
    assert_allclose(ours.X * 1e6, X, atol=1e-4)


def test_missing_files_are_named_at_once_and_no_config_is_written(home, downloader, monkeypatch):
    monkeypatch.delenv("SPDNET_DATA", raising=False)
    before = dict(os.environ)
    with pytest.raises(ValueError, match="no network connection") as error:
        load(PHYSIONET)
    wanted = home / "mne_data/MNE-eegbci-data/files/eegmmidb/1.0.0/S001/S001R04.edf"
    assert str(wanted) in str(error.value)
    assert downloader.call_count == 1
    assert not list(home.rglob("*.json"))
    assert dict(os.environ) == before


def test_path_goes_before_the_users_config_which_stays_as_it_was(home):
    config = home / ".mne/mne-python.json"
    config.parent.mkdir()
    text = json.dumps({"MNE_DATA": str(home), "MNE_DATASETS_EEGBCI_PATH": str(home)})
    config.write_text(text)
    with pytest.raises(ValueError, match=r"elsewhere.MNE-eegbci-data"):
        load({**PHYSIONET, "path": str(home / "elsewhere")})
    assert config.read_text() == text


@pytest.mark.parametrize(
    ("kind", "events", "paradigm"),
    [
        ("imagery", ["left_hand", "right_hand"], "FilterBankLeftRightImagery"),
        ("ssvep", ["13", "17"], None),
        ("ssvep", ["13", "17"], "FilterBankSSVEP"),
        ("p300", ["NonTarget", "Target"], "P300"),
    ],
)
def test_other_paradigms(kind, events, paradigm):
    options = {"paradigm": kind, "event_list": events, "n_runs": 1, "n_events": 6, "duration": 40}
    config = {"name": "moabb", "dataset": "FakeDataset", "options": options, "paradigm": paradigm}
    trials = load({**config, "subjects": [1, 2], "sessions": [1]})
    assert trials.paradigm == paradigm_of(config) == kind.replace("imagery", "motor_imagery")
    assert (len(trials), sorted(set(trials.y))) == (12, events)
    assert (set(trials.subject), set(trials.session)) == ({"1", "2"}, {"1"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dataset": "Physionet"}, "Did you mean PhysionetMI"),
        ({"subjects": [200]}, "no subject 200"),
        ({"paradigm": "P300"}, "does not fit PhysionetMI"),
        ({"events": ["left_hand", "tongue"]}, "no event tongue.*right_hand"),
    ],
)
def test_wrong_options_are_refused_before_any_download(options, message, downloader, home):
    with pytest.raises(ValueError, match=message):
        load(PHYSIONET | options | {"path": str(home)})
    downloader.assert_not_called()


def fake(**options):
    options |= {"n_sessions": 1, "n_runs": 1, "n_events": 6, "duration": 40, "seed": 0}
    return {"name": "moabb", "dataset": "FakeDataset", "options": options, "subjects": 1}


@pytest.mark.parametrize("events", [None, [12, 7.5], ["12.0", "7.50"]])
def test_events_named_like_decimals(events):
    trials = load(fake(paradigm="ssvep", event_list=["12.0", "7.50"]) | {"events": events})
    assert sorted(map(float, trials.y)) == [7.5] * 3 + [12] * 3


def test_prediction_repeats_the_datasets_interval(monkeypatch, make_raw, save):
    raw = make_raw()

    class Late(FakeDataset):
        def __init__(self):
            super().__init__(("T1", "T2"), n_sessions=1, n_runs=1, n_subjects=1)
            self.interval = [0.5, 1.5]

        def _get_single_subject_data(self, subject):
            return {"0": {"0": raw.copy()}}

    monkeypatch.setattr("moabb.datasets.Late", Late, raising=False)
    trials = load({"name": "moabb", "dataset": "Late", "band": None})
    assert_allclose(trials.X[0], raw.get_data()[:, 320:449])
    assert_allclose(load_input(save(raw, "a_raw.fif"), recipe=trials.recipe).X, trials.X)


def test_a_copy_from_nemar_on_disk_is_used(home, monkeypatch, downloader, make_raw, save):
    class Mirrored(FakeDataset):
        nemar_id = "nm000001"

        def __init__(self):
            super().__init__(("T1", "T2"), n_sessions=1, n_runs=1, n_subjects=1)

        def _get_single_subject_data(self, subject):
            file = download.data_dl("https://example.invalid/s1/a_raw.fif", self.code)
            return {"0": {"0": mne.io.read_raw(file, preload=True)}}

    monkeypatch.setattr("moabb.datasets.Mirrored", Mirrored, raising=False)
    save(make_raw(), "NEMAR/nm000001/sourcedata/s1/a_raw.fif")
    assert len(load({"name": "moabb", "dataset": "Mirrored", "path": str(home)})) == 8
    downloader.assert_not_called()
