"""Sums over the ranks of a distributed run. Lightning syncs only torch's own batch norms."""

from typing import Any

import torch
from torch import Tensor, distributed


class _AllReduce(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor) -> Tensor:
        total = X.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _AllReduce.apply(gradient)


def sum_over_ranks(X: Tensor, enabled: bool = True) -> Tensor:
    if enabled and distributed.is_available() and distributed.is_initialized():
        return _AllReduce.apply(X)
    return X
