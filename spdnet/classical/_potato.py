"""Artefacts, found by their distance to the mean of clean trials."""

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor, nn

from spdnet._core.blocks import in_blocks
from spdnet._core.inputs import is_described
from spdnet._core.messages import naming
from spdnet.classical import _inputs
from spdnet.classical._base import Transformer
from spdnet.classical._metric import (
    MetricArgument,
    OnManifold,
    overall_mean,
    relative_distances,
    resolve,
)
from spdnet.classical._state import Role

_FEWEST_TRIALS = 3
# So that no single potato gives the field a probability of exactly zero.
_LEAST_PROBABILITY = 1e-10


class Potato(Transformer, OnManifold):
    """The Riemannian potato (Barachant et al., 2013), on covariances ``(N, ..., n, n)``.

    With d a trial's distance to the mean of the clean trials, its score is z = (log d − μ) / σ,
    where μ and σ are the mean and deviation of their log d. The fit drops the trials whose z
    reaches the threshold and starts again, until none does. ``transform`` gives z, ``(N,)``.
    Squared distances add up over any band axes; `PotatoField` judges each band apart.

    Args:
        metric: A metric's name, or one for each use, such as ``{"mean": ..., "distance": ...}``.
        threshold: The z from which a trial is an artefact.
        n_iter_max: The most rounds of dropping.
        pos_label: The label of a clean trial.
        neg_label: The label of an artefact.

    Attributes:
        covmean_: The mean of the clean trials, ``(..., n, n)``.
        log_mean_, log_deviation_: μ and σ.

    >>> X = torch.linspace(1, 2, 20).reshape(20, 1, 1) * torch.eye(2)
    >>> Potato().fit(X).predict(torch.stack([X[0], 1000 * X[0]]))
    tensor([1, 0])
    """

    _takes_complex = True
    _tensors: ClassVar[Mapping[str, Role]] = {
        **OnManifold._tensors,
        **dict.fromkeys(("covmean_", "log_mean_", "log_deviation_"), "fixed"),
    }
    covmean_: Tensor
    log_mean_: Tensor
    log_deviation_: Tensor

    def __init__(
        self,
        metric: MetricArgument = "riemann",
        threshold: float = 3.0,
        n_iter_max: int = 100,
        pos_label: Any = 1,
        neg_label: Any = 0,
    ) -> None:
        super().__init__(metric)
        self.threshold = threshold
        self.n_iter_max = n_iter_max
        self.pos_label = pos_label
        self.neg_label = neg_label

    def _fit_checked(self, X: Tensor, y: Any, sample_weight: Any, **options: Any) -> Self:
        return super()._fit_checked(X, y, sample_weight, is_clean=self._clean_trials(X, y))

    def _clean_trials(self, X: Tensor, y: Any) -> Tensor:
        if self.pos_label == self.neg_label:
            raise ValueError(f"pos_label and neg_label must differ, got {self.pos_label!r} twice.")
        if y is None:
            return torch.ones(len(X), dtype=torch.bool, device=X.device)
        labels = _inputs.as_labels(y, len(X)).tolist()
        if others := set(labels) - {self.pos_label, self.neg_label}:
            raise ValueError(
                f"y marks trials as clean ({self.pos_label!r}) or not ({self.neg_label!r}), but "
                f"holds {others.pop()!r}. A potato needs no classes: leave y out."
            )
        return torch.tensor([label == self.pos_label for label in labels], device=X.device)

    def _fit(self, X: Tensor, y: Any, weights: Tensor, is_clean: Any = True) -> None:
        _inputs.check_positive("threshold", self.threshold)
        _inputs.check_count("n_iter_max", self.n_iter_max)
        kept = (weights > 0) & is_clean
        self._fit_gains(X, weights)
        for _ in range(self.n_iter_max):
            if not kept.all():
                X, weights = X[kept], weights[kept]
            if len(X) < _FEWEST_TRIALS:
                raise ValueError(
                    f"A potato needs {_FEWEST_TRIALS} clean trials, and {len(X)} are left. "
                    "Give it more trials, or raise the threshold."
                )
            self._store(
                covmean_=self._restored(overall_mean(self._balanced(X), weights, self.metric))
            )
            logs = in_blocks(self._log_distances, X)
            deviation, mean = torch.std_mean(logs, correction=0)
            # The distances of equal trials are rounding errors, whose logarithms do vary.
            if not deviation > torch.finfo(X.dtype).eps ** 0.5 or X.equal(X[0].expand_as(X)):
                raise ValueError(
                    "The clean trials are all equally far from their mean: add others."
                )
            self._store(log_mean_=mean, log_deviation_=deviation)
            if (kept := logs < mean + self.threshold * deviation).all():
                return
        warnings.warn(
            f"The potato still dropped {int((~kept).sum())} trials in the last of its "
            f"{self.n_iter_max} rounds. Raise n_iter_max, or the threshold.",
            ConvergenceWarning,
            stacklevel=5,
        )

    def _log_distances(self, X: Tensor) -> Tensor:
        mean = self._balanced(self._fitted("covmean_", X)).unsqueeze(0)
        squared, unit = relative_distances(self._balanced(X), mean, self.metric)
        logs = squared[:, 0].clamp_min(torch.finfo(X.dtype).tiny).log() / 2
        return logs + unit.log() if isinstance(unit, Tensor) else logs

    def forward(self, X: Tensor) -> Tensor:
        offsets = self._log_distances(X) - self._fitted("log_mean_", X)
        return offsets / self._fitted("log_deviation_", X)

    def partial_fit(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, alpha: float = 0.1
    ) -> Self:
        """Follow a drift: move the mean, μ and σ a step towards new clean trials.

        A call is one step, to the mean of its trials. That mean is nearer than single trials are,
        so give them one at a time. An unfitted potato is fitted instead.

        Args:
            X: Covariances ``(N, ..., n, n)``.
            y: ``pos_label`` for the trials to follow, such as `predict` gives; by default, all.
            sample_weight: A weight of zero or more for each trial, ``(N,)``.
            alpha: The share of the way to go, from 0 to below 1.

        Returns:
            The estimator itself.
        """
        if not (isinstance(alpha, Real) and 0 <= alpha < 1):
            raise ValueError(f"alpha must be from 0 to below 1, got {alpha!r}.")
        if self._trial_shape is None:
            return self.fit(X, y, sample_weight)
        checked = self._check(X).detach().to(self.covmean_)
        weights = _inputs.check_weights(sample_weight, checked) * self._clean_trials(checked, y)
        if alpha == 0 or not weights.any():
            return self
        new = overall_mean(self._balanced(checked), weights, self.metric)
        old = self._balanced(self.covmean_)
        geodesic = resolve(self.metric, "mean", self._is_complex).geodesic
        moved = geodesic(old, new, weights.new_tensor(alpha))
        self._store(covmean_=self._restored(moved))
        log = self._log_distances(self._restored(new).unsqueeze(0))[0]
        mean = self.log_mean_.lerp(log, alpha)
        variance = self.log_deviation_.square().lerp((log - mean).square(), alpha)
        self._store(log_mean_=mean, log_deviation_=variance.sqrt())
        return self

    def predict(self, X: Any) -> Any:
        """Tell clean trials from artefacts.

        Args:
            X: Covariances ``(N, ..., n, n)``.

        Returns:
            ``pos_label`` where z is below the threshold, else ``neg_label``, ``(N,)``.
        """
        return _labels(self, self.transform(X) < self.threshold)

    def predict_proba(self, X: Any) -> Any:
        """The chance that a clean trial lies farther out, 1 − Φ(z).

        Args:
            X: Covariances ``(N, ..., n, n)``.

        Returns:
            Probabilities ``(N,)``.
        """
        return self._run(lambda block: _tail(self(block)), X)


