"""The arithmetic and the geometric mean of P300 responses (Congedo and Barachant, example 2).

One trial gets the paper's artefact: −500 µV on samples 5 to 15 of the first electrode. The path is
a Brain Invaders recording at 128 Hz. It writes table.csv, means.png and alphas.png, whose thick
lines are the global field power (GFP).
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from _reproduction import command_line, launch, panels, write_table
from scipy.signal import find_peaks
from torch import Tensor

from spdnet import data, viz
from spdnet.geometry import erp_mean

SFREQ = 128
N_TRIALS = 58
ALPHAS = (1, 10, 100, 1_000, 10_000)


def describe(clean: Tensor, spoilt: Tensor, arithmetic: Tensor) -> list[str]:
    correlation = np.corrcoef(clean.flatten(), arithmetic.flatten())[0, 1]
    change = (spoilt - clean).norm() / clean.norm()
    power = clean.square().sum(0).numpy()
    peaks = find_peaks(power, distance=SFREQ / 10)[0]
    highest = np.sort(peaks[power[peaks].argsort()[-3:]])
    latencies = ", ".join(f"{1000 * peak / SFREQ:.0f}" for peak in highest)
    return [f"{correlation:.2f}", f"{change:.2f}", latencies]


def draw(path: Path, means: dict[str, Tensor], columns: int, one_scale: bool) -> None:
    with panels(path, list(means), columns, sharey=one_scale, size=(4.8, 3.2)) as axes:
        for ax, (clean, spoilt) in zip(axes, means.values(), strict=True):
            viz.plot_erp({"clean": clean, "artefact": spoilt}, sfreq=SFREQ, ax=ax)
            ax.set_ylabel("µV")


def reproduce(trials: Tensor, output: Path) -> None:
    """The trials are in microvolts, as are the paper's α and its artefact."""
    both = torch.stack([trials, trials])
    both[1, 0, 0, 4:15] -= 500
    means = {"arithmetic": both.mean(1), "geometric, default α": erp_mean(both)}
    by_alpha = {f"geometric, α = {alpha:,} µV": erp_mean(both, alpha) for alpha in ALPHAS}
    by_alpha["geometric, α = 1 µV, centred"] = erp_mean(both, 1, center=True)
    draw(output / "means.png", means, 2, one_scale=True)
    draw(output / "alphas.png", by_alpha, 3, one_scale=False)
    rows = [[name, *describe(*pair, trials.mean(0))] for name, pair in (means | by_alpha).items()]
    paper = ["paper: α = 1 µV, other data", "similar", "not visible", "280, 450, 650"]
    header = ["mean", "correlation with arithmetic", "change under artefact", "GFP peaks (ms)"]
    write_table(output / "table.csv", header, [*rows, paper])


def run(path: Path, output: Path) -> None:
    trials = data.load_recordings(
        path, {1: "nontarget", 2: "target"}, paradigm="p300", sfreq=SFREQ, skip=8
    )
    reproduce(1e6 * torch.from_numpy(trials.X[trials.y == "target"][:N_TRIALS]).double(), output)


def main(arguments: Sequence[str] | None = None) -> None:
    launch(command_line(__doc__, "erp_geometric_mean", "p300"), run, arguments)


if __name__ == "__main__":
    main()
