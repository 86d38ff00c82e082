"""Record a pass once for its shapes, as a table of kernel jobs, and replay it in one call.

A table holds no address of data, only a slot and an offset. Each replay allocates the slots anew,
so a recording has no state, and autograd frees what the backward pass needed as it does any tensor.
"""

import ctypes
import functools
import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spdnet.linalg import _kernels
from spdnet.linalg._backend import solves_by_size
from spdnet.linalg._kernels import Work
from spdnet.linalg._operations import Floor, Operations
from spdnet.linalg._products import square_positions, triangle_positions
from spdnet.linalg._small_products import Shape, batch_shape, chain_layout

# In multiply-adds: a thread's least share of a kernel's work.
_WORK_PER_THREAD = 150_000
# Smaller buffers share one allocation. One for all would be too large for malloc to keep.
_OWN_ALLOCATION = 1 << 18


@dataclass(eq=False)
class _Memory:
    """Bytes that the recording allocates, unless they are an input or a ``constant``."""

    size: int
    constant: Tensor | None = None
    is_input: bool = False


class Buffer(NamedTuple):
    """Stands for a tensor that is contiguous, or is the transpose of one."""

    memory: _Memory
    shape: Shape
    dtype: torch.dtype
    is_transposed: bool = False

    @property
    def mT(self) -> "Buffer":
        shape = (*self.shape[:-2], self.shape[-1], self.shape[-2])
        return self._replace(shape=shape, is_transposed=not self.is_transposed)

    def stride(self) -> Shape:
        stored = self.mT.shape if self.is_transposed else self.shape
        *batch, row, column = (math.prod(stored[axis + 1 :]) for axis in range(len(stored)))
        return (*batch, column, row) if self.is_transposed else (*batch, row, column)

    def numel(self) -> int:
        return math.prod(self.shape)

    def reshape(self, shape: Sequence[int]) -> "Buffer":
        _require(math.prod(shape) == self.numel() and not self.is_transposed, self)
        return self._replace(shape=tuple(shape))


class _Call(NamedTuple):
    work: Work
    threads: int
    memories: tuple[_Memory | None, ...]  # the scratch, ``skip``, and the kernel's tensors


def _require(fit: bool, *buffers: Buffer) -> None:
    """The kernels work on bare addresses, and check nothing."""
    if not fit:
        raise ValueError(f"The shapes {', '.join(str(X.shape) for X in buffers)} do not fit.")


def _bits(*numbers: float) -> tuple[int, ...]:
    return struct.unpack(f"{len(numbers)}q", struct.pack(f"{len(numbers)}d", *numbers))


