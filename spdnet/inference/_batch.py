"""Prediction from a file to a file, in memory that does not grow with a mapped input."""

import copy
import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import block_length, in_blocks
from spdnet._core.domains import domain_names
from spdnet._core.messages import counted, listing, naming
from spdnet._core.tensors import as_tensor
from spdnet._pipeline.models import MODELS
from spdnet._pipeline.tasks import Task
from spdnet.data import Trials
from spdnet.inference._batch_files import check_output, fetch_chunks, open_input, open_output
from spdnet.inference._decoder import Decoder
from spdnet.inference._domains import known_domains
from spdnet.inference._input import Prepare
from spdnet.linalg import describe_fault, find_faults
from spdnet.signal import shrink

_NAMED_BAD = 10
# A session's mean comes from all its trials, or from as many as fill this many numbers.
_ADAPTING_ELEMENTS, _FEWEST_ADAPTING = 2**24, 512
#: From features to outputs, with one session's statistics.
_Model = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Predicted:
    """What `predict_file` did. ``first_bad`` has the indices of the first ten marked trials.

    ``counts`` are those of each label; a regression's are those of each target.
    """

    path: Path
    counts: dict[Any, int]
    n_bad: int
    first_bad: tuple[int, ...]
    notes: tuple[str, ...]
    has_classes: bool = True

    def __str__(self) -> str:
        total = counted((sum if self.has_classes else max)(self.counts.values()), "prediction")
        tally = (f"{name} ({n})" if self.has_classes else name for name, n in self.counts.items())
        lines = [*self.notes, f"Wrote {total} to {self.path}: {listing(tally)}."]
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
    domain: Any = None,
    on_bad: str = "raise",
    chunk_size: int | None = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Predicted:
    """Write the probabilities of a file's trials to a .csv or .npy, as ``spdnet predict`` does.

    A regression writes its targets. A CSV also gives each trial's ``file`` and ``onset`` if it was
    cut from a recording, and ``artefact`` if the model was trained with ``preprocessing.reject``.
    A .npy input is mapped and streamed. The output appears only once it is complete.

    Args:
        decoder: the model, from `spdnet.load`.
        input: a file of trials or covariances, or recordings.
        output: the file to write.
        adapt: first adapt a copy of the model to each subject's session, without labels.
        domain: as in `Decoder.predict`. By default, the sessions that the input names get their
            own statistics, where the model keeps them.
        on_bad: "raise" names the first trial that is not finite, flat or no covariance;
            "mark" gives each such trial no label and NaN, and carries on.
        chunk_size: trials at a time; by default, those that fill a million numbers.
        progress: called with the number of trials done and the total.
        options: the input's ``ch_names`` and ``sfreq`` if it lacks them, and ``events``, ``step``,
            ``axes`` and ``variable`` as in `spdnet.data.load_input`.

    Returns:
        The path, the count of each label, and any trials that were marked.
    """
    if on_bad not in ("raise", "mark"):
        raise ValueError(f"on_bad must be raise or mark, got {on_bad}.")
    if chunk_size is not None and not (isinstance(chunk_size, int) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a whole number from 1 up, got {chunk_size}.")
    if adapt and domain is not None:
        raise ValueError("adapt=true takes the statistics from the input: leave out domain.")
    path = Path(output).expanduser()
    check_output(path, Path(input).expanduser())
    given = open_input(decoder, input, **options)
    X, notes = (given.X, given.notes) if isinstance(given, Trials) else (given, ())
    with naming(input):
        prepare = decoder.match(given)
    if adapt:
        models, sessions = _adapted_models(decoder, prepare, given)
        notes = (*notes, f"Adapted to {counted(len(models), 'session')}, without labels.")
    else:
        models, sessions, notes = _known_models(decoder, given, domain, notes)
    task, has_potato = decoder.task, decoder.module.potato is not None
    origins = _origins(given) if isinstance(given, Trials) else {}

    size = chunk_size or block_length(max(math.prod(X.shape[1:]), math.prod(decoder.input_shape)))
    counts, first_bad, n_artefacts = np.zeros(len(task.names) + 1, int), list[int](), 0
    with open_output(path, task, [*origins, *["artefact"] * has_potato], len(X)) as write:
        for start, chunk in fetch_chunks(X, prepare, size):
            features, is_sound = _checked_features(decoder, prepare, chunk)
            owners = np.where(is_sound, sessions[start : start + size], -1)
            values = _chunk_values(models, features, owners, task)
            codes = values.argmax(-1)
            bad = np.flatnonzero(~np.isfinite(values.sum(-1)))
            if len(bad) and on_bad == "raise":
                raise ValueError(
                    f"{input}: Trial {start + bad[0]} (counting from 0) "
                    f"{_describe_trial(decoder, prepare, chunk[bad[0]], features[bad[0]])}. "
                    "To mark such trials and carry on, set on_bad=mark."
                )
            codes[bad], values[bad] = -1, np.nan
            more = [column[start : start + size] for column in origins.values()]
            if has_potato:
                more.append(decoder.module.find_artefacts(features).numpy(force=True) | ~is_sound)
                n_artefacts += int(more[-1].sum())
            write(codes, values, more)
            counts += np.bincount(codes + 1, minlength=len(counts))
            first_bad += (start + bad[: _NAMED_BAD - len(first_bad)]).tolist()
            if progress:
                progress(start + len(chunk), len(X))
    if n_artefacts:
        notes = (*notes, f"{n_artefacts} of the trials look like artefacts to the model.")
    tallies = counts[1:] if task.has_classes else np.full(len(task.names), counts[1:].sum())
    by_name = dict(zip(task.names.tolist(), tallies.tolist(), strict=True))
    return Predicted(path, by_name, int(counts[0]), tuple(first_bad), notes, task.has_classes)


def _origins(trials: Trials) -> dict[str, np.ndarray]:
    """Where each trial lies, unless it is simply the row of that number in the one input file."""
    if trials.file is None or (trials.onset is None and trials.file[0] == trials.file[-1]):
        return {}
    return {"file": trials.file} | ({} if trials.onset is None else {"onset": trials.onset})


def _known_models(
    decoder: Decoder, given: Trials | np.ndarray, domain: Any, notes: tuple[str, ...]
) -> tuple[list[_Model], np.ndarray, tuple[str, ...]]:
    """A model for each known session and one for all others, and each trial's index into them."""
    names, fallback = known_domains(decoder.module, given, domain, len(given))
    if fallback:
        warnings.warn(f"{fallback} Give domain=, or adapt=true for new ones.", stacklevel=4)
    if names is None:
        return [_fastest_module(decoder)], np.broadcast_to(0, len(given)), notes
    distinct, sessions = np.unique(names, return_inverse=True)
    if known := [name for name in distinct.tolist() if name]:
        notes = (*notes, f"Used the model's own statistics of {listing(known)}.")
    models = [
        functools.partial(decoder.module, domain=name) if name else _fastest_module(decoder)
        for name in distinct.tolist()
    ]
    return models, sessions, notes


def _adapted_models(
    decoder: Decoder, prepare: Prepare, given: Trials | np.ndarray
) -> tuple[list[_Model], np.ndarray]:
    X = given.X if isinstance(given, Trials) else given
    sessions = np.broadcast_to(0, len(X))
    if isinstance(given, Trials):
        sessions = np.unique(domain_names(given.subject, given.session), return_inverse=True)[1]
    members = [np.flatnonzero(sessions == k) for k in range(sessions.max() + 1)]
    return [_fastest_module(_adapted_to(decoder, prepare, X, rows)) for rows in members], sessions


def _checked_features(decoder: Decoder, prepare: Prepare, X: Tensor) -> tuple[Tensor, np.ndarray]:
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


def _describe_trial(decoder: Decoder, prepare: Prepare, trial: Tensor, features: Tensor) -> str:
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


def _adapted_to(decoder: Decoder, prepare: Prepare, X: np.ndarray, rows: np.ndarray) -> Decoder:
    size = max(math.prod(X.shape[1:]), math.prod(decoder.input_shape))
    most = max(_ADAPTING_ELEMENTS // size, _FEWEST_ADAPTING)
    if len(rows) > most:
        rows = rows[np.linspace(0, len(rows) - 1, most).astype(int)]
    features, is_sound = _checked_features(decoder, prepare, as_tensor(prepare.pick(X[rows])))
    adapted = copy.deepcopy(decoder)
    if is_sound.any():
        adapted.module.adapt(features[is_sound])
    return adapted


def _fastest_module(decoder: Decoder) -> _Model:
    """With the statistics of a new session."""
    absorbs = decoder.name in MODELS and MODELS[decoder.name].absorbs_whitening
    return decoder.module.with_whitening_absorbed() if absorbs else decoder.module


def _chunk_values(
    models: Sequence[_Model], features: Tensor, owners: np.ndarray, task: Task
) -> np.ndarray:
    """Each trial's probabilities or targets, by the model whose index it has; NaN for −1."""
    result = np.full((len(features), len(task.names)), np.nan)
    for owner in np.unique(owners[owners >= 0]):
        own = owners == owner
        outputs = in_blocks(models[owner], features if own.all() else features[own])
        # torch's softmax over a few columns is several times slower than over a few rows.
        values = outputs.mT.contiguous().softmax(0).mT if task.has_classes else outputs
        result[own] = values.numpy(force=True)
    return result
