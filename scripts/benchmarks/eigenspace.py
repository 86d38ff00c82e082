"""The common eigenspace at 64 channels, against pyRiemann, SciPy and our own MDM.

The joint diagonalization runs on PhysioNet's subject 1 if $SPDNET_DATA is set.
"""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from _inputs import make_covariances
from _timing import Row, check_agreement, compare, parse_options, print_rows
from pyriemann.clustering import Kmeans
from pyriemann.geometry.ajd import rjd
from scipy.optimize import minimize
from torch import Tensor

from spdnet import data, signal
from spdnet.classical import MDM, AtomCoder, CommonEigenspace, DiagonalMDM, Quantizer
from spdnet.geometry import ajd

CHANNELS, TRIALS, TRAINING = 64, 1000, 100


def off_diagonal_share(D: Tensor) -> Tensor:
    return 1 - D.diagonal(dim1=-2, dim2=-1).square().sum() / D.square().sum()


def ten_sweeps(X: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return rjd(X, n_iter_max=10)[1]


def ajd_row(device: torch.device, dtype: torch.dtype) -> Row:
    source, X = "simulated", make_covariances(45, CHANNELS, torch.float64)[0]
    if root := os.environ.get("SPDNET_DATA"):
        runs = {"include": ["R04", "R08", "R12"], "subjects": [1]}
        trials = data.load_recordings(Path(root, "mne_data"), ["T1", "T2"], **runs)
        source, X = "PhysioNet", signal.covariance(torch.from_numpy(trials.X).double())
    ours, theirs = partial(ajd, X.to(device, dtype)), partial(ten_sweeps, X.numpy())
    check_agreement(off_diagonal_share(ours()[1]), off_diagonal_share(torch.tensor(theirs())), 1e-2)
    work = f"`ajd` to convergence, {len(X)} {source} matrices"
    return compare(work, "ten sweeps of pyRiemann's `rjd`", ours, theirs)


def mdm_rows(X: Tensor, y: Tensor) -> Iterator[Row]:
    diagonal, full = (model.fit(X[:TRAINING], y[:TRAINING]) for model in (DiagonalMDM(), MDM()))
    check_agreement(diagonal.transform(X), full.transform(X), 1e-3)
    for count in (1, 45, TRIALS):
        work = f"`DiagonalMDM.predict`, {str(X.dtype).removeprefix('torch.')}, batch {count}"
        ours, theirs = (partial(model.predict, X[:count]) for model in (diagonal, full))
        yield compare(work, "spdnet's `MDM`", ours, theirs)


def quantizer_row(X: Tensor) -> Row:
    ours, arrays = Quantizer(4).fit(X[:TRAINING]), X.numpy(force=True)
    # The peer holds our codebook, so that the symbols can be compared.
    prototypes = ours.prototypes_.numpy(force=True)
    theirs = Kmeans(4, init=prototypes, n_init=1).fit(arrays[:TRAINING])
    check_agreement(ours.predict(X), theirs.predict(arrays), 0.05)
    work = f"`Quantizer(4).predict`, batch {len(X)}"
    works = partial(ours.predict, X), partial(theirs.predict, arrays)
    return compare(work, "pyRiemann's `Kmeans`", *works)


def equation_7(weights: np.ndarray, values: np.ndarray, atoms: np.ndarray) -> tuple:
    sums = weights @ atoms
    errors = np.log(values / sums)
    return errors @ errors, -2 * atoms @ (errors / sums)


def code_with_scipy(X: np.ndarray, U: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """The least objective of each trial, by L-BFGS-B with the exact gradient."""
    start, bounds = np.full(len(atoms), 1 / len(atoms)), [(1e-12, None)] * len(atoms)
    solve = partial(minimize, equation_7, start, jac=True, bounds=bounds)
    return np.array([solve(args=(values, atoms)).fun for values in (X @ U * U).sum(-2)])


def coder_row(X: Tensor, n_atoms: int) -> Row:
    coder = AtomCoder(n_atoms).fit(X[:TRAINING])
    tensors = X, coder.eigenspace_.basis_, coder.log_atoms_.exp()
    theirs = partial(code_with_scipy, *(each.cpu().double().numpy() for each in tensors))
    errors = coder.eigenspace_(X) - (coder.transform(X) @ tensors[-1]).log()
    excess = (errors.square().sum(-1).numpy(force=True) - theirs()).max()
    if excess > (1e-6 if X.dtype == torch.float64 else 1e-3):
        raise AssertionError(f"The coder's objective is {excess:.1e} above SciPy's.")
    work = f"`AtomCoder({n_atoms}).transform`, batch {len(X)}"
    return compare(work, "SciPy's L-BFGS-B", partial(coder.transform, X), theirs)


def rows(device: torch.device) -> Iterator[Row]:
    widest = torch.float32 if device.type == "mps" else torch.float64
    yield ajd_row(device, widest)
    X, y = make_covariances(TRIALS, CHANNELS, torch.float64)
    # On reconstructions the diagonal and the full methods must agree; the work is the same.
    X = CommonEigenspace("reconstruction", subsample=TRAINING).fit_transform(X).to(device, widest)
    for dtype in dict.fromkeys((widest, torch.float32)):
        yield from mdm_rows(X.to(dtype), y)
    yield quantizer_row(X)
    for n_atoms in (4, 8):
        yield coder_row(X, n_atoms)


def report(device: torch.device) -> None:
    print_rows(rows(device))


if __name__ == "__main__":
    report(parse_options(__doc__).device)
