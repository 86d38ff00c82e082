"""A prediction's input, fetched a chunk ahead of the model, and its output, as CSV or .npy."""

import csv
import dataclasses
import io
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from spdnet._core.files import atomic_path, spreadsheet_safe
from spdnet._core.messages import naming
from spdnet._core.tensors import as_tensor
from spdnet._pipeline.tasks import Task
from spdnet.data import ARRAY_SUFFIXES, Trials, load_input, names, number, open_variables
from spdnet.inference._decoder import Decoder
from spdnet.inference._input import Prepare


def open_input(
    decoder: Decoder,
    path: str | os.PathLike[str],
    ch_names: Sequence[str] | None = None,
    sfreq: float | None = None,
    **options: Any,
) -> Trials | np.ndarray:
    """Trials; or a bare array, if the file has the model's covariances of each band and window."""
    file = Path(path).expanduser()
    if len(decoder.input_shape) > 2 and file.suffix.lower() in ARRAY_SUFFIXES and file.is_file():
        with naming(file):
            stored = open_variables(file, mmap=True).get(options.get("variable") or "X")
            if stored is not None and stored.shape[1:] == decoder.input_shape and stored.shape[0]:
                return stored.read()
    ch_names, sfreq = names(ch_names), number(sfreq, "sfreq")
    trials = load_input(
        path,
        recipe=decoder.recipe,
        ch_names=ch_names or decoder.ch_names or decoder.n_chans,
        sfreq=decoder.sfreq,
        mmap=True,
        **options,
    )
    if ch_names is None and sfreq is None:
        return trials
    with naming(path):
        given = trials.ch_names if ch_names is None else tuple(ch_names)
        return dataclasses.replace(trials, ch_names=given, sfreq=sfreq or trials.sfreq)


def _uploader(device: torch.device) -> Callable[[Tensor], Tensor]:
    """Copies to a CUDA device from pinned memory, on a stream that the model does not use."""
    copying, computing = torch.cuda.Stream(device), torch.cuda.current_stream(device)

    def upload(X: Tensor) -> Tensor:
        with torch.cuda.stream(copying):
            uploaded = X.pin_memory().to(device, non_blocking=True)
        copying.synchronize()  # only the fetching thread waits
        uploaded.record_stream(computing)
        return uploaded

    return upload


def fetch_chunks(X: np.ndarray, prepare: Prepare, size: int) -> Iterator[tuple[int, Tensor]]:
    """Each chunk's first index and the model's channels of it. A thread reads the next one."""
    # Resampling happens on the host, so such input stays there.
    upload = _uploader(prepare.device) if prepare.device.type == "cuda" else None
    upload = None if prepare.sfreq else upload

    def fetch(start: int) -> Tensor:
        chunk = as_tensor(np.ascontiguousarray(prepare.pick(X[start : start + size])))
        return upload(chunk) if upload else chunk

    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(fetch, 0)
        for start in range(0, len(X), size):
            chunk = coming.result()
            if start + size < len(X):
                coming = thread.submit(fetch, start + size)
            yield start, chunk


#: Takes class indices ``(N,)``, with −1 for a marked trial, probabilities or targets ``(N, k)``,
#: and the further columns of a CSV, each ``(N,)``.
Writer = Callable[[np.ndarray, np.ndarray, Sequence[np.ndarray]], object]


def _csv_line(fields: Sequence[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(fields)
    return line.getvalue().removesuffix("\r\n")


def value_columns(task: Task) -> list[str]:
    """The headings of a label and its probabilities, or of a regression's targets."""
    names = task.names.tolist()
    return ["label", *(f"p_{name}" for name in names)] if task.has_classes else names


def _cells(values: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(values, return_inverse=True)
    texts = (f"{value:.6f}" if isinstance(value, float) else value for value in distinct.tolist())
    return np.array([_csv_line([spreadsheet_safe(text)]) for text in texts], dtype=object)[places]


def _start_csv(file: BinaryIO, task: Task, headings: Sequence[str], n_trials: int) -> Writer:
    file.write(f"{_csv_line([*value_columns(task), *headings])}\n".encode())
    labels = [*(_csv_line([spreadsheet_safe(name)]) for name in task.names.tolist()), ""]
    row = ",".join(["%s"] * task.has_classes + ["%.7g"] * len(task.names) + ["%s"] * len(headings))

    def write(codes: np.ndarray, values: np.ndarray, more: Sequence[np.ndarray]) -> None:
        first = [np.array(labels, dtype=object)[codes]] if task.has_classes else []
        # One format call for the whole chunk is several times faster than a csv.writer.
        fields = np.column_stack([*first, values.astype(object), *map(_cells, more)])
        text = f"{row}\n" * len(fields) % tuple(fields.ravel().tolist())
        file.write(text.encode(errors="backslashreplace"))  # a file's name may be no Unicode

    return write


def _start_npy(file: BinaryIO, task: Task, headings: Sequence[str], n_trials: int) -> Writer:
    header = {"descr": "<f4", "fortran_order": False, "shape": (n_trials, len(task.names))}
    np.lib.format.write_array_header_1_0(file, header)
    return lambda codes, values, more: file.write(values.astype("<f4").tobytes())


_FORMATS = {".csv": _start_csv, ".npy": _start_npy}


def check_output(path: Path, source: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"Cannot write predictions to {path}: the name must end in .csv or .npy.")
    if path.exists() and source.exists() and path.samefile(source):
        raise ValueError(f"{path} is the input, and would be overwritten. Choose another output.")


@contextmanager
def open_output(path: Path, task: Task, headings: Sequence[str], n_trials: int) -> Iterator[Writer]:
    """The file takes its name only if the block ends without an error."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        yield _FORMATS[path.suffix.lower()](file, task, headings, n_trials)
