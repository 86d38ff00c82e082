"""What batch prediction does with one chunk, and with one session."""

import copy
import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor, nn

from spdnet._core.blocks import in_blocks
from spdnet._core.tensors import as_tensor
from spdnet.data import Trials
from spdnet.inference._decoder import Decoder
from spdnet.inference._input import Prepare
from spdnet.linalg import describe_fault, find_faults, product
from spdnet.signal import shrink

# A session's mean comes from all its trials, or from as many as fill this many numbers.
_ADAPTING_ELEMENTS, _FEWEST_ADAPTING = 2**24, 512


def checked_features(decoder: Decoder, prepare: Prepare, X: Tensor) -> tuple[Tensor, np.ndarray]:
    """The features of trials whose channels are picked already, and which of them are fit."""
    features = dataclasses.replace(prepare, channels=None)(X)
    is_fit = np.ones(len(X), bool)
    # A matrix that is sound before shrinkage is sound after it, and this test is cheaper.
    if not decoder.takes_signals and find_faults(features).any():
        is_fit = ~decoder.module.find_faults(features).numpy(force=True)
    if not prepare.is_covariance:
        spans = X.amax(-1) - X.amin(-1)
        is_fit &= (spans.isfinite().all(-1) & spans.any(-1)).numpy(force=True)
    return features, is_fit


def describe_trial(decoder: Decoder, prepare: Prepare, trial: Tensor, features: Tensor) -> str:
    """What is wrong with a trial that got no prediction, to follow "Trial 7"."""
    if not trial.isfinite().all():
        return f"holds {'a NaN' if trial.isnan().any() else 'an infinity'}"
    if not prepare.is_covariance and (trial == trial[..., :1]).all():
        return "is flat (only zeros, or constant in every channel)"
    if not decoder.takes_signals:
        matrices = shrink(features, decoder.preprocessing.shrinkage)
        if len(unfit := matrices[find_faults(matrices) > 0]):
            return describe_fault(unfit[0])
    return "gives an output that is not finite; check its units"


def adapted_to(decoder: Decoder, prepare: Prepare, X: np.ndarray, rows: np.ndarray) -> Decoder:
    size = max(math.prod(X.shape[1:]), math.prod(decoder.input_shape))
    most = max(_ADAPTING_ELEMENTS // size, _FEWEST_ADAPTING)
    if len(rows) > most:
        rows = rows[np.linspace(0, len(rows) - 1, most).astype(int)]
    features, is_fit = checked_features(decoder, prepare, as_tensor(prepare.pick(X[rows])))
    adapted = copy.deepcopy(decoder)
    if is_fit.any():
        adapted.module.adapt(features[is_fit])
    return adapted


def fastest_module(decoder: Decoder) -> nn.Module:
    """The decoder's module; for SPDNet, with the recentring merged into the first BiMap."""
    module = decoder.module
    is_spdnet = decoder.name in ("spdnet", "spdnet_bn") and decoder.arguments.get("dims")
    if not is_spdnet or module.recenter == "none" or decoder.preprocessing.mean_shrinkage:
        return module
    merged = copy.deepcopy(module)
    weight = merged.model.get_parameter("features.0.weight")
    if weight.shape[-2] != module.whitener.shape[-1]:  # a BiMap that widens is not linear
        return module
    weight.data = product(module.whitener, weight.to(module.whitener))
    merged.recenter = "none"
    return merged


def number_sessions(given: Trials | np.ndarray) -> np.ndarray:
    """A number from 0 for each trial's subject and session."""
    if not isinstance(given, Trials):
        return np.zeros(len(given), int)
    pairs = np.rec.fromarrays([given.subject, given.session])
    return np.unique(pairs, return_inverse=True)[1]


def chunk_probabilities(
    modules: Sequence[nn.Module], features: Tensor, owners: np.ndarray, n_classes: int
) -> np.ndarray:
    """Each trial's, by the module whose index it has in ``owners``; NaN where that is −1."""
    result = np.full((len(features), n_classes), np.nan)
    for owner in np.unique(owners[owners >= 0]):
        own = owners == owner
        logits = in_blocks(modules[owner], features if own.all() else features[own])
        # torch's softmax over a few columns is several times slower than over a few rows.
        result[own] = logits.mT.contiguous().softmax(0).mT.numpy(force=True)
    return result
