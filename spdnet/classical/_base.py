"""What makes an ``nn.Module`` a scikit-learn estimator.

A subclass names its input kind and its fitted tensors, and writes ``_fit`` and ``forward`` on
checked tensors. Conversion, checks, labels, blocks and saving happen here, once.
"""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, TransformerMixin
from sklearn.utils import Tags
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.devices import supported
from spdnet._core.tensors import as_tensor
from spdnet.classical import _inputs
from spdnet.classical._state import FittedModule
from spdnet.linalg import product

_SMALL_TRIAL = 8192


class Estimator(BaseEstimator, FittedModule):
    """``forward`` is the unchecked, traceable tensor path; the other methods check their input."""

    _input: ClassVar[_inputs.InputKind] = "definite"
    _needs_labels: ClassVar[bool] = False
    #: Whether it takes Hermitian matrices, such as cross-spectra.
    _takes_complex: ClassVar[bool] = False
    classes_: np.ndarray

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit on the trials along the first axis of X. A fit that fails changes nothing.

        Args:
            X: The trials ``(N, ...)``, as an array, a tensor, MNE's Epochs or `Trials`.
            y: Labels ``(N,)``, or targets ``(N,)`` or ``(N, targets)``; ignored where the fit
                needs none.
            sample_weight: A weight of zero or more for each trial, ``(N,)``.

        Returns:
            The estimator itself.
        """
        if self._fit_plainly(X, y, sample_weight):
            return self
        return self._fit_checked(self._check_training(X), y, sample_weight)

    def _fit_plainly(self, X: Any, y: Any, sample_weight: Any) -> bool:
        """Fit by a shortcut, if there is one for this unchecked input."""
        return False

    def _fit(self, X: Tensor, y: Any, weights: Tensor) -> None:
        """Compute and ``_store`` the state, without writing to X.

        ``y`` indexes ``classes_``, holds the targets ``(N, targets)`` of a regression, or is None
        if unsupervised; ``weights`` is ``(N,)``, by default ones.
        """
        raise NotImplementedError

    def _is_supervised(self) -> bool:
        return self._needs_labels

    def _input_kind(self) -> _inputs.InputKind:
        return self._input

    def _fit_checked(self, X: Tensor, y: Any, sample_weight: Any, **options: Any) -> Self:
        weights = _inputs.check_weights(sample_weight, X)
        classes, codes = self._encode(X, y, weights) if self._is_supervised() else (None, None)
        form = self.__dict__.pop("_training_form", {})
        before = dict(self.__dict__)
        try:
            with torch.no_grad(), _without_autocast(X.device.type):
                self._start_fit(X, classes)
                self.__dict__.update(form)
                self._fit(X, codes, weights, **options)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _start_fit(self, X: Tensor, classes: np.ndarray | None) -> None:
        self._reset()
        self.__dict__.update(_trial_shape=tuple(X.shape[1:]), _is_complex=X.is_complex())
        if classes is not None:
            self.__dict__["classes_"] = classes

    def _fit_part(self, part: "Estimator", X: Tensor, y: Any, weights: Tensor) -> None:
        """Fit one of ``_parts`` on data that is already checked."""
        is_supervised = part._is_supervised()
        part._start_fit(X, vars(self).get("classes_") if is_supervised else None)
        part._has_target_axis = self._has_target_axis
        part._fit(X, y if is_supervised else None, weights)

    def _encode(self, X: Tensor, y: Any, weights: Tensor) -> tuple[np.ndarray | None, Tensor]:
        if y is None:
            raise ValueError(f"{type(self).__name__} needs labels: call fit(X, y).")
        classes, codes = _inputs.encode_labels(y, X)
        if len(classes) < 2:
            raise ValueError(
                f"{type(self).__name__} needs at least two classes, but every trial is of class "
                f"{classes.tolist()[0]!r}. In cross-validation, use stratified folds."
            )
        if len(classes) > max(len(X) / 2, 20):
            warnings.warn(
                f"y has {len(classes)} classes among {len(X)} trials. Does it hold measurements? "
                f"{type(self).__name__} takes every distinct value for a class; a regressor such "
                "as TangentRegressor predicts them.",
                stacklevel=4,
            )
        _inputs.check_groups_weighted(classes, codes, weights, "class")
        return classes, codes

    def _as_tensor(self, X: Any) -> Tensor:
        tensor = as_tensor(X, allow_complex=self._takes_complex and not self.trainable)
        if isinstance(X, Tensor):
            return tensor
        device = self._device()
        return tensor.to(device, supported(tensor.dtype, device))

    def _check_training(self, X: Any) -> Tensor:
        values, ch_names, sfreq = _inputs.read_trials(X)
        tensor = self._as_tensor(values)
        _inputs.check_shape(tensor, self._input_kind())
        if len(tensor) == 0:
            raise ValueError(f"{type(self).__name__} cannot be fitted on zero trials.")
        _inputs.check_values(tensor, self._input_kind())
        # Held aside until the fit, which may still fail, takes it.
        self.__dict__["_training_form"] = {"ch_names_": ch_names, "sfreq_": sfreq}
        return tensor

    def _check(self, X: Any) -> Tensor:
        self._require_fitted()
        kind = self._input_kind()
        values, _, sfreq = _inputs.read_trials(X, self.ch_names_)
        if kind == "trials" and sfreq:
            values = self._at_fitted_rate(values, sfreq)
        tensor = self._as_tensor(values)
        _inputs.check_shape(tensor, kind)
        self._check_trial_shape(tuple(tensor.shape[1:]))
        _inputs.check_values(tensor, kind)
        if tensor.is_complex() and not self._is_complex:
            raise ValueError(f"This {type(self).__name__} was fitted on real, not complex, input.")
        return tensor.to(tensor.dtype.to_complex()) if self._is_complex else tensor

    def _at_fitted_rate(self, X: np.ndarray, sfreq: float) -> np.ndarray:
        if not (self.sfreq_ and self._trial_shape):
            return X
        return _inputs.match_rate(X, sfreq, self.sfreq_, self._trial_shape[-1])

    def _check_trial_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self._trial_shape:
            raise ValueError(
                f"This {type(self).__name__} was fitted on trials of shape {self._trial_shape}, "
                f"but these have shape {shape}. Use the same channels and preprocessing."
            )

    def _run(
        self, function: Callable[[Tensor], Tensor], X: Any, checked: Tensor | None = None
    ) -> Any:
        """Check X and apply a function of trials to it; the answer is a tensor if X is one."""
        checked = self._check(X) if checked is None else checked
        if isinstance(X, Tensor):
            return _in_blocks(function, checked)
        with torch.inference_mode():
            return _in_blocks(function, checked).numpy(force=True)

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        twin._unfitted_device = self._device()
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return self._trial_shape is not None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = self._input == "features"
        tags.input_tags.three_d_array = self._input != "features"
        tags.target_tags.required = self._is_supervised()
        return tags


class Transformer(TransformerMixin, Estimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """An estimator whose ``forward`` gives features."""

    def _transform(self, X: Tensor) -> Tensor:
        return self(X)

    def transform(self, X: Any) -> Any:
        """Check the trials, and compute their features.

        Args:
            X: Trials of the shape that the fit had, ``(N, ...)``.

        Returns:
            An array for an array, a tensor for a tensor.
        """
        return self._run(self._transform, X)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """``fit(X, y).transform(X)``, with one check of X.

        Args:
            X: The trials ``(N, ...)``, as an array, a tensor, MNE's Epochs or `Trials`.
            y: Labels ``(N,)``, or targets ``(N,)`` or ``(N, targets)``; ignored where the fit
                needs none.
            sample_weight: A weight of zero or more for each trial, ``(N,)``.

        Returns:
            The features of X.
        """
        if self._fit_plainly(X, y, sample_weight):
            return self._run(self._transform, X, self._as_tensor(X))
        checked = self._check_training(X)
        return self._fit_checked(checked, y, sample_weight)._run(self._transform, X, checked)


class Classifier(ClassifierMixin, Estimator):
    """An estimator whose ``forward`` gives logits ``(N, classes)``, ordered as ``classes_``."""

    _needs_labels = True

    def _decide(self, X: Tensor) -> Tensor:
        """The index of each trial's class."""
        return self(X).argmax(-1)

    def predict(self, X: Any) -> Any:
        """The class of each trial.

        Args:
            X: Trials of the shape that the fit had, ``(N, ...)``.

        Returns:
            Labels ``(N,)``. Text comes as a NumPy array even for a tensor, which cannot hold it.
        """
        checked = self._check(X)
        with torch.no_grad() if isinstance(X, Tensor) else torch.inference_mode():
            codes = _in_blocks(self._decide, checked)
        if isinstance(X, Tensor) and self.classes_.dtype.kind in "biuf":
            classes = torch.tensor(self.classes_)
            return classes.to(X.device, supported(classes.dtype, X.device))[codes]
        return self.classes_[codes.numpy(force=True)]

    def predict_proba(self, X: Any) -> Any:
        """The softmax of the logits.

        Args:
            X: Trials of the shape that the fit had, ``(N, ...)``.

        Returns:
            Probabilities ``(N, classes)``, ordered as ``classes_``.
        """
        return self._run(lambda block: self(block).softmax(-1), X)

    def decision_function(self, X: Any) -> Any:
        """The logits.

        Args:
            X: Trials of the shape that the fit had, ``(N, ...)``.

        Returns:
            ``(N, classes)``; for two classes, as in scikit-learn, the second less the first,
            ``(N,)``.
        """
        logits = self._run(self, X)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy.

        Args:
            X: Trials of the shape that the fit had, ``(N, ...)``.
            y: Their true labels, ``(N,)``.
            sample_weight: A weight of zero or more for each trial, ``(N,)``.

        Returns:
            The weighted share of trials that are predicted rightly.
        """
        predicted = self.predict(X)
        predicted, y = (_inputs.as_labels(labels, len(predicted)) for labels in (predicted, y))
        if len(y) == 0:
            raise ValueError("Zero trials have no accuracy.")
        if isinstance(y[0], str) != isinstance(predicted[0], str):
            raise ValueError(
                f"y holds labels such as {y.tolist()[0]!r}, but the classes are "
                f"{self.classes_.tolist()}. Use text for both, or numbers for both."
            )
        weights = _inputs.score_weights(sample_weight, len(predicted))
        return float(np.average(predicted == y, weights=weights))


class OnTargets(Estimator):
    """An estimator that is fitted on measurements, not on classes."""

    _needs_labels = True

    def _encode(self, X: Tensor, y: Any, weights: Tensor) -> tuple[None, Tensor]:
        if y is None:
            raise ValueError(f"{type(self).__name__} needs targets: call fit(X, y).")
        targets = _inputs.as_targets(y, len(X))
        if weights.count_nonzero() < 2:
            raise ValueError(f"{type(self).__name__} needs at least two trials with some weight.")
        self.__dict__.setdefault("_training_form", {})["_has_target_axis"] = targets.ndim == 2
        # On the host, where they keep float64 on every device.
        return None, torch.from_numpy(targets.reshape(len(X), -1))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class Regressor(RegressorMixin, OnTargets):
    """An estimator whose ``forward`` gives predictions ``(N, targets)``."""

    @property
    def n_targets_(self) -> int:
        """The number of targets that were fitted."""
        raise NotImplementedError

    def predict(self, X: Any) -> Any:
        """The targets of each trial.

        Args:
            X: Trials of the shape that the fit had, ``(N, ...)``.

        Returns:
            ``(N,)`` or ``(N, targets)``, as y was in the fit.
        """
        predicted = self._run(self, X)
        return predicted if self._has_target_axis else predicted[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R²: one less the squared error over the variance of y, averaged over the targets.

        Args:
            X: Trials of the shape that the fit had, ``(N, ...)``.
            y: Their true targets, ``(N,)`` or ``(N, targets)``.
            sample_weight: A weight of zero or more for each trial, ``(N,)``.

        Returns:
            At most 1; 0 for a model that predicts the mean of y.
        """
        from sklearn.metrics import r2_score  # slow to import

        predicted = as_tensor(self.predict(X)).numpy(force=True)
        weights = _inputs.score_weights(sample_weight, len(predicted))
        targets = _inputs.as_targets(y, len(predicted))
        return float(r2_score(targets, predicted, sample_weight=weights))


def _in_blocks(function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    # malloc reuses the temporaries of half-size blocks, and maps larger ones anew, page by page.
    # Large matrices keep the full size, which they need to fill the kernels' lanes.
    is_small = X.shape[1:].numel() <= _SMALL_TRIAL
    return in_blocks(function, X, 2 if is_small else 1)


def _without_autocast(device_type: str) -> AbstractContextManager[Any]:
    is_on = torch.is_autocast_enabled(device_type)
    return torch.autocast(device_type, enabled=False) if is_on else nullcontext()


def class_weights(y: Tensor, weights: Tensor) -> Tensor:
    """``(classes, N)``: row k averages the trials of class k, and is zero elsewhere."""
    members = torch.nn.functional.one_hot(y).mT * weights
    return members / members.sum(-1, keepdim=True)


def average(X: Tensor, shares: Tensor) -> Tensor:
    """Σ shareᵢ Xᵢ over the first axis of X, for shares ``(N,)`` or ``(K, N)``."""
    return product(shares, X.flatten(1)).unflatten(-1, X.shape[1:])
