"""Linear decoders on features: Fisher's discriminant, logistic regression and ridge."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from spdnet._core.blocks import block_length
from spdnet._core.devices import widen
from spdnet.classical._base import Classifier, Estimator, Regressor, class_weights
from spdnet.classical._inputs import InputKind, check_positive
from spdnet.classical._state import Role, precise, widen_on_cpu
from spdnet.linalg import product
from spdnet.signal import ledoit_wolf_amount

# Directions of the standardised features with less variance than this count as constant.
_LEAST_VARIANCE = 1e-8
# The estimate is zero for classes of one or two trials, which need shrinkage most.
_LEAST_SHRINKAGE = 1e-6
_MAX_NEWTON_STEPS = 100
_MAX_CONJUGATE_STEPS = 250
_MAX_HALVINGS = 30
_LARGEST_COPY = 2**24
# The gradient's norm at which to stop, as a share of its size where nothing is learnt.
_TOLERANCE = 1e-6
_PENALTIES = np.logspace(-9, 2, 34)

#: A ridge's penalty, the candidates for it, or None for candidates that suit the features.
Penalties = float | Sequence[float] | None


class Coefficients(Tensor):
    """A tensor with NumPy's ``T`` and ``dot``, which MNE's LinearModel calls on ``coef_``."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        is_derived = isinstance(result, cls) and func is not Tensor.__getitem__
        return result.as_subclass(Tensor) if is_derived else result

    @property
    def T(self) -> Tensor:  # type: ignore[override]
        return self.t().as_subclass(Coefficients)

    def dot(self, tensor: Any) -> Any:
        if isinstance(tensor, Tensor):
            return super().dot(tensor)
        return self.numpy(force=True).dot(tensor)


class LinearModel(Estimator):
    """W (x − c) + b. Centring first keeps float32 accurate when features have an offset."""

    _input: ClassVar[InputKind] = "features"
    _tensors: ClassVar[Mapping[str, Role]] = {
        "center_": "fixed",
        "weight_": "euclidean",
        "bias_": "euclidean",
    }
    center_: Tensor
    weight_: Tensor
    bias_: Tensor

    def forward(self, X: Tensor) -> Tensor:
        centred = X - self._fitted("center_", X)
        return product(centred, self._fitted("weight_", X).mT) + self._fitted("bias_", X)

    def _as_outputs(self, rows: Tensor) -> Tensor:
        """A row for each output of ``forward``, in the shape that scikit-learn gives them."""
        raise NotImplementedError

    @property
    def coef_(self) -> Tensor:
        """The weights: a row a class or target; one row for two classes, a vector for y (N,)."""
        return self._as_outputs(self.weight_).as_subclass(Coefficients)

    @property
    def intercept_(self) -> Tensor:
        """The offsets that go with ``coef_``, for features that are not centred."""
        return self._as_outputs(self.bias_ - (self.weight_ * self.center_).sum(-1))


class LinearClassifier(Classifier, LinearModel):
    def _as_outputs(self, rows: Tensor) -> Tensor:
        return rows[1:] - rows[:1] if len(rows) == 2 else rows


class Ridge(Regressor, LinearModel):
    """Minimises Σ weightᵢ errorᵢ² + α ‖w‖² over features ``(N, d)``, for each target.

    Each target's α is the candidate with the least leave-one-out error, in the closed form of
    generalized cross-validation that scikit-learn's RidgeCV has.

    Args:
        alpha: The penalty, or a list of candidates. By default they run from 1e-9 to 100 times
            the features' sum of squares.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        alpha_: The penalty of each target, ``(targets,)``.
        coef_: The weights, ``(d,)`` or ``(targets, d)``.
        intercept_: The offsets that go with them.

    >>> Ridge(1e-9).fit(torch.tensor([[0.0], [1.0], [2.0]]), [1, 3, 5]).coef_.tolist()
    [2.0]
    """

    _tensors: ClassVar[Mapping[str, Role]] = {**LinearModel._tensors, "alpha_": "fixed"}
    alpha_: Tensor

    def __init__(self, alpha: Penalties = None, *, trainable: bool = False) -> None:
        super().__init__()
        self.alpha = alpha
        self.trainable = trainable

    @property
    def n_targets_(self) -> int:
        return len(self.weight_)

    def _as_outputs(self, rows: Tensor) -> Tensor:
        return rows if self._has_target_axis else rows[0]

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        from sklearn.linear_model import RidgeCV  # slow to import

        kept = (weights > 0).cpu()
        features, targets, shares = (part.cpu()[kept].double().numpy() for part in (X, y, weights))
        center, level = (np.average(part, 0, shares) for part in (features, targets))
        features -= center
        if self.alpha is None:
            alphas = _PENALTIES * (np.einsum("i,ij,ij", shares, features, features) or 1)
        else:
            alphas = np.ravel(self.alpha)
            for alpha in alphas.tolist() or [self.alpha]:
                check_positive("alpha", alpha)
        # With more trials than features, the SVD makes each candidate several times cheaper.
        mode = "svd" if len(features) > features.shape[1] else "auto"
        ridge = RidgeCV(alphas, gcv_mode=mode, alpha_per_target=True)
        ridge.fit(features, targets - level, None if (shares == 1).all() else shares)
        self._store(
            center_=X.new_tensor(center),
            weight_=X.new_tensor(ridge.coef_.reshape(len(level), -1)),
            bias_=X.new_tensor(level + ridge.intercept_),
            alpha_=X.new_tensor(np.broadcast_to(ridge.alpha_, level.shape).copy()),
        )


