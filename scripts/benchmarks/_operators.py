"""Record, on the CPU, the operators that some work would launch on a GPU."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# They give the host a value or a shape, or take a value from it.
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "_unique2"),
    *("bincount", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "lift_fresh"),
}
_NO_KERNEL = {"_local_scalar_dense", "_linalg_check_errors", "_unsafe_view", "is_same_size"}
_READS = ("tolist", "numpy", "cpu")


class Call(NamedTuple):
    """An operator, with the shapes of its tensors and the values of its other arguments."""

    name: str
    arguments: tuple[Any, ...]
    launches: bool
    waits: bool


class _Recording(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.namespace == "aten":
            name, leaves = func.overloadpacket.__name__, tree_leaves((args, kwargs))
            arguments = tuple(x.shape if isinstance(x, Tensor) else repr(x) for x in leaves)
            is_view = func.is_view or torch.Tag.inplace_view in func.tags
            launches = not (is_view or name in _NO_KERNEL or "empty" in name)
            masks = name in ("index", "index_put", "index_put_") and any(
                index is not None and index.dtype == torch.bool for index in args[1]
            )
            self.calls.append(Call(name, arguments, launches, masks or name in _WAITING))
        return func(*args, **(kwargs or {}))


@contextmanager
def as_on_a_gpu() -> Iterator[list[Call]]:
    """Within it no tensor admits to being on the CPU, so spdnet takes the routes of a GPU."""
    recording = _Recording()

    def noted(name: str) -> Any:
        method = getattr(Tensor, name)

        def read(*args: Any, **kwargs: Any) -> Any:
            recording.calls.append(Call(name, (), launches=False, waits=True))
            return method(*args, **kwargs)

        return read

    with ExitStack() as stack:
        members = {name: noted(name) for name in _READS} | {"is_cpu": False}
        stack.enter_context(mock.patch.multiple(Tensor, **members))
        # Seeing a dispatch mode, spdnet would take the route for compilers instead.
        stack.enter_context(mock.patch("torch._C._len_torch_dispatch_stack", lambda: 0))
        stack.enter_context(recording)
        yield recording.calls
