"""An estimator's ``metric`` argument, and the means and distances that follow from it."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.tensors import can_read
from spdnet.classical._base import Estimator, class_weights
from spdnet.classical._inputs import InputKind
from spdnet.classical._state import Role
from spdnet.classical._units import covariance_gains, with_gains, without_gains
from spdnet.geometry import Metric, get_metric
from spdnet.linalg import mean_eigenvalue, uses_matmul

#: A name, or as in pyRiemann a name for each use: {"mean": ..., "distance": ..., "map": ...}.
MetricArgument = str | Mapping[str, str]

_MOST_ELEMENTS = 2**25
AFFINE_INVARIANT = {"riemann", "logdet"}
# Where gains change the result, they are taken only across units.
_GAIN_OF_A_UNIT = 300.0


def metric_name(metric: MetricArgument, use: str) -> str:
    if not isinstance(metric, Mapping):
        return metric
    if use not in metric:
        raise ValueError(f"metric={dict(metric)} lacks the key {use!r}. Add it, or pass one name.")
    return metric[use]


def resolve(metric: MetricArgument, use: str, is_complex: bool = False) -> Metric:
    return get_metric(metric_name(metric, use), is_complex)


class OnManifold(Estimator):
    """An estimator on covariances, which must be as definite as its ``metric`` needs.

    With MEG beside EEG, no root or logarithm can resolve the weaker channels. So where units
    differ, it works on G X G, with the diagonal of G in ``gains_``; its means stay in X's units.
    """

    _tensors: ClassVar[Mapping[str, Role]] = {"gains_": "fixed"}

    def __init__(self, metric: MetricArgument = "riemann", *, trainable: bool = False) -> None:
        super().__init__()
        self.metric = metric
        self.trainable = trainable

    def _input_kind(self) -> InputKind:
        # Only the Euclidean metric is defined for singular matrices.
        needs_definite = any(get_metric(name).needs_definite for name in self._metric_names())
        return "definite" if needs_definite else "semidefinite"

    def _metric_names(self) -> list[str]:
        return list(self.metric.values()) if isinstance(self.metric, Mapping) else [self.metric]

    def _is_blind_to_gains(self) -> bool:
        return AFFINE_INVARIANT.issuperset(self._metric_names())

    def _fit_gains(self, X: Tensor, weights: Tensor) -> Tensor:
        """Store any gains that X needs, and give X with them."""
        gains = covariance_gains(X, weights)
        if gains is not None and (self._is_blind_to_gains() or gains.amax() >= _GAIN_OF_A_UNIT):
            self._store(gains_=gains)
        return self._balanced(X)

    def _balanced(self, X: Tensor) -> Tensor:
        return with_gains(X, self._buffers.get("gains_"))

    def _restored(self, X: Tensor) -> Tensor:
        return without_gains(X, self._buffers.get("gains_"))


def overall_mean(X: Tensor, weights: Tensor, metric: MetricArgument) -> Tensor:
    return resolve(metric, "mean", X.is_complex()).mean(X.movedim(0, -3), weights / weights.sum())


def class_means(X: Tensor, y: Tensor, weights: Tensor, metric: MetricArgument) -> Tensor:
    """``(N, ..., n, n)`` gives ``(classes, ..., n, n)``."""
    averages = class_weights(y, weights)
    averages = averages.reshape(len(averages), *[1] * (X.ndim - 3), len(X))
    return resolve(metric, "mean", X.is_complex()).mean(X.movedim(0, -3), averages)


def mapped_class_means(
    matrices_of: Callable[[Tensor], Tensor], y: Tensor, weights: Tensor, metric: MetricArgument
) -> Tensor:
    """The class means of ``matrices_of(trial indices)``, which has to build the matrices anew.

    Where they would all take too much memory at once, the classes take turns.
    """
    trials = torch.arange(len(y), device=y.device)
    size = matrices_of(trials[:1]).numel()
    if size * len(y) <= _MOST_ELEMENTS:
        return class_means(in_blocks(matrices_of, trials, size), y, weights, metric)
    members = y.argsort(stable=True).split(y.bincount().tolist())
    return torch.stack(
        [overall_mean(in_blocks(matrices_of, m, size), weights[m], metric) for m in members]
    )


def kept_frame(owner: object, factor: Callable[[Tensor], Tensor], base: Tensor) -> Tensor | None:
    """factor(base), kept on its owner between calls: for a single trial it is much of the work.

    The key is the base's value, so no loading, conversion or training can outdate it. It is None
    where a gradient or a trace must pass through the base, or a device would stall.
    """
    if not can_read(base) or not base.is_cpu or uses_matmul(base) or torch.is_grad_enabled():
        return None
    key = base.shape, base.numpy(force=True).tobytes()
    kept = vars(owner).get("_kept_frame")
    if kept is None or kept[0] != key:
        kept = vars(owner)["_kept_frame"] = key, factor(base)
    return kept[1]


def relative_distances(
    X: Tensor, prototypes: Tensor, metric: MetricArgument
) -> tuple[Tensor, Tensor | float]:
    """(d / unit)² as ``(N, K)``, summed over any band axes, and the unit.

    Squared Euclidean distances in volts or tesla underflow float32, so they get the prototypes'
    scale as their unit. For the other metrics it is 1.
    """
    unit: Tensor | float = 1.0
    if metric_name(metric, "distance") == "euclid":
        unit = mean_eigenvalue(prototypes.real).mean().detach()
        X, prototypes = X / unit, prototypes / unit
    distance = resolve(metric, "distance", X.is_complex())
    if X.ndim == 3:
        return distance.squared_distances(X, prototypes), unit
    by_band = distance.squared_distances(X.movedim(0, -3), prototypes.movedim(0, -3))
    return by_band.flatten(0, -3).sum(0), unit
