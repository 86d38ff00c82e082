import numpy as np
import pytest
import scipy.linalg
import sklearn.covariance
import torch
from numpy.testing import assert_allclose

from spdnet import signal

REFERENCES = {
    "scm": sklearn.covariance.empirical_covariance,
    "lwf": lambda samples: sklearn.covariance.ledoit_wolf(samples)[0],
    "oas": lambda samples: sklearn.covariance.oas(samples)[0],
}
estimators = pytest.mark.parametrize("estimator", REFERENCES)


def signals(*shape):
    rng = np.random.default_rng(0)
    return rng.normal(size=(shape[-2], shape[-2])) @ rng.normal(size=shape) + 3


@estimators
@pytest.mark.parametrize("shape", [(2, 3, 5, 40), (2, 3, 2), (2, 8, 4), (2, 1, 9), (4, 20)])
def test_equals_scikit_learn(estimator, shape):
    X = signals(*shape)
    expected = [REFERENCES[estimator](trial.T) for trial in X.reshape(-1, *shape[-2:])]
    actual = signal.covariance(X, estimator)
    assert_allclose(actual, np.reshape(expected, (*shape[:-1], -1)), atol=1e-12)


@estimators
@pytest.mark.parametrize("unit", [1e-13, 1e-6, 1e10])
def test_units_do_not_matter_in_float32(estimator, unit):
    X = signals(3, 6, 20)
    actual = signal.covariance((X * unit).astype(np.float32), estimator)
    assert actual.dtype == np.float32
    assert_allclose(actual.astype(float) / unit**2, signal.covariance(X, estimator), atol=2e-5)


@estimators
def test_gradients(estimator):
    X = torch.from_numpy(signals(2, 3, 12)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: signal.covariance(x, estimator), X)
    white = torch.tensor([[1.0, -1, 1, -1], [1, 1, -1, -1]])
    for X in (white, 1e-13 * white, torch.zeros(2, 4), 1e-13 * torch.randn(2, 4)):
        result = signal.covariance(X.requires_grad_(), estimator)
        assert result.isfinite().all()
        assert torch.autograd.grad(result.sum(), X)[0].isfinite().all()


@estimators
def test_tracing_and_precision(estimator):
    def estimate(X):
        return signal.shrink(signal.covariance(X, estimator), 0.1)

    X = torch.randn(4, 3, 20)
    expected = estimate(X)
    torch.testing.assert_close(
        torch.compile(estimate, fullgraph=True, backend="eager")(X), expected
    )
    torch.testing.assert_close(torch.vmap(estimate)(X), expected)
    with torch.autocast("cpu"):
        assert torch.equal(estimate(X), expected)
    assert estimate(X.to("meta")).shape == (4, 3, 3)
    assert estimate(X.half()).dtype == torch.float32
    assert estimate(X[:0]).shape == (0, 3, 3)


def test_shrink_takes_one_amount_or_one_for_each_matrix():
    C = signal.covariance(signals(2, 4, 3))
    expected = [
        sklearn.covariance.shrunk_covariance(c, a) for c, a in zip(C, (0.1, 1), strict=True)
    ]
    assert_allclose(signal.shrink(C, torch.tensor([0.1, 1], dtype=torch.float64)), expected)
    assert_allclose(signal.shrink(C[0], 0.1), expected[0])


def test_stacked_covariances():
    X, prototypes = signals(2, 3, 30), np.sin(np.arange(60).reshape(2, 30))
    erp = np.cov(np.vstack([prototypes, X[1]]), bias=True)
    assert_allclose(signal.erp_covariance(X, prototypes)[1], erp)
    assert_allclose(signal.band_covariance(X), np.cov(np.vstack(X), bias=True))
    blocks = scipy.linalg.block_diag(*(np.cov(band, bias=True) for band in X))
    assert_allclose(signal.band_covariance(X, block_diagonal=True), blocks)
    delayed = np.vstack([np.roll(X[1], lag, axis=1) for lag in (0, 1, 2)])
    assert_allclose(signal.delay_covariance(X, 3)[1], np.cov(delayed, bias=True))
    assert_allclose(signal.delay_covariance(X, 1), signal.covariance(X))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: signal.covariance(X, "mcd"), "'scm', 'lwf' or 'oas'"),
        (lambda X: signal.covariance(X[0]), r"got shape \(10,\)"),
        (lambda X: signal.covariance(X + 1j), "real numbers"),
        (lambda X: signal.shrink(X, 0.1), r"got shape \(3, 10\)"),
        (lambda X: signal.shrink(X[:, :3], 1.5), "from 0 to 1"),
        (lambda X: signal.shrink(X[:, :3], np.array([0.5, 2])), "from 0 to 1"),
        (lambda X: signal.erp_covariance(X, X[:, 1:]), "as long as the trials"),
        (lambda X: signal.band_covariance(X), "filter_bank first"),
        (lambda X: signal.delay_covariance(X, [0, 1]), "non-zero"),
        (lambda X: signal.delay_covariance(X, [10]), "below the trials' 10"),
        (lambda X: signal.delay_covariance(X, 0), "got 0"),
    ],
)
def test_wrong_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(signals(3, 10))
