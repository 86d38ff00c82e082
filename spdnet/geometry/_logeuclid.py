"""The log-Euclidean metric: d(A, B) = ‖log A − log B‖_F (Arsigny et al., 2007)."""

from torch import Tensor

from spdnet.geometry._metric import FlatMetric
from spdnet.linalg import exp, exp_derivative, log, log_derivative


class LogEuclid(FlatMetric):
    def chart(self, X: Tensor) -> Tensor:
        return log(X)

    def unchart(self, Y: Tensor) -> Tensor:
        return exp(Y)

    def push(self, V: Tensor, base: Tensor) -> Tensor:
        return log_derivative(base, V)

    def pull(self, D: Tensor, base: Tensor) -> Tensor:
        return exp_derivative(log(base), D)
