"""A live decision on 64 channels: its time from the last samples' arrival, and an hour's memory."""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import torch
from _inputs import make_trials
from _timing import format_seconds, parse_options, print_table

import spdnet
from spdnet import training
from spdnet.cli._hydra import compose
from spdnet.inference import Decoder

N_CHANS, SFREQ, WINDOW, STEP = 64, 160, 4, 0.1
N_TIMED, HOUR = 1000, 3600


def record(path: Path) -> np.ndarray:
    """Trials laid end to end as one recording in volts, with a marker before each."""
    length = WINDOW * SFREQ + 1
    trials, y = make_trials(60, N_CHANS, length, torch.float64)
    data, stim = 1e-5 * np.hstack(trials.numpy()), np.zeros(len(y) * length)
    stim[::length] = np.asarray(y) + 1
    np.savez(path, data=data, stim=stim, sfreq=SFREQ)
    return data


def train(model: str, folder: Path) -> Decoder:
    data = ["data=recordings", f"data.path={folder / 'session.npz'}", "data.events=[1,2]"]
    options = [f"model={model}", "data.causal=true", "overwrite=true"]
    config = compose("train", [*data, *options, f"output_dir={folder / 'run'}"])
    training.train(config, say=lambda line: None)
    return spdnet.load(folder / "run")


def latency(decoder: Decoder, data: np.ndarray, adapts: bool) -> list[str]:
    """The median and the 99th percentile of a push that brings one step's samples."""
    stream, size = decoder.stream(STEP, adapt=adapts), round(STEP * SFREQ)
    stream.push(data[:, : WINDOW * SFREQ])
    times = []
    for first in range(WINDOW * SFREQ, WINDOW * SFREQ + N_TIMED * size, size):
        chunk, start = data[:, first : first + size].copy(), time.perf_counter()
        (decision,) = stream.push(chunk)
        times.append(time.perf_counter() - start)
        assert decision.label is not None
    return [format_seconds(seconds) for seconds in np.percentile(times, [50, 99])]


def growth(decoder: Decoder, data: np.ndarray, adapts: bool) -> str:
    """Of the resident memory from the first minute to the hour, with a decision a second."""
    stream, resident = decoder.stream(1.0, adapt=adapts), []
    for second in range(HOUR):
        first = second % (data.shape[1] // SFREQ) * SFREQ
        stream.push(data[:, first : first + SFREQ])
        if second in (60, HOUR - 1):
            resident.append(psutil.Process().memory_info().rss / 1e6)
    return f"{resident[1] - resident[0]:+.1f} MB"


def report(device: torch.device) -> None:
    with tempfile.TemporaryDirectory() as name:
        data = record(Path(name, "session.npz"))
        tangent, network = (train(model, Path(name)).to(device) for model in ("tangent", "spdnet"))
    lines = [
        ["`tangent`", *latency(tangent, data, False), growth(tangent, data, False)],
        ["`spdnet`", *latency(network, data, False), ""],
        ["`spdnet`, adapting", *latency(network, data, True), growth(network, data, True)],
    ]
    what = f"a decision on {N_CHANS} channels, {WINDOW} s at {SFREQ} Hz"
    print_table((what, "median", "99th percentile", "memory's growth in an hour"), lines)


if __name__ == "__main__":
    report(parse_options(__doc__).device)
