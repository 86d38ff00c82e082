"""A training step (forward, backward, optimizer) against the same network in SPD Learn."""

from collections.abc import Iterator

import torch
from _networks import Pair, filter_learners, spdnets, tensor_cspnets, training_step, tsmnets
from _timing import Row, compare, parse_options, print_rows

from spdnet.optim import RiemannianAdam


def pairs() -> Iterator[Pair]:
    small, middle, large = (22, 16, 8), (40, 24, 12), (64, 32, 16)
    for batch, shapes in ((32, (small, middle, large)), (256, (small, large))):
        for sizes in shapes:
            yield from (spdnets(sizes, batch_norm, batch) for batch_norm in (False, True))
    plain = spdnets(large, batch_norm=True)
    plain.ours.features = torch.nn.Sequential(*plain.ours.features)
    yield plain._replace(name=f"{plain.name}, in `torch.nn.Sequential`")
    yield tensor_cspnets()
    yield tsmnets()
    yield from filter_learners()


def step_row(pair: Pair, device: torch.device) -> Row:
    X, y, *domain = (tensor.to(device) for tensor in (pair.X, pair.y, *pair.domain))
    ours = training_step(pair.ours.to(device), RiemannianAdam, y, X, *domain)
    # SPD Learn constrains its weights by parametrizations, and trains them with plain Adam.
    theirs = training_step(pair.theirs.to(device), torch.optim.Adam, y, X)
    return compare(pair.name, "SPD Learn", ours, theirs)


def report(device: torch.device) -> None:
    print_rows(step_row(pair, device) for pair in pairs())


if __name__ == "__main__":
    report(parse_options(__doc__).device)
