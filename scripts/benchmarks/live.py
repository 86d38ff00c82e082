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
MEDIAN_AIM, SLOWEST_AIM = 2e-3, 10e-3
SETTINGS = (("tangent", False, 3600), ("spdnet", False, 3600), ("tangent", True, 300))


def record(path: Path) -> np.ndarray:
    """Trials laid end to end as one recording in volts, with a marker before each."""
    length = WINDOW * SFREQ + 1
    trials, y = make_trials(60, N_CHANS, length, torch.float64)
    data, stim = 1e-5 * np.hstack(trials.numpy()), np.zeros(len(y) * length)
    stim[::length] = np.asarray(y) + 1
    np.savez(path, data=data, stim=stim, sfreq=SFREQ)
    return data


def train(model: str, adapts: bool, folder: Path) -> Decoder:
    data = ["data=recordings", f"data.path={folder / 'session.npz'}", "data.events=[1,2]"]
    options = [f"model={model}", f"adapt={adapts}", "data.causal=true", "overwrite=true"]
    config = compose("train", [*data, *options, f"output_dir={folder / 'run'}"])
    training.train(config, say=lambda line: None)
    return spdnet.load(folder / "run")


def measure(decoder: Decoder, data: np.ndarray, adapts: bool, seconds: int) -> list[str]:
    stream, size = decoder.stream(STEP, adapt=adapts), round(STEP * SFREQ)
    chunks = [np.ascontiguousarray(data[:, k : k + size]) for k in range(0, data.shape[1], size)]
    times, resident = np.full(round(seconds / STEP), np.nan), []
    for k in range(len(times)):
        start = time.perf_counter()
        decisions = stream.push(chunks[k % (len(chunks) - 1)])
        if decisions and decisions[0].label is not None:
            times[k] = time.perf_counter() - start
        if k in (round(60 / STEP), len(times) - 1):
            resident.append(psutil.Process().memory_info().rss / 1e6)
    aims = zip(np.nanpercentile(times, [50, 99]), (MEDIAN_AIM, SLOWEST_AIM), strict=True)
    cells = [format_seconds(own) + " (missed)" * bool(own >= aim) for own, aim in aims]
    return [f"{np.isfinite(times).sum():,}", *cells, f"{resident[1] - resident[0]:+.1f} MB"]


def report(device: torch.device) -> None:
    lines = []
    with tempfile.TemporaryDirectory() as name:
        data = record(Path(name, "session.npz"))
        for model, adapts, seconds in SETTINGS:
            decoder = train(model, adapts, Path(name)).to(device)
            what = f"`{model}`{', adapting' * adapts}, {seconds // 60} min"
            lines.append([what, *measure(decoder, data, adapts, seconds)])
    print(f"{N_CHANS} channels at {SFREQ} Hz, windows of {WINDOW} s, every {STEP} s.\n")
    header = ("model, signal", "decisions", "median (aim 2 ms)", "99% (aim 10 ms)")
    print_table((*header, "memory, after the first minute"), lines)


if __name__ == "__main__":
    report(parse_options(__doc__).device)
