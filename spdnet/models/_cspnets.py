"""Ju and Guan's networks, which learn spatial filters for each band and time window."""

import bisect
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from spdnet.geometry import mean, pairwise_distance
from spdnet.linalg import product
from spdnet.nn import (
    BiMap,
    Linear,
    LogEig,
    ReEig,
    RiemannianBatchNorm,
    Sequential,
    Vectorize,
    as_matrices,
    check_sizes,
)

# The authors go from 22 channels up to 36 and back.
_WIDEST, _NARROWEST = 36, 22
# Theta, mu, beta and gamma: no edge crosses these frequencies.
_RHYTHM_EDGES = (8, 12, 28)
_EDGE_WIDTH = 50


def _depthwise_block(
    n_chans: int, depth: int, dims: Sequence[int] | None, orthogonal: bool
) -> tuple[Sequential, int]:
    """Layers from (batch, depth, n, n) to (batch, depth, features), and that number of features."""
    if dims is None:
        narrow = min(n_chans, _NARROWEST)
        dims = (round(narrow * _WIDEST / _NARROWEST), narrow)
    sizes = (n_chans, *dims)
    layers: list[nn.Module] = []
    for size, next_size in itertools.pairwise(sizes):
        if layers:
            layers.append(ReEig())
        layers.append(BiMap(size, next_size, depthwise=depth, orthogonal=orthogonal))
    layers += [RiemannianBatchNorm(sizes[-1]), LogEig(floor=1e-4), Vectorize()]
    return Sequential(*layers), sizes[-1] * (sizes[-1] + 1) // 2


