"""`spdnet live` against real LSL outlets, in a folder that test_live.py has prepared.

LSL looks for streams by multicast and broadcast, so this runs only in a network namespace that
has nothing but loopback. It writes what happened to scenes.json.
"""

import json
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np

WAIT = 120


def outlet(lsl, name, ch_names, sfreq, dtype="float32"):
    info = lsl.StreamInfo(name, "EEG", len(ch_names), sfreq, dtype, "")
    if any(ch_names):
        info.set_channel_names(ch_names)
    return lsl.StreamOutlet(info)


def send(samples, amplifier, data, stamps):
    for start in range(0, len(samples), 37):
        own = samples[start : start + 37]
        amplifier.push_chunk(np.ascontiguousarray(data[:, own].T), stamps[own])
        time.sleep(0.002)


def whole_session(lsl, data, names, sfreq, expected):
    """A process of its own reads a stream with a gap, and is ended by Ctrl-C."""
    amplifier = outlet(lsl, "My amp", names, sfreq)
    words = ["live", "checkpoint=.", "stream=My amp", "step=0.25", f"timeout={WAIT}"]
    command = [sys.executable, "-m", "spdnet", *words, "output=whole.csv"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            assert amplifier.wait_for_consumers(WAIT)
            (info,) = lsl.resolve_streams(WAIT, name="spdnet")
            inlet = lsl.StreamInlet(info)
            inlet.open_stream(WAIT)
            channels = inlet.get_sinfo(WAIT).get_channel_names()
            stamps = lsl.local_clock() + np.arange(data.shape[1]) / sfreq
            send(np.r_[:500, 640 : data.shape[1]], amplifier, data, stamps)
            values, times = inlet.pull_chunk(WAIT, expected)
        finally:
            process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=WAIT)
    heard = {"values": values.tolist(), "times": (times - stamps[0]).tolist(), "channels": channels}
    return {"status": process.returncode, "out": out, "err": err, **heard}


def play(lsl):
    from runs import call

    def live(*words):
        return call("live", "checkpoint=.", "publish=null", "timeout=1.5", *words)._asdict()

    stored = np.load("sent.npz")
    data, names, sfreq = stored["data"], stored["names"].tolist(), float(stored["sfreq"])
    scenes = {"whole": whole_session(lsl, data, names, sfreq, int(stored["n_decisions"]))}

    def with_markers():
        amplifier = outlet(lsl, "amp", names, sfreq)
        cues = outlet(lsl, "cues", ["cue"], 0, "string")
        assert amplifier.wait_for_consumers(WAIT)
        stamps = lsl.local_clock() + np.arange(data.shape[1]) / sfreq
        cues.push_sample(["pause"], stamps[3])
        for onset in np.flatnonzero(stored["stim"]):
            cues.push_sample([f"{stored['stim'][onset]:.0f}"], stamps[onset])
        send(np.arange(512), amplifier, data, stamps)
        wait_for_rows(2)
        send(np.arange(512, 1024), amplifier, data, stamps)
        wait_for_rows(4)
        send(np.arange(1024, data.shape[1]), amplifier, data, stamps)
        wait_for_rows(5)

    sender = threading.Thread(target=with_markers, daemon=True)
    sender.start()
    scenes["lost"] = live("stream=amp", "markers=cues", "output=marked.csv", f"timeout={WAIT}")
    sender.join()
    others = {
        "channels": outlet(lsl, "channels", names[:-1], sfreq),
        "unnamed": outlet(lsl, "unnamed", [""] * 3, sfreq),
        "slow": outlet(lsl, "slow", names, 50),
        "events": outlet(lsl, "events", ["cue"], 0, "string"),
        "silent": outlet(lsl, "silent", names, 2 * sfreq),
    }
    for name in (*others, "missing"):
        scenes[name] = live(f"stream={name}", f"output={name}.csv")
    return scenes


def wait_for_rows(count, log=Path("marked.csv")):
    deadline = time.monotonic() + WAIT
    while not log.exists() or log.read_text().count("\n") <= count:
        assert time.monotonic() < deadline
        time.sleep(0.02)


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "This is no empty namespace."
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job may ignore it
    from mne_lsl import lsl

    Path("scenes.json").write_text(json.dumps(play(lsl)))
