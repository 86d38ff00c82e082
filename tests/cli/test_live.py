import importlib.util
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from runs import CHANNELS, call, probabilities, refuse, succeed
from streams import SFREQ, cut, probabilities_of, recording, save_recording, toy_decoder

DATA, STIM = recording(12, seed=1)
REPLAY = ("live", "checkpoint=.", "input=new.npz", "output=log.csv")
ONLY_LOOPBACK = [
    "unshare",
    "--map-root-user",
    "--net",
    "sh",
    "-c",
    'ip link set lo up && "$@"',
    "-",
]
# On one machine, a query reaches only the newest outlet, unless each port is asked by itself.
LSL_CONFIG = """
[multicast]
ResolveScope = machine
[lab]
KnownPeers = {127.0.0.1}
[ports]
IPv6 = disable
"""


@pytest.fixture
def files(monkeypatch):
    monkeypatch.setitem(sys.modules, "mne_lsl", None)  # which must not run outside the namespace
    toy_decoder().save("model.safetensors")
    save_recording("new.npz", DATA, STIM)


def test_a_replay_decides_as_predict_does_by_windows(files):
    out = succeed(*REPLAY, "step=0.5").out
    succeed("predict", "checkpoint=.", "input=new.npz", "step=0.5")
    log, windows = pd.read_csv("log.csv"), pd.read_csv("predictions.csv")
    assert list(windows) == ["label", "p_left", "p_right", "file", "onset"]
    assert_allclose(windows["onset"], np.arange(22) * 0.5)
    assert_allclose(log["time"], windows["onset"] + 1)
    assert_allclose(probabilities("log.csv"), probabilities("predictions.csv"), atol=1e-4)
    assert log["label"].tolist() == windows["label"].tolist()
    assert windows["file"].str.endswith("new.npz").all()
    assert out.count("  |  left ") == 11 and "#######" in out and "Wrote 22 decisions" in out


def test_predict_slides_along_a_recording_without_events(files):
    save_recording("=plain, 1.npz", DATA, 0 * STIM)
    assert "No events" in succeed("predict", "checkpoint=.", "input==plain, 1.npz").out
    table = pd.read_csv("predictions.csv")
    assert len(table) == 11 and set(table["file"]) == {"'=plain, 1.npz"}
    succeed("predict", "checkpoint=.", "input=new.npz")
    assert_allclose(pd.read_csv("predictions.csv")["onset"], np.flatnonzero(STIM) / SFREQ)


def test_a_replay_decides_after_the_files_markers(files):
    result = succeed(*REPLAY, "markers=true", "events=[2]", "confidence=1")
    log, expected = pd.read_csv("log.csv"), toy_decoder().predict_proba(cut(DATA, STIM))
    assert_allclose(probabilities("log.csv"), expected[1::2], atol=1e-4)
    assert set(log["marker"]) == {2} and log["label"].isna().all()
    assert "Withheld: confidence (2). Markers not used: 1 (3)." in result.out


def test_on_a_terminal_a_replay_keeps_real_time_and_draws_bars(files, monkeypatch, capsys):
    from spdnet.cli import main

    waits = []
    monkeypatch.setattr("spdnet.inference._live_replay.time.sleep", waits.append)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    started = time.monotonic()
    assert main([*REPLAY, "duration=3"]) == 0
    assert 3 - (time.monotonic() - started) <= max(waits) < 3.1
    assert "█" in capsys.readouterr().out and pd.read_csv("log.csv")["time"].max() == 3


def test_each_decision_is_on_disk_before_it_is_shown(files, monkeypatch):
    rows = []

    def interrupt(text):
        rows.append(len(pd.read_csv("log.csv")))
        if len(rows) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("spdnet.cli._bars.say", interrupt)
    result = call(*REPLAY, "step=1")
    assert rows == [1, 2, 3] and result.status == 130 and "Wrote 3 decisions" in result.out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "stream=NAME for LSL, or input=FILE"),
        ("stream=a", "spdnet[live]"),
        ("stream=a markers=true", "name of the markers' stream"),
        ("input=new.npz markers=cues", "markers=true"),
        ("input=gone.edf", "gone.edf"),
        ("input=new.npz step=0", "less than a sample"),
        ("input=new.npz speed=fast", "speed must be a number"),
        ("input=new.npz output=old.csv", "overwrite=true"),
        ("input=new.npz output=log.npy", "must end in .csv"),
        ("input=new.npz adapt=true output=old.csv overwrite=true", "Train it with adapt=true"),
        ("input=new.npz confidense=0.7", "Did you mean confidence?"),
    ],
)
def test_a_wrong_option_is_named_and_no_log_is_touched(words, cause, files):
    Path("old.csv").write_text("precious")
    assert cause in refuse("live", "checkpoint=.", *words.split())
    assert [file.read_text() for file in Path().glob("*.csv")] == ["precious"]


