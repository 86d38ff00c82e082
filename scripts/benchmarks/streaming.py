"""`spdnet predict` on a million 22×22 covariances: its memory, and its time against SPD Learn's."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import spd_learn.modules as peer
import torch
from _inputs import make_trials
from _networks import copy_bimaps
from _timing import Row, check_agreement, parse_options, print_rows, print_table, time_in_turn
from torch import Tensor, nn

from spdnet.inference import Decoder, predict_file
from spdnet.nn import BiMap
from spdnet.signal import covariance
from spdnet.training import NetworkClassifier

SIZE, DISTINCT, COUNTS = 22, 20_000, (100_000, 1_000_000)


def peer_network(ours: nn.Module) -> nn.Module:
    """The same layers in SPD Learn. Our BiMaps take its weights, so that the two agree."""
    layers: list[nn.Module] = []
    for bimap in (layer for layer in ours.modules() if isinstance(layer, BiMap)):
        layers += [peer.ReEig(), peer.BiMap(bimap.in_features, bimap.out_features)]
    head = nn.Linear(ours.head.in_features, ours.head.out_features)
    head.load_state_dict(ours.head.state_dict())
    theirs = nn.Sequential(*layers[1:], peer.LogEig(), head).eval()
    copy_bimaps(ours, theirs)
    return theirs


def write_input(path: Path, X: Tensor, count: int) -> None:
    shape = (count // len(X), *X.shape)
    stored = np.lib.format.open_memmap(path, "w+", np.float32, (count, *X.shape[1:]))
    stored.reshape(shape)[:] = X.numpy()
    stored.flush()


def run_command(*arguments: str) -> tuple[float, float]:
    """Its seconds, and the most megabytes that it held, mapped files aside."""
    start, peak = time.perf_counter(), 0
    command = [sys.executable, "-c", "from spdnet.cli import main; main()", *arguments]
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            memory = process.memory_info()
            peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"spdnet {' '.join(arguments)} failed.")
    return time.perf_counter() - start, peak / 1e6


@torch.no_grad()
def compare(decoder: Decoder, X: Tensor, file: Path) -> list[float]:
    """Seconds for the smaller file. The peer reads, checks, preprocesses and writes nothing."""
    theirs = peer_network(decoder.model).to(decoder.device)
    inputs = decoder.module.condition(X.to(decoder.device))
    output = file.with_suffix(".csv")
    ours, other = time_in_turn(
        lambda: predict_file(decoder, file, output),
        lambda: [theirs(chunk).softmax(-1).cpu() for chunk in inputs.split(1024)],
        rounds=2,
    )
    written = np.loadtxt(output, delimiter=",", skiprows=1, max_rows=1000)[:, 1:]
    check_agreement(written, theirs(inputs[:1000]).softmax(-1), 1e-3)
    return [ours, other * COUNTS[0] / len(X)]


def report(device: torch.device) -> None:
    trials, y = make_trials(DISTINCT, SIZE, 4 * SIZE, torch.float32)
    classifier = NetworkClassifier("spdnet", max_epochs=3, options={"model.hidden": 0})
    decoder = classifier.fit(trials[:512], y[:512]).decoder_
    decoder, X = decoder.to(device), covariance(trials)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = [folder / f"{count}.npy" for count in COUNTS]
        for file, count in zip(files, COUNTS, strict=True):
            write_input(file, X, count)
        ours, theirs = compare(decoder, X, files[0])
        decoder.save(folder / "model.safetensors")
        options = f"checkpoint={folder}", f"output={folder / 'out.csv'}", f"device={device}"
        runs = [run_command("predict", f"input={file}", *options) for file in files]
    name = f"SPD Learn, scaled from {DISTINCT:,}"
    whole = runs[1][0], theirs * COUNTS[1] / COUNTS[0]
    print_rows(
        [
            Row(f"`predict_file`, SPDNet, {COUNTS[0]:,} of 22×22", name, ours, theirs),
            Row(f"`spdnet predict` with its start-up, {COUNTS[1]:,} of 22×22", name, *whole),
        ]
    )
    lines = [(f"{count:,}", f"{run[1]:.0f} MB") for count, run in zip(COUNTS, runs, strict=True)]
    print_table(("matrices", "peak memory of `spdnet predict`, mapped files aside"), lines)


if __name__ == "__main__":
    report(parse_options(__doc__).device)
