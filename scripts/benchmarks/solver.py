"""The eigensolver against torch's, and the backends against each other."""

from collections.abc import Iterator
from functools import partial

import torch
from _inputs import make_covariances
from _timing import (
    Row,
    check_agreement,
    compare,
    format_seconds,
    parse_options,
    print_rows,
    print_table,
    time_in_turn,
)
from torch import Tensor

from spdnet.linalg import backend, eigh, eigvalsh, logm


def solver_row(count: int, n: int, dtype: torch.dtype, device: torch.device, vectors: bool) -> Row:
    X = make_covariances(count, n, dtype)[0].to(device)
    ours, theirs = (eigh, torch.linalg.eigh) if vectors else (eigvalsh, torch.linalg.eigvalsh)
    tolerance = 20 * n * torch.finfo(dtype).eps
    check_agreement(eigvalsh(X), torch.linalg.eigvalsh(X), tolerance)
    values, U = eigh(X)
    check_agreement(U * values[:, None] @ U.mT, X, tolerance)
    name = f"`{ours.__name__}`, {str(dtype).removeprefix('torch.')}, n = {n}, batch {count}"
    return compare(name, "torch", partial(ours, X), partial(theirs, X))


def rows(device: torch.device) -> Iterator[Row]:
    for dtype in (torch.float32, torch.float64):
        for count, n in ((256, 8), (256, 22), (256, 32), (256, 64), (64, 128), (16, 220)):
            yield solver_row(count, n, dtype, device, vectors=True)
        for n in (22, 64):
            yield solver_row(256, n, dtype, device, vectors=False)
    for count, n in ((1, 8), (1, 64), (16, 22)):
        yield solver_row(count, n, torch.float32, device, vectors=True)


def log_and_gradient(X: Tensor, name: str) -> Tensor:
    with backend(name):
        return torch.autograd.grad(logm(X).square().sum(), X)[0]


def backend_line(n: int, names: list[str], device: torch.device) -> list[str]:
    X = make_covariances(256, n, torch.float32)[0].to(device).requires_grad_()
    works = [partial(log_and_gradient, X, name) for name in names]
    for work in works[1:]:
        check_agreement(work(), works[0](), 1e-2)
    return [f"n = {n}", *map(format_seconds, time_in_turn(*works))]


def report(device: torch.device) -> None:
    if device.type != "mps":  # torch has no eigensolver there to compare with
        print_rows(rows(device))
    names = ["simd"] * (device.type == "cpu") + ["torch", "matmul"]
    header = ["`logm` and its gradient, float32, batch 256", *names]
    print_table(header, (backend_line(n, names, device) for n in (8, 22, 64)))


if __name__ == "__main__":
    report(parse_options(__doc__).device)
