"""Support vector machines with kernels on the tangent space. libsvm solves, and torch predicts."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet.classical._base import Classifier, Estimator, Regressor
from spdnet.classical._inputs import check_positive
from spdnet.classical._metric import MetricArgument, OnManifold
from spdnet.classical._state import Role, on_host, widen_on_cpu
from spdnet.classical._tangent import TangentSpace
from spdnet.geometry import gram
from spdnet.linalg import product

# For more trials, libsvm computes the kernel's rows as it needs them: slower, in less memory.
_MOST_FOR_GRAM = 8192
# A trial on the margin between two classes gets a probability of 0.95.
_SLOPE = 3.0
_LARGEST_EXPONENT = 60.0


class _SupportVectors(OnManifold):
    """Machines f(v) = Σ aᵢ k(v, sᵢ) + b. Under the linear kernel, Σ aᵢ sᵢ is stored instead."""

    _takes_complex = True
    _tensors: ClassVar[Mapping[str, Role]] = dict.fromkeys(
        ("support_vectors_", "weight_", "intercept_", "gamma_"), "fixed"
    )
    tangent_: TangentSpace
    support_vectors_: Tensor
    weight_: Tensor
    intercept_: Tensor
    gamma_: Tensor
    kernel: str
    C: float
    gamma: float | str
    tol: float

    def _parts(self) -> dict[str, Estimator]:
        return {"tangent_": TangentSpace(self.metric)}

    def _solve(
        self, data: np.ndarray, y: np.ndarray, weights: np.ndarray, **settings: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each machine's coefficients on the trials, ``(machines, N)``, and its offset."""
        raise NotImplementedError

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        if self.kernel not in ("linear", "rbf"):
            raise ValueError(f"kernel must be 'linear' or 'rbf', got {self.kernel!r}.")
        for name in ("C", "tol", *(() if self.gamma == "scale" else ("gamma",))):
            check_positive(name, getattr(self, name))
        self._fit_part(self.tangent_, X, y, weights)
        kept = (weights > 0).cpu()
        vectors = widen_on_cpu(in_blocks(self.tangent_._kernel_features, X))[kept]
        gamma = self.gamma
        if isinstance(gamma, str):
            gamma = 1 / (vectors.shape[1] * float(vectors.var(correction=0)) or 1)
        data, kernel = vectors, self.kernel
        if len(vectors) <= _MOST_FOR_GRAM:
            data, kernel = gram(vectors, vectors, gamma if kernel == "rbf" else None), "precomputed"
        arrays = on_host(data), y.cpu()[kept].numpy(), on_host(weights.cpu()[kept])
        dual, offsets = self._solve(*arrays, kernel=kernel, gamma=gamma, C=self.C, tol=self.tol)
        is_support = torch.from_numpy(dual.any(0))
        weight, support = vectors.new_tensor(dual)[:, is_support], vectors[is_support]
        if self.kernel == "linear":
            weight, support = weight @ support, support[:0].clone()
        self._store(support_vectors_=support.to(weights), weight_=weight.to(weights))
        self._store(intercept_=weights.new_tensor(offsets), gamma_=weights.new_tensor(gamma))

    def _machines(self, X: Tensor) -> Tensor:
        """The values f, ``(N, machines)``."""
        weight, vectors = self._fitted("weight_", X), self.tangent_._kernel_features(X)
        if self.kernel == "rbf":
            vectors = gram(vectors, self._fitted("support_vectors_", X), self._fitted("gamma_", X))
        return product(vectors, weight.mT) + self._fitted("intercept_", X)


