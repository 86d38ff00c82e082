"""A whole ``NetworkClassifier.fit``: against a bare loop over SPD Learn, and as the trials grow."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import torch
from _inputs import make_covariances
from _networks import peer_spdnet
from _timing import (
    Row,
    format_ratio,
    format_seconds,
    parse_options,
    print_rows,
    print_table,
    time_in_turn,
)
from torch import Tensor, nn

from spdnet.signal import covariance
from spdnet.training import NetworkClassifier

BATCH, EPOCHS = 32, 20
COUNTS = 2_000, 20_000


def emg_covariances() -> tuple[str, Tensor, Tensor]:
    """The first 20 days of one subject; or without the recordings, as many simulated ones."""
    file = Path(os.environ.get("SPDNET_DATA", "")) / "emg/subject1.npz"
    if not file.is_file():
        return "simulated", make_covariances(1760, 8, torch.float32)[0], torch.arange(1760) % 22
    with np.load(file) as stored:
        early = stored["session"] <= 20
        X, y = torch.from_numpy(stored["X"][early]).float(), torch.from_numpy(stored["y"][early])
    X = covariance(X, "oas")
    # SPD Learn's eigenvalue floors are absolute.
    return "EMG", X / X.diagonal(dim1=-2, dim2=-1).mean(), y.unique(return_inverse=True)[1]


def our_fit(
    X: Tensor, y: Tensor, dims: Sequence[int], epochs: int, device: torch.device
) -> NetworkClassifier:
    """Every epoch on all trials, and a linear head, so that a bare loop takes the same steps."""
    options = {"model.dims": list(dims), "model.hidden": 0}
    options |= {"fit.validation": 0, "fit.keep_start": False}
    model = NetworkClassifier(
        max_epochs=epochs, batch_size=BATCH, device=str(device), options=options
    )
    if (taken := len(model.fit(X, y).history_["train_loss"])) != epochs:
        raise AssertionError(f"The fit took {taken} epochs, not {epochs}.")
    return model


def bare_loop(X: Tensor, y: Tensor, dims: Sequence[int], epochs: int, device: torch.device) -> None:
    network = peer_spdnet((X.shape[-1], *dims), int(y.max()) + 1, batch_norm=False).to(device)
    optimizer, X, y = torch.optim.Adam(network.parameters()), X.to(device), y.to(device)
    for _ in range(epochs):
        for batch in torch.randperm(len(X), device=device).split(BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(X[batch]), y[batch]).backward()
            optimizer.step()


def fit_rows(device: torch.device) -> Iterator[Row]:
    kind, X, y = emg_covariances()
    for dims in ((8,), (6, 4)):
        works = [partial(fit, X, y, dims, EPOCHS, device) for fit in (our_fit, bare_loop)]
        for fit in (our_fit, bare_loop):
            fit(X, y, dims, 1, device)
        network = "→".join(map(str, (X.shape[-1], *dims)))
        work = f"SPDNet {network}, {len(X):,} {kind} covariances, {EPOCHS} epochs"
        yield Row(work, "a bare loop over SPD Learn", *time_in_turn(*works, rounds=1, warms=False))


def time_epoch(count: int, device: torch.device) -> float:
    """The seconds that one more epoch adds to a fit."""
    distinct = make_covariances(COUNTS[0], 22, torch.float32)
    X, y = (torch.cat([part] * (count // COUNTS[0])) for part in distinct)
    more = 4 * COUNTS[-1] // count
    our_fit(*distinct, (16, 8), 1, device)
    works = [partial(our_fit, X, y, (16, 8), epochs, device) for epochs in (1, 1 + more)]
    short, long = time_in_turn(*works, rounds=1, warms=False)
    return (long - short) / more


def grow(count: int, device: torch.device) -> tuple[float, float]:
    """An epoch's seconds in a fresh process, and the most bytes it held, mapped files aside."""
    code = f"import fit, torch; print(fit.time_epoch({count}, torch.device('{device}')))"
    command, peak = [sys.executable, "-c", code], 0
    with psutil.Popen(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            memory = process.memory_info()
            peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            time.sleep(0.02)
        return float(process.stdout.read()), peak


def growth_lines(device: torch.device) -> list[list[str]]:
    times, peaks = zip(*(grow(count, device) for count in COUNTS), strict=True)
    memories = (f"{peak / 1e6:.0f} MB" for peak in peaks)
    return [
        ["an epoch", *map(format_seconds, times), format_ratio(times[1] / times[0])],
        ["peak memory of the process", *memories, format_ratio(peaks[1] / peaks[0])],
    ]


def report(device: torch.device) -> None:
    print_rows(fit_rows(device))
    header = ["SPDNet 22→16→8", *(f"{count:,} trials" for count in COUNTS), "growth"]
    print_table(header, growth_lines(device))


if __name__ == "__main__":
    report(parse_options(__doc__).device)
