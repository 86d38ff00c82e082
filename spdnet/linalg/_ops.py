"""The eigensolver kernel as torch operators. Numba is imported when one first runs."""

from typing import Any

import torch
from torch import Tensor

# torch.library.custom_op would cost 20 µs a call, and import the compiler on the first one.
_library = torch.library.Library("spdnet", "DEF")
_library.define("eigh(Tensor X) -> (Tensor, Tensor)")
_library.define("eigvalsh(Tensor X) -> Tensor")


def _allocate_values(X: Tensor) -> Tensor:
    return X.new_empty(X.shape[:-1])


def _allocate_pairs(X: Tensor) -> tuple[Tensor, Tensor]:
    return _allocate_values(X), X.new_empty(X.shape).mT


def _solve(X: Tensor, values: Tensor, vectors: Tensor | None) -> None:
    from spdnet.linalg import _lane_eigh, _launch

    # The kernel works on bare addresses, and an operator can be called by anybody.
    if X.ndim < 2 or X.shape[-1] != X.shape[-2] or X.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"Expected square float32 or float64 matrices, got {X.dtype} {X.shape}.")
    scratch = _lane_eigh.scratch_size(X.shape[-1])
    _launch.launch_lanes(_lane_eigh.solve, scratch, X.contiguous(), values, vectors)


def _eigh(X: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = _allocate_pairs(X)
    _solve(X, values, vectors)
    return values, vectors


def _eigvalsh(X: Tensor) -> Tensor:
    values = _allocate_values(X)
    _solve(X, values, None)
    return values


def _vmap_rule(operator: Any, out_dims: Any) -> Any:
    return lambda info, in_dims, X: (operator(X.movedim(in_dims[0], 0)), out_dims)


_library.impl("eigh", _eigh, "CPU")
_library.impl("eigvalsh", _eigvalsh, "CPU")
torch.library.register_fake("spdnet::eigh", _allocate_pairs, lib=_library)
torch.library.register_fake("spdnet::eigvalsh", _allocate_values, lib=_library)

kernel_eigh = torch.ops.spdnet.eigh.default
kernel_eigvalsh = torch.ops.spdnet.eigvalsh.default
torch.library.register_vmap(kernel_eigh, _vmap_rule(kernel_eigh, (0, 0)), lib=_library)
torch.library.register_vmap(kernel_eigvalsh, _vmap_rule(kernel_eigvalsh, 0), lib=_library)
