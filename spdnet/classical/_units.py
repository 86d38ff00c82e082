"""The gains that bring channels of unlike units, such as MEG and EEG, to one scale."""

from torch import Tensor

from spdnet.signal import covariance, unit_gains

_TYPICAL_TRIALS = 64
# Variances within this ratio of each other need no search for units.
SURELY_ALIKE = 100.0
# The estimators that shrink towards the identity, and so would erase channels in a smaller unit.
UNIT_DEPENDENT = ("lwf", "oas")


def covariance_gains(X: Tensor, weights: Tensor) -> Tensor | None:
    """`find_gains` for the typical variances of covariances ``(N, ..., n, n)``."""
    return find_gains(X.diagonal(dim1=-2, dim2=-1).real[_typical_trials(weights)].median(0).values)


def signal_gains(X: Tensor, weights: Tensor) -> Tensor | None:
    """`find_gains` for the typical variances of signals ``(N, ..., channels, times)``."""
    return find_gains(X[_typical_trials(weights)].var(-1, correction=0).median(0).values)


def _typical_trials(weights: Tensor) -> Tensor:
    """The indices of an even sample of the trials that count."""
    trials = weights.nonzero()[:, 0]
    return trials[:: max(len(trials) // _TYPICAL_TRIALS, 1)]


def find_gains(power: Tensor) -> Tensor | None:
    """`unit_gains` for the variances ``(..., channels)``; None if they need none."""
    variances = power.numpy(force=True)
    if variances.max() <= SURELY_ALIKE * float(variances.min()):
        return None
    gains = unit_gains(power)
    return None if (gains == 1).all() else gains


def with_gains(X: Tensor, gains: Tensor | None) -> Tensor:
    """The covariances of channels that are multiplied by the gains."""
    return X if gains is None else X * gains.to(X).unsqueeze(-1) * gains.to(X).unsqueeze(-2)


def without_gains(X: Tensor, gains: Tensor | None) -> Tensor:
    return X if gains is None else with_gains(X, 1 / gains)


def balanced_covariance(X: Tensor, estimator: str, gains: Tensor | None) -> Tensor:
    """`covariance` in the units of X, estimated from the channels times their gains."""
    if gains is None or estimator not in UNIT_DEPENDENT:
        return covariance(X, estimator)
    return without_gains(covariance(X * gains.to(X).unsqueeze(-1), estimator), gains)
