"""The symmetric eigendecomposition: its solvers as torch operators, and its gradient."""

from typing import Any

import torch
from torch import Tensor

from spdnet._core.torch_private import below_autograd, is_traced
from spdnet.linalg._autograd import call, forbid_second_derivative, needs_gradient, save_inputs
from spdnet.linalg._backend import has_eigensolver, solves_by_size, uses_kernel
from spdnet.linalg._products import product, symmetrize

# cuSOLVER's batched solver is reported to fail near 32,000 matrices.
_GPU_CHUNK = 16_384

# torch.library.custom_op would cost 20 µs a call, and import the compiler on the first one.
_library = torch.library.Library("spdnet", "DEF")


def _allocate(X: Tensor, with_vectors: bool) -> Any:
    values = X.new_empty(X.shape[:-1])
    return (values, X.new_empty(X.shape).mT) if with_vectors else values


def _solve(X: Tensor, with_vectors: bool) -> Any:
    from spdnet.linalg import _kernels

    # The kernel works on bare addresses, and an operator can be called by anybody.
    if X.ndim < 2 or X.shape[-1] != X.shape[-2] or X.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"Expected square float32 or float64 matrices, got {X.dtype} {X.shape}.")
    result = _allocate(X, with_vectors)
    values, vectors = result if with_vectors else (result, None)
    work = _kernels.solving(X, solves_by_size(X.shape[-1]), with_vectors)
    work.launch(X.contiguous(), values, vectors)
    return result


def _define(name: str, returns: str, with_vectors: bool) -> Any:
    _library.define(f"{name}(Tensor X) -> {returns}")
    operator, out_dims = getattr(torch.ops.spdnet, name).default, (0, 0) if with_vectors else 0
    _library.impl(name, lambda X: _solve(X, with_vectors), "CPU")
    torch.library.register_fake(operator, lambda X: _allocate(X, with_vectors), lib=_library)
    torch.library.register_vmap(
        operator, lambda _, in_dims, X: (operator(X.movedim(in_dims[0], 0)), out_dims), lib=_library
    )
    return operator


_kernel_eigh = _define("eigh", "(Tensor, Tensor)", with_vectors=True)
_kernel_eigvalsh = _define("eigvalsh", "Tensor", with_vectors=False)


def _solve_in_torch(X: Tensor) -> tuple[Tensor, Tensor]:
    """As in the kernel, a matrix that is not finite gives NaN and spares the others."""
    try:
        return torch.linalg.eigh(X)
    except torch.linalg.LinAlgError:
        spoilt = ~X.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        values, vectors = torch.linalg.eigh(X.masked_fill(spoilt, 0))
        return values.masked_fill(spoilt[..., 0], torch.nan), vectors.masked_fill(spoilt, torch.nan)


def _in_chunks(X: Tensor) -> tuple[Tensor, Tensor]:
    parts = [_solve_in_torch(part) for part in X.flatten(0, -3).split(_GPU_CHUNK)]
    values, vectors = (torch.cat(part) for part in zip(*parts, strict=True))
    return values.reshape(X.shape[:-1]), vectors.reshape(X.shape)


def _run(operator: Any, X: Tensor) -> Any:
    if is_traced():
        return operator(X)
    # The operator's autograd rule is written in Python, and costs as much as a small batch.
    with below_autograd():
        return operator(X)


def _fits_torch(X: Tensor) -> bool:
    return X.is_cpu or (has_eigensolver(X) and X.shape[:-2].numel() <= _GPU_CHUNK)


def decompose(X: Tensor, is_symmetric: bool = False) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of the symmetric part, with no gradient."""
    X = X.detach()
    if uses_kernel(X):
        return _run(_kernel_eigh, X)
    if _fits_torch(X):
        return _solve_in_torch(X if is_symmetric else symmetrize(X))
    if has_eigensolver(X):
        return _in_chunks(symmetrize(X))
    values, vectors = decompose(X.cpu())
    return values.to(X.device), vectors.to(X.device)


def eigenvalues(X: Tensor) -> Tensor:
    if needs_gradient(X):
        return eigenpairs(X)[0]
    if uses_kernel(X):
        return _run(_kernel_eigvalsh, X)
    try:
        return torch.linalg.eigvalsh(symmetrize(X)) if _fits_torch(X) else decompose(X)[0]
    except torch.linalg.LinAlgError:
        return decompose(X)[0]


def compose(values: Tensor, vectors: Tensor) -> Tensor:
    """U diag(values) Uᵀ."""
    return product(vectors * values.unsqueeze(-2), vectors.mT)


def eigenvalue_gaps(values: Tensor) -> Tensor:
    """λⱼ − λᵢ, but infinite at a tie: turning vectors within an eigenspace carries no gradient."""
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    resolution = 8 * torch.finfo(values.dtype).eps * values.abs().amax(-1, keepdim=True)
    return gaps.masked_fill(gaps.abs() <= resolution.unsqueeze(-1), torch.inf)


class _Eigh(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(X: Tensor) -> tuple[Tensor, Tensor]:
        return decompose(X)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs, *output)

    @staticmethod
    def backward(ctx: Any, values_grad: Tensor, vectors_grad: Tensor) -> Tensor:
        X, values, vectors = ctx.saved_tensors
        turns = symmetrize(product(vectors.mT, vectors_grad) / eigenvalue_gaps(values))
        gradient = product(vectors, turns + values_grad.diag_embed(), vectors.mT)
        return forbid_second_derivative(gradient, X)


def eigenpairs(X: Tensor) -> tuple[Tensor, Tensor]:
    return call(_Eigh, X)


def _values_backward(ctx: Any, values_grad: Tensor) -> Tensor:
    (X,) = ctx.saved_tensors
    return forbid_second_derivative(compose(values_grad, decompose(X)[1]), X)


# For callers of the bare operators. torch.func cannot use these, hence `_Eigh`.
torch.library.register_autograd(_kernel_eigh, _Eigh.backward, setup_context=_Eigh.setup_context)
torch.library.register_autograd(_kernel_eigvalsh, _values_backward, setup_context=save_inputs)