class TensorCSPNet(nn.Module):
    """Covariances ``(batch, n_windows, n_bands, n_chans, n_chans)`` to logits.

    Each band and window has its own BiMaps; batch norm and LogEig follow. A convolution over the
    windows, which spans all bands, and a linear layer or an MLP end the network. From Ju and Guan,
    "Tensor-CSPNet: a novel geometric deep learning framework for motor imagery classification",
    2022.

    Args:
        n_chans: the size of the covariances.
        n_outputs: the number of classes.
        n_bands: the number of frequency bands.
        n_windows: the number of time windows.
        dims: the output size of each BiMap. None is 36 and 22, or fewer for fewer channels.
        n_filters: the number of the convolution's filters. None is 16, or one for each class if
            that is more.
        kernel_windows: how many windows each of them spans; None for all.
        mlp: whether two hidden layers precede the last one.
        orthogonal: whether the BiMaps stay orthonormal. The authors' only start so.

    >>> TensorCSPNet(4, 3, n_bands=5, n_windows=2)(torch.eye(4).expand(7, 2, 5, 4, 4)).shape
    torch.Size([7, 3])
    """

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        n_bands: int = 9,
        n_windows: int = 2,
        *,
        dims: Sequence[int] | None = None,
        n_filters: int | None = 16,
        kernel_windows: int | None = None,
        mlp: bool = False,
        orthogonal: bool = False,
    ) -> None:
        super().__init__()
        self.n_chans, self.n_bands, self.n_windows = n_chans, n_bands, n_windows
        n_filters = max(16, n_outputs) if n_filters is None else n_filters
        self.kernel_windows = n_windows if kernel_windows is None else kernel_windows
        check_sizes(n_outputs=n_outputs, n_bands=n_bands, n_windows=n_windows, n_filters=n_filters)
        if not 1 <= self.kernel_windows <= n_windows:
            raise ValueError(f"kernel_windows must be 1 to {n_windows}, got {kernel_windows}.")
        self.features, size = _depthwise_block(n_chans, n_windows * n_bands, dims, orthogonal)
        self.temporal = Linear(self.kernel_windows * n_bands * size, n_filters)
        width = (n_windows - self.kernel_windows + 1) * n_filters
        hidden = [Linear(width, width), nn.ReLU(), Linear(width, width), nn.ReLU()] if mlp else []
        self.head = nn.Sequential(*hidden, Linear(width, n_outputs))

    def forward(self, X: Tensor) -> Tensor:
        X = as_matrices(X, self.n_chans, (self.n_windows, self.n_bands))
        features = self.features(X.flatten(-4, -3)).flatten(-2)
        span = self.temporal.in_features
        starts = range(0, features.shape[-1] - span + 1, span // self.kernel_windows)
        filtered = [self.temporal(features[..., k : k + span]) for k in starts]
        return self.head(torch.cat(filtered, -1))


def _are_neighbours(a: Sequence[float], b: Sequence[float]) -> bool:
    """Whether two nodes of one rhythm touch in time within a band, or in frequency at one time."""
    rhythms = {bisect.bisect(_RHYTHM_EDGES, (node[0] + node[1]) / 2) for node in (a, b)}
    shared_band = min(a[1], b[1]) - max(a[0], b[0])
    shared_time = round(min(a[3], b[3]) - max(a[2], b[2]), 6)
    overlaps = (shared_band, shared_time)
    return len(rhythms) == 1 and min(overlaps) >= 0 and max(overlaps) > 0


class GraphCSPNet(nn.Module):
    """Covariances ``(batch, nodes, n_chans, n_chans)`` to logits; a node is a band in a window.

    One step mixes each node's covariance with its neighbours' in time and frequency; BiMaps for
    each node, batch norm, LogEig and a linear layer follow. From Ju and Guan, "Graph neural
    networks on SPD manifolds for motor imagery classification", 2023.

    Args:
        n_chans: the size of the covariances.
        n_outputs: the number of classes.
        nodes: ``(low Hz, high Hz, start s, stop s)`` of each node; None for `default_nodes`.
        dims: the output size of each BiMap. None is 36 and 22, or fewer for fewer channels.
        orthogonal: whether the BiMaps stay orthonormal. The authors' only start so.

    Attributes:
        edges: ``(nodes, nodes)``, 1 between neighbours until `initialize` weighs them.

    >>> nodes = GraphCSPNet.default_nodes(duration=4.0, sfreq=250.0)
    >>> GraphCSPNet(3, 2, nodes)(torch.eye(3).expand(5, len(nodes), 3, 3)).shape
    torch.Size([5, 2])
    """

    edges: Tensor

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        nodes: Sequence[Sequence[float]] | None = None,
        *,
        dims: Sequence[int] | None = None,
        orthogonal: bool = False,
    ) -> None:
        super().__init__()
        nodes = self.default_nodes() if nodes is None else nodes
        check_sizes(n_outputs=n_outputs, nodes=len(nodes))
        if any(len(node) != 4 or node[0] >= node[1] or node[2] >= node[3] for node in nodes):
            raise ValueError(f"Each node must be (low Hz, high Hz, start s, stop s), got {nodes}.")
        self.n_chans, self.nodes = n_chans, [tuple(node) for node in nodes]
        self.register_buffer("edges", self._neighbours())
        self.features, size = _depthwise_block(n_chans, len(nodes), dims, orthogonal)
        self.head = Linear(len(nodes) * size, n_outputs)

    @staticmethod
    def default_nodes(duration: float = 4.0, sfreq: float = 250.0) -> list[list[float]]:
        """4 Hz bands from 4 to 40 Hz, in windows of 1 s below 28 Hz and of 0.5 s above.

        Args:
            duration: of a trial, in seconds.
            sfreq: the sampling rate in Hz. Bands that reach half of it are left out.

        Returns:
            ``[low Hz, high Hz, start s, stop s]`` for each node.
        """
        nodes = []
        for low in range(4, min(40, math.ceil(sfreq / 2) - 4), 4):
            length = min(1.0 if low < _RHYTHM_EDGES[-1] else 0.5, duration)
            count = math.ceil(duration / length - 0.1)
            step = min((duration - length) / max(count - 1, 1), length)
            nodes += [[low, low + 4, k * step, k * step + length] for k in range(count)]
        return nodes

    def _neighbours(self) -> Tensor:
        nodes = self.nodes
        return torch.tensor([[float(_are_neighbours(a, b)) for b in nodes] for a in nodes])

    @torch.no_grad()
    def initialize(self, X: Tensor, y: Tensor | None = None) -> None:
        """Weigh each edge by exp(−d² / 50), where d is the distance between its nodes' means.

        Args:
            X: the training covariances, ``(N, nodes, n_chans, n_chans)``.
            y: ignored.
        """
        means = mean(as_matrices(X, self.n_chans, (len(self.nodes),)).transpose(0, 1))
        closeness = (-pairwise_distance(means).square() / _EDGE_WIDTH).exp()
        self.edges.copy_(self._neighbours().to(closeness) * closeness)

    def forward(self, X: Tensor) -> Tensor:
        X = as_matrices(X, self.n_chans, (len(self.nodes),))
        edges = self.edges.to(X.dtype)
        mixed = product(edges / edges.sum(-1, keepdim=True), X.flatten(-2)).reshape(X.shape)
        return self.head(self.features(mixed).flatten(-2))
