"""Training and cross-validation. Lightning is imported only when gradient descent begins."""

from spdnet._core.pickles import publish
from spdnet.training._estimators import NetworkClassifier, NetworkRegressor
from spdnet.training._results import Result
from spdnet.training._runs import evaluate, train

__all__ = ["NetworkClassifier", "NetworkRegressor", "Result", "evaluate", "train"]

publish(__name__)
