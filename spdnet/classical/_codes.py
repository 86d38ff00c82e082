"""Covariances as symbols of a codebook or as sums of atoms, and classifiers on those codes."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from sklearn.utils import check_random_state
from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.tensors import as_tensor
from spdnet.classical import _inputs
from spdnet.classical._base import Classifier, Transformer, average
from spdnet.classical._eigenspace import CommonEigenspace
from spdnet.classical._linear import LogisticRegression
from spdnet.classical._state import FittedModule, Role
from spdnet.geometry import (
    cluster_logs,
    cluster_matrices,
    code_over_atoms,
    get_metric,
    squared_log_distances,
)


def _kmeans_settings(
    name: str, k: int, n_init: int, random_state: Any, weights: Tensor
) -> tuple[int, int, int]:
    """The checked number of clusters and of restarts, and a seed."""
    _inputs.check_count(name, k)
    _inputs.check_count("n_init", n_init)
    if k > (available := int(weights.count_nonzero())):
        raise ValueError(f"{name}={k} is more than the {available} training matrices. Lower it.")
    return int(k), int(n_init), int(check_random_state(random_state).randint(2**31))


class CodeClassifier(Classifier):
    """Logistic regression, ``head_``, on the output of an unsupervised ``coder_``."""

    #: Takes all of the classifier's arguments but C.
    _coder: ClassVar[type[Transformer]]
    C: float
    coder_: Transformer
    head_: LogisticRegression

    def _parts(self) -> Mapping[str, FittedModule]:
        settings = self.get_params(deep=False)  # type: ignore[operator]
        head = LogisticRegression(settings.pop("C"), trainable=self.trainable)
        return {"coder_": self._coder(**settings), "head_": head}

    def _check_trial_shape(self, shape: tuple[int, ...]) -> None:
        self.coder_._check_trial_shape(shape)

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        _inputs.check_positive("C", self.C)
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


class Quantizer(Transformer):
    """Riemannian k-means on covariances ``(N, n, n)`` or ``(N, windows, n, n)`` (Kalaganis et al.).

    ``predict`` gives each matrix's nearest prototype, ``(N, windows)``: a symbolic time series.
    ``predict_proba`` is the differentiable assignment softmax(−d² / temperature). ``transform``
    gives each trial's histogram over the codebook, ``(N, segments × n_prototypes)``.

    Args:
        n_prototypes: The size of the codebook, ``prototypes_``, ordered by rising determinant.
        diagonal: Work in the common eigenspace, ``eigenspace_``, or else on the full matrices.
        segments: Keep a histogram for each of this many stretches of a trial, so that order counts.
        temperature: Zero counts symbols; above it, histograms add up soft assignments. None is 1 if
            ``trainable`` and else 0. ``predict_proba`` is always soft: it takes 0 as 1.
        n_init: The restarts of k-means++, of which the tightest is kept.
        subsample: Fit the eigenspace on this many matrices; by default on all.
        random_state: The seed of k-means++.
        trainable: Make the fitted state parameters, for fine-tuning by gradient descent.

    Attributes:
        prototypes_: The codebook as matrices, ``(n_prototypes, n, n)``.
        codebook_: Their log-diagonals; without ``diagonal``, the matrices.
        eigenspace_: With ``diagonal``, the fitted `CommonEigenspace`.

    >>> X = torch.tensor([[1.0, 1.1, 9.0, 9.1], [9.0, 8.9, 9.2, 1.0]]).reshape(2, 4, 1, 1)
    >>> quantizer = Quantizer(2).fit(X)
    >>> quantizer.predict(X).tolist(), quantizer.transform(X).tolist()
    ([[0, 0, 1, 1], [1, 1, 1, 0]], [[0.5, 0.5], [0.25, 0.75]])
    """

    codebook_: Tensor
    eigenspace_: CommonEigenspace

    def __init__(
        self,
        n_prototypes: int = 4,
        *,
        diagonal: bool = True,
        segments: int = 1,
        temperature: float | None = None,
        n_init: int = 10,
        subsample: int | None = None,
        random_state: Any = 0,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_prototypes = n_prototypes
        self.diagonal = diagonal
        self.segments = segments
        self.temperature = temperature
        self.n_init = n_init
        self.subsample = subsample
        self.random_state = random_state
        self.trainable = trainable

    @property
    def _tensors(self) -> Mapping[str, Role]:  # type: ignore[override]
        """The codebook holds log-diagonals, or matrices."""
        return {"codebook_": "euclidean" if self.diagonal else "spd"}

    @property
    def prototypes_(self) -> Tensor:
        """The codebook as matrices, ``(n_prototypes, n, n)``."""
        if self.diagonal:
            return self.eigenspace_._matrices(self.codebook_.exp())
        return self.codebook_.clone()

    def predict(self, X: Any) -> Any:
        """The index of each matrix's nearest prototype.

        Args:
            X: Covariances ``(N, [windows,] n, n)``.
        """
        return self._run(lambda block: self._squared_distances(block).argmin(-1), X)

    def predict_proba(self, X: Any) -> Any:
        """Each matrix's soft assignment, ``(N, [windows,] n_prototypes)``.

        Args:
            X: Covariances ``(N, [windows,] n, n)``.
        """
        return self._run(self._soft_assignment, X)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """`fit`, then `predict`.

        Args:
            X: Covariances ``(N, [windows,] n, n)``.
            y: Ignored.
            sample_weight: ``(N,)``, by default equal.
        """
        return self.fit(X, y, sample_weight).predict(X)

    def forward(self, X: Tensor) -> Tensor:
        self._check_segments(X)
        if self.temperature or (self.temperature is None and self.trainable):
            shares = self._soft_assignment(X)
        else:
            symbols = self._squared_distances(X).argmin(-1, keepdim=True)
            shares = (symbols == torch.arange(len(self.codebook_), device=X.device)).to(X.dtype)
        if X.ndim == 3:
            return shares
        return torch.cat([part.mean(1) for part in shares.tensor_split(self.segments, 1)], -1)

    def _soft_assignment(self, X: Tensor) -> Tensor:
        return (self._squared_distances(X) / -(self.temperature or 1)).softmax(-1)

    def _squared_distances(self, X: Tensor) -> Tensor:
        codebook = self._fitted("codebook_", X)
        if self.diagonal:
            return squared_log_distances(self.eigenspace_(X), codebook)
        squared = get_metric("riemann").squared_distances(X.flatten(0, -3), codebook)
        return squared.reshape(*X.shape[:-2], len(codebook))

    def _parts(self) -> Mapping[str, FittedModule]:
        eigenspace = CommonEigenspace(subsample=self.subsample, trainable=self.trainable)
        return {"eigenspace_": eigenspace} if self.diagonal else {}

    def _check_trial_shape(self, shape: tuple[int, ...]) -> None:
        """Trials may have more or fewer windows than in training."""
        n = (self._trial_shape or shape)[-1]
        if len(shape) > 3 or shape[-1] != n:
            raise ValueError(
                f"Expected trials of shape ({n}, {n}) or (windows, {n}, {n}), got {shape}. "
                "Use the same channels as in training, and one band."
            )

    def _check_segments(self, X: Tensor) -> None:
        if (windows := math.prod(X.shape[1:-2])) < self.segments:
            raise ValueError(
                f"segments={self.segments} needs as many windows a trial, but these have {windows}."
            )

    def _fit(self, X: Tensor, y: Any, weights: Tensor) -> None:
        _inputs.check_count("segments", self.segments)
        if self.temperature is not None and not 0 <= self.temperature < math.inf:
            raise ValueError(f"temperature must be at least 0, or None, got {self.temperature}.")
        self._check_trial_shape(tuple(X.shape[1:]))
        self._check_segments(X)
        X, weights = X.flatten(0, -3), weights.repeat_interleave(X.shape[1:-2].numel())
        settings = _kmeans_settings(
            "n_prototypes", self.n_prototypes, self.n_init, self.random_state, weights
        )
        if self.diagonal:
            self._fit_part(self.eigenspace_, X, None, weights)
            self._store(codebook_=cluster_logs(self.eigenspace_(X), weights, *settings))
        else:
            self._store(codebook_=cluster_matrices(X, weights, *settings))


class QuantizerClassifier(CodeClassifier):
    """A `Quantizer`, then logistic regression on its histograms (Kalaganis et al., 2022).

    The histograms are soft by default, so that rounding cannot flip a symbol and move the
    probabilities; ``temperature=0`` counts symbols, as the paper does.

    Args:
        n_prototypes: The size of the codebook.
        diagonal: Work in the common eigenspace, or else on the full matrices.
        segments: Keep a histogram for each of this many stretches of a trial.
        temperature: Of the soft assignments, as in `Quantizer`.
        C: The inverse of the L2 penalty, for codes scaled to unit variance.
        n_init: The restarts of k-means++, of which the tightest is kept.
        subsample: Fit the eigenspace on this many matrices; by default on all.
        random_state: The seed of k-means++.
        trainable: Make the fitted state parameters, for fine-tuning by gradient descent.

    Attributes:
        coder_: The fitted `Quantizer`.
        head_: The logistic regression on its output.

    >>> X = torch.tensor([[1.0, 9.0], [1.1, 9.1], [9.0, 1.0], [9.1, 1.1]]).reshape(4, 2, 1, 1)
    >>> QuantizerClassifier(2, segments=2).fit(X, ["up", "up", "down", "down"]).predict(X).tolist()
    ['up', 'up', 'down', 'down']
    """

    _coder = Quantizer

    def __init__(
        self,
        n_prototypes: int = 4,
        *,
        diagonal: bool = True,
        segments: int = 1,
        temperature: float | None = 1.0,
        C: float = 1.0,
        n_init: int = 10,
        subsample: int | None = None,
        random_state: Any = 0,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_prototypes = n_prototypes
        self.diagonal = diagonal
        self.segments = segments
        self.temperature = temperature
        self.C = C
        self.n_init = n_init
        self.subsample = subsample
        self.random_state = random_state
        self.trainable = trainable


class AtomCoder(Transformer):
    """The weights w ≥ 0, ``(N, n_atoms)``, for which Σ wₖ Aₖ is nearest to each covariance.

    Nearness is geodesic, in the common eigenspace (Kalaganis et al., 2022, equation 7). X is
    ``(N, ..., n, n)``; bands share their weights. The weights are differentiable, and
    ``inverse_transform`` gives the sums.

    Args:
        n_atoms: The number of atoms, which are the prototypes of a `Quantizer` with these settings.
        atoms: Matrices ``(K, ..., n, n)`` to use instead. They are projected on the eigenspace.
        n_init: The restarts of k-means++, of which the tightest is kept.
        subsample: Fit the eigenspace on this many matrices; by default on all.
        random_state: The seed of k-means++.
        trainable: Make the fitted state parameters, for fine-tuning by gradient descent.

    Attributes:
        atoms_: The atoms Aₖ, ``(n_atoms, ..., n, n)``.
        log_atoms_: Their log-diagonals, ``(n_atoms, ..., n)``.
        eigenspace_: The fitted `CommonEigenspace`.

    >>> atoms = torch.tensor([[4.0, 1.0], [1.0, 4.0]]).diag_embed()
    >>> X = 2 * atoms[:1] + 3 * atoms[1:]
    >>> AtomCoder(atoms=atoms).fit_transform(X).round(decimals=3)
    tensor([[2., 3.]])
    """

    _tensors: ClassVar[Mapping[str, Role]] = {"log_atoms_": "euclidean"}
    log_atoms_: Tensor
    eigenspace_: CommonEigenspace

    def __init__(
        self,
        n_atoms: int = 4,
        *,
        atoms: Any = None,
        n_init: int = 10,
        subsample: int | None = None,
        random_state: Any = 0,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_atoms = n_atoms
        self.atoms = atoms
        self.n_init = n_init
        self.subsample = subsample
        self.random_state = random_state
        self.trainable = trainable

    @property
    def atoms_(self) -> Tensor:
        """The atoms as matrices, ``(n_atoms, ..., n, n)``."""
        return self.eigenspace_._matrices(self.log_atoms_.exp())

    def forward(self, X: Tensor) -> Tensor:
        self._require_fitted()
        return self._code(self.eigenspace_(X))

    def transform(self, X: Any) -> Any:
        """The weights, ``(N, n_atoms)``.

        Args:
            X: Covariances ``(N, ..., n, n)``.
        """
        # Diagonals are small, so the solver takes far larger blocks than those of X.
        return self._run(self._code, X, in_blocks(self.eigenspace_, self._check(X)))

    def _code(self, logs: Tensor) -> Tensor:
        atoms = self._fitted("log_atoms_", logs).flatten(1)
        # A step holds several candidate sums and a Hessian for each trial.
        growth = 8 + len(atoms) ** 2 // atoms.shape[1]
        return in_blocks(lambda block: code_over_atoms(block, atoms), logs.flatten(1), growth)

    def inverse_transform(self, weights: Any) -> Any:
        """The matrices Σ wₖ Aₖ, ``(N, ..., n, n)``.

        Args:
            weights: ``(N, n_atoms)``.
        """
        self._require_fitted()
        checked = self._as_tensor(weights)
        if checked.ndim != 2 or checked.shape[1] != len(self.log_atoms_):
            raise ValueError(
                f"Expected weights of shape (trials, {len(self.log_atoms_)}), "
                f"got {tuple(checked.shape)}."
            )
        _inputs.check_values(checked, "features")
        return self._run(self._combine, weights, checked)

    def _combine(self, weights: Tensor) -> Tensor:
        atoms = self._fitted("log_atoms_", weights)
        return self.eigenspace_._matrices(average(atoms.exp(), weights))

    def _parts(self) -> Mapping[str, FittedModule]:
        return {"eigenspace_": CommonEigenspace(subsample=self.subsample, trainable=self.trainable)}

    def _fit(self, X: Tensor, y: Any, weights: Tensor) -> None:
        self._fit_part(self.eigenspace_, X, None, weights)
        if self.atoms is not None:
            self._store(log_atoms_=self.eigenspace_(self._checked_atoms(X)))
            return
        settings = _kmeans_settings(
            "n_atoms", self.n_atoms, self.n_init, self.random_state, weights
        )
        logs = self.eigenspace_(X)
        atoms = cluster_logs(logs.flatten(1), weights, *settings)
        self._store(log_atoms_=atoms.unflatten(1, logs.shape[1:]))

    def _checked_atoms(self, X: Tensor) -> Tensor:
        atoms = as_tensor(self.atoms).to(X)
        if atoms.shape[1:] != X.shape[1:] or len(atoms) == 0:
            shape = ", ".join(map(str, X.shape[1:]))
            raise ValueError(
                f"atoms must be shaped like the trials, (K, {shape}), got {tuple(atoms.shape)}."
            )
        try:
            _inputs.check_values(atoms, "definite")
        except ValueError as error:
            raise ValueError(f"In atoms: {error}") from None
        return atoms


class AtomClassifier(CodeClassifier):
    """An `AtomCoder`, then logistic regression on its weights (Kalaganis et al., 2022).

    Args:
        n_atoms: The number of atoms, which are the prototypes of a `Quantizer` with these settings.
        atoms: Matrices ``(K, ..., n, n)`` to use instead. They are projected on the eigenspace.
        C: The inverse of the L2 penalty, for codes scaled to unit variance.
        n_init: The restarts of k-means++, of which the tightest is kept.
        subsample: Fit the eigenspace on this many matrices; by default on all.
        random_state: The seed of k-means++.
        trainable: Make the fitted state parameters, for fine-tuning by gradient descent.

    Attributes:
        coder_: The fitted `AtomCoder`.
        head_: The logistic regression on its output.

    >>> X = torch.tensor([[4.0, 1.0], [5.0, 1.0], [1.0, 4.0], [1.0, 5.0]]).diag_embed()
    >>> AtomClassifier(2).fit(X, [0, 0, 1, 1]).predict(X)
    tensor([0, 0, 1, 1])
    """

    _coder = AtomCoder

    def __init__(
        self,
        n_atoms: int = 4,
        *,
        atoms: Any = None,
        C: float = 1.0,
        n_init: int = 10,
        subsample: int | None = None,
        random_state: Any = 0,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.n_atoms = n_atoms
        self.atoms = atoms
        self.C = C
        self.n_init = n_init
        self.subsample = subsample
        self.random_state = random_state
        self.trainable = trainable
