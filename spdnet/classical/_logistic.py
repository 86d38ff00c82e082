"""Logistic regression by Newton's method with conjugate gradients."""

import math
import warnings

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from spdnet.classical._linear import LinearClassifier

_MAX_NEWTON_STEPS = 100
_MAX_CONJUGATE_STEPS = 250
_MAX_HALVINGS = 30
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
        if not 0 < self.C < math.inf:
            raise ValueError(f"C must be positive and finite, got {self.C}.")
        center = X.mean(0)
        # An offset slows the solver, but tangent vectors have none and are too large to copy.
        if 2 * len(X) * center.square().sum() > torch.linalg.vector_norm(X).square():
            X = X - center
        else:
            center = torch.zeros_like(center)
        problem = _Problem(X, y, weights, self.C)
        solution = _minimize(problem)
        self._store(center_=center, weight_=solution[:, :-1], bias_=solution[:, -1] * problem.unit)


class _Problem:
    """The objective over ``(classes, d + 1)`` coefficients, whose last column is the bias."""

    def __init__(self, X: Tensor, y: Tensor, weights: Tensor, C: float) -> None:
        self.X = X
        self.targets = torch.nn.functional.one_hot(y).mT.to(X.dtype).contiguous()
        self.weights = weights / weights.sum()
        n_classes, n_features = len(self.targets), X.shape[1]
        # Two classes hold w as (−w/2, w/2), whose squared norm is half that of w.
        strength = (2 if n_classes == 2 else 1) / (C * float(weights.sum()))
        self.penalty = X.new_full((n_features + 1,), strength)
        self.penalty[-1] = 0
        # The bias acts as a constant feature. Sizing it like the others keeps steps well scaled.
        self.size = math.sqrt(float(torch.linalg.vector_norm(X)) ** 2 / len(X) + strength)
        self.unit = math.sqrt(self.size**2 / n_features + strength)

    def logits(self, coefficients: Tensor) -> Tensor:
        return torch.addmm(coefficients[:, -1:], coefficients[:, :-1], self.X.mT, beta=self.unit)

    def pull_back(self, residuals: Tensor, coefficients: Tensor) -> Tensor:
        """The transpose of ``logits`` applied to the residuals, plus the penalty's gradient."""
        bias = residuals.sum(-1, keepdim=True).mul_(self.unit)
        return torch.cat([residuals @ self.X, bias], -1).addcmul_(self.penalty, coefficients)

    def loss(self, coefficients: Tensor, logits: Tensor) -> float:
        fit = -(logits.log_softmax(0) * self.targets).sum(0) @ self.weights
        return float(fit + (self.penalty * coefficients.square()).sum() / 2)

    def newton_step(self, gradient: Tensor, probabilities: Tensor, accuracy: float) -> Tensor:
        """Solve H step = −gradient by conjugate gradients, to a relative accuracy."""
        weighted = probabilities * self.weights
        step, residual, direction = torch.zeros_like(gradient), -gradient, -gradient
        squared = _inner(residual, residual)
        target = accuracy**2 * squared
        for _ in range(_MAX_CONJUGATE_STEPS):
            change = self.logits(direction)
            change = change.sub_((probabilities * change).sum(0)).mul_(weighted)
            curved = self.pull_back(change, direction)
            curvature = _inner(direction, curved)
            if not curvature > 0:
                break
            step.add_(direction, alpha=squared / curvature)
            residual.sub_(curved, alpha=squared / curvature)
            previous, squared = squared, _inner(residual, residual)
            if squared <= target:
                break
            direction = residual.add(direction, alpha=squared / previous)
        return step


def _minimize(problem: _Problem) -> Tensor:
    coefficients = problem.X.new_zeros(len(problem.targets), len(problem.penalty))
    logits = problem.logits(coefficients)
    loss = problem.loss(coefficients, logits)
    for _ in range(_MAX_NEWTON_STEPS):
        probabilities = logits.softmax(0)
        errors = (probabilities - problem.targets) * problem.weights
        gradient = problem.pull_back(errors, coefficients)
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
        logits = problem.logits(coefficients)
        loss = problem.loss(coefficients, logits)
        if loss <= ceiling:
            break
    return coefficients, logits, loss


def _inner(a: Tensor, b: Tensor) -> float:
    return float(torch.dot(a.view(-1), b.view(-1)))