class Recorder(Operations):
    """Notes the kernels that would compute each operation."""

    def __init__(self, dtype: torch.dtype, threads: int) -> None:
        self.dtype, self.threads = dtype, threads
        self.calls: list[_Call] = []

    def input(self, shape: Sequence[int]) -> Buffer:
        return Buffer(_Memory(0, is_input=True), tuple(shape), self.dtype)

    def _new(self, *shape: int) -> Buffer:
        return Buffer(_Memory(math.prod(shape) * self.dtype.itemsize), shape, self.dtype)

    def _constant(self, X: Tensor) -> Buffer:
        return Buffer(_Memory(0, constant=X), tuple(X.shape), X.dtype)

    def _row_of(self, value: float, length: int) -> Buffer:
        return self._constant(torch.full((1, length), value, dtype=self.dtype, device="cpu"))

    def _call(
        self, work: Work, cost: int, *buffers: Buffer | None, skip: Buffer | None = None
    ) -> None:
        if skip is not None and work.block is None:
            work = work._replace(block=1)
        threads = len(work.shares(min(self.threads, cost // _WORK_PER_THREAD)))
        scratch = _Memory(threads * work.scratch_bytes(self.dtype))
        memories = (None if X is None else X.memory for X in (skip, *buffers))
        self.calls.append(_Call(work, threads, (scratch, *memories)))

    def _entrywise(
        self,
        body: Any,
        sizes: Shape,
        item: int,
        *buffers: Buffer | None,
        skip: Buffer | None = None,
    ) -> None:
        """Run a kernel on each ``item`` numbers of the first buffer."""
        first = buffers[0]
        assert first is not None
        _require(not first.is_transposed, first)
        work = Work(body, first.numel() // item, sizes, (0, 4 * sizes[0]))
        self._call(work, 8 * first.numel(), *buffers, skip=skip)

    def product(
        self,
        *factors: Buffer,
        like: Buffer | None = None,
        out: Buffer | None = None,
        skip: Buffer | None = None,
    ) -> Buffer:
        batch = batch_shape(*(X.shape for X in factors))
        fit = all(A.shape[-1] == B.shape[-2] for A, B in pairwise(factors))
        _require(fit and batch is not None, *factors)
        forms = tuple((X.shape, X.stride()) for X in factors)
        layout = chain_layout(forms, None if like is None else like.shape, False)
        out = out or self._new(*layout.shape)
        work = Work(_kernels.multiply, layout.runs, layout.sizes, layout.scratch)
        entries = sum(X.shape[-2] * X.shape[-1] for X in factors[:-1])
        cost = math.prod(batch or ()) * entries * max(out.shape[-1], 16)
        self._call(work, cost, out, *(None, *factors)[-3:], None, skip=skip)
        if layout.parts > 1:
            parts = out.reshape((*out.shape[:-2], out.shape[-2] * out.shape[-1]))
            out = self.product(self._row_of(1, layout.parts), parts)
        return out if like is None else out.reshape(like.shape)

    def add(self, A: Buffer, B: Buffer, a: float = 1, b: float = 1) -> Buffer:
        out, item = self._new(*A.shape), A.shape[-2] * A.shape[-1]
        _require(B.shape[-2:] == A.shape[-2:] and B.numel() in (item, A.numel()), A, B)
        sizes = *A.shape[-2:], item * (B.numel() > item), *B.stride()[-2:], *_bits(a, b)
        self._entrywise(_kernels.add, sizes, item, out, A.reshape(A.shape), B)
        return out

    def average(self, X: Buffer) -> Buffer:
        count, n, _ = X.shape
        total = self.product(self._row_of(1 / count, count), X.reshape((count, n * n)))
        return total.reshape((1, n, n))

    def resize(self, X: Buffer, size: int) -> Buffer:
        out = self._new(*X.shape[:-2], size, size)
        self._entrywise(_kernels.resize, (X.shape[-1], size), size * size, out, X)
        return out

    def _gather(self, X: Buffer, length: int, tables: tuple[Tensor, Tensor], out: Buffer) -> Buffer:
        positions, weights = self._constant(tables[0].double()), self._constant(tables[1])
        sizes = length, positions.numel()
        self._entrywise(_kernels.gather, sizes, sizes[1], out, X, positions, weights)
        return out

    def vectorize(self, X: Buffer) -> Buffer:
        n = X.shape[-1]
        tables = triangle_positions(n, torch.empty(0, dtype=self.dtype, device="cpu"))
        return self._gather(X, n * n, tables, self._new(*X.shape[:-2], len(tables[0])))

    def vectorize_gradient(self, G: Buffer, n: int) -> Buffer:
        tables = square_positions(n, torch.empty(0, dtype=self.dtype, device="cpu"))
        return self._gather(G, G.shape[-1], tables, self._new(*G.shape[:-1], n, n))

    def whiteners(self, X: Buffer) -> tuple[Buffer, Buffer]:
        spectrum = self.decompose(X)
        return self.function("invsqrt", spectrum)[0], self.function("sqrt", spectrum)[0]

    def decompose(
        self,
        X: Buffer,
        are_trials: bool = False,
        is_symmetric: bool = False,
        skip: Buffer | None = None,
    ) -> tuple[Buffer, Buffer]:
        _require(X.shape[-1] == X.shape[-2], X)
        values, vectors = self._new(*X.shape[:-1]), self._new(*X.shape)
        cost = 8 * X.numel() * X.shape[-1]
        by_size = (are_trials or values.numel() > X.shape[-1]) and solves_by_size(X.shape[-1])
        self._call(_kernels.solving(X, by_size), cost, X, values, vectors, skip=skip)
        return values, vectors

    def function(
        self,
        name: str,
        spectrum: tuple[Buffer, Buffer],
        p: Buffer | None = None,
        floor: Floor | None = None,
        *,
        over: Buffer | None = None,
        skip: Buffer | None = None,
    ) -> tuple[Buffer, Callable[[Buffer], Buffer]]:
        """With ``skip``, both results are written ``over`` their inputs, but for those items."""
        values, V = spectrum
        n, scaled = V.shape[-1], self._new(*V.shape)
        _require(p is None or p.numel() * n == values.numel(), values)
        sizes = n, _kernels.FUNCTIONS.index(name), *_bits(*(floor or Floor(constant=-math.inf)))
        self._entrywise(_kernels.scale_eigenvectors, sizes, n * n, scaled, values, p, V, skip=skip)

        def pull_back(G: Buffer) -> Buffer:
            inner = self.product(V, G, V.mT, skip=skip)
            _require(inner.shape == V.shape, G, V)
            self._entrywise(_kernels.weigh_gradient, sizes, n * n, inner, values, p, skip=skip)
            return self.product(V.mT, inner, V, out=over and G, skip=skip)

        return self.product(V.mT, scaled, out=over, skip=skip), pull_back

    def rectify(self, X: Buffer, floor: Floor) -> tuple[Buffer, Callable[[Buffer], Buffer]]:
        X = self.symmetrize(X) if X.memory.is_input else X
        floors, pivots = self._new(*X.shape[:-2], 1), self._new(*X.shape[:-2], 1)
        self._entrywise(_kernels.find_floors, (X.shape[-1], 0, *_bits(*floor)), 1, floors, X)
        cost = X.numel() * X.shape[-1]
        self._call(_kernels.measuring(X), cost, X, floors, None, None, pivots)
        # A matrix whose Cholesky pivots stay positive lies above its floor.
        spectrum = self.decompose(X, are_trials=True, skip=pivots)
        return self.function("identity", spectrum, floor=floor, over=X, skip=pivots)

    def total(self, *buffers: Buffer) -> Buffer:
        """The sum of all their entries, which is finite only if each of them is."""
        sums = []
        for X in buffers:
            rows, columns = X.numel() // X.shape[-1], X.shape[-1]
            row = self.product(self._row_of(1, rows), X.reshape((rows, columns)))
            sums.append(self.product(row, self._row_of(1, columns).reshape((columns, 1))))
        return functools.reduce(self.add, sums)

    def finish(self) -> list[_Call]:
        calls, self.calls = self.calls, []
        return calls


def _memories(calls: Sequence[_Call]) -> dict[_Memory, int]:
    """Each memory in the order of first use, and the last call that uses it."""
    return {memory: k for k, call in enumerate(calls) for memory in call.memories if memory}


class Replay:
    """Recorded calls, as a function from tensors for ``inputs`` to those of ``outputs``.

    It also gives the allocations that hold what the ``later`` calls need. Their replay takes these
    after its own inputs, as ``inherited``. Last comes the number in the buffer ``probe``, or 0.
    """

    def __init__(
        self,
        calls: Sequence[_Call],
        dtype: torch.dtype,
        inputs: Sequence[Buffer],
        outputs: Sequence[Buffer],
        later: Sequence[_Call] = (),
        inherited: "Replay | None" = None,
        probe: Buffer | None = None,
    ) -> None:
        self.dtype, self.shapes = dtype, [X.shape for X in outputs]
        self.threads = max((call.threads for call in calls), default=1)
        # Slot 0 is address 0, for what is no address or a constant's.
        places = {X.memory: (slot, 0) for slot, X in enumerate(inputs, 1)}
        first = 1 + len(inputs)
        if inherited is not None:
            places |= {memory: (first + k, at) for memory, (k, at) in inherited.passed.items()}
            first += len(inherited.kept)
        places |= {X.memory: (slot, 0) for slot, X in enumerate(outputs, first)}
        first += len(outputs)
        used, needed_later = _memories(calls), _memories(later)
        self.constants = [memory.constant for memory in used if memory.constant is not None]
        places |= {m: (0, m.constant.data_ptr()) for m in used if m.constant is not None}
        own = {
            m: len(calls) if m in needed_later else k for m, k in used.items() if m not in places
        }
        sizes, allotted = _allot(own | ({probe.memory: len(calls)} if probe else {}), calls)
        self.kept: list[int] = sorted(
            {allotted[memory][0] for memory in own if memory in needed_later}
        )
        self.passed: dict[_Memory, tuple[int, int]] = {
            memory: (self.kept.index(slot), at)
            for memory, (slot, at) in allotted.items()
            if memory in needed_later
        }
        places |= {memory: (first + slot, at) for memory, (slot, at) in allotted.items()}
        self.jobs, self.slots = _tabulate(calls, dtype, places)
        self.lengths = [size // dtype.itemsize for size in sizes]
        self.probe = probe and places[probe.memory]
        self.number = ctypes.c_float if dtype == torch.float32 else ctypes.c_double

    def __call__(self, *inputs: Tensor) -> tuple[list[Tensor], list[Tensor], float]:
        tensors, new = [X.contiguous() for X in inputs], inputs[0].new_empty
        outputs, space = list(map(new, self.shapes)), list(map(new, self.lengths))
        starts = [0, *map(Tensor.data_ptr, tensors + outputs + space)]
        _kernels.run_jobs(self.jobs + np.array(starts, np.int64).take(self.slots), self.threads)
        # Reading it as a tensor would take as long as several of the jobs.
        address = self.probe and starts[self.probe[0]] + self.probe[1]
        probed = self.number.from_address(address).value if address else 0.0
        return outputs, [space[slot] for slot in self.kept], probed


def _allot(
    last_uses: dict[_Memory, int], calls: Sequence[_Call]
) -> tuple[list[int], dict[_Memory, tuple[int, int]]]:
    """The sizes of the allocations, and each memory's one and offset. Spent space is reused."""
    sizes, places = [0], {}
    busy_until: dict[tuple[int, int, int], int] = {}  # by size, allocation and offset
    for k, call in enumerate(calls):
        for memory in call.memories:
            if memory in last_uses and memory not in places:
                size = _kernels.align(memory.size)
                free = [
                    at for at, end in busy_until.items() if end < k and size <= at[0] <= 4 * size
                ]
                if free:
                    place = min(free)
                elif size < _OWN_ALLOCATION:
                    place = size, 0, sizes[0]
                    sizes[0] += size
                else:
                    place = size, len(sizes), 0
                    sizes.append(size)
                busy_until[place], places[memory] = last_uses[memory], place[1:]
    return sizes, places


def _tabulate(
    calls: Sequence[_Call], dtype: torch.dtype, places: dict[_Memory, tuple[int, int]]
) -> tuple[np.ndarray, np.ndarray]:
    """The jobs with offsets for addresses, and the slot that each entry is an offset into."""
    rows = []
    for work, threads, memories in calls:
        address = work.compile(dtype, len(memories) - 2).address
        slots, (scratch, *offsets) = zip(
            *(places[m] if m else (0, 0) for m in memories), strict=True
        )
        for thread, items in enumerate(work.shares(threads)):
            own = scratch + thread * work.scratch_bytes(dtype)
            rows.append(([address, threads, *items, own, *offsets, *work.sizes], slots))
    jobs = np.zeros((len(rows), max((len(job) for job, _ in rows), default=1)), np.int64)
    table = np.zeros(jobs.shape, np.intp)
    for k, (job, slots) in enumerate(rows):
        jobs[k, : len(job)] = job
        table[k, _kernels.FIRST_POINTER : _kernels.FIRST_POINTER + len(slots)] = slots
    return jobs, table
