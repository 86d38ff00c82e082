"""preprocessing.mean_shrinkage=auto, on covariances whose useful eigenvalues are known."""

import numpy as np
import pytest
from scipy.stats import ttest_1samp

import spdnet
from runs import covariances_of, toy_trials
from spdnet.data import Trials
from spdnet.training import NetworkClassifier, NetworkRegressor

NONE = {"preprocessing.mean_shrinkage": 0}


def few_samples(n_trials, seed=0):
    """One source's power is the signal, and chance sets the small eigenvalues."""
    rng, y = np.random.default_rng(seed), np.arange(n_trials) % 2
    X = rng.standard_normal((n_trials, 12, 12))
    X[np.arange(n_trials), y] *= 1.7
    return X @ X.mT, y


def one_quiet_channel(n_trials):
    """The smallest eigenvalue is the signal, under channels whose power comes and goes."""
    rng, y = np.random.default_rng(0), np.arange(n_trials) % 2
    X = rng.standard_normal((n_trials, 6, 200)) * np.exp(rng.standard_normal((n_trials, 6, 1)))
    X[:, 0] *= np.where(y, 1.3, 1)[:, None] / X[:, 0].std(-1, keepdims=True)
    return covariances_of(X), y


def amount(model):
    return model.decoder_.preprocessing.mean_shrinkage


@pytest.mark.parametrize("network", ["spdnet", "spdnet_bn"])
def test_chance_eigenvalues_are_shrunk_and_the_file_keeps_the_amount(network, tmp_path):
    (X, y), gains = few_samples(2000, seed=9), []
    for seed in range(6):
        train = few_samples(60, seed)
        chosen, plain = (NetworkClassifier(network, options=own).fit(*train) for own in ({}, NONE))
        assert amount(chosen) > 0 == amount(plain)
        gains.append(chosen.score(X, y) - plain.score(X, y))
    assert ttest_1samp(gains, 0, alternative="greater").pvalue < 0.05
    chosen.decoder_.save(tmp_path / "model.safetensors")
    np.testing.assert_allclose(spdnet.load(tmp_path).predict_proba(X), chosen.predict_proba(X))


def test_a_regression_chooses_too():
    X, y = few_samples(120)
    assert amount(NetworkRegressor(max_epochs=1).fit(X, y.astype(float))) > 0


def test_small_eigenvalues_that_hold_the_signal_stay():
    X, y = one_quiet_channel(120)
    model = NetworkClassifier(max_epochs=1).fit(X[:60], y[:60])
    assert amount(model) == 0 and model.score(X[60:], y[60:]) > 0.95


def test_nothing_is_chosen_for_similar_matrices_or_a_trial_a_class():
    for seed in range(8):  # cross-validation alone would shrink some of these by chance
        trials = toy_trials(gain=1.1, seed=seed)
        assert amount(NetworkClassifier(max_epochs=1).fit(trials.X, trials.y)) == 0
    assert amount(NetworkClassifier(max_epochs=1).fit(*few_samples(2))) == 0


def test_the_run_says_what_was_chosen(run):
    result = run(Trials(*few_samples(80), is_covariance=True), "spdnet")
    assert "towards the mean" in str(result)