class PotatoField(Transformer):
    """A field of potatoes (Barthélemy et al., 2019), each for one kind of artefact.

    Each `Potato` sees the covariances of a few channels in one band. X is an array
    ``(N, potatoes, n, n)``, or a list with an array ``(N, n, n)`` for each potato, whose sizes may
    differ. ``transform`` gives their scores z, ``(N, potatoes)``, and ``predict_proba`` combines
    their probabilities 1 − Φ(z).

    Args:
        n_potatoes: How many potatoes X must hold; by default, any number.
        p_threshold: The combined probability at or below which a trial is an artefact.
        z_threshold: The threshold of each potato, in its fit.
        metric: The metric of all potatoes, or a list with one for each.
        n_iter_max: The most rounds of each potato's fit.
        pos_label: The label of a clean trial.
        neg_label: The label of an artefact.
        method_combination: ``"fisher"`` takes −2 Σ log p for χ²; ``"stouffer"`` takes
            Σ z / √potatoes for normal.

    Attributes:
        potatoes_: The fitted potatoes.

    >>> X = torch.linspace(1, 2, 20).reshape(20, 1, 1)
    >>> field = PotatoField().fit([X * torch.eye(2), X * torch.eye(3)])
    >>> field.predict([X[:2] * torch.eye(2), 1e6 * X[:2] * torch.eye(3)])
    tensor([0, 0])
    """

    potatoes_: nn.ModuleList

    def __init__(
        self,
        n_potatoes: int | None = None,
        p_threshold: float = 0.01,
        z_threshold: float = 3.0,
        metric: MetricArgument | Sequence[MetricArgument] = "riemann",
        n_iter_max: int = 10,
        pos_label: Any = 1,
        neg_label: Any = 0,
        method_combination: str = "fisher",
    ) -> None:
        super().__init__()
        self.n_potatoes = n_potatoes
        self.p_threshold = p_threshold
        self.z_threshold = z_threshold
        self.metric = metric
        self.n_iter_max = n_iter_max
        self.pos_label = pos_label
        self.neg_label = neg_label
        self.method_combination = method_combination

    def _fresh(self, count: int) -> list[Potato]:
        metrics = [self.metric] * count if isinstance(self.metric, str | Mapping) else self.metric
        if not isinstance(metrics, Sequence) or len(metrics) != count:
            raise ValueError(f"metric must be one metric, or {count} of them, got {metrics!r}.")
        settings = self.z_threshold, self.n_iter_max, self.pos_label, self.neg_label
        return [Potato(metric, *settings).to(self._device()) for metric in metrics]

    def _keep(self, potatoes: list[Potato]) -> None:
        self._reset()
        self.potatoes_, self._trial_shape = nn.ModuleList(potatoes), (len(potatoes),)

    def _make_room(self, state_dict: dict[str, Tensor], prefix: str, optional: list[str]) -> None:
        count = 0
        while f"{prefix}potatoes_.{count}._extra_state" in state_dict:
            count += 1
        self._keep(self._fresh(count))

    def _sets(self, X: Any, count: int | None) -> list[Any]:
        """The input of each potato, of which there must be ``count``."""
        if isinstance(X, list | tuple) and X and not (is_described(X[0]) and len(X[0]) == 1):
            sets = list(X)
        elif is_described(X) or isinstance(X, list | tuple):
            sets = [X]
        else:
            X = X if isinstance(X, Tensor) else np.asarray(X)
            sets = [X[:, index] for index in range(X.shape[1])] if X.ndim > 3 else [X]
        if count not in (None, len(sets)):
            raise ValueError(
                f"The field has {count} potatoes, but X holds {len(sets)}. Pass an array "
                "(trials, potatoes, n, n), or a list of arrays (trials, n, n)."
            )
        if len(lengths := sorted({len(matrices) for matrices in sets})) > 1:
            raise ValueError(f"Each potato needs the same trials, but their counts are {lengths}.")
        return sets

    def _each(self, potatoes: Any, sets: list[Any], method: str, **arguments: Any) -> list[Any]:
        results = []
        for index, (potato, matrices) in enumerate(zip(potatoes, sets, strict=True)):
            with naming(f"Potato {index}"):
                results.append(getattr(potato, method)(matrices, **arguments))
        return results

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit each potato. A fit that fails changes nothing.

        Args:
            X: Covariances ``(N, potatoes, n, n)``, or a list of ``(N, n, n)``.
            y: ``pos_label`` for the trials that may be clean; by default, all.
            sample_weight: A weight of zero or more for each trial, ``(N,)``.

        Returns:
            The estimator itself.
        """
        if not (isinstance(self.p_threshold, Real) and 0 < self.p_threshold < 1):
            raise ValueError(f"p_threshold must be between 0 and 1, got {self.p_threshold!r}.")
        if self.method_combination not in ("fisher", "stouffer"):
            raise ValueError(
                "method_combination must be 'fisher' or 'stouffer', "
                f"got {self.method_combination!r}."
            )
        sets = self._sets(X, self.n_potatoes)
        self._keep(
            self._each(self._fresh(len(sets)), sets, "fit", y=y, sample_weight=sample_weight)
        )
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """``fit(X, y).transform(X)``.

        Args:
            X, y, sample_weight: As in `fit`.

        Returns:
            The scores z, ``(N, potatoes)``.
        """
        return self.fit(X, y, sample_weight).transform(X)

    def partial_fit(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, alpha: float = 0.1
    ) -> Self:
        """Move each potato a step towards new clean trials, as `Potato.partial_fit` does.

        Args:
            X, y, sample_weight: As in `fit`.
            alpha: The share of the way to go, from 0 to below 1.

        Returns:
            The estimator itself.
        """
        if self._trial_shape is None:
            return self.fit(X, y, sample_weight)
        sets = self._sets(X, len(self.potatoes_))
        # A fault in the last potato's input must not leave the first ones moved.
        self._each(self.potatoes_, sets, "_check")
        self._each(
            self.potatoes_, sets, "partial_fit", y=y, sample_weight=sample_weight, alpha=alpha
        )
        return self

    def forward(self, X: Tensor | Sequence[Tensor]) -> Tensor:
        self._require_fitted()
        if isinstance(X, Tensor):
            X = X.unbind(1) if X.ndim > 3 else [X]
        return torch.stack([potato(x) for potato, x in zip(self.potatoes_, X, strict=True)], -1)

    def transform(self, X: Any) -> Any:
        """The score of each potato.

        Args:
            X: Covariances ``(N, potatoes, n, n)``, or a list of ``(N, n, n)``.

        Returns:
            z, ``(N, potatoes)``.
        """
        self._require_fitted()
        scores = self._each(self.potatoes_, self._sets(X, len(self.potatoes_)), "transform")
        return torch.stack(scores, -1) if isinstance(scores[0], Tensor) else np.stack(scores, -1)

    def predict_proba(self, X: Any) -> Any:
        """The chance that a clean trial lies farther out, over all potatoes.

        Args:
            X: Covariances ``(N, potatoes, n, n)``, or a list of ``(N, n, n)``.

        Returns:
            Probabilities ``(N,)``.
        """
        scores = self.transform(X)
        z = torch.as_tensor(scores)
        if self.method_combination == "stouffer":
            highest = -torch.special.ndtri(torch.tensor(_LEAST_PROBABILITY)).item()
            combined = _tail(z.clamp_max(highest).sum(-1) / math.sqrt(z.shape[-1]))
        else:
            # The tail of χ² with an even number of degrees is a Poisson sum.
            half = -_tail(z).clamp_min(_LEAST_PROBABILITY).log().sum(-1, keepdim=True)
            orders = torch.arange(z.shape[-1]).to(z)
            combined = (orders.xlogy(half) - half - (orders + 1).lgamma()).exp().sum(-1)
        return combined if isinstance(scores, Tensor) else combined.numpy()

    def predict(self, X: Any) -> Any:
        """Tell clean trials from artefacts.

        Args:
            X: Covariances ``(N, potatoes, n, n)``, or a list of ``(N, n, n)``.

        Returns:
            ``pos_label`` where the probability is above the threshold, else ``neg_label``.
        """
        return _labels(self, self.predict_proba(X) > self.p_threshold)


def _tail(z: Tensor) -> Tensor:
    """1 − Φ(z), accurate far out."""
    return torch.erfc(z / math.sqrt(2)) / 2


def _labels(detector: Potato | PotatoField, is_clean: Any) -> Any:
    clean, artefact = detector.pos_label, detector.neg_label
    if not isinstance(is_clean, Tensor):
        return np.where(is_clean, clean, artefact)
    if isinstance(clean, str):
        return np.where(is_clean.numpy(force=True), clean, artefact)
    return torch.where(is_clean, clean, artefact)
