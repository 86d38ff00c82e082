"""Run a lane kernel over a batch: compile it on first use, and spread its blocks over threads.

A kernel is ``kernel(first, last, n, work, *tensors)``. It handles the matrices from ``first`` up to
``last``, at most one for each lane, with ``work`` as its scratch row.
"""

import ctypes
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from spdnet.linalg._jit import cached, kernel
from spdnet.linalg._lanes import Lanes


def _register_bytes() -> int:
    features = llvmlite.binding.get_host_cpu_features()
    return 64 if features.get("avx512f") else 32 if features.get("avx") else 16


# Two registers a vector: while one waits for a division or a root, the other one works.
_VECTOR_BYTES = int(os.environ.get("REGS", 2)) * _register_bytes()
# Below this many matrix entries a thread, waking the thread costs more than it saves.
_ENTRIES_PER_THREAD = 2048


@intrinsic(prefer_literal=True)
def _read_job(typing: Any, job: Any, bits: Any, lanes: Any, n_tensors: Any) -> Any:
    """A job's integers as a kernel's arguments, with the addresses turned into pointers."""
    element = types.float32 if bits.literal_value == 32 else types.float64
    work = types.CPointer(Lanes(element, lanes.literal_value))
    tensors = [types.CPointer(element)] * n_tensors.literal_value
    fields = types.Tuple([types.int64, types.int64, types.int64, work, *tensors])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = []
        for index, field in enumerate(fields):
            item = builder.load(builder.gep(values[0], [ir.IntType(64)(index)]))
            is_pointer = isinstance(field, types.CPointer)
            items.append(
                builder.inttoptr(item, context.get_value_type(field)) if is_pointer else item
            )
        return context.make_tuple(builder, fields, items)

    return fields(job, bits, lanes, n_tensors), lower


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


@functools.cache
def _sources() -> str:
    """Numba's cache watches one source file only, so its key must cover the others."""
    files = sorted(Path(__file__).parent.glob("_lane*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@functools.cache
def _compile(body: Callable[..., None], dtype: torch.dtype, n_tensors: int) -> Any:
    bits, lanes = 8 * dtype.itemsize, _VECTOR_BYTES // dtype.itemsize
    sources = _sources() + os.environ.get("STRIP", "")

    def run_job(job: Any) -> None:
        len(sources)  # Numba keys its cache on the variables that a closure holds.
        arguments = _read_job(job, bits, lanes, n_tensors)
        start, stop = arguments[0], arguments[1]
        for first in range(start, stop, lanes):
            body(first, min(first + lanes, stop), *arguments[2:])

    # One cache file a kernel: processes that compile side by side would mix up a shared one.
    run_job.__qualname__ = f"{body.__name__}{bits}"
    signature = types.void(types.CPointer(types.int64))
    return cached(functools.partial(numba.cfunc, signature, error_model="numpy"), run_job)


class _Pool:
    """Numba's thread pool, which one caller at a time may enter, and no forked child."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.started = False
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=lambda: self.lock.acquire(blocking=False))

    def try_run(self, address: int, jobs: np.ndarray) -> bool:
        if not self.lock.acquire(blocking=False):
            return False
        try:
            if not self.started:
                # Numba's start resets the thread count of the OpenMP that it shares with torch.
                threads = torch.get_num_threads()
                numba.get_num_threads()
                torch.set_num_threads(threads)
                self.started = True
            previous = numba.get_num_threads()
            numba.set_num_threads(min(len(jobs), numba.config.NUMBA_NUM_THREADS))
            _run_in_parallel(address, jobs)
            numba.set_num_threads(previous)
        finally:
            self.lock.release()
        return True


_pool = _Pool()


def launch(body: Callable[..., None], scratch: int, X: Tensor, *others: Tensor | None) -> None:
    """Run the kernel on contiguous X (..., n, n), with ``scratch`` vectors for each thread."""
    if X.numel() == 0:
        return
    n = X.shape[-1]
    count, lanes = X.numel() // (n * n), _VECTOR_BYTES // X.itemsize
    blocks = -(-count // lanes)
    threads = max(1, min(torch.get_num_threads(), blocks, X.numel() // _ENTRIES_PER_THREAD))
    compiled = _compile(body, X.dtype, 1 + len(others))
    work = np.empty((threads * scratch + 1) * _VECTOR_BYTES, np.uint8)
    aligned = -(-work.ctypes.data // _VECTOR_BYTES) * _VECTOR_BYTES
    addresses = [0 if tensor is None else tensor.data_ptr() for tensor in (X, *others)]
    bounds = [min(count, blocks * i // threads * lanes) for i in range(threads + 1)]
    jobs = [
        (bounds[i], bounds[i + 1], n, aligned + i * scratch * _VECTOR_BYTES, *addresses)
        for i in range(threads)
    ]
    if threads == 1 or not _pool.try_run(compiled.address, np.array(jobs, np.int64)):
        whole = (0, count, n, aligned, *addresses)
        compiled.ctypes((ctypes.c_int64 * len(whole))(*whole))
