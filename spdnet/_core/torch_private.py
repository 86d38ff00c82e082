"""Every private name of torch that spdnet relies on, so that a new torch has one file to break."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.modules.batchnorm import _BatchNorm as BatchNormBase
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks
from torch.utils._pytree import tree_map_only

__all__ = ["BatchNormBase", "tree_map_only"]

_Function = TypeVar("_Function", bound=Callable[..., object])

below_autograd = torch._C._AutoDispatchBelowAutograd
has_storage: Callable[[Tensor], bool] = torch._C._has_storage
#: Whether vmap, grad or another transform of ``torch.func`` is at work.
is_transformed = torch._C._are_functorch_transforms_active
foreach_add_ = torch._foreach_add_
foreach_copy_ = torch._foreach_copy_
foreach_mul_ = torch._foreach_mul_
fused_adam_ = torch._fused_adam_
fused_sgd_ = torch._fused_sgd_


def is_traced() -> bool:
    """Whether a compiler, an exporter, a function transform or a dispatch mode is watching."""
    return (
        torch.compiler.is_compiling()
        or is_transformed()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._get_tracing_state() is not None
    )


def has_hooks(layer: torch.nn.Module) -> bool:
    """Whether calling the layer would run a hook, of its own or for all modules."""
    return bool(
        layer._forward_hooks
        or layer._forward_pre_hooks
        or layer._backward_hooks
        or layer._backward_pre_hooks
        or torch.nn.modules.module._has_any_global_hook()
    )


def in_forward_mode() -> bool:
    """Whether forward-mode differentiation is on."""
    return forward_ad._current_level >= 0


def matmul_precision(library: str) -> str:
    """How "cuda" or "mkldnn" may multiply float32 matrices: "ieee", "tf32", "bf16" or "none"."""
    return torch._C._get_fp32_precision_getter(library, "matmul")


def constant_when_compiled(function: _Function) -> _Function:
    """``torch.compiler.assume_constant_result``, without a second spent importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def metadata_assertion() -> Callable[..., object]:
    """The operator by which an exported graph checks a tensor's dtype and device."""
    return torch.ops.aten._assert_tensor_metadata.default


def watches_steps(optimizer: torch.optim.Optimizer) -> bool:
    """Whether a hook, of its own or for all optimizers, or a profiler waits for its steps."""
    return bool(
        optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or _global_optimizer_pre_hooks
        or _global_optimizer_post_hooks
        or torch.autograd.profiler._is_profiler_enabled
    )
