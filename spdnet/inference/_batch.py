"""Prediction from a file to a file, in memory that does not grow with a mapped input."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from spdnet._core.blocks import block_length
from spdnet._core.messages import counted, listing, naming
from spdnet.data import Trials
from spdnet.inference._batch_input import fetch_chunks, open_input
from spdnet.inference._batch_output import check_output, open_output
from spdnet.inference._batch_steps import (
    adapted_to,
    checked_features,
    chunk_probabilities,
    describe_trial,
    fastest_module,
    number_sessions,
)
from spdnet.inference._decoder import Decoder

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
        adapt: first adapt a copy of the model to each subject's session, without labels.
        on_bad: "raise" names the first trial that is not finite, flat or no covariance;
            "mark" gives each such trial no label and NaN, and carries on.
        chunk_size: trials at a time; by default, those that fill two million numbers.
        progress: called with the number of trials done and the total.
        options: the input's ``ch_names`` and ``sfreq`` if it lacks them, and ``events``, ``axes``
            and ``variable`` as in `spdnet.data.load_input`.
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
        sessions = number_sessions(given)
        members = [np.flatnonzero(sessions == k) for k in range(sessions.max() + 1)]
        modules = [fastest_module(adapted_to(decoder, prepare, X, rows)) for rows in members]
        notes = (*notes, f"Adapted to {counted(len(members), 'session')}, without labels.")

    size = chunk_size or block_length(max(math.prod(X.shape[1:]), math.prod(decoder.input_shape)))
    counts, first_bad = np.zeros(len(decoder.classes) + 1, int), list[int]()
    with open_output(path, decoder.classes.tolist(), len(X)) as write:
        for start, chunk in fetch_chunks(X, prepare, size):
            features, is_fit = checked_features(decoder, prepare, chunk)
            owners = np.where(is_fit, sessions[start : start + size], -1)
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
