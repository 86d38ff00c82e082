"""Run kernels over a batch: compile each on first use, and spread the batch over threads.

A kernel is ``kernel(first, last, sizes, work, *tensors)``. It handles the items from ``first`` up
to ``last``. ``sizes`` is a row of integers, and ``work`` a row of lanes for its own use.

A job is one thread's share of a kernel's work, as a row of integers: the kernel's address, the
number of jobs from this one on that may run at once, start, stop and step of the items, the
addresses of the scratch, of ``skip`` and of the tensors, and the sizes. ``skip`` is null, or has a
number for each item: a step is left out if all of its numbers are positive.
"""

import ctypes
import functools
import hashlib
import os
import re
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from llvmlite import binding, ir
from numba import types
from torch import Tensor

from spdnet.linalg._kernels._jit import cached, compiling, intrinsic, kernel, routine
from spdnet.linalg._kernels._lanes import Lanes, Row, is_given

# While one register of a vector waits for a division or a root, the other one works.
_REGISTERS_PER_VECTOR = 2
ALIGNMENT = 128
# Below this many matrix entries a thread, waking the thread costs more than it saves.
_ENTRIES_PER_THREAD = 2048
#: Where a job's addresses of data begin.
FIRST_POINTER = 5


@functools.cache
def register_bytes() -> int:
    """The width of the CPU's vector registers, or the one that ``SPDNET_VECTOR_BITS`` asks for."""
    features = binding.get_host_cpu_features()
    native = "512" if features.get("avx512f") else "256" if features.get("avx") else "128"
    bits = os.environ.get("SPDNET_VECTOR_BITS") or native
    if bits not in ("128", "256", "512"):
        raise ValueError(f"SPDNET_VECTOR_BITS must be 128, 256 or 512, got {bits!r}.")
    return int(bits) // 8


@functools.cache
def blas_fills_registers() -> bool:
    """False for MKL on an AMD processor with AVX-512, which it leaves unused."""
    is_amd = binding.get_host_cpu_features().get("sse4a")
    return not (is_amd and register_bytes() == 64 and torch.backends.mkl.is_available())


@intrinsic(prefer_literal=True)
def _read_job(typing: Any, job: Any, bits: Any, register: Any, n_tensors: Any) -> Any:
    """``skip``, and the kernel's arguments from ``sizes`` on."""
    element = types.float32 if bits.literal_value == 32 else types.float64
    count, numbers = register.literal_value, types.CPointer(element)
    work = types.CPointer(Lanes(element, _REGISTERS_PER_VECTOR * count, count))
    pointers = [work, *[numbers] * (1 + n_tensors.literal_value)]
    arguments = types.Tuple([job, work, *pointers[2:]])
    result = types.Tuple([numbers, arguments])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *places, sizes = (
            builder.gep(values[0], [ir.IntType(64)(FIRST_POINTER + k)])
            for k in range(len(pointers) + 1)
        )
        scratch, skip, *tensors = (
            builder.inttoptr(builder.load(place), context.get_value_type(pointer))
            for place, pointer in zip(places, pointers, strict=True)
        )
        rest = context.make_tuple(builder, arguments, [sizes, scratch, *tensors])
        return context.make_tuple(builder, result, [skip, rest])

    return result(job, bits, register, n_tensors), lower


@intrinsic
def _run_job(typing: Any, address: Any) -> Any:
    """Run the job at this address."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        job = builder.inttoptr(values[0], ir.IntType(64).as_pointer())
        function = ir.FunctionType(ir.VoidType(), [job.type])
        builder.call(builder.inttoptr(builder.load(job), function.as_pointer()), [job])
        return context.get_dummy_value()

    return types.none(types.int64), lower


@intrinsic
def _team_size(typing: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        job = builder.inttoptr(values[0], ir.IntType(64).as_pointer())
        return builder.load(builder.gep(job, [ir.IntType(64)(1)]))

    return types.int64(types.int64), lower


@kernel
def _run_in_turn(start: int, stop: int, stride: int) -> None:
    for address in range(start, stop, stride):
        _run_job(address)


@kernel(parallel=True)
def _run_in_parallel(start: int, stop: int, stride: int) -> None:
    # Calling by address lets all kernels share this one slow-to-compile parallel region.
    while start < stop:
        team = _team_size(start)
        if team == 1:
            _run_job(start)
        else:
            for index in numba.prange(team):
                _run_job(start + np.int64(index) * stride)
        start += team * stride


@routine
def _is_needed(skip: Row, first: int, last: int) -> bool:
    if not is_given(skip):
        return True
    while first < last and skip[first] > 0:
        first += 1
    return first < last


def _sources(file: Path) -> bytes:
    """The file, and all of this package that it imports. Numba's cache watches one file only."""
    source = file.read_bytes()
    imported = re.findall(rb"^from spdnet\.linalg\._kernels\.(\w+) import", source, re.MULTILINE)
    return source + b"".join(_sources(file.with_stem(name.decode())) for name in imported)


