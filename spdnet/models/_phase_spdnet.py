import torch
from torch import Tensor, nn

from spdnet.models._channels import Channels
from spdnet.nn import (
    BiMap,
    Linear,
    LogEig,
    Sequential,
    Vectorize,
    as_signals,
    check_sizes,
)
from spdnet.signal import covariance


class PhaseSPDNet(nn.Module):
    """Trials ``(batch, n_chans, times)`` to logits, through their delay embedding.

    Each trial is stacked on delayed copies of itself, so that its covariance holds the spectrum as
    well as the spatial pattern. BiMap, ReEig, LogEig and a linear layer follow. From Carrara et
    al., "Geometric neural network based on phase space for BCI-EEG decoding", 2024.

    Args:
        n_chans: the number of channels.
        n_outputs: the number of classes.
        order: the number of copies, the trial itself among them.
        lag: the samples from one copy to the next.
        n_features: the size of the matrices after the BiMap. None is half of ``n_chans × order``,
            but not below 16.
        floor: of ReEig, as a share of the mean eigenvalue.
        n_evoked: for evoked responses, the Xdawn filters of each class. The network then sees
            their components, stacked under the classes' average responses. Needs `initialize`.
        n_times: the samples of a trial, needed only with ``n_evoked``.

    >>> PhaseSPDNet(8, 3, order=3, lag=2)(torch.randn(5, 8, 200)).shape
    torch.Size([5, 3])
    """

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        *,
        order: int = 4,
        lag: int = 2,
        n_features: int | None = None,
        floor: float = 1e-4,
        n_evoked: int | None = None,
        n_times: int | None = None,
    ) -> None:
        super().__init__()
        check_sizes(n_chans=n_chans, n_outputs=n_outputs, order=order, lag=lag)
        self.channels = Channels(n_chans, n_outputs, n_evoked, n_times)
        self.n_chans, self.order, self.lag = n_chans, order, lag
        rows = self.channels.n_rows * order
        size = min(max(rows // 2, 16) if n_features is None else n_features, rows)
        self.features = Sequential(BiMap(rows, size), LogEig(floor), Vectorize())
        self.head = Linear(size * (size + 1) // 2, n_outputs)

    def initialize(self, X: Tensor, y: Tensor | None = None) -> None:
        """Bring channels of unlike units to one scale, and find any average responses.

        Args:
            X: the training trials, ``(N, n_chans, times)``.
            y: their class indices ``(N,)``, needed only with ``n_evoked``.
        """
        self.channels.initialize(X, y)

    def forward(self, X: Tensor) -> Tensor:
        span = (self.order - 1) * self.lag
        X = self.channels(as_signals(X, self.n_chans, span + 2))
        length = X.shape[-1] - span
        copies = [X[..., start : start + length] for start in range(0, span + 1, self.lag)]
        return self.head(self.features(covariance(torch.cat(copies, -2))))
