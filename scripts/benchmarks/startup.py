"""How long a fresh process takes to answer, and a small run against `import torch` alone."""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from _inputs import make_trials
from _timing import format_seconds, parse_options, print_table, time_in_turn

IMPORT = (
    "import time, torch, geoopt; start = time.perf_counter(); import spdnet.nn; "
    "print(time.perf_counter() - start)"
)
SPDNET = shutil.which("spdnet", path=Path(sys.executable).parent) or "spdnet"


def run(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def seconds_to_first_line(*command: str) -> float:
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        seconds = time.perf_counter() - start
        process.kill()
    return seconds


def small_runs(folder: Path) -> list[list[str]]:
    X, y = make_trials(100, 22, 256, torch.float32)
    np.savez(folder / "small.npz", X=X.numpy(), y=np.asarray(y), sfreq=128)
    source, where = folder / "small.npz", f"output_dir={folder / 'run'}"
    train = (SPDNET, "train", "model=mdm", "data=arrays", f"data.path={source}", where)
    predict = (SPDNET, "predict", f"checkpoint={folder / 'run'}", f"input={source}", where)
    bare, *ours = time_in_turn(
        partial(run, sys.executable, "-c", "import torch"),
        partial(run, *train, "overwrite=true"),
        partial(run, *predict, "output=labels.csv"),
        rounds=2,
    )
    lines = [["`import torch`", format_seconds(bare), ""]]
    names = ("`spdnet train model=mdm`, 100 trials, with its report", "`spdnet predict`, the same")
    for name, seconds in zip(names, ours, strict=True):
        lines.append([name, format_seconds(seconds), f"{seconds / bare:.2f}×"])
    first = statistics.median(seconds_to_first_line(*train) for _ in range(3))
    return [*lines, ["the first line of `spdnet train`", format_seconds(first), ""]]


def report(device: torch.device) -> None:
    with tempfile.TemporaryDirectory() as folder:
        lines = small_runs(Path(folder))
    helps = time_in_turn(
        partial(run, SPDNET, "--help"), partial(run, SPDNET, "train", "--help"), rounds=2
    )
    layers = float(run(sys.executable, "-c", IMPORT))
    names = [
        "`spdnet --help`",
        "`spdnet train --help`",
        "`import spdnet.nn` after torch and geoopt",
    ]
    times = map(format_seconds, [*helps, layers])
    lines += [[name, seconds, ""] for name, seconds in zip(names, times, strict=True)]
    print_table(["start-up", "time", "against `import torch`"], lines)


if __name__ == "__main__":
    report(parse_options(__doc__).device)
