"""The variables of MATLAB files, v5 and v7.3, in MATLAB's own axis order.

The fields of a struct count as variables, named ``struct.field``.
"""

import functools
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from spdnet._core.limits import Refusal, check_size
from spdnet.data._readers._matlab_v5 import list_v5
from spdnet.data._readers._variables import Variable

_LONGEST_WORD = 4096
_DEEPEST = 3
_BEST_COMPRESSION = 2000
_OPAQUE = "is a MATLAB string, table or other object. Save numbers, or cellstr(...) for words."


def matlab_variables(path: Path) -> list[Variable]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return list(_hdf5_variables(path, file))
    return list(_v5_variables(path))


def check_matlab(path: Path) -> None:
    """Refuse sizes that the file cannot hold, before another library allocates them."""
    if not h5py.is_hdf5(path):
        list_v5(path)
        return
    size = path.stat().st_size
    with h5py.File(path, "r") as file:
        file.visititems(lambda _, item: _check_declared(item, size))


def _check_declared(item: Any, file_size: int) -> None:
    if isinstance(item, h5py.Dataset) and item.nbytes > _BEST_COMPRESSION * file_size:
        raise Refusal(f"It is damaged: {item.name[1:]} declares more than the file can hold.")


def matlab_fields(
    path: Path, fields: Collection[str], others: Collection[str] = ()
) -> dict[str, Any]:
    """A file's structs and cells, with those ``fields`` only, and its variables named ``others``.

    A struct is a dict, a cell or an array of structs a list, a word a str, and an object None.
    """
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            tree = _Hdf5Tree(fields, path.stat().st_size)
            return {
                name: tree.read(item, 0)
                for name, item in _members(file)
                if name in others or isinstance(item, h5py.Group) or _class_of(item) == "cell"
            }
    names = [e.name for e in list_v5(path) if e.kind in ("struct", "cell") or e.name in others]
    stored = scipy.io.loadmat(path, variable_names=names) if names else {}
    return {name: _v5_tree(stored.get(name), fields, 0) for name in names}


def _v5_tree(value: Any, fields: Collection[str], depth: int) -> Any:
    if type(value) is not np.ndarray or depth > _DEEPEST:
        return None
    if value.dtype.names:
        own = [name for name in value.dtype.names if name in fields]
        structs = [{n: _v5_tree(s[n], fields, depth + 1) for n in own} for s in value.flat]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.hasobject:
        return [_v5_tree(cell, fields, depth + 1) for cell in value.T.flat]
    return _as_words(value) if value.dtype.kind == "U" else value


def _as_words(rows: np.ndarray) -> str | list[str]:
    return rows.ravel().tolist() if rows.size > 1 else "".join(rows.flat)


class _Hdf5Tree:
    """Reads nested values. References may repeat or loop, so all that is read is counted."""

    def __init__(self, fields: Collection[str], file_size: int) -> None:
        self.fields, self.file_size, self.n_bytes, self.n_items = fields, file_size, 0, 0

    def read(self, item: Any, depth: int) -> Any:
        if depth > _DEEPEST or "MATLAB_object_decode" in item.attrs:
            return None
        if isinstance(item, h5py.Group):
            own = {name: member for name, member in _members(item) if name in self.fields}
            values = {name: self.read(member, depth + 1) for name, member in own.items()}
            if own and all(_holds_references(m) and not _class_of(m) for m in own.values()):
                rows = zip(*values.values(), strict=True)  # an array of structs
                return [dict(zip(values, row, strict=True)) for row in rows]
            return values
        self.n_bytes += item.size * 8
        self.n_items += item.size if _holds_references(item) else 0
        check_size((self.n_bytes,), 1, "Its content")
        _check_declared(item, self.file_size)
        if self.n_items > self.file_size / 8:
            raise Refusal("It is damaged: its cells declare more than the file can hold.")
        if _holds_references(item) and not (item.external or item.is_virtual):
            return [self.read(item.file[reference], depth + 1) for reference in item[()].flat]
        array = _read_dataset(item, item.name[1:])
        return _as_words(array) if array.dtype.kind == "U" else array


def _holds_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _class_of(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", b"")
    return kind.decode() if isinstance(kind, bytes) else kind


def _members(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Links and external storage could point at any other file on this machine."""
    for name in group:
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _v5_variables(path: Path) -> Iterator[Variable]:
    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def fetch(name: str) -> np.ndarray:
        return _plain(load(name), name)

    def refuse(name: str) -> np.ndarray:
        raise Refusal(f"{name} {_OPAQUE}")

    for name, shape, kind in list_v5(path):
        if kind == "struct" and shape == (1, 1):
            struct = load(name)
            for field in struct.dtype.names or ():
                value = struct[field][0, 0]
                read = functools.partial(_plain, value, field)
                yield Variable(f"{name}.{field}", np.shape(value), 8, read)
        elif kind in ("opaque", "object"):
            yield Variable(name, shape, 8, functools.partial(refuse, name))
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

    for name, item in _members(group):
        if isinstance(item, h5py.Dataset):
            read = functools.partial(fetch, item.name)
            yield Variable(prefix + name, item.shape[::-1], item.dtype.itemsize, read)
        elif not prefix:
            yield from _hdf5_variables(path, item, f"{name}.")


def _read_dataset(dataset: h5py.Dataset, name: str) -> np.ndarray:
    kind = _class_of(dataset)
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
