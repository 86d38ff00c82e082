import functools
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seed_torch():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("SPDNET_DATA"):
        pytest.skip("needs real recordings: set SPDNET_DATA to their folder")
    return Path(os.environ["SPDNET_DATA"])


@pytest.fixture(scope="session")
def physionet(data_dir):
    """subject -> (trials, covariances, labels) in volts, read by MNE alone: 8-32 Hz, 0-4 s."""
    import mne

    @functools.cache
    def read(subject):
        folder = data_dir / f"mne_data/MNE-eegbci-data/files/eegmmidb/1.0.0/S{subject:03}"
        trials, labels = [], []
        with mne.use_log_level("error"):
            for run in (4, 8, 12):
                raw = mne.io.read_raw_edf(folder / f"S{subject:03}R{run:02}.edf", preload=True)
                raw.filter(8, 32, method="iir")
                events, _ = mne.events_from_annotations(raw, {"T1": 0, "T2": 1})
                epochs = mne.Epochs(raw, events, tmin=0, tmax=4, baseline=None, preload=True)
                trials.append(epochs.get_data())
                labels.append(epochs.events[:, 2])
        X = np.concatenate(trials)
        centred = X - X.mean(-1, keepdims=True)
        return X, centred @ centred.transpose(0, 2, 1) / X.shape[-1], np.concatenate(labels)

    return read