class WithLinearHead(Estimator):
    """A decoder that ends in a linear model, ``head_``, and shows its coefficients."""

    head_: LinearModel

    @property
    def coef_(self) -> Tensor:
        return self.head_.coef_

    @property
    def intercept_(self) -> Tensor:
        return self.head_.intercept_


class LDA(LinearClassifier):
    """Fisher's linear discriminant on features ``(N, d)``: Gaussian classes with one covariance.

    The logit of class k is μₖᵀ Σ⁺ (x − μₖ/2) + log πₖ, with πₖ its share of the trials.

    With more features than trials, no d × d matrix is formed.

    Args:
        shrinkage: How Σ is regularised, as in scikit-learn: None, an amount from 0 to 1, or
            ``"auto"`` for that of Ledoit and Wolf (2004) on each class's standardised features.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        classes_: The labels, sorted.
        coef_: The weights, ``(classes, d)``, or ``(1, d)`` for two classes.
        intercept_: The offsets that go with them.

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
        # Without shrinkage, the covariance may be too ill-conditioned for float32.
        classes = _ClassStatistics(X, y, widen_on_cpu(weights) if shrinkage else widen(weights))
        center = classes.priors @ classes.means
        offsets = classes.means - center
        coefficients = _discriminants(classes, offsets, shrinkage)
        bias = classes.priors.log() - (coefficients * offsets).sum(-1) / 2
        self._store(
            center_=(center * classes.unit).to(X),
            weight_=(coefficients / classes.unit).to(X),
            bias_=bias.to(X),
        )


class _ClassStatistics:
    """Class statistics of features divided by ``unit``, by blocks, in the weights' dtype."""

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
            yield rows, self.X[rows].to(self.means).div_(self.unit).sub_(self.means[self.y[rows]])


def _discriminants(
    classes: _ClassStatistics, offsets: Tensor, shrinkage: float | str | None
) -> Tensor:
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


def _estimate_amounts(classes: _ClassStatistics) -> Tensor:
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


class LogisticRegression(LinearClassifier):
    """Minimises C Σ weightᵢ cross-entropyᵢ + ‖W‖² / 2 over features ``(N, d)``.

    This is scikit-learn's default objective, multinomial for more than two classes.

    It is minimised by Newton's method with conjugate gradients.

    Args:
        C: The inverse strength of the L2 penalty, as in scikit-learn.
        trainable: Whether the fit becomes the start of parameters, for fine-tuning.

    Attributes:
        classes_: The labels, sorted.
        coef_: The weights, ``(classes, d)``, or ``(1, d)`` for two classes.
        intercept_: The offsets that go with them.

    >>> X = torch.tensor([[0.0], [1.0], [3.0], [4.0]])
    >>> LogisticRegression().fit(X, [0, 0, 1, 1]).predict(X)
    tensor([0, 0, 1, 1])
    """

    def __init__(self, C: float = 1.0, *, trainable: bool = False) -> None:
        super().__init__()
        self.C = C
        self.trainable = trainable

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        check_positive("C", self.C)
        center = X.mean(0)
        # An offset slows the solver, but tangent vectors have none and are too large to copy.
        if 2 * len(X) * center.square().sum() > torch.linalg.vector_norm(X).square():
            X = X - center
        else:
            center = torch.zeros_like(center)
        objective = _Objective(X, y, weights, self.C)
        solution = _minimize(objective)
        bias = solution[:, -1] * objective.exact.unit
        self._store(center_=center, weight_=solution[:, :-1], bias_=bias)


class _Design(NamedTuple):
    """The features, for ``(classes, d + 1)`` coefficients whose last column is the bias / unit."""

    X: Tensor
    unit: float
    penalty: Tensor

    def logits(self, coefficients: Tensor) -> Tensor:
        weight, bias = coefficients.tensor_split([-1], -1)
        return product(weight, self.X.mT).add_(bias, alpha=self.unit)

    def pull_back(self, errors: Tensor, coefficients: Tensor) -> Tensor:
        """The transpose of ``logits`` applied to the errors, plus the penalty's gradient."""
        bias = errors.sum(-1, keepdim=True).mul_(self.unit)
        return torch.cat([product(errors, self.X), bias], -1).addcmul_(self.penalty, coefficients)


