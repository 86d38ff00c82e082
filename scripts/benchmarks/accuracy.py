"""The error of the eigensolver-free functions, against SciPy's eigendecomposition in float64."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.linalg
import torch
from _timing import parse_options, print_table
from torch import Tensor

from spdnet import data, signal
from spdnet.linalg import backend, invsqrtm, logm, newton_schulz

DECADES = (2, 4, 6)
STEPS = {torch.float32: (5, 8, 10, 12, 14), torch.float64: (10, 14, 18, 25)}


def error(found: Tensor, X: Tensor, function: str) -> str:
    """The largest relative Frobenius error of f(X), with X as exact as float64 holds it."""
    values, U = scipy.linalg.eigh(X.numpy())
    values = np.log(values) if function == "log" else values**-0.5
    expected = U * values[:, None] @ U.mT
    gaps = np.linalg.norm(found.cpu().numpy() - expected, axis=(1, 2))
    return f"{(gaps / np.linalg.norm(expected, axis=(1, 2))).max():.0e}"


def dtypes(device: torch.device) -> dict[str, torch.dtype]:
    wider = {} if device.type == "mps" else {"float64": torch.float64}
    return {"float32": torch.float32, **wider}


def step_lines(device: torch.device) -> Iterator[list[str]]:
    generator = torch.Generator().manual_seed(0)
    U = torch.linalg.qr(torch.randn(8, 64, 64, dtype=torch.float64, generator=generator)).Q
    sets = [U * torch.logspace(0, decades, 64, dtype=U.dtype) @ U.mT for decades in DECADES]
    for name, dtype in dtypes(device).items():
        for steps in STEPS[dtype]:
            roots = (newton_schulz(X.to(device, dtype), steps)[1] for X in sets)
            errors = (error(root, X, "invsqrt") for root, X in zip(roots, sets, strict=True))
            yield [f"{name}, {steps} steps", *errors]


def eeg_lines(folder: Path, device: torch.device) -> Iterator[list[str]]:
    runs = ["R04", "R08", "R12"]
    trials = data.load_recordings(folder, ["T1", "T2"], include=runs, band=(8, 32), window=(0, 4))
    X = signal.covariance(torch.from_numpy(trials.X).double())
    for name, dtype in dtypes(device).items():
        for route in ("matmul", "auto"):
            with backend(route):
                log, root = logm(X.to(device, dtype)), invsqrtm(X.to(device, dtype))
            yield [f"{name}, `{route}`", error(log, X, "log"), error(root, X, "invsqrt")]


def report(device: torch.device) -> None:
    header = ["`newton_schulz`, inverse root, n = 64", *(f"condition 1e{k}" for k in DECADES)]
    print_table(header, step_lines(device))
    if folder := os.environ.get("SPDNET_DATA"):
        header = ["PhysioNet covariances", "`logm`", "`invsqrtm`"]
        print_table(header, eeg_lines(Path(folder) / "mne_data", device))


if __name__ == "__main__":
    report(parse_options(__doc__).device)
