"""The correlation, Schäfer–Strimmer, Tyler and Huber estimators."""

import numpy as np
import pytest
import torch
from pyriemann.geometry.covariance import block_covariances, covariance_mest, covariances
from scipy.optimize import brentq
from scipy.stats import chi2
from torch.testing import assert_close

from helpers import random_spd, relative_error
from spdnet.linalg import backend
from spdnet.signal import _robust, block_covariance, covariance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_estimator = pytest.mark.parametrize("estimator", ["corr", "sch", "tyl", "hub"])
CONVERGED = {"tol": 1e-11, "n_iter_max": 1000}


def draw(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize("estimator", ["corr", "sch", "tyl"])
def test_agrees_with_pyriemann_on_real_eeg(estimator, physionet):
    X = physionet(1)[0][:3]
    expected = [
        covariances(x[None], estimator, **CONVERGED if estimator == "tyl" else {}) for x in X
    ]
    assert relative_error(covariance(X, estimator), np.concatenate(expected)) < 1e-7


def test_huber_has_the_shape_of_pyriemanns_at_the_same_threshold(physionet):
    """pyRiemann halves the threshold. Only its ratio to the consistency factor sets the shape."""
    X, n = physionet(1)[0][0, :4], 4

    def ratio(q):
        threshold = chi2.ppf(q, n) / 2
        return threshold / (chi2.cdf(2 * threshold, n + 1) + threshold * (1 - q) / n)

    ours = np.divide(*_robust._huber_constants(n))
    q = brentq(lambda q: ratio(q) - ours, 0.9, 1 - 1e-9, xtol=1e-15)
    found, expected = covariance(X, "hub"), covariance_mest(X, "hub", q=q, **CONVERGED)
    assert relative_error(found / np.trace(found), expected / np.trace(expected)) < 1e-7


def test_robust_estimates_find_a_gaussians_covariance_despite_outliers():
    C = random_spd(n=8)
    C = 8 * C / C.trace()
    X = torch.linalg.cholesky(C) @ draw(8, 20_000)
    assert relative_error(covariance(X, "hub"), C) < 0.03
    X[0, :100], X[0, 100:200] = 300, -300
    assert relative_error(covariance(X), C) > 100
    for estimator in ("hub", "tyl"):
        assert relative_error(covariance(X, estimator), C) < 0.15


@each_estimator
def test_float32_holds_with_channels_in_any_unit(estimator):
    X, units = draw(4, 4) @ draw(3, 4, 60), torch.tensor([1e-5, 1e-5, 1e-13, 1e-13]).double()
    found = covariance((X * units[:, None]).float(), estimator).double()
    found = found if estimator == "corr" else found / units / units[:, None]
    expected = covariance(X, estimator)
    if estimator == "tyl":
        found, expected = (C / C[:, :1, :1] for C in (found, expected))
    assert relative_error(found, expected) < 1e-3


@each_estimator
def test_a_faulty_trial_spares_the_others(estimator):
    X = draw(5, 4, 50)
    X[0, 0, 0], X[1], X[2, 0] = torch.nan, 0, 0
    X[3] -= X[3].mean(0)
    found = covariance(X, estimator)
    assert found[0].isnan().any() and not found[1].any() and not found[2, 0].any()
    assert torch.linalg.matrix_rank(found[3], rtol=1e-10) == (4 if estimator == "sch" else 3)
    assert_close(found[4], covariance(X[4], estimator))
    assert covariance(X[:0], estimator).shape == (0, 4, 4)


@each_estimator
def test_gradients_and_no_read_back(estimator):
    X = draw(2, 3, 40).requires_grad_()
    assert torch.autograd.gradcheck(lambda X: covariance(X, estimator), X, fast_mode=True)
    with backend("matmul"), torch.no_grad():
        blind = covariance(X, estimator)
    assert relative_error(blind, covariance(X, estimator)) < 1e-5


def test_too_few_samples_or_steps_are_named(monkeypatch):
    with pytest.raises(ValueError, match="more samples than the 4 channels, got 4"):
        covariance(draw(4, 4), "tyl")
    monkeypatch.setattr(_robust, "_MAX_STEPS", 2)
    with pytest.warns(RuntimeWarning, match=r"2 steps: its residual is \d"):
        covariance(draw(4, 40), "hub")


def test_blocks_of_unequal_size():
    X = draw(3, 7, 50)
    expected = block_covariances(X.numpy(), [2, 4, 1], "scm")
    assert relative_error(block_covariance(X, [2, 4, 1], "scm"), expected) < 1e-12