class _Objective:
    """The penalised loss, divided by C and the total weight. Trials run along the last axis."""

    def __init__(self, X: Tensor, y: Tensor, weights: Tensor, C: float) -> None:
        self.targets = torch.nn.functional.one_hot(y).mT.to(X.dtype).contiguous()
        self.weights = weights / weights.sum()
        # Two classes hold w as (−w/2, w/2), whose squared norm is half that of w.
        strength = (2 if len(self.targets) == 2 else 1) / (C * float(weights.sum()))
        penalty = X.new_full((X.shape[1] + 1,), strength)
        penalty[-1] = 0
        self.size = math.sqrt(float(torch.linalg.vector_norm(X)) ** 2 / len(X) + strength)
        # The bias acts as a constant feature. Sizing it like the others keeps steps well scaled.
        unit = math.sqrt(self.size**2 / X.shape[1] + strength)
        self.exact = self.rough = _Design(X, unit, penalty)
        # The gradient alone decides where the optimum is: the steps can use faster float32.
        if X.numel() <= _LARGEST_COPY:
            self.rough = _Design(X.float(), unit, penalty.float())

    def loss(self, coefficients: Tensor, logits: Tensor) -> float:
        fit = -(logits.log_softmax(0) * self.targets * self.weights).sum()
        return float(fit + (self.exact.penalty * coefficients.square()).sum() / 2)

    def newton_step(self, gradient: Tensor, probabilities: Tensor, accuracy: float) -> Tensor:
        """Solve H step = −gradient by conjugate gradients, to a relative accuracy."""
        design = self.rough
        weighted = (probabilities * self.weights).to(design.X)
        probabilities, direction = probabilities.to(design.X), -gradient.to(design.X)
        step, residual = torch.zeros_like(direction), direction.clone()
        squared = _inner(residual, residual)
        target = accuracy**2 * squared
        for _ in range(_MAX_CONJUGATE_STEPS):
            change = design.logits(direction)
            change = change.sub_((probabilities * change).sum(0)).mul_(weighted)
            curved = design.pull_back(change, direction)
            curvature = _inner(direction, curved)
            if not curvature > 0:
                break
            step.add_(direction, alpha=squared / curvature)
            residual.sub_(curved, alpha=squared / curvature)
            previous, squared = squared, _inner(residual, residual)
            if squared <= target:
                break
            direction = residual.add(direction, alpha=squared / previous)
        return step.to(gradient)


def _minimize(objective: _Objective) -> Tensor:
    coefficients = objective.targets.new_zeros(len(objective.targets), len(objective.exact.penalty))
    logits = objective.exact.logits(coefficients)
    loss = objective.loss(coefficients, logits)
    for _ in range(_MAX_NEWTON_STEPS):
        probabilities = logits.softmax(0)
        errors = (probabilities - objective.targets) * objective.weights
        gradient = objective.exact.pull_back(errors, coefficients)
        # Adding one vector to every class changes nothing: keep rounding out of that direction.
        gradient -= gradient.mean(0)
        residual = math.sqrt(_inner(gradient, gradient)) / objective.size
        if residual <= _TOLERANCE:
            return coefficients
        accuracy = max(min(0.3, math.sqrt(residual)), _TOLERANCE / residual / 2)
        step = objective.newton_step(gradient, probabilities, accuracy)
        coefficients, logits, loss = _backtrack(objective, coefficients, step, loss)
    warnings.warn(
        f"Logistic regression stopped after {_MAX_NEWTON_STEPS} steps with a relative gradient of "
        f"{residual:.1e}. Lower C, or scale the features.",
        ConvergenceWarning,
        stacklevel=5,
    )
    return coefficients


def _backtrack(
    objective: _Objective, start: Tensor, step: Tensor, loss: float
) -> tuple[Tensor, Tensor, float]:
    """Halve the step until the loss no longer rises by more than its own rounding."""
    ceiling = loss * (1 + 16 * torch.finfo(step.dtype).eps)
    for halvings in range(_MAX_HALVINGS):
        coefficients = start.add(step, alpha=0.5**halvings)
        logits = objective.exact.logits(coefficients)
        loss = objective.loss(coefficients, logits)
        if loss <= ceiling:
            break
    return coefficients, logits, loss


def _inner(a: Tensor, b: Tensor) -> float:
    return float(torch.dot(a.view(-1), b.view(-1)))
