"""The trials on which an exported file must agree with its model, and that comparison."""

import dataclasses
import math
import os
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spdnet._core.messages import naming
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet.data import Trials
from spdnet.inference._batch_files import open_input
from spdnet.inference._decoder import Decoder
from spdnet.inference._export_graph import Runner
from spdnet.inference._input import Prepare
from spdnet.linalg import sqrtm
from spdnet.signal import covariance

_TOLERANCE = 1e-3
_CANDIDATES, _SIMULATED, _MOST_REAL = 48, 8, 100
# A confident model hides any fault in its probabilities, but not in their logarithms.
_LOG_TOLERANCE, _LEAST_PROBABILITY = 0.02, 1e-30


@dataclass(frozen=True)
class Probes:
    """float32 input, and the model's probabilities for it, computed in float64."""

    X: np.ndarray
    expected: np.ndarray

    def __add__(self, other: "Probes") -> "Probes":
        return Probes(np.vstack([self.X, other.X]), np.vstack([self.expected, other.expected]))


def _probes(decoder: Decoder, X: Tensor, takes_signals: bool) -> Probes:
    preprocessing = decoder.preprocessing
    prepare = Prepare(preprocessing, decoder.device, not takes_signals, margin=preprocessing.margin)
    X = X.float().contiguous()
    return Probes(X.numpy(), decoder.logits(prepare(X.double())).softmax(-1).numpy())


def _typical_mixing(decoder: Decoder, n: int) -> Tensor:
    """A root of some mean of the training covariances that the model keeps, or the identity.

    White noise is so far from real EEG that its distances would be too large for float32.
    """
    for name, means in decoder.module.state_dict().items():
        if name.endswith(("mean", "covmeans_", "reference_")) and means.shape[-2:] == (n, n):
            mean = means.reshape(-1, n, n).double().mean(0)
            return sqrtm(mean / mean.diagonal().median()).float()
    return torch.eye(n)


def simulated_probes(decoder: Decoder, shape: tuple[int, ...], takes_signals: bool) -> Probes:
    """Of many trials of mixed noise at the training scale, those the model is least sure of."""
    generator = torch.Generator().manual_seed(0)
    *axes, n, n_times = shape if takes_signals else (*shape[:-1], 3 * shape[-1])

    def draw(*size: int) -> Tensor:
        return torch.randn(_CANDIDATES, *size, generator=generator)

    mixing = (0.5 * draw(*axes, n, 1)).exp() * (torch.eye(n) + draw(*axes, n, n) / math.sqrt(4 * n))
    X = _typical_mixing(decoder, n) @ mixing @ draw(*axes, n, n_times)
    X = X * decoder.scale if takes_signals else covariance(X) * float(decoder.module.unit) ** 2
    probes = _probes(decoder, X, takes_signals)
    unsure = np.argsort(-np.sort(probes.expected)[:, -2])[:_SIMULATED]
    return Probes(probes.X[unsure], probes.expected[unsure])


def real_probes(
    decoder: Decoder, path: str | os.PathLike[str], shape: tuple[int, ...], takes_signals: bool
) -> Probes:
    """Up to 100 trials from all over a file, in the form that the graph takes."""
    given = open_input(decoder, path)
    given = given[:: math.ceil(len(given) / _MOST_REAL)]
    with naming(path):
        X = decoder.features(given)
        if takes_signals:
            prepare = decoder.match(given)
            if prepare.is_covariance or not isinstance(given, Trials):
                raise ValueError("It holds covariances, but the graph takes signals.")
            untouched = Preprocessing(decoder.n_chans, decoder.sfreq, keeps_signals=True)
            X = dataclasses.replace(prepare, preprocessing=untouched, margin=0)(given.X)
            if X.shape[1:] != shape:
                raise ValueError(f"Its trials are {tuple(X.shape[1:])}; the graph takes {shape}.")
        return _probes(decoder, X.reshape(-1, *shape), takes_signals)


def disagreement(run: Runner, probes: Probes) -> tuple[float, str | None]:
    """The largest error, in the whole batch and in one trial alone, and any reason to refuse."""
    actual = np.concatenate([run(probes.X), run(probes.X[:1])]).astype(np.float64)
    expected = np.concatenate([probes.expected, probes.expected[:1]])
    error = float(np.abs(actual - expected).max())
    if not math.isfinite(error):
        return error, "the graph's output is not finite"
    if error > _TOLERANCE:
        return error, f"the graph's probabilities are up to {error:.1e} from the model's"
    logs = [np.log(each.clip(_LEAST_PROBABILITY)) for each in (actual, expected)]
    if not np.allclose(logs[0], logs[1], rtol=_LOG_TOLERANCE, atol=_LOG_TOLERANCE):
        return error, "the graph's small probabilities are not the model's"
    return error, None
