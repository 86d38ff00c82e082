import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._core.blocks import in_blocks
from spdnet._core.devices import widen
from spdnet._core.domains import online_rate
from spdnet.geometry import geodesic, mean
from spdnet.linalg import congruence, identity_like, invsqrt, mean_eigenvalue, symmetrize
from spdnet.models._band_covariances import BandCovariances
from spdnet.models._channels import Channels
from spdnet.models._filter_start import band_edges
from spdnet.models._residual import Hidden, residual_path
from spdnet.nn import Linear, LogEig, Sequential, Vectorize, as_signals, check_sizes
from spdnet.signal import check_bands, shrink

# Many channels leave room for fewer windows and bands.
_MOST_FEATURES = 6500
# The trials behind one mean, or behind the first bank.
_MOST_TRIALS = 256
# A first band reaches this share of its width into each neighbour.
_OVERLAP = 0.25
_RAMP_SHARE = 0.1
_LEAST_TIMES = 4


class SignalSPDNet(nn.Module):
    """Trials ``(batch, n_chans, times)`` and their domains to logits ``(batch, n_outputs)``.

    Each time window passes a bank of band-pass filters, whose centres and widths are learnt. Each
    band's covariance is recentred on its domain's mean and mapped to the tangent space, where a
    linear head and a non-linear path beside it decide. Call `initialize` before training. Without
    ``domain``, the trials are taken to be from the domain last given to `adapt`.

    Args:
        n_chans: the number of channels.
        n_outputs: the number of logits.
        n_domains: the number of training domains, such as sessions.
        sfreq: the sampling rate in Hz, if it is known.
        bands: where the filters start, as ``(low, high)`` in Hz.
        span, n_filters: without ``bands``, that many filters start evenly spread on a log scale
            over this ``(low, high)`` in Hz. If there is no span, or no rate that allows it,
            `initialize` gives each an equal share of the trials' amplitude spectrum.
        windows: how many time windows there are. Each overlaps half of the next. Above 26
            channels there may be one, and above 46 fewer filters, to keep under 6,500 features.
        skip: the share at the trial's beginning that no window covers.
        margin: the samples at each end of a trial that only narrow filters draw on.
        n_evoked: for evoked responses, the Xdawn filters of each class. The filtered trial is
            then stacked under the classes' average responses.
        n_times: the samples of a trial, needed only with ``n_evoked``.
        shrinkage: of each covariance towards the identity.
        mean_shrinkage: of each recentred covariance, and so towards the mean.
        by_domain: whether each training domain is recentred on its own mean, or all on theirs.
        noise: in training, each Fourier coefficient is scaled at random by 1 ± at most this.
        hidden, n_trials: of the non-linear path, as in `SPDNet`.

    Attributes:
        bank: the filters.
        means: each domain's mean in each first band, with the new domain last.
        head, residual: the linear layer, and the non-linear path or None.

    >>> X, y = torch.randn(12, 4, 100), torch.arange(12) % 3
    >>> network = SignalSPDNet(4, 3)
    >>> network.initialize(X, y)
    >>> network(X).shape
    torch.Size([12, 3])
    """

    amplitude: Tensor
    means: Tensor
    whiteners: Tensor
    num_adapted: Tensor

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        n_domains: int = 1,
        *,
        sfreq: float | None = None,
        bands: Sequence[Sequence[float]] | None = None,
        span: Sequence[float] | None = None,
        n_filters: int = 6,
        windows: int = 3,
        skip: float = 0.0,
        margin: int = 0,
        n_evoked: int | None = None,
        n_times: int | None = None,
        shrinkage: float = 1e-3,
        mean_shrinkage: float = 0.0,
        by_domain: bool = True,
        noise: float = 0.0,
        hidden: Hidden = "auto",
        n_trials: int | None = None,
    ) -> None:
        super().__init__()
        check_sizes(n_chans=n_chans, n_outputs=n_outputs, n_domains=n_domains)
        check_sizes(n_filters=n_filters, windows=windows)
        shares = {"skip": skip, "shrinkage": shrinkage, "mean_shrinkage": mean_shrinkage}
        for name, share in (shares | {"noise": noise}).items():
            if not 0 <= share < 1:
                raise ValueError(f"{name} must be from 0 to under 1, got {share}.")
        self.skip, self.shrinkage, self.mean_shrinkage = skip, shrinkage, mean_shrinkage
        given = None if bands is None else _in_cycles(bands, sfreq)
        # Half of the time over which the narrowest filter rings. Around an evoked response, the
        # margins hold those to other stimuli.
        rings = 0 if given is None or n_evoked else round(0.5 / float(given.diff().min()))
        self.reach = min(margin, rings)
        self.n_chans, self.margin = n_chans, margin
        kept = None if n_times is None else n_times - 2 * (margin - self.reach)
        self.channels = Channels(n_chans, n_outputs, n_evoked, kept)
        self.register_buffer("amplitude", torch.ones(()))
        size = self.channels.n_rows
        n_entries = size * (size + 1) // 2
        room = max(_MOST_FEATURES // n_entries, 1)
        count = min(n_filters, room)
        edges = _over_span(span, sfreq, count) if given is None else given
        self.follows_spectrum = edges is None and count > 1
        if edges is None:
            # A lone filter is flat up to half the rate.
            edges = _overlapping(torch.linspace(0, 0.5 if count > 1 else 2, count + 1))
        self.windows = windows if windows * len(edges) <= room else 1
        self.bank = BandCovariances(edges, noise)

        means = torch.eye(size).repeat(n_domains * by_domain + 1, len(edges), 1, 1)
        self.register_buffer("means", means)
        self.register_buffer("whiteners", means.clone())
        self.register_buffer("num_adapted", torch.zeros((), dtype=torch.long))
        self.features = Sequential(LogEig(), Vectorize())
        self.head = Linear(self.windows * len(edges) * n_entries, n_outputs)
        self.residual = residual_path(self.head.in_features, hidden, n_outputs, n_trials)

    def forward(self, X: Tensor, domain: Tensor | None = None) -> Tensor:
        """The logits ``(batch, n_outputs)``.

        Args:
            X: trials ``(batch, n_chans, times)``.
            domain: each trial's domain ``(batch,)``, counted from 0, or None for the new domain.
        """
        covariances = self._covariances(X)
        whiteners = self.whiteners.to(covariances.dtype)
        if domain is None or len(whiteners) == 1:
            covariances = congruence(covariances, whiteners[-1])
        else:
            covariances = congruence(covariances, whiteners[:-1][domain].unsqueeze(-4))
        # The ridge is for a window in which the signal has dropped out.
        covariances = covariances + 1e-6 * identity_like(covariances)
        if self.mean_shrinkage:
            covariances = shrink(covariances, self.mean_shrinkage)
        vectors = self.features(covariances).flatten(-3)
        outputs = self.head(vectors)
        return outputs if self.residual is None else outputs + self.residual(vectors)

    def _cropped(self, X: Tensor) -> Tensor:
        """At about unit amplitude, since squares of tesla underflow float32."""
        X = as_signals(X, self.n_chans, 2 * self.margin + _LEAST_TIMES)
        spare = self.margin - self.reach
        return X[..., spare : X.shape[-1] - spare] / self.amplitude.to(X.dtype)

    def _covariances(self, X: Tensor, *, at_start: bool = False) -> Tensor:
        """``(..., windows, bands, n, n)``, not yet recentred."""
        X = self.channels(self._cropped(X))
        length = X.shape[-1] - 2 * self.reach
        size = max(round(2 * length * (1 - self.skip) / (self.windows + 1)), _LEAST_TIMES)
        first = min(self.skip * length, length - size)
        stride = (length - size - first) / max(self.windows - 1, 1)
        starts = [round(first + k * stride) for k in range(self.windows)]
        parts = torch.stack([X[..., k : k + size + 2 * self.reach] for k in starts], -3)
        ramp = max(self.reach, round(_RAMP_SHARE * size))
        return shrink(self.bank(parts, ramp, at_start=at_start), self.shrinkage)

    @torch.no_grad()
    def initialize(self, X: Tensor, y: Tensor | None = None) -> None:
        """Set the channels' gains, the first filters, and every domain's mean to that of X.

        Args:
            X: the training trials ``(N, n_chans, times)``.
            y: their class indices ``(N,)``, needed only with ``n_evoked``.
        """
        sample = widen(as_signals(_thinned(X), self.n_chans).cpu())
        self.amplitude.fill_(float(sample.std(-1).amax(-1).median()) or 1.0)
        self.channels.initialize(self._cropped(X), y)
        if self.follows_spectrum:
            edges = _overlapping(band_edges(sample, len(self.bank.start)))
            self.bank.start.copy_(edges.to(self.bank.start.dtype))
        self.bank.shift.zero_()
        self.bank.stretch.zero_()
        self._store(slice(None), self._mean(X))
        self.num_adapted.zero_()

    @torch.no_grad()
    def fit_domains(self, X: Tensor, domain: Tensor) -> None:
        """Give each training domain its own mean, if ``by_domain``, and a new domain their mean.

        Args:
            X: the training trials ``(N, n_chans, times)``.
            domain: each one's domain ``(N,)``, counted from 0.
        """
        if len(self.means) == 1:
            return
        present = domain.unique().tolist()
        if domain.shape != X.shape[:1] or not 0 <= present[0] <= present[-1] < len(self.means) - 1:
            raise ValueError(
                f"Expected a domain from 0 to {len(self.means) - 2} for each of {len(X)} trials."
            )
        members = [_thinned((domain == k).nonzero()[:, 0]).to(X.device) for k in present]
        means = torch.stack([self._mean(X[each]) for each in members])
        self._store(slice(None), mean(means.movedim(0, -3)))
        self._store(present, means)

    @torch.no_grad()
    def adapt(self, X: Tensor, *, online: bool = False, forgetting: float = 1.0) -> None:
        """Fit the mean of a new domain.

        Args:
            X: its unlabelled trials, ``(N, n_chans, times)``.
            online: join them to those of the earlier calls, rather than start another domain.
            forgetting: each new trial leaves the earlier ones at most this share of their weight.
        """
        if X.ndim != 3 or len(X) == 0:
            raise ValueError(f"Expected one or more trials to adapt to, got {tuple(X.shape)}.")
        seen, found = int(self.num_adapted) if online else 0, self._mean(X)
        if (rate := online_rate(seen, len(X), forgetting)) < 1:
            found = geodesic(self.means[-1].to(found), found, rate)
        self._store(-1, found)
        self.num_adapted.fill_(seen + len(X))

    def _start_from_domain(self, index: int) -> None:
        """Let online adaptation go on from that training domain's mean."""
        if len(self.means) > 1:
            self.means[-1], self.whiteners[-1] = self.means[index], self.whiteners[index]
        self.num_adapted.zero_()

    def _mean(self, X: Tensor) -> Tensor:
        """In the first bands, so that it means the same before and after the filters have moved."""
        covariances = in_blocks(
            lambda block: widen(self._covariances(block.to(self.means.device), at_start=True)),
            _thinned(X),
            2 * len(self.bank.start),
        ).flatten(0, 1)
        ridge = 1e-6 * mean_eigenvalue(covariances).mean(0)[..., None, None]
        return mean((covariances + ridge * identity_like(covariances)).movedim(0, -3))

    def _store(self, rows: int | slice | list[int], means: Tensor) -> None:
        self.means[rows] = symmetrize(means).to(self.means.dtype)
        self.whiteners[rows] = invsqrt(means).to(self.means.dtype)

    def _impulse_responses(self) -> Tensor:
        count = math.ceil(8 / float(self.bank.start.diff().min()))
        frequencies = torch.linspace(1e-9, 0.5, count + 1, dtype=torch.float64).to(self.bank.start)
        return torch.fft.irfft((self.bank.log_gains(frequencies) / 2).exp()).roll(count, -1)


def _in_cycles(bands: Sequence[Sequence[float]], sfreq: float | None) -> Tensor:
    return torch.tensor(check_bands(bands, sfreq or 0), dtype=torch.float64) / (sfreq or 1)


def _over_span(span: Sequence[float] | None, sfreq: float | None, count: int) -> Tensor | None:
    if span is None:
        return None
    if np.shape(span) != (2,) or not 0 < span[0] < span[1]:
        raise ValueError(f"span must be a pair of frequencies such as [6,30], got {span}.")
    if sfreq is None or span[1] >= sfreq / 2:
        return None
    edges = torch.from_numpy(np.geomspace(span[0], span[1], count + 1) / sfreq)
    return _overlapping(edges) if count > 1 else edges.unsqueeze(0)


def _overlapping(edges: Tensor) -> Tensor:
    """Bands ``(count, 2)`` around the intervals between the edges."""
    spare = _OVERLAP * edges.diff()
    return torch.stack([torch.maximum(edges[:-1] - spare, edges[:-1] / 2), edges[1:] + spare], -1)


def _thinned(X: Tensor) -> Tensor:
    """A fixed sample. Every k-th trial could be of one class alone, if the classes take turns."""
    if len(X) <= _MOST_TRIALS:
        return X
    return X[torch.randperm(len(X), generator=torch.Generator().manual_seed(0))[:_MOST_TRIALS]]
