"""Covariances as non-negative sums of a few atoms."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from spdnet._core.blocks import in_blocks
from spdnet._core.tensors import as_tensor
from spdnet.classical import _inputs
from spdnet.classical._base import Transformer
from spdnet.classical._codes import CodeClassifier, kmeans_settings
from spdnet.classical._eigenspace import CommonEigenspace
from spdnet.classical._state import FittedModule, Role
from spdnet.geometry import cluster_logs, code_over_atoms, combine_atoms, reconstruct


class AtomCoder(Transformer):
    """The weights w ≥ 0, ``(N, n_atoms)``, for which Σ wₖ Aₖ is nearest to each covariance.

    Nearness is geodesic, in the common eigenspace (Kalaganis et al., equation 7). X is
    ``(N, ..., n, n)``; bands share their weights. The atoms Aₖ, ``atoms_``, are the prototypes that
    a `Quantizer` with the same settings finds, unless ``atoms`` gives matrices
    ``(K, ..., n, n)``; those are projected on the eigenspace, and ``n_atoms`` is ignored. The
    weights are differentiable, and ``inverse_transform`` gives the sums.

    >>> import torch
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
        return reconstruct(self.log_atoms_.exp(), self.eigenspace_.basis_)

    def forward(self, X: Tensor) -> Tensor:
        self._require_fitted()
        return self._code(self.eigenspace_(X))

    def transform(self, X: Any) -> Any:
        """The weights. Diagonals are small, so the solver takes far larger blocks than X's."""
        checked = self._check(X)
        return self._run(self._code, X, in_blocks(self.eigenspace_, checked))

    def _code(self, logs: Tensor) -> Tensor:
        atoms = self._fitted("log_atoms_", logs).flatten(1)
        # A step holds several candidate sums and a Hessian for each trial.
        growth = 8 + len(atoms) ** 2 // atoms.shape[1]
        return in_blocks(lambda block: code_over_atoms(block, atoms), logs.flatten(1), growth)

    def inverse_transform(self, weights: Any) -> Any:
        """The matrices Σ wₖ Aₖ, ``(N, ..., n, n)``."""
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
        sums = combine_atoms(weights, atoms.flatten(1)).unflatten(1, atoms.shape[1:])
        return reconstruct(sums, self.eigenspace_._fitted("basis_", weights))

    def _parts(self) -> Mapping[str, FittedModule]:
        return {"eigenspace_": CommonEigenspace(subsample=self.subsample, trainable=self.trainable)}

    def _fit(self, X: Tensor, y: Any, weights: Tensor) -> None:
        self._fit_part(self.eigenspace_, X, None, weights)
        if self.atoms is not None:
            self._store(log_atoms_=self.eigenspace_(self._checked_atoms(X)))
            return
        settings = kmeans_settings("n_atoms", self.n_atoms, self.n_init, self.random_state, weights)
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
    """An `AtomCoder`, ``coder_``, then logistic regression on its weights.

    >>> import torch
    >>> X = torch.tensor([[4.0, 1.0], [5.0, 1.0], [1.0, 4.0], [1.0, 5.0]]).diag_embed()
    >>> AtomClassifier(2).fit(X, [0, 0, 1, 1]).predict(X)
    tensor([0, 0, 1, 1])
    """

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

    def _coder(self, **settings: Any) -> Transformer:
        return AtomCoder(**settings)
