"""Small decoders, trained as the command trains them, for the tests of what uses a decoder."""

import numpy as np

from runs import fitter_of
from spdnet.data import Trials
from spdnet.training._settings import shipped

CHANNELS = ("Fz", "C3", "Cz", "C4", "Pz")


def make_trials(count=48, *, unit=1.0, classes=("left", "right"), seed=0):
    """float32 trials of 1 s, in which class k has a stronger source k."""
    rng, n = np.random.default_rng(seed), len(CHANNELS)
    codes = np.arange(count) % len(classes)
    gains = rng.lognormal(0, 0.2, (count, n)) * (1 + 0.4 * np.eye(n)[codes])
    X = (np.eye(n) + 0.3) @ (gains[..., None] * rng.standard_normal((count, n, 100)))
    X = (X * unit).astype(np.float32)
    return Trials(X, np.array(classes)[codes], sfreq=100.0, ch_names=CHANNELS)


def covariances_of(X):
    centred = X.astype(np.float64) - X.mean(-1, keepdims=True, dtype=np.float64)
    return centred @ centred.swapaxes(-1, -2) / X.shape[-1]


def fit_decoder(name, trials, paradigm="motor_imagery", *, adapt=False, epochs=3, **preprocessing):
    config = shipped(name, paradigm)
    config["adapt"] = adapt
    config["preprocessing"] |= preprocessing
    config["trainer"] |= {"max_epochs": epochs, "enable_progress_bar": False, "accelerator": "cpu"}
    return fitter_of(config, trials).fit(np.arange(len(trials)))[0]