@functools.cache
def _compile(body: Callable[..., None], dtype: torch.dtype, n_tensors: int, width: int) -> Any:
    bits, register = 8 * dtype.itemsize, width // dtype.itemsize
    digest = hashlib.sha256(_sources(Path(body.__code__.co_filename))).digest()
    sources = int.from_bytes(digest[:7], "big")

    def run_job(job: Any) -> None:
        _ = sources  # Numba keys its cache on the variables that a closure holds.
        skip, arguments = _read_job(job, bits, register, n_tensors)
        first, stop, step = job[2], job[3], job[4]
        while first < stop:
            last = first + step if first + step < stop else stop
            if _is_needed(skip, first, last):
                body(first, last, *arguments)
            first = last

    # One cache file a kernel: processes that compile side by side would mix up a shared one.
    run_job.__qualname__ = f"{body.__name__}_float{bits}x{register}"
    signature = types.void(types.CPointer(types.int64))
    with compiling(f"{body.__name__.replace('_', ' ').strip()}, float{bits}"):
        return cached(functools.partial(numba.cfunc, signature, error_model="numpy"), run_job)


class _Pool:
    """Numba's thread pool, which one caller at a time may enter, and no forked child."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.size = 0
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=lambda: self.lock.acquire(blocking=False))

    def try_run(self, threads: int, *table: int) -> bool:
        if not self.lock.acquire(blocking=False):
            return False
        try:
            if not self.size:
                # Numba's start resets the thread count of the OpenMP that it shares with torch.
                torch_threads = torch.get_num_threads()
                self.size = numba.get_num_threads()
                torch.set_num_threads(torch_threads)
            if threads >= self.size:
                _run_in_parallel(*table)
            else:
                previous = numba.get_num_threads()
                numba.set_num_threads(threads)
                _run_in_parallel(*table)
                numba.set_num_threads(previous)
        finally:
            self.lock.release()
        return True


_pool = _Pool()


def run_jobs(jobs: np.ndarray, threads: int) -> None:
    """Work through a table of jobs in one call, with up to that many at once."""
    start = jobs.__array_interface__["data"][0]
    table = start, start + jobs.nbytes, jobs.shape[1] * jobs.itemsize
    if threads == 1 or not _pool.try_run(threads, *table):
        _run_in_turn(*table)


def align(size: int) -> int:
    return size + -size % ALIGNMENT


def lanes_of(dtype: torch.dtype) -> int:
    return _REGISTERS_PER_VECTOR * register_bytes() // dtype.itemsize


class Work(NamedTuple):
    """A kernel and its ``count`` items, of which it gets at most ``block`` a call.

    ``scratch`` is the vectors and the numbers that each thread needs.
    """

    body: Callable[..., None]
    count: int  # type: ignore[assignment]
    sizes: Sequence[int]
    scratch: tuple[int, int] = (0, 0)
    block: int | None = None

    def scratch_bytes(self, dtype: torch.dtype) -> int:
        return align((self.scratch[0] * lanes_of(dtype) + self.scratch[1]) * dtype.itemsize)

    def shares(self, threads: int) -> list[tuple[int, int, int]]:
        """Start, stop and step for each of up to that many threads."""
        unit = self.block or 1
        blocks = -(-self.count // unit)
        threads = max(1, min(threads, blocks))
        bounds = [min(self.count, blocks * i // threads * unit) for i in range(threads + 1)]
        return [(bounds[i], bounds[i + 1], self.block or self.count) for i in range(threads)]

    def compile(self, dtype: torch.dtype, n_tensors: int) -> Any:
        return _compile(self.body, dtype, n_tensors, register_bytes())

    def launch(self, main: Tensor, *others: Tensor | None) -> None:
        """Run it now. A tensor that is None becomes null."""
        compiled, share = self.compile(main.dtype, 1 + len(others)), self.scratch_bytes(main.dtype)
        shares = self.shares(min(torch.get_num_threads(), main.numel() // _ENTRIES_PER_THREAD))
        work = np.empty(len(shares) * share + ALIGNMENT, np.uint8)
        aligned = align(work.__array_interface__["data"][0])
        rest = [0, *(0 if X is None else X.data_ptr() for X in (main, *others)), *self.sizes]
        jobs = [
            (compiled.address, len(shares), *items, aligned + i * share, *rest)
            for i, items in enumerate(shares)
        ]
        if len(jobs) > 1:
            run_jobs(np.array(jobs, np.int64), len(jobs))
        else:
            compiled.ctypes((ctypes.c_int64 * len(jobs[0]))(*jobs[0]))


def in_lanes(body: Callable[..., None], vectors: int, X: Any) -> Work:
    """The work of a kernel with one matrix of X (..., n, n) a lane, and scratch ``vectors``."""
    n = X.shape[-1]
    return Work(body, X.numel() // max(n * n, 1), (n,), (vectors, 0), lanes_of(X.dtype))