class SVC(Classifier, _SupportVectors):
    """A support vector classifier on covariances ``(N, ..., n, n)`` (Barachant et al., 2013).

    With v the tangent vectors at the training mean, the ``"linear"`` kernel is vᵢ · vⱼ, that of
    `spdnet.geometry.kernel`, and ``"rbf"`` is exp(−γ ‖vᵢ − vⱼ‖²). There is a machine for each pair
    of classes, and the class with most votes wins. The probabilities couple the machines' values
    at a fixed slope: they rank the trials, and are not calibrated.

    Args:
        metric: A metric's name, or one for each use, such as ``{"mean": ..., "map": ...}``.
        kernel: ``"linear"`` or ``"rbf"``.
        C: The cost of a trial within the margin; smaller regularizes more.
        gamma: γ, or ``"scale"`` for one over the vectors' total variance.
        class_weight: A factor on C for each label, or ``"balanced"`` to offset an imbalance.
        tol: The tolerance at which libsvm stops.

    Attributes:
        classes_: The labels, sorted.
        tangent_: The `TangentSpace` that holds the mean.
        support_vectors_: Those of the RBF kernel, ``(vectors, features)``.
        gamma_: The γ in use.

    >>> X = torch.tensor([1.0, 2.0, 8.0, 9.0, 32.0, 64.0]).reshape(6, 1, 1) * torch.eye(2)
    >>> SVC(kernel="rbf", C=10).fit(X, [0, 0, 1, 1, 0, 0]).predict(X)
    tensor([0, 0, 1, 1, 0, 0])
    """

    _tensors: ClassVar[Mapping[str, Role]] = {**_SupportVectors._tensors, "pairs_": "fixed"}
    #: ``(machines, classes)``: 1 for the class that a positive value favours, −1 for the other.
    pairs_: Tensor

    def __init__(
        self,
        metric: MetricArgument = "riemann",
        *,
        kernel: str = "linear",
        C: float = 1.0,
        gamma: float | str = "scale",
        class_weight: Mapping[Any, float] | str | None = None,
        tol: float = 1e-3,
    ) -> None:
        super().__init__(metric)
        self.kernel = kernel
        self.C = C
        self.gamma = gamma
        self.class_weight = class_weight
        self.tol = tol

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        super()._fit(X, y, weights)
        first, second = np.triu_indices(len(self.classes_), 1)
        members = np.eye(len(self.classes_))
        self._store_arrays(weights, pairs_=members[second] - members[first])

    def _solve(
        self, data: np.ndarray, y: np.ndarray, weights: np.ndarray, **settings: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        from sklearn import svm  # slow to import
        from sklearn.utils.class_weight import compute_class_weight

        factors = compute_class_weight(self.class_weight, classes=self.classes_, y=self.classes_[y])
        for factor in factors.tolist():
            check_positive("Each class_weight", factor)
        solved = svm.SVC(**settings).fit(data, y, weights * factors[y])
        # libsvm lists a vector's coefficients against each of the other classes, in their order.
        first, second = np.triu_indices(len(self.classes_), 1)
        rows, own = solved.dual_coef_, y[solved.support_]
        dual = np.zeros((len(first), len(y)))
        dual[:, solved.support_] = rows[second - 1] * (own == first[:, None])
        dual[:, solved.support_] += rows[first] * (own == second[:, None])
        # scikit-learn turns the sign towards the second class only where there are two.
        sign = 1 if len(first) == 1 else -1
        return sign * dual, sign * solved.intercept_

    def _votes(self, values: Tensor) -> Tensor:
        pairs = self._fitted("pairs_", values)
        return product((values >= 0).to(values.dtype), pairs) + (-pairs).relu().sum(0)

    def forward(self, X: Tensor) -> Tensor:
        values, pairs = self._machines(X), self._fitted("pairs_", X)
        # Pairwise coupling: 1 / p is one plus the odds of each other class against this one.
        odds = (_SLOPE * values).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()
        logits = -(1 + product(odds, (-pairs).relu()) + product(1 / odds, pairs.relu())).log()
        # The vote decides, with ties to the first class, so its winner must have the highest logit.
        ranks = self._votes(values) - (pairs.sum(0) / (4 * pairs.shape[1]))
        is_winner = ranks == ranks.amax(-1, keepdim=True)
        rival = logits.masked_fill(is_winner, -2 * _LARGEST_EXPONENT).amax(-1, keepdim=True)
        return torch.where(is_winner, torch.maximum(logits, rival + 1e-4), logits)

    def decision_function(self, X: Any) -> Any:
        """The machines' values, combined as in scikit-learn.

        Args:
            X: Covariances of the shape that the fit had, ``(N, ..., n, n)``.

        Returns:
            For two classes f, ``(N,)``. For more, ``(N, classes)``: the votes, plus the sum of the
            values squashed to within a third.
        """
        return self._run(self._decisions, X)

    def _decisions(self, X: Tensor) -> Tensor:
        values = self._machines(X)
        if len(self.classes_) == 2:
            return values[:, 0]
        sums = product(values, self._fitted("pairs_", X))
        return self._votes(values) + sums / (3 * (sums.abs() + 1))


class SVR(Regressor, _SupportVectors):
    """Support vector regression on covariances ``(N, ..., n, n)``, with the kernels of `SVC`.

    It minimises C Σ max(0, |errorᵢ| − ε) + ‖w‖² / 2, with a machine for each target.

    Args:
        metric: A metric's name, or one for each use, such as ``{"mean": ..., "map": ...}``.
        kernel: ``"linear"`` or ``"rbf"``.
        C: The cost of an error beyond ε; smaller regularizes more.
        gamma: γ, or ``"scale"`` for one over the vectors' total variance.
        epsilon: ε, the error that costs nothing.
        standardize: Whether C and ε count in standard deviations of each target. Otherwise, as in
            scikit-learn, they are in its units.
        tol: The tolerance at which libsvm stops.

    Attributes:
        tangent_: The `TangentSpace` that holds the mean.
        support_vectors_: Those of the RBF kernel, ``(vectors, features)``.
        gamma_: The γ in use.

    >>> X = torch.tensor([1.0, 2.0, 4.0, 8.0]).reshape(4, 1, 1) * torch.eye(2)
    >>> SVR(C=10).fit(X, [1, 2, 3, 4]).predict(X).round()
    tensor([1., 2., 3., 4.])
    """

    def __init__(
        self,
        metric: MetricArgument = "riemann",
        *,
        kernel: str = "linear",
        C: float = 1.0,
        gamma: float | str = "scale",
        epsilon: float = 0.1,
        standardize: bool = False,
        tol: float = 1e-3,
    ) -> None:
        super().__init__(metric)
        self.kernel = kernel
        self.C = C
        self.gamma = gamma
        self.epsilon = epsilon
        self.standardize = standardize
        self.tol = tol

    @property
    def n_targets_(self) -> int:
        return len(self.weight_)

    def _solve(
        self, data: np.ndarray, y: np.ndarray, weights: np.ndarray, **settings: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        from sklearn import svm  # slow to import

        if not (isinstance(self.epsilon, Real) and 0 <= self.epsilon < np.inf):
            raise ValueError(f"epsilon must be zero or more, got {self.epsilon!r}.")
        dual, offsets = np.zeros(y.shape[::-1]), np.zeros(y.shape[1])
        for k, target in enumerate(y.T):
            level, unit = (target.mean(), target.std() or 1) if self.standardize else (0, 1)
            solved = svm.SVR(epsilon=self.epsilon, **settings)
            solved.fit(data, (target - level) / unit, weights)
            dual[k, solved.support_] = unit * solved.dual_coef_[0]
            offsets[k] = unit * solved.intercept_[0] + level
            if len(solved.support_) == 0 and np.ptp(target) > 0:
                warnings.warn(
                    f"Target {k} of y varies by less than epsilon={self.epsilon}, so SVR predicts "
                    "a constant. Lower epsilon, or pass standardize=True.",
                    stacklevel=5,
                )
        return dual, offsets

    def forward(self, X: Tensor) -> Tensor:
        return self._machines(X)
