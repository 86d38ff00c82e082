import shlex
import subprocess
import sys

import layout_files
import numpy as np
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from spdnet.data import describe, load


def follow(lines):
    """The trials that the suggested command would train on."""
    overrides = OverridesParser.create().parse_overrides(shlex.split(lines[-1])[2:])
    config = {own.key_or_group.removeprefix("data."): own.value() for own in overrides}
    return load({"name": config.pop("data"), **config})


def test_the_command_picks_the_cues_and_a_window_that_fits(make_raw, save):
    raw = make_raw()
    raw.annotations.rename({"T1": "left hand", "T2": "right,hand"})
    raw.annotations.append(np.arange(1.5, 17, 2), 0, "start")
    lines = describe(save(raw, "my data (2)/sub-07_raw.fif").parent)
    assert lines[:5] == [
        "Format: FIF; 1 file, 20.0 s",
        "Rate: 128 Hz",
        "Channels: 3 (C3, Cz, C4)",
        "Events: left hand (4), right,hand (4), start (8)",
        "Subjects: 1 (7), in 1 session",
    ]
    trials = follow(lines)
    assert (trials.y.tolist(), trials.recipe["window"]) == (["left hand", "right,hand"] * 4, [0, 2])


def test_states_in_file_names_are_cut_into_windows(make_raw, save, tmp_path):
    for seed, name in enumerate(["s1_calm", "s1_busy", "s2_calm", "s2_busy"]):
        save(make_raw(seed=seed, annotated=False), f"{name}.edf")
    trials = follow(describe(tmp_path))
    assert (trials.paradigm, len(trials), {*trials.y}) == ("rest", 36, {"calm", "busy"})
    assert "Training needs two classes" in describe(tmp_path / "s1_calm.edf")[-2]


def test_arrays_and_given_options(tmp_path):
    np.savez(tmp_path / "a.npz", X=layout_files.EPOCHS, y=layout_files.CODES)
    assert follow(describe(tmp_path, sfreq=100.0)).sfreq == 100
    with pytest.raises(ValueError, match="Did you mean sfreq"):
        describe(tmp_path, sfrq=100)


def test_heavy_libraries_are_loaded_only_when_needed(tmp_path):
    np.savez(tmp_path / "a.npz", X=layout_files.EPOCHS, y=layout_files.CODES)
    (tmp_path / "a.dat").write_bytes(layout_files.bci2000())
    script = (
        "import sys; from spdnet.data import describe; [*map(describe, sys.argv[1:])];"
        "print(*{'torch', 'mne', 'pandas'} & {*sys.modules})"
    )
    command = [sys.executable, "-c", script, *map(str, tmp_path.iterdir())]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "\n"
