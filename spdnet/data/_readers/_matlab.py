"""The variables of MATLAB files, v5 and v7.3, in MATLAB's own axis order.

The fields of a struct count as variables, named ``struct.field``.
"""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from spdnet._core.limits import Refusal
from spdnet.data._readers._variables import Variable

_LONGEST_WORD = 4096
_OPAQUE = "is a MATLAB string, table or other object. Save numbers, or cellstr(...) for words."


def matlab_variables(path: Path) -> list[Variable]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return list(_hdf5_variables(path, file))
    return list(_v5_variables(path))


def _v5_variables(path: Path) -> Iterator[Variable]:
    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def fetch(name: str) -> np.ndarray:
        return _plain(load(name), name)

    try:
        listed = scipy.io.whosmat(path)
    except TypeError as error:  # how SciPy fails on an object, which has no shape
        raise Refusal(f"One of its variables {_OPAQUE}") from error
    for name, shape, kind in listed:
        if kind == "struct" and shape == (1, 1):
            struct = load(name)
            for field in struct.dtype.names or ():
                value = struct[field][0, 0]
                read = functools.partial(_plain, value, field)
                yield Variable(f"{name}.{field}", np.shape(value), 8, read)
        else:
            itemsize = 4 if kind == "single" else 8
            yield Variable(name, shape, itemsize, functools.partial(fetch, name))


def _plain(value: np.ndarray, name: str) -> np.ndarray:
    """A cell array of words or numbers becomes an ordinary array."""
    if value.dtype.names:
        raise Refusal(f"{name} {_OPAQUE}")
    if not value.dtype.hasobject:
        return value
    return _from_cells([np.asarray(cell) for cell in value.flat], name).reshape(value.shape)


def _from_cells(cells: list[np.ndarray], name: str) -> np.ndarray:
    if any(cell.size > 1 or cell.dtype.hasobject for cell in cells):
        raise Refusal(
            f"The cells of {name} hold arrays. Join them first, as in cat(3, {name}{{:}})."
        )
    return np.array([cell.item() if cell.size else "" for cell in cells])


def _hdf5_variables(path: Path, group: h5py.Group, prefix: str = "") -> Iterator[Variable]:
    def fetch(location: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return _read_dataset(file[location], location.lstrip("/"))

    for name in group:
        # Links and external storage could point at any other file on this machine.
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        if isinstance(item, h5py.Dataset):
            read = functools.partial(fetch, item.name)
            yield Variable(prefix + name, item.shape[::-1], item.dtype.itemsize, read)
        elif not prefix:
            yield from _hdf5_variables(path, item, f"{name}.")


def _read_dataset(dataset: h5py.Dataset, name: str) -> np.ndarray:
    kind = dataset.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if dataset.external or dataset.is_virtual:
        raise Refusal(f"{name} is stored in other files, which are never opened.")
    if "MATLAB_object_decode" in dataset.attrs:
        raise Refusal(f"{name} {_OPAQUE}")
    if dataset.attrs.get("MATLAB_empty"):
        return np.empty(0)
    values = np.asarray(dataset[()]).T  # HDF5 sees MATLAB's columns as rows
    if kind == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in values])
    if kind == "cell":
        cells = [_read_cell(dataset.file[reference], name) for reference in values.flat]
        return _from_cells(cells, name).reshape(values.shape)
    return values


def _read_cell(cell: Any, name: str) -> np.ndarray:
    simple = isinstance(cell, h5py.Dataset) and not cell.dtype.hasobject
    return _read_dataset(cell, name) if simple and cell.size <= _LONGEST_WORD else np.empty(2)
