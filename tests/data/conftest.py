import socket

import mne
import numpy as np
import pytest

SFREQ = 128
ONSETS = np.arange(2, 18, 2)


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    def refuse(*args, **kwargs):
        pytest.fail("a test tried to reach the network")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)


@pytest.fixture(autouse=True)
def quiet_mne():
    with mne.use_log_level("error"):
        yield


@pytest.fixture
def make_raw():
    """20 s of noise at 128 Hz, with T1 and T2 in turn every 2 s from 2 s on."""

    def make(names=("C3", "Cz", "C4"), seed=0, sfreq=SFREQ, kinds="eeg", annotated=True):
        data = np.random.default_rng(seed).normal(0, 2e-5, (len(names), 20 * sfreq))
        raw = mne.io.RawArray(data, mne.create_info(list(names), sfreq, kinds))
        return raw.set_annotations(
            mne.Annotations(ONSETS, 0, ["T1", "T2"] * 4) if annotated else None
        )

    return make


@pytest.fixture
def save(tmp_path):
    """Write a Raw under tmp_path, in the format of the name's suffix."""

    def write(raw, name):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if ".fif" in name:
            raw.save(path, fmt="double")
        else:
            raw.export(path)
        return path

    return write


@pytest.fixture
def cut_by_mne():
    """The oracle: MNE's own IIR filter at 8-32 Hz, and its epochs from 0 to 1 s."""

    def cut(raw):
        filtered = raw.copy().pick("eeg").filter(8, 32, method="iir")
        events = mne.make_fixed_length_events(raw, start=2, stop=18, duration=2)
        return mne.Epochs(filtered, events, tmin=0, tmax=1, baseline=None).get_data()

    return cut
