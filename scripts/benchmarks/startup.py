"""How long a fresh process takes to answer, and to import the layers."""

import shutil
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import torch
from _timing import format_seconds, parse_options, print_table, time_in_turn

IMPORT = (
    "import time, torch, geoopt; start = time.perf_counter(); import spdnet.nn; "
    "print(time.perf_counter() - start)"
)


def run(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def report(device: torch.device) -> None:
    spdnet = shutil.which("spdnet", path=Path(sys.executable).parent) or "spdnet"
    helps = time_in_turn(partial(run, spdnet, "--help"), partial(run, spdnet, "train", "--help"))
    layers = statistics.median(float(run(sys.executable, "-c", IMPORT)) for _ in range(3))
    names = [
        "`spdnet --help`",
        "`spdnet train --help`",
        "`import spdnet.nn` after torch and geoopt",
    ]
    times = map(format_seconds, [*helps, layers])
    print_table(["start-up", "time"], zip(names, times, strict=True))


if __name__ == "__main__":
    report(parse_options(__doc__).device)
