"""Prediction from a file to a file, in memory that does not grow with a mapped input."""

import copy
import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._core.blocks import block_length, in_blocks
from spdnet._core.domains import domain_names
from spdnet._core.messages import counted, listing, naming
from spdnet._core.tensors import as_tensor
from spdnet._pipeline.models import MODELS
from spdnet.data import Trials
from spdnet.inference._batch_files import check_output, fetch_chunks, open_input, open_output
from spdnet.inference._decoder import Decoder
from spdnet.inference._input import Prepare
from spdnet.linalg import describe_fault, find_faults
from spdnet.signal import shrink

_NAMED_BAD = 10


@dataclass(frozen=True)
class Predicted:
    """What `predict_file` did. ``first_bad`` has the indices of the first ten marked trials."""

    path: Path
    counts: dict[Any, int]
    n_bad: int
    first_bad: tuple[int, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        total = counted(sum(self.counts.values()), "prediction")
        tally = listing(f"{name} ({count})" for name, count in self.counts.items())
        lines = [*self.notes, f"Wrote {total} to {self.path}: {tally}."]
        if self.n_bad:
            unnamed = self.n_bad - len(self.first_bad)
            indices = listing(self.first_bad) + f" and {unnamed} more" * bool(unnamed)
            lines.append(f"Marked {counted(self.n_bad, 'bad trial')} with NaN, at index {indices}.")
        return "\n".join(lines)


@torch.no_grad()
def predict_file(
    decoder: Decoder,
    input: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    adapt: bool = False,
    on_bad: str = "raise",
    chunk_size: int | None = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Predicted:
    """Write the probabilities of a file's trials to a .csv or .npy, as ``spdnet predict`` does.

    A .npy input is mapped and streamed. The output appears only once it is complete.

    Args:
        decoder: the model, from `spdnet.load`.
        input: a file of trials or covariances, or recordings.
        output: the file to write.
        adapt: first adapt a copy of the model to each subject's session, without labels.
        on_bad: "raise" names the first trial that is not finite, flat or no covariance;
            "mark" gives each such trial no label and NaN, and carries on.
        chunk_size: trials at a time; by default, those that fill two million numbers.
        progress: called with the number of trials done and the total.
        options: the input's ``ch_names`` and ``sfreq`` if it lacks them, and ``events``, ``axes``
            and ``variable`` as in `spdnet.data.load_input`.

    Returns:
        The path, the count of each label, and any trials that were marked.
    """
    if on_bad not in ("raise", "mark"):
        raise ValueError(f"on_bad must be raise or mark, got {on_bad}.")
    if chunk_size is not None and not (isinstance(chunk_size, int) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a whole number from 1 up, got {chunk_size}.")
    path = Path(output).expanduser()
    check_output(path, Path(input).expanduser())
    given = open_input(decoder, input, **options)
    X, notes = (given.X, given.notes) if isinstance(given, Trials) else (given, ())
    with naming(input):
        prepare = decoder.match(given)
    modules, sessions = [fastest_module(decoder)], np.broadcast_to(0, len(X))
    if adapt:
        if isinstance(given, Trials):
            sessions = np.unique(domain_names(given.subject, given.session), return_inverse=True)[1]
        members = [np.flatnonzero(sessions == k) for k in range(sessions.max() + 1)]
        modules = [fastest_module(adapted_to(decoder, prepare, X, rows)) for rows in members]
        notes = (*notes, f"Adapted to {counted(len(members), 'session')}, without labels.")

    size = chunk_size or block_length(max(math.prod(X.shape[1:]), math.prod(decoder.input_shape)))
    counts, first_bad = np.zeros(len(decoder.classes) + 1, int), list[int]()
    with open_output(path, decoder.classes.tolist(), len(X)) as write:
        for start, chunk in fetch_chunks(X, prepare, size):
            features, is_sound = checked_features(decoder, prepare, chunk)
            owners = np.where(is_sound, sessions[start : start + size], -1)
            probabilities = chunk_probabilities(modules, features, owners, len(decoder.classes))
            codes = probabilities.argmax(-1)
            bad = np.flatnonzero(np.isnan(probabilities[:, 0]))
            if len(bad) and on_bad == "raise":
                raise ValueError(
                    f"{input}: Trial {start + bad[0]} (counting from 0) "
                    f"{describe_trial(decoder, prepare, chunk[bad[0]], features[bad[0]])}. "
                    "To mark such trials and carry on, set on_bad=mark."
                )
            codes[bad] = -1
            write(codes, probabilities)
            counts += np.bincount(codes + 1, minlength=len(counts))
            first_bad += (start + bad[: _NAMED_BAD - len(first_bad)]).tolist()
            if progress:
                progress(start + len(chunk), len(X))
    by_class = dict(zip(decoder.classes.tolist(), counts[1:].tolist(), strict=True))
    return Predicted(path, by_class, int(counts[0]), tuple(first_bad), notes)


# A session's mean comes from all its trials, or from as many as fill this many numbers.
_ADAPTING_ELEMENTS, _FEWEST_ADAPTING = 2**24, 512


def checked_features(decoder: Decoder, prepare: Prepare, X: Tensor) -> tuple[Tensor, np.ndarray]:
    """The features of trials whose channels are picked already, and which of them are sound."""
    features = dataclasses.replace(prepare, channels=None)(X)
    is_sound = np.ones(len(X), bool)
    # A matrix that is sound before shrinkage is sound after it, and this test is cheaper.
    if not decoder.takes_signals and find_faults(features).any():
        is_sound = ~decoder.module.find_faults(features).numpy(force=True)
    if not prepare.is_covariance:
        spans = X.amax(-1) - X.amin(-1)
        is_sound &= (spans.isfinite().all(-1) & spans.any(-1)).numpy(force=True)
    return features, is_sound


def describe_trial(decoder: Decoder, prepare: Prepare, trial: Tensor, features: Tensor) -> str:
    """What is wrong with a trial that got no prediction, to follow "Trial 7"."""
    if not trial.isfinite().all():
        return f"holds {'a NaN' if trial.isnan().any() else 'an infinity'}"
    if not prepare.is_covariance and (trial == trial[..., :1]).all():
        return "is flat (only zeros, or constant in every channel)"
    if not decoder.takes_signals:
        matrices = shrink(features, decoder.preprocessing.shrinkage)
        if len(faulty := matrices[find_faults(matrices) > 0]):
            return describe_fault(faulty[0])
    return "gives an output that is not finite; check its units"


def adapted_to(decoder: Decoder, prepare: Prepare, X: np.ndarray, rows: np.ndarray) -> Decoder:
    size = max(math.prod(X.shape[1:]), math.prod(decoder.input_shape))
    most = max(_ADAPTING_ELEMENTS // size, _FEWEST_ADAPTING)
    if len(rows) > most:
        rows = rows[np.linspace(0, len(rows) - 1, most).astype(int)]
    features, is_sound = checked_features(decoder, prepare, as_tensor(prepare.pick(X[rows])))
    adapted = copy.deepcopy(decoder)
    if is_sound.any():
        adapted.module.adapt(features[is_sound])
    return adapted


def fastest_module(decoder: Decoder) -> nn.Module:
    absorbs = decoder.name in MODELS and MODELS[decoder.name].absorbs_whitening
    return decoder.module.with_whitening_absorbed() if absorbs else decoder.module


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
