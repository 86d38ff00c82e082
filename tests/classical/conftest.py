import functools

import numpy as np
import pytest


@pytest.fixture(scope="session")
def simulate():
    """(trials, covariances, labels): mixed sources whose power and evoked wave follow the class."""

    @functools.cache
    def make(n_classes=2, n_trials=36, n_channels=5, n_times=60, seed=0):
        rng = np.random.default_rng(seed)
        y = np.arange(n_trials) % n_classes
        gains = np.exp(0.4 * rng.normal(size=(n_classes, n_channels, 1)))
        evoked = 0.4 * rng.normal(size=(n_classes, n_channels, n_times))
        jitter = np.exp(0.2 * rng.normal(size=(n_trials, n_channels, 1)))
        sources = gains[y] * jitter * rng.normal(size=(n_trials, n_channels, n_times)) + evoked[y]
        trials = (np.eye(n_channels) + 0.25 * rng.normal(size=(n_channels, n_channels))) @ sources
        centred = trials - trials.mean(-1, keepdims=True)
        return trials, centred @ centred.mT / n_times, y

    return lambda *args, **kwargs: tuple(array.copy() for array in make(*args, **kwargs))
