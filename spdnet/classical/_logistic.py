"""Logistic regression by Newton's method with conjugate gradients."""

import math
import warnings
from numbers import Real
from typing import NamedTuple

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from spdnet.classical._linear import LinearClassifier
from spdnet.linalg import product

_MAX_NEWTON_STEPS = 100
_MAX_CONJUGATE_STEPS = 250
_MAX_HALVINGS = 30
_LARGEST_COPY = 2**24
# The gradient's norm at which to stop, as a share of its size where nothing is learnt.
_TOLERANCE = 1e-6


class LogisticRegression(LinearClassifier):
    """Minimises C Σ weightᵢ cross-entropyᵢ + ‖W‖² / 2 over features ``(N, d)``.

    This is scikit-learn's default objective, multinomial for more than two classes.

    >>> X = torch.tensor([[0.0], [1.0], [3.0], [4.0]])
    >>> LogisticRegression().fit(X, [0, 0, 1, 1]).predict(X)
    tensor([0, 0, 1, 1])
    """

    def __init__(self, C: float = 1.0, *, trainable: bool = False) -> None:
        super().__init__()
        self.C = C
        self.trainable = trainable

    def _fit(self, X: Tensor, y: Tensor, weights: Tensor) -> None:
        if not (isinstance(self.C, Real) and 0 < self.C < math.inf):
            raise ValueError(f"C must be positive and finite, got {self.C!r}.")
        center = X.mean(0)
        # An offset slows the solver, but tangent vectors have none and are too large to copy.
        if 2 * len(X) * center.square().sum() > torch.linalg.vector_norm(X).square():
            X = X - center
        else:
            center = torch.zeros_like(center)
        problem = _Problem(X, y, weights, self.C)
        solution = _minimize(problem)
        bias = solution[:, -1] * problem.exact.unit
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


class _Problem:
    """The objective, divided by C and the total weight. Trials run along the last axis."""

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


def _minimize(problem: _Problem) -> Tensor:
    coefficients = problem.targets.new_zeros(len(problem.targets), len(problem.exact.penalty))
    logits = problem.exact.logits(coefficients)
    loss = problem.loss(coefficients, logits)
    for _ in range(_MAX_NEWTON_STEPS):
        probabilities = logits.softmax(0)
        errors = (probabilities - problem.targets) * problem.weights
        gradient = problem.exact.pull_back(errors, coefficients)
        # Adding one vector to every class changes nothing: keep rounding out of that direction.
        gradient -= gradient.mean(0)
        residual = math.sqrt(_inner(gradient, gradient)) / problem.size
        if residual <= _TOLERANCE:
            return coefficients
        accuracy = max(min(0.3, math.sqrt(residual)), _TOLERANCE / residual / 2)
        step = problem.newton_step(gradient, probabilities, accuracy)
        coefficients, logits, loss = _backtrack(problem, coefficients, step, loss)
    warnings.warn(
        f"Logistic regression stopped after {_MAX_NEWTON_STEPS} steps with a relative gradient of "
        f"{residual:.1e}. Lower C, or scale the features.",
        ConvergenceWarning,
        stacklevel=5,
    )
    return coefficients


def _backtrack(
    problem: _Problem, start: Tensor, step: Tensor, loss: float
) -> tuple[Tensor, Tensor, float]:
    """Halve the step until the loss no longer rises by more than its own rounding."""
    ceiling = loss * (1 + 16 * torch.finfo(step.dtype).eps)
    for halvings in range(_MAX_HALVINGS):
        coefficients = start.add(step, alpha=0.5**halvings)
        logits = problem.exact.logits(coefficients)
        loss = problem.loss(coefficients, logits)
        if loss <= ceiling:
            break
    return coefficients, logits, loss


def _inner(a: Tensor, b: Tensor) -> float:
    return float(torch.dot(a.view(-1), b.view(-1)))
