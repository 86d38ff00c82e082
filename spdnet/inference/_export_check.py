"""The trials on which an exported file must agree with its model, and that comparison."""

import dataclasses
import math
import os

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


def outputs_for(
    decoder: Decoder, probes: Tensor, takes_signals: bool, domain: str | None = None
) -> np.ndarray:
    """What the graph should give for its float32 input, computed in float64."""
    preprocessing = decoder.preprocessing
    prepare = Prepare(preprocessing, decoder.device, not takes_signals, margin=preprocessing.margin)
    outputs = decoder.logits(prepare(probes.double()), np.full(len(probes), domain))
    return decoder.task.values(outputs).numpy()


def _typical_mixing(decoder: Decoder, n: int) -> Tensor:
    """A root of some mean of the training covariances that the model keeps, or the identity.

    White noise is so far from real EEG that its distances would be too large for float32.
    """
    for name, means in decoder.module.state_dict().items():
        if name.endswith(("mean", "covmeans_", "reference_")) and means.shape[-2:] == (n, n):
            mean = means.reshape(-1, n, n).double().mean(0)
            return sqrtm(mean / mean.diagonal().median()).float()
    return torch.eye(n)


def simulated_probes(decoder: Decoder, shape: tuple[int, ...], takes_signals: bool) -> Tensor:
    """Of many trials of mixed noise at the training scale, those the model is least sure of."""
    generator = torch.Generator().manual_seed(0)
    *axes, n, n_times = shape if takes_signals else (*shape[:-1], 3 * shape[-1])

    def draw(*size: int) -> Tensor:
        return torch.randn(_CANDIDATES, *size, generator=generator)

    mixing = (0.5 * draw(*axes, n, 1)).exp() * (torch.eye(n) + draw(*axes, n, n) / math.sqrt(4 * n))
    X = _typical_mixing(decoder, n) @ mixing @ draw(*axes, n, n_times)
    X = X * decoder.scale if takes_signals else covariance(X) * float(decoder.module.unit) ** 2
    X = _in_own_units(decoder, X, takes_signals)
    if not decoder.task.has_classes:
        return X[:_SIMULATED]
    return X[np.argsort(-np.sort(outputs_for(decoder, X, takes_signals))[:, -2])[:_SIMULATED]]


def _in_own_units(decoder: Decoder, X: Tensor, takes_signals: bool) -> Tensor:
    """Without the channels' gains, which the graph applies."""
    gains = decoder.preprocessing.gains
    inverse = dataclasses.replace(decoder.preprocessing, gains=gains and [1 / x for x in gains])
    return inverse.balanced(X, not takes_signals).float().contiguous()


def real_probes(
    decoder: Decoder, path: str | os.PathLike[str], shape: tuple[int, ...], takes_signals: bool
) -> Tensor:
    """Up to 100 trials from all over a file, in the form that the graph takes."""
    given = open_input(decoder, path)
    given = given[:: math.ceil(len(given) / _MOST_REAL)]
    with naming(path):
        X = decoder.features(given)
        if not takes_signals:
            X = _in_own_units(decoder, X, takes_signals)
        else:
            prepare = decoder.match(given)
            if prepare.is_covariance or not isinstance(given, Trials):
                raise ValueError("It holds covariances, but the graph takes signals.")
            untouched = Preprocessing(decoder.n_chans, decoder.sfreq, keeps_signals=True)
            X = dataclasses.replace(prepare, preprocessing=untouched, margin=0)(given.X)
            if X.shape[1:] != shape:
                raise ValueError(f"Its trials are {tuple(X.shape[1:])}; the graph takes {shape}.")
        return X.reshape(-1, *shape).float()


def disagreement(
    run: Runner, probes: Tensor, expected: np.ndarray, decoder: Decoder
) -> tuple[float, str | None]:
    """The largest error, in the whole batch and in one trial alone, and any reason to refuse."""
    actual = np.concatenate([run(probes.numpy()), run(probes[:1].numpy())]).astype(np.float64)
    expected, targets = np.concatenate([expected, expected[:1]]), decoder.module.targets
    error = float(
        np.abs((actual - expected) / (1 if targets is None else targets[1].numpy())).max()
    )
    if not math.isfinite(error):
        return error, "the graph's output is not finite"
    if targets is not None:
        complaint = f"the graph's targets are up to {error:.1e} deviations from the model's"
        return error, complaint if error > _TOLERANCE else None
    if error > _TOLERANCE:
        return error, f"the graph's probabilities are up to {error:.1e} from the model's"
    logs = [np.log(each.clip(_LEAST_PROBABILITY)) for each in (actual, expected)]
    if not np.allclose(logs[0], logs[1], rtol=_LOG_TOLERANCE, atol=_LOG_TOLERANCE):
        return error, "the graph's small probabilities are not the model's"
    return error, None
