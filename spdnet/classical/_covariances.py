"""The covariance estimators of `spdnet.signal` as pipeline steps."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar

from sklearn.utils import Tags
from torch import Tensor

from spdnet.classical._base import Transformer
from spdnet.classical._inputs import InputKind
from spdnet.classical._state import Role
from spdnet.classical._units import (
    UNIT_DEPENDENT,
    covariance_gains,
    signal_gains,
    with_gains,
    without_gains,
)
from spdnet.signal import band_covariance, block_covariance, covariance, delay_covariance, shrink


class _Stateless(Transformer):
    """A step that needs no fit. A fit learns only the channels' names, and their units."""

    _input: ClassVar[InputKind] = "trials"
    _tensors: ClassVar[Mapping[str, Role]] = {"gains_": "fixed"}
    estimator: str

    def _estimate(self, X: Tensor) -> Tensor:
        """Covariances whose rows are the channels of X, or several copies of them."""
        raise NotImplementedError

    def _find_gains(self, X: Tensor, weights: Tensor) -> Tensor | None:
        return signal_gains(X, weights) if self.estimator in UNIT_DEPENDENT else None

    def forward(self, X: Tensor) -> Tensor:
        if (gains := self._buffers.get("gains_")) is None:
            return self._estimate(X)
        covariances = self._estimate(X * gains.to(X).unsqueeze(-1))
        return without_gains(covariances, gains.tile(covariances.shape[-1] // gains.shape[-1]))

    def _fit(self, X: Tensor, y: Any, weights: Tensor) -> None:
        if (gains := self._find_gains(X, weights)) is not None:
            self._store(gains_=gains)
        # Wrong arguments should fail here, not at the first transform.
        self(X[:1])

    def _require_fitted(self) -> None:
        pass

    def _check_trial_shape(self, shape: tuple[int, ...]) -> None:
        if "gains_" in self._buffers and self._trial_shape:
            super()._check_trial_shape((*shape[:-1], self._trial_shape[-1]))

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


class Covariances(_Stateless):
    """Trials ``(N, ..., channels, times)`` to covariances, by `spdnet.signal.covariance`.

    The sample covariance is Z Zᵀ / times, with Z the trial less each channel's mean.

    Args:
        estimator: The covariance estimator, by its name in `spdnet.signal.covariance`.

    >>> Covariances("oas").fit_transform(np.arange(60.0).reshape(2, 3, 10)).shape
    (2, 3, 3)
    """

    def __init__(self, estimator: str = "scm") -> None:
        super().__init__()
        self.estimator = estimator

    def _estimate(self, X: Tensor) -> Tensor:
        return covariance(X, self.estimator)


class BlockCovariances(_Stateless):
    """Block-diagonal covariances of trials whose channels are bands of ``block_size``, stacked.

    Trials ``(N, ..., channels, times)`` give ``(N, ..., channels, channels)``, zero between bands.

    Args:
        block_size: The number of channels in each band, or a list of them.
        estimator: The covariance estimator, by its name in `spdnet.signal.covariance`.

    >>> BlockCovariances(1).fit_transform(np.array([[[1.0, -1.0], [2.0, -2.0]]])).tolist()
    [[[1.0, 0.0], [0.0, 4.0]]]
    """

    def __init__(self, block_size: int | Sequence[int], estimator: str = "scm") -> None:
        super().__init__()
        self.block_size = block_size
        self.estimator = estimator

    def _estimate(self, X: Tensor) -> Tensor:
        size, n_channels = self.block_size, X.shape[-2]
        if isinstance(size, Integral) and int(size) >= 1 and n_channels % int(size) == 0:
            bands = X.unflatten(-2, (-1, int(size)))
            return band_covariance(bands, self.estimator, block_diagonal=True)
        sizes = list(size) if isinstance(size, Iterable) else []
        if not all(isinstance(s, Integral) and s >= 1 for s in sizes) or sum(sizes) != n_channels:
            raise ValueError(
                f"block_size must be a whole number that divides the {n_channels} channels, or a "
                f"list of sizes that add up to them, got {size!r}."
            )
        return block_covariance(X, [int(s) for s in sizes], self.estimator)


class TimeDelayCovariances(_Stateless):
    """Trials ``(N, ..., channels, times)`` to covariances, by `spdnet.signal.delay_covariance`.

    Each trial is stacked on circularly delayed copies of itself.

    Args:
        delays: The delays in samples, or a count d for the delays 1 to d − 1.
        estimator: The covariance estimator, by its name in `spdnet.signal.covariance`.

    >>> TimeDelayCovariances([1, 2]).fit_transform(np.arange(60.0).reshape(2, 3, 10)).shape
    (2, 9, 9)
    """

    def __init__(self, delays: int | Sequence[int] = 4, estimator: str = "scm") -> None:
        super().__init__()
        self.delays = delays
        self.estimator = estimator

    def _estimate(self, X: Tensor) -> Tensor:
        return delay_covariance(X, self.delays, self.estimator)


class Shrinkage(_Stateless):
    """Covariances ``(N, ..., n, n)`` made definite, by `spdnet.signal.shrink`.

    Args:
        shrinkage: The amount a, from 0 to 1, in (1 − a) X + a (tr X / n) I.

    >>> Shrinkage(0.5).fit_transform(np.diag([4.0, 0.0])[None]).tolist()
    [[[3.0, 0.0], [0.0, 1.0]]]
    """

    _input = "semidefinite"

    def __init__(self, shrinkage: float = 0.1) -> None:
        super().__init__()
        self.shrinkage = shrinkage

    def _find_gains(self, X: Tensor, weights: Tensor) -> Tensor | None:
        return covariance_gains(X, weights)

    def forward(self, X: Tensor) -> Tensor:
        gains = self._buffers.get("gains_")
        return without_gains(shrink(with_gains(X, gains), self.shrinkage), gains)
