import math

import torch
from torch import Tensor, nn

from spdnet.linalg import identity_like, mean_eigenvalue, product
from spdnet.models._channels import Channels
from spdnet.models._filter_start import band_edges, band_pass_filters, spatial_filters
from spdnet.nn import (
    BiMap,
    FeatureNorm,
    Linear,
    LogEig,
    Sequential,
    Vectorize,
    as_signals,
    check_sizes,
    convolve,
)
from spdnet.signal import covariance

_RIDGE = 1e-5


class MAtt(nn.Module):
    """Trials ``(batch, n_chans, times)`` to logits, by attention between their time windows.

    A spatial and a temporal convolution, each with batch norm, give one covariance a window, scaled
    to a mean eigenvalue of 1. Three BiMaps make it a query, a key and a value. Window i becomes the
    log-Euclidean mean of the values, weighted by the softmax over j of 1 / (1 + log(1 + dᵢⱼ)),
    where dᵢⱼ is the log-Euclidean distance from query i to key j. A linear layer reads the means'
    logarithms. From Pan et al., "MAtt: a manifold attention network for EEG decoding", 2022.

    Args:
        n_chans: the number of channels.
        n_outputs: the number of classes.
        n_patches: the number of windows, which are of one length and do not overlap.
        n_filters: the number of temporal filters, each of which spans all the spatial ones.
        kernel_size: their length in samples.
        n_features: the size of the matrices after the BiMaps, cut to ``n_filters``.
        n_evoked: for evoked responses, the Xdawn filters of each class. The network then sees
            their components, stacked under the classes' average responses. Needs `initialize`.
        n_times: the samples of a trial, needed only with ``n_evoked``.

    Attributes:
        spatial, temporal: the filters ``(n_chans, n_chans)`` and ``(n_filters, n_chans,
            kernel_size)``, random until `initialize` is called.
        features: from three copies of a covariance to the logarithms of its query, key and value.

    >>> MAtt(8, 3)(torch.randn(5, 8, 200)).shape
    torch.Size([5, 3])
    """

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        *,
        n_patches: int = 3,
        n_filters: int = 20,
        kernel_size: int = 12,
        n_features: int = 18,
        n_evoked: int | None = None,
        n_times: int | None = None,
    ) -> None:
        super().__init__()
        check_sizes(n_chans=n_chans, n_outputs=n_outputs, n_patches=n_patches)
        check_sizes(n_filters=n_filters, kernel_size=kernel_size, n_features=n_features)
        self.n_chans, self.n_patches, self.kernel_size = n_chans, n_patches, kernel_size
        self.channels = Channels(n_chans, n_outputs, n_evoked, n_times)
        n_rows = self.channels.n_rows
        n_filters = min(n_filters, n_rows * kernel_size)
        size = min(n_features, n_filters)
        self.spatial = _random_filters(n_rows, n_rows)
        self.temporal = _random_filters(n_filters, n_rows, kernel_size)
        # A covariance removes the mean, and with it any bias.
        self.spatial_norm = FeatureNorm(n_rows, centred=False)
        self.temporal_norm = FeatureNorm(n_filters, centred=False)
        self.features = Sequential(BiMap(n_filters, size, depthwise=3), LogEig(), Vectorize())
        self.head = Linear(n_patches * size * (size + 1) // 2, n_outputs)

    @torch.no_grad()
    def initialize(self, X: Tensor, y: Tensor | None = None) -> None:
        """Start each temporal filter as a band-pass on one of that band's common spatial patterns.

        Args:
            X: the training trials, ``(N, n_chans, times)``.
            y: their class indices ``(N,)``. Without, principal components stand in.
        """
        self.channels.initialize(X, y)
        X, n_filters = self.channels(X), len(self.temporal)
        n_bands = max(n_filters // X.shape[-2], min(n_filters, self.kernel_size, 2))
        bank = band_pass_filters(band_edges(X, n_bands), self.kernel_size)
        patterns = spatial_filters(X, y, bank, min(n_filters // n_bands, X.shape[-2]))
        filters = (patterns.unsqueeze(-1) * bank.unsqueeze(-2)).flatten(0, 1)
        self.temporal[: len(filters)].copy_(filters)
        # The first batch norm will divide each channel by its amplitude.
        self.spatial.copy_(identity_like(self.spatial))
        amplitudes = X.std(-1).mean(0)
        self.spatial_norm.weight.copy_(amplitudes / amplitudes.mean())

    def _impulse_responses(self) -> Tensor:
        """Each filter spans all channels: this is its principal course in time."""
        filters = self.temporal.detach().cpu()
        return torch.linalg.svd(filters, full_matrices=False).Vh[:, 0]

    def _covariances(self, X: Tensor) -> Tensor:
        """Both convolutions in one. The batch norms need no more than the variances."""
        spatial = self.spatial.to(X.dtype)
        variance = X.new_ones(len(spatial))
        if self.training:
            mean = covariance(X).reshape(-1, *spatial.shape).mean(0)
            variance = (product(spatial, mean) * spatial).sum(-1)
        gains = self.spatial_norm.weight.to(X.dtype) / self.spatial_norm.divisors(variance)
        filtered = convolve(X, product(spatial.mT * gains, self.temporal.to(X.dtype)))
        length = filtered.shape[-1] // self.n_patches
        windows = filtered[..., : length * self.n_patches].unflatten(-1, (self.n_patches, length))
        C = covariance(windows.transpose(-3, -2))
        variance = C.diagonal(dim1=-2, dim2=-1).reshape(-1, C.shape[-1]).mean(0)
        gains = self.temporal_norm.weight.to(X.dtype) / self.temporal_norm.divisors(variance)
        C = C * (gains[:, None] * gains)
        return C / mean_eigenvalue(C)[..., None, None] + _RIDGE * identity_like(C)

    def forward(self, X: Tensor) -> Tensor:
        X = as_signals(X, self.n_chans, self.kernel_size + 2 * self.n_patches)
        C = self._covariances(self.channels(X))
        queries, keys, values = self.features(torch.stack([C] * 3, -3)).unbind(-2)
        squares = (queries.unsqueeze(-2) - keys.unsqueeze(-3)).square().sum(-1)
        # A query can equal a key, and the root has no slope at 0.
        similarity = 1 / (1 + squares.clamp_min(1e-12).sqrt().log1p())
        return self.head(product(similarity.softmax(-1), values).flatten(-2))


def _random_filters(count: int, *shape: int) -> nn.Parameter:
    bound = 1 / math.sqrt(math.prod(shape))
    return nn.Parameter(torch.empty(count, *shape).uniform_(-bound, bound))
