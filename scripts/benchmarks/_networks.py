"""Our networks beside the same ones in SPD Learn, with a batch for both."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import spd_learn.models as peer_models
import spd_learn.modules as peer
import torch
from _inputs import make_covariances, make_trials
from _timing import Work, check_agreement
from torch import Tensor, nn

from spdnet import models
from spdnet.nn import BiMap, Covariance
from spdnet.signal import windows


class Pair(NamedTuple):
    """Both networks take X. Ours gets ``domain`` too, if there is one."""

    name: str
    ours: nn.Module
    theirs: nn.Module
    X: Tensor
    y: Tensor
    domain: tuple[Tensor, ...] = ()


def training_step(
    model: nn.Module, adam: Callable[..., torch.optim.Optimizer], y: Tensor, *inputs: Tensor
) -> Work:
    optimizer = adam(model.parameters(), lr=1e-4)

    def step() -> None:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(*inputs), y).backward()
        optimizer.step()

    return step


def peer_spdnet(sizes: Sequence[int], n_outputs: int, batch_norm: bool) -> nn.Sequential:
    layers: list[nn.Module] = []
    for size, next_size in itertools.pairwise(sizes):
        layers += [peer.ReEig()] if layers else []
        layers.append(peer.BiMap(size, next_size))
        layers += [peer.SPDBatchNormMean(next_size)] if batch_norm else []
    head = nn.Linear(sizes[-1] * (sizes[-1] + 1) // 2, n_outputs)
    return nn.Sequential(*layers, peer.LogEig(), head)


@torch.no_grad()
def copy_bimaps(ours: nn.Module, theirs: nn.Module) -> None:
    mine = [layer for layer in ours.modules() if isinstance(layer, BiMap)]
    other = [layer for layer in theirs.modules() if isinstance(layer, peer.BiMap)]
    for target, source in zip(mine, other, strict=True):
        target.weight.copy_(source.weight.reshape(target.weight.shape))


@torch.no_grad()
def spdnets(sizes: Sequence[int], batch_norm: bool, batch: int = 32) -> Pair:
    """With the same weights, and checked to give the same logits."""
    ours = models.SPDNet(sizes[0], 2, dims=sizes[1:], batch_norm=batch_norm)
    theirs = peer_spdnet(sizes, 2, batch_norm)
    copy_bimaps(ours, theirs)
    ours.head.load_state_dict(theirs[-1].state_dict())
    X, y = make_covariances(batch, sizes[0], torch.float32)
    check_agreement(ours(X), theirs(X), 1e-3)
    name = f"SPDNet {'→'.join(map(str, sizes))}{', batch norm' * batch_norm}, batch {batch}"
    return Pair(name, ours, theirs, X, y)


class _FromSignals(nn.Module):
    """Gives our Tensor-CSPNet the input of SPD Learn's: (batch, bands, channels, times)."""

    def __init__(self) -> None:
        super().__init__()
        self.covariance = Covariance()
        self.network = models.TensorCSPNet(22, 2, n_bands=9, n_windows=4)

    def forward(self, X: Tensor) -> Tensor:
        return self.network(self.covariance(windows(X, 250, 250)).transpose(1, 2))


def tensor_cspnets(batch: int = 32) -> Pair:
    X, y = make_trials(batch * 9, 22, 1000, torch.float32)
    theirs = peer_models.TensorCSPNet(22, 2, n_patches=4, n_freqs=9)
    name = f"Tensor-CSPNet, 9 bands, 4 windows of 250 samples, batch {batch}"
    return Pair(name, _FromSignals(), theirs, X.unflatten(0, (batch, 9)), y[:batch])


def tsmnets(batch: int = 32) -> Pair:
    X, y = make_trials(batch, 22, 750, torch.float32)
    pair = models.TSMNet(22, 2), peer_models.TSMNet(22, n_outputs=2)
    return Pair(f"TSMNet, 750 samples, batch {batch}", *pair, X, y, (torch.zeros_like(y),))


def filter_learners() -> Iterator[Pair]:
    """At our default sizes."""
    X, y = make_trials(32, 22, 750, torch.float32)
    theirs = peer_models.EEGSPDNet(22, 2, n_filters=4, bimap_sizes=(2, 2))
    ours = models.EEGSPDNet(22, 2, dims=(44, 22))
    yield Pair("EEGSPDNet 88→44→22, 750 samples, batch 32", ours, theirs, X, y)
    theirs = peer_models.Green(2, 22, sfreq=250, oct_min=2, oct_max=5.3)
    yield Pair("Green, 10 wavelets, 750 samples, batch 32", models.Green(22, 2, 250), theirs, X, y)
    theirs = peer_models.MAtt(n_patches=3, n_chans=22, n_outputs=2)
    yield Pair("MAtt, 3 windows, 750 samples, batch 32", models.MAtt(22, 2), theirs, X, y)
    theirs = peer_models.PhaseSPDNet(44, n_chans=22, n_outputs=2, order=4, lag=2)
    name = "PhaseSPDNet 88→44, 750 samples, batch 32"
    yield Pair(name, models.PhaseSPDNet(22, 2), theirs, X, y)
