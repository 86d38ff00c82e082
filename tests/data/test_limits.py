"""Files that declare too much are refused before allocation, and none is unpickled."""

import io
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from spdnet.data import load_arrays, load_recordings, simulate


def assert_refused_cheaply(read, path, message):
    with pytest.raises(ValueError, match=message):
        read(path)  # once for the imports
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 4e6
    finally:
        tracemalloc.stop()


def npy_header(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return header.getvalue()


def write_declaring(path, shape):
    if path.suffix == ".npy":
        path.write_bytes(npy_header(shape))
    elif path.suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("X.npy", npy_header(shape))
    elif path.suffix == ".pt":
        torch.save(torch.ones(1).expand(shape), path)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("X", shape[::-1], "f8", chunks=True)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt", "a.mat"])
@pytest.mark.parametrize(
    ("shape", "message"),
    [((10**7, 64, 1000), "the limit is 32 GiB"), ((2, 5000, 5000), "5,000 channels; the limit")],
)
def test_declared_arrays(tmp_path, name, shape, message):
    write_declaring(tmp_path / name, shape)
    assert_refused_cheaply(load_arrays, tmp_path / name, f"{name}: .*{message}")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.edf", b" " * 236 + b"1       1       9999"),
        ("a.gdf", b"GDF 1.25".ljust(252) + (10**9).to_bytes(4, "little")),
        ("a.vhdr", b"[Common Infos]\nNumberOfChannels=1000000000\n"),
        ("a.csv", (b"1," * 5000 + b"1\n") * 3),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_declared_channels(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert_refused_cheaply(load_recordings, tmp_path / name, f"{name}: .*the limit is 4,096")


def test_simulation_too_large():
    assert_refused_cheaply(simulate, 10**9, "the limit is 32 GiB")


class Witness:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("read", [load_arrays, load_recordings])
@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt", "raw.npy", "raw.npz", "raw.pt"])
@pytest.mark.filterwarnings("ignore:Detected pickle protocol")
def test_nothing_is_unpickled(tmp_path, read, name):
    path, witness = tmp_path / name, Witness(tmp_path / "unpickled")
    objects = np.full((2, 3, 9) if read is load_arrays else (3, 9), witness)
    if name.startswith("raw"):
        path.write_bytes(pickle.dumps(witness))
    else:
        {"a.npy": np.save, "a.npz": np.savez, "a.pt": lambda p, x: torch.save(x, p)}[name](
            path, objects
        )
    with pytest.raises(ValueError, match=f"{name}: .*(never opened|not what its suffix says)"):
        read(path)
    assert not witness.path.exists()


def test_hdf5_cannot_point_at_other_files(tmp_path):
    (tmp_path / "other").write_bytes(bytes(8 * 54))
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("X", (9, 3, 2), "f8", external=str(tmp_path / "other"))
    with pytest.raises(ValueError, match="stored in other files"):
        load_arrays(tmp_path / "a.mat", axes="NCT")
