from collections.abc import Sequence

import torch
from torch import Tensor, nn

from spdnet.models._depthwise import depthwise_block
from spdnet.nn import Linear, admit, check_sizes


class TensorCSPNet(nn.Module):
    """Covariances (batch, n_windows, n_bands, n, n) to logits (Ju and Guan, 2022).

    Each band and window has its own BiMaps, of the sizes ``dims`` (36 and 22, or fewer for fewer
    channels), then batch norm and LogEig. A convolution with ``n_filters`` filters spans all bands
    and ``kernel_windows`` windows (all, by default). A linear layer, or an MLP, ends the network.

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
        n_filters: int = 16,
        kernel_windows: int | None = None,
        mlp: bool = False,
        orthogonal: bool = False,
    ) -> None:
        super().__init__()
        self.n_chans, self.n_bands, self.n_windows = n_chans, n_bands, n_windows
        self.kernel_windows = n_windows if kernel_windows is None else kernel_windows
        check_sizes(n_outputs=n_outputs, n_bands=n_bands, n_windows=n_windows, n_filters=n_filters)
        if not 1 <= self.kernel_windows <= n_windows:
            raise ValueError(f"kernel_windows must be 1 to {n_windows}, got {kernel_windows}.")
        self.features, size = depthwise_block(n_chans, n_windows * n_bands, dims, orthogonal)
        self.temporal = Linear(self.kernel_windows * n_bands * size, n_filters)
        width = (n_windows - self.kernel_windows + 1) * n_filters
        hidden = [Linear(width, width), nn.ReLU(), Linear(width, width), nn.ReLU()] if mlp else []
        self.head = nn.Sequential(*hidden, Linear(width, n_outputs))

    def forward(self, X: Tensor) -> Tensor:
        X = admit(X, self.n_chans, (self.n_windows, self.n_bands))
        features = self.features(X.flatten(-4, -3)).flatten(-2)
        span = self.temporal.in_features
        starts = range(0, features.shape[-1] - span + 1, span // self.kernel_windows)
        return self.head(
            torch.cat([self.temporal(features[..., k : k + span]) for k in starts], -1)
        )
