"""Probabilities written a chunk at a time, as CSV or .npy."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spdnet._core.files import atomic_path, spreadsheet_safe

#: Takes class indices ``(N,)``, with −1 for a marked trial, and probabilities ``(N, classes)``.
Writer = Callable[[np.ndarray, np.ndarray], object]


def _csv_line(cells: Sequence[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def _start_csv(file: BinaryIO, classes: Sequence[Any], n_trials: int) -> Writer:
    file.write(f"{_csv_line(['label', *(f'p_{name}' for name in classes)])}\n".encode())
    labels = np.array(
        [*(_csv_line([spreadsheet_safe(name)]) for name in classes), ""], dtype=object
    )
    row = "%s" + ",%.7g" * len(classes) + "\n"

    def write(codes: np.ndarray, probabilities: np.ndarray) -> None:
        # One format call for the whole chunk is several times faster than a csv.writer.
        cells = np.column_stack([labels[codes], probabilities.astype(object)])
        file.write((row * len(cells) % tuple(cells.ravel().tolist())).encode())

    return write


def _start_npy(file: BinaryIO, classes: Sequence[Any], n_trials: int) -> Writer:
    header = {"descr": "<f4", "fortran_order": False, "shape": (n_trials, len(classes))}
    np.lib.format.write_array_header_1_0(file, header)
    return lambda codes, probabilities: file.write(probabilities.astype("<f4").tobytes())


_FORMATS = {".csv": _start_csv, ".npy": _start_npy}


def check_output(path: Path, source: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"Cannot write predictions to {path}: the name must end in .csv or .npy.")
    if path.exists() and source.exists() and path.samefile(source):
        raise ValueError(f"{path} is the input, and would be overwritten. Choose another output.")


@contextmanager
def open_output(path: Path, classes: Sequence[Any], n_trials: int) -> Iterator[Writer]:
    """The file takes its name only if the block ends without an error."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        yield _FORMATS[path.suffix.lower()](file, classes, n_trials)