def decisions_around_the_gap():
    stream = toy_decoder().stream(0.25)
    decisions = stream.push(DATA[:, :500])
    with pytest.warns(UserWarning, match="missing"):
        stream.gap(140 / SFREQ)
    return decisions + stream.push(DATA[:, 640:])


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    if importlib.util.find_spec("mne_lsl") is None:
        pytest.skip("It needs the extra spdnet[live].")
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/sbin"])
    env = os.environ | {"PATH": path}
    probe = [*ONLY_LOOPBACK, "ip", "-oneline", "link"]
    links = shutil.which("unshare") and subprocess.run(probe, env=env, capture_output=True).stdout
    if not links or links.count(b"\n") != 1:
        pytest.skip("LSL multicasts, and no network namespace with only loopback can be made.")
    folder = tmp_path_factory.mktemp("lsl")
    toy_decoder().save(folder / "model.safetensors")
    sent = {"data": np.vstack([STIM, DATA * 1e6]).astype(np.float32), "names": ["Aux", *CHANNELS]}
    count = len(decisions_around_the_gap())
    np.savez(folder / "sent.npz", **sent, sfreq=SFREQ, stim=STIM, n_decisions=count)
    (folder / "lsl.cfg").write_text(LSL_CONFIG)
    places = [str(Path(__file__).parents[1]), *filter(None, [env.get("PYTHONPATH")])]
    env |= {"LSLAPICFG": str(folder / "lsl.cfg"), "PYTHONPATH": os.pathsep.join(places)}
    command = [*ONLY_LOOPBACK, sys.executable, Path(__file__).with_name("lsl_scenes.py")]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "scenes.json").read_text()) | {"folder": folder}


def test_lsl_carries_a_recording_in_and_the_decisions_out(scenes):
    scene, expected = scenes["whole"], decisions_around_the_gap()
    assert scene["channels"] == ["left", "right"]
    assert_allclose(scene["values"], probabilities_of(expected), atol=1e-4)
    assert_allclose(scene["times"], [decision.time for decision in expected], atol=0.5 / SFREQ)
    assert_allclose(probabilities(scenes["folder"] / "whole.csv"), scene["values"], atol=1e-6)
    assert scene["status"] == 130 and f"Wrote {len(expected)} decisions" in scene["out"]
    assert "1.09 s are missing at 3.91 s" in scene["err"] and "microvolts" in scene["err"]


def test_lsl_markers_cut_the_trials_and_a_lost_stream_keeps_its_log(scenes):
    expected = toy_decoder().predict_proba(cut(DATA, STIM))
    assert_allclose(probabilities(scenes["folder"] / "marked.csv"), expected, atol=1e-4)
    assert scenes["lost"]["status"] == 1 and "was lost" in scenes["lost"]["err"]
    assert "Markers not used: pause (1)" in scenes["lost"]["out"]


@pytest.mark.parametrize(
    ("name", "causes"),
    [
        ("missing", ["No stream named missing", "silent (EEG)"]),
        ("channels", ["O2 is missing"]),
        ("unnamed", ["3 channels without names", "ch_names="]),
        ("slow", ["rate of 50 Hz", "trained at 128 Hz"]),
        ("events", ["no regular sampling rate", "markers="]),
        ("silent", ["256 Hz to the model's 128 Hz", "sent nothing for 1.5 s"]),
    ],
)
def test_lsl_streams_that_will_not_do_are_explained(name, causes, scenes):
    assert scenes[name]["status"] == 1
    assert all(cause in scenes[name]["err"] for cause in causes), scenes[name]["err"]
    assert (scenes["folder"] / f"{name}.csv").exists() == (name == "silent")
