"""A training step (forward, backward, optimizer) against the same network in SPD Learn."""

from collections.abc import Iterator

import geoopt
import spd_learn.models
import spd_learn.modules as peer
import torch
from _inputs import make_covariances, make_trials
from _timing import Row, Work, check_agreement, compare, parse_options, print_rows
from torch import Tensor, nn

from spdnet.models import SPDNet, TensorCSPNet, TSMNet
from spdnet.nn import BiMap, Covariance
from spdnet.signal import windows

Pair = tuple[nn.Module, nn.Module]


def training_step(model: nn.Module, y: Tensor, *inputs: Tensor) -> Work:
    # SPD Learn constrains its weights by parametrizations, and trains them with plain Adam.
    constrained = any(isinstance(p, geoopt.ManifoldParameter) for p in model.parameters())
    optimizer = geoopt.optim.RiemannianAdam if constrained else torch.optim.Adam
    update = optimizer(model.parameters(), lr=1e-4)

    def step() -> None:
        update.zero_grad()
        nn.functional.cross_entropy(model(*inputs), y).backward()
        update.step()

    return step


@torch.no_grad()
def copy_bimaps(ours: nn.Module, theirs: nn.Module) -> None:
    mine = [layer for layer in ours.modules() if isinstance(layer, BiMap)]
    other = [layer for layer in theirs.modules() if isinstance(layer, peer.BiMap)]
    for target, source in zip(mine, other, strict=True):
        target.weight.copy_(source.weight.reshape(target.weight.shape))


def spdnets(batch_norm: bool) -> Pair:
    def block(size: int, next_size: int) -> list[nn.Module]:
        norm = [peer.SPDBatchNormMean(next_size)] if batch_norm else []
        return [peer.BiMap(size, next_size), *norm]

    ours = SPDNet(64, 2, dims=(32, 16), batch_norm=batch_norm)
    head = nn.Linear(136, 2)
    theirs = nn.Sequential(*block(64, 32), peer.ReEig(), *block(32, 16), peer.LogEig(), head)
    copy_bimaps(ours, theirs)
    ours.head.load_state_dict(head.state_dict())
    return ours, theirs


class FromSignals(nn.Module):
    """Gives our Tensor-CSPNet the input of SPD Learn's: (batch, bands, channels, times)."""

    def __init__(self) -> None:
        super().__init__()
        self.covariance, self.network = Covariance(), TensorCSPNet(22, 2, n_bands=9, n_windows=4)

    def forward(self, X: Tensor) -> Tensor:
        return self.network(self.covariance(windows(X, 250, 250)).transpose(1, 2))


def rows(device: torch.device) -> Iterator[Row]:
    def row(name: str, models: Pair, target: float, X: Tensor, y: Tensor, *extra: Tensor) -> Row:
        ours, theirs = (model.to(device) for model in models)
        X, y, *rest = (tensor.to(device) for tensor in (X, y, *extra))
        steps = training_step(ours, y, X, *rest), training_step(theirs, y, X)
        return compare(f"training step, {name}", "SPD Learn", *steps, target)

    torch.manual_seed(0)
    X, y = make_covariances(256, 64, torch.float32)
    for batch_norm, name in ((False, "SPDNet"), (True, "SPDNet with batch norm")):
        ours, theirs = spdnets(batch_norm)
        check_agreement(ours(X), theirs(X), 1e-3)
        yield row(f"{name} 64→32→16, batch 256", (ours, theirs), 6, X, y)

    X, y = make_trials(32 * 9, 22, 1000, torch.float32)
    models = FromSignals(), spd_learn.models.TensorCSPNet(22, 2, n_patches=4, n_freqs=9)
    name = "Tensor-CSPNet, 22 channels, 9 bands, 4 windows, batch 32"
    yield row(name, models, 6, X.unflatten(0, (32, 9)), y[:32])

    X, y = make_trials(50, 22, 750, torch.float32)
    models = TSMNet(22, 2), spd_learn.models.TSMNet(22, n_outputs=2)
    yield row("TSMNet, 22 channels, 750 samples, batch 50", models, 2, X, y, torch.zeros_like(y))


def report(device: torch.device) -> None:
    print_rows(rows(device))


if __name__ == "__main__":
    report(parse_options(__doc__).device)
