"""What a training step asks of a GPU, counted on the CPU. An operator counts as one launch."""

import copy
from collections.abc import Iterator
from functools import partial

import torch
from _inputs import make_covariances
from _networks import Pair, spdnets, tensor_cspnets, training_step, tsmnets
from _operators import Call, as_on_a_gpu
from _timing import Work, parse_options, print_table

from spdnet import classical
from spdnet.linalg import backend
from spdnet.optim import RiemannianAdam


def record(work: Work) -> list[Call]:
    """The second run, as the first one makes an optimizer's state and fills caches."""
    with as_on_a_gpu() as calls:
        work()
        calls.clear()
        work()
    return calls


def launches(calls: list[Call]) -> int:
    return sum(call.launches for call in calls)


def describe(calls: list[Call]) -> str:
    return f"{launches(calls):,} / {sum(call.waits for call in calls)}"


def steps(pair: Pair) -> tuple[Work, Work]:
    ours = training_step(copy.deepcopy(pair.ours), RiemannianAdam, pair.y, pair.X, *pair.domain)
    # The fused Adam is the one that launches least, and reads no step count.
    return ours, training_step(pair.theirs, partial(torch.optim.Adam, fused=True), pair.y, pair.X)


def pairs(batch: int = 8) -> dict[str, Pair]:
    """The counts do not depend on the size of the batch."""
    return {
        "SPDNet 22→16→8": spdnets((22, 16, 8), False, batch),
        "SPDNet 22→16→8, batch norm": spdnets((22, 16, 8), True, batch),
        "Tensor-CSPNet": tensor_cspnets(batch),
        "TSMNet": tsmnets(batch),
    }


def step_lines() -> Iterator[list[str]]:
    for name, pair in pairs().items():
        ours, theirs = map(record, steps(pair))
        with backend("matmul"):
            products = record(steps(pair)[0])
        share = f"{launches(ours) / launches(theirs):.2f}"
        yield [name, describe(ours), describe(theirs), share, describe(products)]


def fit_lines() -> Iterator[list[str]]:
    X, y = make_covariances(200, 22, torch.float32)
    for name in ("MDM", "TangentClassifier", "DiagonalMDM"):
        yield [name, f"{launches(record(partial(getattr(classical, name)().fit, X, y))):,}"]


def report(device: torch.device) -> None:
    header = ["launches / waits in a step", "spdnet", "SPD Learn", "share of launches", "`matmul`"]
    print_table(header, step_lines())
    print_table(["fit on 200 matrices of 22×22", "launches"], fit_lines())


if __name__ == "__main__":
    report(parse_options(__doc__).device)
