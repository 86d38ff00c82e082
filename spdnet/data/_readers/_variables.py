"""Array files as named variables, whose shapes are known and checked before they are read."""

import functools
import math
import pickle
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from spdnet._core.limits import Refusal, check_size

ARRAY_SUFFIXES = (".npz", ".npy", ".pt", ".pth", ".mat")


@dataclass(frozen=True)
class Variable:
    """One stored array, not yet read. ``mapped`` gives it without reading, if it can."""

    name: str
    shape: tuple[int, ...]
    itemsize: int
    fetch: Callable[[], Any]
    mapped: Callable[[], Any] | None = None

    def read(self) -> np.ndarray:
        check_size(self.shape, self.itemsize, self.name)
        with as_damage():
            return np.asarray(self.fetch())

    def read_numbers(self) -> np.ndarray:
        values = self.read()
        if values.dtype.kind not in "iuf":
            raise ValueError(f"{self.name} must hold real numbers, but its type is {values.dtype}.")
        return values


@contextmanager
def as_damage() -> Iterator[None]:
    try:
        yield
    except (Refusal, PermissionError):
        raise
    except MemoryError as error:
        raise ValueError("It does not fit in memory. Split it into smaller files.") from error
    except Exception as error:  # zlib, zipfile, HDF5, SciPy and torch each have their own
        cause = str(error).split("\n")[0][:120] or type(error).__name__
        raise ValueError(
            f"It is truncated, damaged or not what its suffix says ({cause}). Save it again."
        ) from error


def _described(
    name: str,
    file: IO[bytes],
    stored: int,
    fetch: Callable[[], Any],
    place: Callable[[], tuple[Path, int]] | None,
) -> Variable:
    """A variable from the header of a .npy stream of ``stored`` bytes, which lies at ``place``."""
    if npy.read_magic(file) == (1, 0):
        shape, is_fortran, dtype = npy.read_array_header_1_0(file)
    else:
        shape, is_fortran, dtype = npy.read_array_header_2_0(file)
    header = file.tell()
    missing = math.prod(shape) * dtype.itemsize - (stored - header)

    def guarded() -> Any:
        if dtype.hasobject:
            raise Refusal(
                f"{name} holds pickled Python objects, which are never opened. Save it as a plain "
                f"array, such as np.asarray({name}, dtype=str) or dtype=float."
            )
        if missing > 0:
            raise Refusal(
                f"It is truncated: {name} declares the shape {shape}, of which {missing:,} bytes "
                "are missing. Copy it again."
            )
        return fetch()

    def mapped() -> np.ndarray:
        assert place is not None
        path, start = place()
        # Copy on write: torch takes no array that is read-only.
        return np.memmap(path, dtype, "c", start + header, shape, "F" if is_fortran else "C")

    can_map = place is not None and missing <= 0 and not dtype.hasobject
    return Variable(name, shape, dtype.itemsize, guarded, mapped if can_map else None)


def npy_variable(path: Path, mmap: bool) -> Variable:
    fetch = functools.partial(np.load, path, mmap_mode="r" if mmap else None, allow_pickle=False)
    with path.open("rb") as file:
        variable = _described("X", file, path.stat().st_size, fetch, lambda: (path, 0))
    # A map takes no memory, so the limit on size does not apply.
    return Variable("X", variable.shape, 0, variable.fetch) if mmap else variable


def npz_variables(path: Path) -> list[Variable]:
    def fetch(member: zipfile.ZipInfo) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def locate(member: zipfile.ZipInfo) -> tuple[Path, int]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            while file.read(2**20):  # zipfile checks the sum at the end
                pass
        with path.open("rb") as raw:
            raw.seek(member.header_offset + 26)  # the lengths of the name and the extra field
            return path, member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))

    variables = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    read = functools.partial(fetch, member)
                    is_plain = member.compress_type == zipfile.ZIP_STORED
                    place = functools.partial(locate, member) if is_plain else None
                    name = member.filename[:-4]
                    variables.append(_described(name, file, member.file_size, read, place))
    return variables


def torch_variables(path: Path) -> list[Variable]:
    import torch

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            declared = sum(member.file_size for member in archive.infolist())
        check_size((declared,), 1, "Its content")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise Refusal(
            "It holds more than tensors, lists and numbers, and pickled objects are never opened. "
            "Save tensors only: torch.save({'X': X, 'y': y}, path)."
        ) from error
    if (
        isinstance(content, list | tuple)
        and len(content) == 2
        and getattr(content[0], "ndim", 0) == 3
    ):
        content = dict(zip(("X", "y"), content, strict=True))
    elif not isinstance(content, dict):
        content = {"X": content}
    return [_torch_variable(str(name), value) for name, value in content.items()]


def _torch_variable(name: str, value: Any) -> Variable:
    import torch

    if isinstance(value, list | tuple) and value and all(map(torch.is_tensor, value)):
        shape: tuple[int, ...] = (len(value), *value[0].shape)
        return Variable(name, shape, 8, lambda: _to_numpy(torch.stack(value)))
    if torch.is_tensor(value):
        return Variable(name, tuple(value.shape), value.element_size(), lambda: _to_numpy(value))
    shape = (len(value),) if isinstance(value, list | tuple) else ()
    return Variable(name, shape, 8, lambda: value)


def _to_numpy(tensor: Any) -> np.ndarray:
    half = tensor.is_floating_point() and tensor.element_size() < 4  # NumPy has no bfloat16
    return (tensor.float() if half else tensor).numpy(force=True)
