"""Time spdnet and a peer in turn, in one process, and print the rows as a Markdown table."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch

Work = Callable[[], Any]


class Row(NamedTuple):
    """Median seconds of ours and of the peer."""

    work: str
    peer: str
    ours: float
    theirs: float


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=torch.device, default=torch.device("cpu"))
    return parser


def parse_options(description: str | None) -> argparse.Namespace:
    return make_parser(description).parse_args()


def _wait_for_device() -> None:
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()


def _time_turn(work: Work, seconds: float) -> list[float]:
    times: list[float] = []
    while sum(times) < seconds:
        _wait_for_device()
        start = time.perf_counter()
        work()
        _wait_for_device()
        times.append(time.perf_counter() - start)
    return times


def time_in_turn(
    *works: Work, rounds: int = 3, seconds: float = 0.15, warms: bool = True
) -> list[float]:
    """The median seconds of each work, after a first call of each if it ``warms``."""
    times: list[list[float]] = [[] for _ in works]
    for work in works if warms else ():
        work()
    for _ in range(rounds):
        for work, kept in zip(works, times, strict=True):
            # The idle threads of the other side's BLAS or OpenMP spin for a moment.
            time.sleep(0.12)
            kept += _time_turn(work, seconds)
    return [statistics.median(kept) for kept in times]


def compare(work: str, peer: str, ours: Work, theirs: Work) -> Row:
    return Row(work, peer, *time_in_turn(ours, theirs))


def check_agreement(ours: Any, theirs: Any, tolerance: float) -> None:
    """A ratio means nothing unless both sides computed the same thing."""
    ours, theirs = (torch.as_tensor(x).detach().cpu().double() for x in (ours, theirs))
    error = float((ours - theirs).norm() / theirs.norm())
    if not error <= tolerance:
        raise AssertionError(f"The results differ by {error:.1e}, more than {tolerance:.0e}.")


def format_seconds(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def print_table(header: Iterable[str], lines: Iterable[Iterable[str]]) -> None:
    header = list(header)
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for line in lines:
        print(f"| {' | '.join(line)} |", flush=True)
    print()


def format_ratio(ratio: float) -> str:
    return f"{ratio:.{1 if ratio >= 2 else 2}f}×"


def _cells(row: Row) -> list[str]:
    times = map(format_seconds, (row.ours, row.theirs))
    return [row.work, row.peer, *times, format_ratio(row.theirs / row.ours)]


def print_rows(rows: Iterable[Row]) -> None:
    print_table(("work", "peer", "spdnet", "peer's time", "ratio"), map(_cells, rows))
