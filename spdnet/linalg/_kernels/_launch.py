"""Run a kernel over a batch: compile it on first use, and spread the batch over threads.

A kernel is ``kernel(first, last, sizes, work, *tensors)``. It handles the items from ``first`` up
to ``last``. ``sizes`` is a row of integers, and ``work`` a row of lanes for its own use.
"""

import ctypes
import functools
import hashlib
import os
import re
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import binding, ir
from numba import types
from torch import Tensor

from spdnet.linalg._kernels._jit import cached, intrinsic, kernel
from spdnet.linalg._kernels._lanes import Lanes

# While one register of a vector waits for a division or a root, the other one works.
_REGISTERS_PER_VECTOR = 2
_ALIGNMENT = 128
# Below this many matrix entries a thread, waking the thread costs more than it saves.
_ENTRIES_PER_THREAD = 2048


@functools.cache
def register_bytes() -> int:
    """The width of the CPU's vector registers, or the one that ``SPDNET_VECTOR_BITS`` asks for."""
    features = binding.get_host_cpu_features()
    native = "512" if features.get("avx512f") else "256" if features.get("avx") else "128"
    bits = os.environ.get("SPDNET_VECTOR_BITS") or native
    if bits not in ("128", "256", "512"):
        raise ValueError(f"SPDNET_VECTOR_BITS must be 128, 256 or 512, got {bits!r}.")
    return int(bits) // 8


@intrinsic(prefer_literal=True)
def _read_job(typing: Any, job: Any, bits: Any, register: Any, n_tensors: Any) -> Any:
    """A job is start, stop, step, the addresses of the scratch and the tensors, and the sizes."""
    element = types.float32 if bits.literal_value == 32 else types.float64
    count = register.literal_value
    pointers = [types.CPointer(Lanes(element, _REGISTERS_PER_VECTOR * count, count))]
    pointers += [types.CPointer(element)] * n_tensors.literal_value
    fields = types.Tuple([job, *pointers])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *places, sizes = (
            builder.gep(values[0], [ir.IntType(64)(3 + k)]) for k in range(len(fields))
        )
        items = [
            builder.inttoptr(builder.load(place), context.get_value_type(pointer))
            for place, pointer in zip(places, pointers, strict=True)
        ]
        return context.make_tuple(builder, fields, [sizes, *items])

    return fields(job, bits, register, n_tensors), lower


@intrinsic
def _call(typing: Any, address: Any, job: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), [values[1].type])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), [values[1]])
        return context.get_dummy_value()

    return types.none(address, job), lower


@kernel(parallel=True)
def _run_in_parallel(address: int, jobs: np.ndarray) -> None:
    # Calling by address lets all kernels share this one slow-to-compile parallel region.
    for index in numba.prange(len(jobs)):
        _call(address, jobs[index].ctypes.data)


def _sources(file: Path) -> bytes:
    """The file, and all of this package that it imports. Numba's cache watches one file only."""
    source = file.read_bytes()
    imported = re.findall(rb"^from spdnet\.linalg\._kernels\.(\w+) import", source, re.MULTILINE)
    return source + b"".join(_sources(file.with_stem(name.decode())) for name in imported)


@functools.cache
def _compile(body: Callable[..., None], dtype: torch.dtype, n_tensors: int, width: int) -> Any:
    bits, register = 8 * dtype.itemsize, width // dtype.itemsize
    sources = hashlib.sha256(_sources(Path(body.__code__.co_filename))).hexdigest()

    def run_job(job: Any) -> None:
        len(sources)  # Numba keys its cache on the variables that a closure holds.
        arguments = _read_job(job, bits, register, n_tensors)
        start, stop, step = job[0], job[1], job[2]
        for first in range(start, stop, step):
            body(first, min(first + step, stop), *arguments)

    # One cache file a kernel: processes that compile side by side would mix up a shared one.
    run_job.__qualname__ = f"{body.__name__}{bits}x{register}"
    signature = types.void(types.CPointer(types.int64))
    return cached(functools.partial(numba.cfunc, signature, error_model="numpy"), run_job)


class _Pool:
    """Numba's thread pool, which one caller at a time may enter, and no forked child."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.size = 0
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=lambda: self.lock.acquire(blocking=False))

    def try_run(self, address: int, jobs: np.ndarray) -> bool:
        if not self.lock.acquire(blocking=False):
            return False
        try:
            if not self.size:
                # Numba's start resets the thread count of the OpenMP that it shares with torch.
                threads = torch.get_num_threads()
                self.size = numba.get_num_threads()
                torch.set_num_threads(threads)
            if len(jobs) >= self.size:
                _run_in_parallel(address, jobs)
            else:
                previous = numba.get_num_threads()
                numba.set_num_threads(len(jobs))
                _run_in_parallel(address, jobs)
                numba.set_num_threads(previous)
        finally:
            self.lock.release()
        return True


_pool = _Pool()


def launch(
    body: Callable[..., None],
    count: int,
    sizes: Sequence[int],
    scratch: tuple[int, int],
    main: Tensor,
    *others: Tensor | None,
    block: int | None = None,
) -> None:
    """Run the kernel on ``count`` items, with ``scratch`` vectors and numbers for each thread.

    With ``block``, it gets at most that many items a call. A tensor that is None becomes null.
    """
    blocks, unit = -(-count // (block or 1)), block or 1
    threads = max(1, min(torch.get_num_threads(), blocks, main.numel() // _ENTRIES_PER_THREAD))
    compiled = _compile(body, main.dtype, 1 + len(others), register_bytes())
    vector = _REGISTERS_PER_VECTOR * register_bytes()
    share = _align(scratch[0] * vector + scratch[1] * main.itemsize)
    work = np.empty(threads * share + _ALIGNMENT, np.uint8)
    aligned = _align(work.ctypes.data)
    rest = [*(0 if X is None else X.data_ptr() for X in (main, *others)), *sizes]
    if threads > 1:
        bounds = [min(count, blocks * i // threads * unit) for i in range(threads + 1)]
        jobs = [
            (bounds[i], bounds[i + 1], block or count, aligned + i * share, *rest)
            for i in range(threads)
        ]
        if _pool.try_run(compiled.address, np.array(jobs, np.int64)):
            return
    whole = (0, count, block or count, aligned, *rest)
    compiled.ctypes((ctypes.c_int64 * len(whole))(*whole))


def _align(size: int) -> int:
    return size + -size % _ALIGNMENT


def launch_lanes(
    body: Callable[..., None], vectors: int, X: Tensor, *others: Tensor | None
) -> None:
    """Run a kernel with one matrix of X (..., n, n) a lane, and scratch ``vectors``."""
    if X.numel():
        n, lanes = X.shape[-1], _REGISTERS_PER_VECTOR * register_bytes() // X.itemsize
        launch(body, X.numel() // (n * n), [n], (vectors, 0), X.contiguous(), *others, block=lanes)
