"""What the quantizer and the atom coder share: k-means settings, and a linear head on the codes."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import torch
from sklearn.utils import check_random_state
from torch import Tensor

from spdnet.classical._base import Classifier, Transformer
from spdnet.classical._logistic import LogisticRegression
from spdnet.classical._state import FittedModule


def check_count(name: str, count: Any) -> None:
    if not isinstance(count, Integral) or int(count) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {count!r}.")


def kmeans_settings(
    name: str, k: int, n_init: int, random_state: Any, weights: Tensor
) -> tuple[int, int, int]:
    """The checked number of clusters and of restarts, and a seed."""
    check_count(name, k)
    check_count("n_init", n_init)
    if k > (available := int(weights.count_nonzero())):
        raise ValueError(f"{name}={k} is more than the {available} training matrices. Lower it.")
    return int(k), int(n_init), int(check_random_state(random_state).randint(2**31))


class CodeClassifier(Classifier):
    """Logistic regression, ``head_``, on the output of an unsupervised ``coder_``."""

    C: float
    coder_: Transformer
    head_: LogisticRegression

    def _coder(self, **settings: Any) -> Transformer:
        """A fresh coder, from this classifier's arguments other than C."""
        raise NotImplementedError

    def _parts(self) -> Mapping[str, FittedModule]:
        settings = self.get_params(deep=False)  # type: ignore[operator]
        head = LogisticRegression(settings.pop("C"), trainable=self.trainable)
        return {"coder_": self._coder(**settings), "head_": head}

    def _check_trial_shape(self, shape: tuple[int, ...]) -> None:
        self.coder_._check_trial_shape(shape)

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        if not 0 < self.C < torch.inf:
            raise ValueError(f"C must be positive and finite, got {self.C}.")
        self._fit_part(self.coder_, X, y, weights)
        codes = self.coder_._run(self.coder_, X, X)
        # Codes may vary by a few hundredths. This is C for codes scaled to unit mean variance.
        shares = (weights / weights.sum()).unsqueeze(-1)
        variance = (shares * (codes - (shares * codes).sum(0)).square()).sum(0).mean()
        self.head_.C = self.C / max(float(variance), 1e-6)
        self._fit_part(self.head_, codes, y, weights)

    def forward(self, X: Tensor) -> Tensor:
        self._require_fitted()
        return self.head_(self.coder_(X))
