import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spdnet.data import load_recordings, summarize

SSVEP = {1: "rest", 2: "13", 3: "21", 4: "17"}


def test_ssvep_folder(data_dir):
    trials = load_recordings(data_dir / "ssvep", SSVEP, paradigm="ssvep")
    assert summarize(trials)[0].startswith("512 trials from 8 subjects in 16 sessions: 13 (128)")
    # The events are aligned only if each class has most power at its own frequency.
    power = np.abs(np.fft.rfft(trials.X[..., 256:768])) ** 2
    share = (power / power.sum((1, 2), keepdims=True)).sum(1)
    for hz in (13, 17, 21):
        assert max(SSVEP.values(), key=lambda c: share[trials.y == c, 2 * hz].mean()) == str(hz)


def test_gdf_holds_the_trials_of_its_fif(data_dir):
    events = {33024: "rest", 33025: "13", 33026: "21", 33027: "17"}
    fif = load_recordings(data_dir / "ssvep/subject01/*19.02.16]_raw.fif", SSVEP)
    assert load_recordings(data_dir / "formats/gdf", events).y.tolist() == fif.y.tolist()
    # Event 32779 starts each trial, one sample before the FIF's event.
    from_start = load_recordings(data_dir / "formats/gdf", [32779], window=(1 / 256, 4 + 1 / 256))
    assert np.corrcoef(from_start.X.ravel(), fif.X.ravel())[0, 1] > 0.999


def test_p300_matrix(data_dir):
    trials = load_recordings(data_dir / "p300", [1, 2], paradigm="p300", sfreq=128, skip=8)
    lines = summarize(trials)
    assert lines[0].endswith("1 (640), 2 (128)")
    assert "nearly singular" in lines[2]


def test_muse(data_dir):
    trials = load_recordings(data_dir / "muse", [1, 2], band=None, window=(0, 1))
    assert (trials.sfreq, trials.ch_names) == (256, ("TP9", "AF7", "AF8", "TP10"))
    table = pd.read_csv(min((data_dir / "muse").glob("*.csv")))
    first = np.flatnonzero(table.Marker)[0]
    assert_allclose(trials.X[0] * 1e6, table.iloc[first : first + 257, 1:5].T)


def test_eeglab(data_dir):
    path = data_dir / "formats/eeglab/eeglab_data.set"
    trials = load_recordings(path.parent, ["square", "rt"], band=None, window=(0, 0.5))
    raw = mne.io.read_raw(path).drop_channels(["EOG1", "EOG2"])
    assert_allclose(trials.X, mne.Epochs(raw, tmin=0, tmax=0.5, baseline=None).get_data())


def test_short_files_load_or_say_why_not(data_dir):
    formats = data_dir / "formats"
    assert len(load_recordings(formats / "brainvision", ["S253", "S255"], window=(0, 0.5))) == 7
    assert (
        len(load_recordings(formats / "bdf/test_bdf_stim_channel.bdf", [1], window=(0, 0.2))) == 7
    )
    with pytest.raises(ValueError, match=r"test\.bdf: No trials.*beyond the recording's 1 s"):
        load_recordings(formats / "bdf/test.bdf", [128])


@pytest.mark.parametrize("folder", ["gdf", "eeglab"])
def test_truncated_copies(data_dir, tmp_path, folder):
    for file in (data_dir / "formats" / folder).iterdir():
        share = 1 if file.suffix == ".set" else 0.5
        (tmp_path / file.name).write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(ValueError, match=r"\.(gdf|set): It is truncated"):
        load_recordings(tmp_path)
