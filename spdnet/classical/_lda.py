"""Linear discriminant analysis, for few or many features."""

from collections.abc import Iterator
from functools import reduce
from numbers import Real

import torch
from torch import Tensor

from spdnet._core.blocks import block_length
from spdnet._core.devices import widen
from spdnet.classical._base import class_weights
from spdnet.classical._linear import LinearClassifier
from spdnet.classical._state import precise
from spdnet.signal import ledoit_wolf_amount

# Directions of the standardised features with less variance than this count as constant.
_LEAST_VARIANCE = 1e-8
# The estimate is zero for classes of one or two trials, which need shrinkage most.
_LEAST_SHRINKAGE = 1e-6


class LDA(LinearClassifier):
    """Fisher's linear discriminant on features ``(N, d)``: Gaussian classes with one covariance.

    The logit of class k is μₖᵀ Σ⁺ (x − μₖ/2) + log πₖ, with πₖ its share of the trials.
    ``shrinkage`` regularises Σ as scikit-learn does: None, an amount from 0 to 1, or ``"auto"``
    for Ledoit and Wolf's amount on each class's standardised features. With more features than
    trials, no d × d matrix is formed.

    >>> X = torch.tensor([[0.0], [1.0], [3.0], [4.0]])
    >>> LDA().fit(X, ["low", "low", "high", "high"]).predict([[0.5]]).tolist()
    ['low']
    """

    def __init__(self, shrinkage: float | str | None = None, *, trainable: bool = False) -> None:
        super().__init__()
        self.shrinkage = shrinkage
        self.trainable = trainable

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        shrinkage = self.shrinkage
        is_amount = isinstance(shrinkage, Real) and 0 <= float(shrinkage) <= 1
        if not (is_amount or shrinkage in (None, "auto")):
            raise ValueError(f"shrinkage must be None, 'auto' or from 0 to 1, got {shrinkage!r}.")
        classes = _Classes(X, y, widen(weights))
        center = classes.priors @ classes.means
        offsets = classes.means - center
        coefficients = _solve(classes, offsets, shrinkage)
        bias = classes.priors.log() - (coefficients * offsets).sum(-1) / 2
        self._store(
            center_=(center * classes.unit).to(X),
            weight_=(coefficients / classes.unit).to(X),
            bias_=bias.to(X),
        )


class _Classes:
    """Class statistics of features divided by ``unit``, gathered in blocks of trials."""

    def __init__(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        self.X, self.y = X, y
        self.unit = max(float(X.amax()), -float(X.amin())) or 1.0
        self.is_wide = len(X) < X.shape[1]
        self.weights = weights / weights.sum()
        self.averages = class_weights(y, weights)
        self.priors = weights.new_zeros(len(self.averages)).index_add_(0, y, self.weights)
        self.means = weights.new_zeros(len(self.averages), X.shape[1])
        self.means = _total(self.averages[:, rows] @ block for rows, block in self.residuals())
        variances = _total(self.averages[:, rows] @ block**2 for rows, block in self.residuals())
        rounding = (4 * torch.finfo(X.dtype).eps * self.means) ** 2
        self.variances = variances * (variances > rounding)

    def residuals(self, trials: Tensor | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """Indices and their trials less the class's mean; one block if features are more."""
        trials = torch.arange(len(self.y), device=self.y.device) if trials is None else trials
        for rows in trials.split(len(self.X) if self.is_wide else block_length(self.X.shape[1])):
            yield rows, widen(self.X[rows]).div_(self.unit).sub_(self.means[self.y[rows]])


def _solve(classes: _Classes, offsets: Tensor, shrinkage: float | str | None) -> Tensor:
    """offsets Σ⁺, where Σ = D (AᵀA + ridge I) D for a diagonal D, and the ridge is 0 or 1."""
    variances, priors = classes.variances, classes.priors
    if shrinkage == "auto":
        amounts = _estimate_amounts(classes)
        diagonal = (priors * amounts) @ variances
    else:
        amounts = torch.full_like(priors, float(shrinkage or 0))
        diagonal = priors @ variances
        if shrinkage:
            diagonal = (amounts[0] * diagonal.mean()).expand_as(diagonal)
    # Without any spread inside the classes, the nearest mean decides.
    ridge = float(bool(shrinkage) or not diagonal.any())
    scale = torch.where(diagonal > 0, diagonal, diagonal.amax() if diagonal.any() else 1).sqrt()
    row_scale = (classes.weights * (1 - amounts[classes.y])).sqrt().unsqueeze(-1)
    blocks = (row_scale[rows] * block / scale for rows, block in classes.residuals())
    A = next(blocks) if classes.is_wide else None
    gram = _gram(blocks if A is None else iter([A.mT]))
    targets = offsets / scale
    if ridge and A is None and gram.trace() * torch.finfo(gram.dtype).eps < 1e-4:
        # Rounding cannot outweigh the ridge, so a factorization is safe: it is far cheaper.
        gram.diagonal().add_(ridge)
        gram = torch.linalg.cholesky(precise(gram))  # rebound, to free a matrix that may be large
        return torch.cholesky_solve(precise(targets).mT, gram).mT.to(targets) / scale
    spectrum, directions = _principal_axes(gram, A)
    along = targets @ directions
    across = targets - along @ directions.mT
    return ((along / (spectrum + ridge)) @ directions.mT + ridge * across) / scale


def _principal_axes(gram: Tensor, A: Tensor | None) -> tuple[Tensor, Tensor]:
    """The non-zero eigenvalues of AᵀA and their vectors; ``gram`` is AᵀA or, given A, AAᵀ."""
    values, vectors = (part.to(gram) for part in torch.linalg.eigh(precise(gram)))
    rounding = 16 * torch.finfo(gram.dtype).eps * float(values[-1])
    kept = values > max(_LEAST_VARIANCE, rounding)
    values, vectors = values[kept], vectors[:, kept]
    return values, vectors if A is None else A.mT @ vectors / values.sqrt()


def _estimate_amounts(classes: _Classes) -> Tensor:
    """Ledoit and Wolf's amount for each class, from its standardised features."""
    varies = classes.variances > 0
    inverse_deviation = torch.where(varies, classes.variances.rsqrt(), 0)
    fourth_moment, squared_norm = classes.priors.new_zeros(2, len(classes.priors))
    # The classes take turns, since each one's scatter matrix may be large.
    for k, averages in enumerate(classes.averages):
        scatter = None
        for rows, block in classes.residuals(averages.nonzero()[:, 0]):
            standardised = block.mul_(inverse_deviation[k])
            fourth_moment[k] += averages[rows] @ standardised.square().sum(-1).square()
            A = standardised.mul_(averages[rows].sqrt().unsqueeze(-1))
            A = A.mT if classes.is_wide else A
            scatter = A.mT @ A if scatter is None else scatter.addmm_(A.mT, A)
        squared_norm[k] = torch.linalg.vector_norm(scatter).square()
    spread = squared_norm - varies.sum(-1).to(squared_norm) ** 2 / varies.shape[-1]
    counts = (classes.averages > 0).sum(-1)
    amounts = ledoit_wolf_amount(fourth_moment, squared_norm, spread, counts)
    return amounts.clamp_min(_LEAST_SHRINKAGE)


def _gram(blocks: Iterator[Tensor]) -> Tensor:
    """AᵀA from the row blocks of A, summed in place."""
    first = next(blocks)
    return reduce(lambda total, block: total.addmm_(block.mT, block), blocks, first.mT @ first)


def _total(terms: Iterator[Tensor]) -> Tensor:
    return reduce(Tensor.add_, terms)
