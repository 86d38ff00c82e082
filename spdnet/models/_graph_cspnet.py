import bisect
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from spdnet.geometry import mean, pairwise_distance
from spdnet.linalg import product
from spdnet.models._depthwise import depthwise_block
from spdnet.nn import Linear, admit, check_sizes

# Theta, mu, beta and gamma: no edge crosses these frequencies.
_RHYTHM_EDGES = (8, 12, 28)
_EDGE_WIDTH = 50


def _are_neighbours(a: Sequence[float], b: Sequence[float]) -> bool:
    """Whether two nodes of one rhythm touch in time within a band, or in frequency at one time."""
    rhythms = {bisect.bisect(_RHYTHM_EDGES, (node[0] + node[1]) / 2) for node in (a, b)}
    shared_band = min(a[1], b[1]) - max(a[0], b[0])
    shared_time = round(min(a[3], b[3]) - max(a[2], b[2]), 6)
    overlaps = (shared_band, shared_time)
    return len(rhythms) == 1 and min(overlaps) >= 0 and max(overlaps) > 0


class GraphCSPNet(nn.Module):
    """Covariances (batch, nodes, n, n) to logits (Ju and Guan, 2023).

    A node is (low Hz, high Hz, start s, stop s). One step mixes each node's covariance with its
    neighbours' in time and frequency; depthwise BiMaps, batch norm, LogEig and a linear layer
    follow. `initialize` weighs the edges by exp(−d² / 50), d the distance between the nodes' means.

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
        self.features, size = depthwise_block(n_chans, len(nodes), dims, orthogonal)
        self.head = Linear(len(nodes) * size, n_outputs)

    @staticmethod
    def default_nodes(duration: float = 4.0, sfreq: float = 250.0) -> list[list[float]]:
        """4 Hz bands from 4 to 40 Hz, in windows of 1 s below 28 Hz and of 0.5 s above."""
        nodes = []
        for low in range(4, min(40, math.ceil(sfreq / 2) - 4), 4):
            length = min(1.0 if low < _RHYTHM_EDGES[-1] else 0.5, duration)
            count = math.ceil(duration / length - 0.1)
            step = min((duration - length) / max(count - 1, 1), length)
            nodes += [[low, low + 4, k * step, k * step + length] for k in range(count)]
        return nodes

    def _neighbours(self) -> Tensor:
        return torch.tensor(
            [[float(_are_neighbours(a, b)) for b in self.nodes] for a in self.nodes]
        )

    @torch.no_grad()
    def initialize(self, X: Tensor, y: Tensor | None = None) -> None:
        """Weigh the edges on the training covariances (N, nodes, n, n)."""
        means = mean(admit(X, self.n_chans, (len(self.nodes),)).transpose(0, 1))
        closeness = (-pairwise_distance(means).square() / _EDGE_WIDTH).exp()
        self.edges.copy_(self._neighbours().to(closeness) * closeness)

    def forward(self, X: Tensor) -> Tensor:
        X = admit(X, self.n_chans, (len(self.nodes),))
        edges = self.edges.to(X.dtype)
        mixed = product(edges / edges.sum(-1, keepdim=True), X.flatten(-2)).reshape(X.shape)
        return self.head(self.features(mixed).flatten(-2))
