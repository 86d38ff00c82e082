"""Choosing the electrodes that keep the classes apart."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical._base import Transformer
from spdnet.classical._inputs import check_count
from spdnet.classical._metric import MetricArgument, OnManifold, class_means, resolve
from spdnet.classical._state import Role
from spdnet.linalg import mean_eigenvalue


class ElectrodeSelection(Transformer, OnManifold):
    """Covariances ``(N, ..., n, n)`` of fewer electrodes (Barachant and Bonnet, 2011).

    It drops one electrode at a time: the one whose loss leaves the largest sum of distances
    between the class means. All bands keep the same electrodes.

    Args:
        n_channels: How many electrodes to keep.
        metric: A metric's name, or one for each use, such as ``{"mean": ..., "distance": ...}``.

    Attributes:
        channels_: The indices of those kept, ascending.
        covmeans_: The class means over all electrodes, ``(classes, ..., n, n)``.

    >>> X = torch.tensor([[1.0, 1, 1], [1, 5, 2]]).diag_embed()
    >>> ElectrodeSelection(2).fit(X, [0, 1]).channels_
    tensor([1, 2])
    """

    _needs_labels = True
    _takes_complex = True
    _tensors: ClassVar[Mapping[str, Role]] = {
        **OnManifold._tensors,
        **dict.fromkeys(("channels_", "covmeans_"), "fixed"),
    }
    channels_: Tensor
    covmeans_: Tensor

    def __init__(self, n_channels: int = 16, metric: MetricArgument = "riemann") -> None:
        super().__init__(metric)
        self.n_channels = n_channels

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        check_count("n_channels", self.n_channels)
        metric = resolve(self.metric, "distance", self._is_complex)
        means = class_means(self._fit_gains(X, weights), y, weights, self.metric)
        self._store(covmeans_=self._restored(means))
        # Squared Euclidean distances in tesla would underflow.
        means = (means / mean_eigenvalue(means.real).mean()).reshape(len(means), -1, *X.shape[-2:])
        first, second = torch.triu_indices(len(means), len(means), 1, device=X.device)

        def separation(subsets: Tensor) -> Tensor:
            parts = means[..., subsets.unsqueeze(-1), subsets.unsqueeze(-2)]
            return metric.squared_distance(parts[first], parts[second]).sum(1).sqrt().sum(0)

        channels = torch.arange(X.shape[-1], device=X.device)
        while (count := len(channels)) > self.n_channels:
            others = ~torch.eye(count, dtype=torch.bool, device=X.device)
            subsets = channels.expand(count, -1)[others].view(count, -1)
            growth = count * len(first) * means.shape[1]
            channels = subsets[in_blocks(separation, subsets, growth).argmax()]
        self._store(channels_=channels.clone())

    def forward(self, X: Tensor) -> Tensor:
        self._require_fitted()
        channels = self.channels_.to(X.device)
        return X.index_select(-2, channels).index_select(-1, channels)
