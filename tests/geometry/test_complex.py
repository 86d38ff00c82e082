"""Complex Hermitian matrices, in the matrix functions and in every metric."""

import numpy as np
import pytest
import scipy.linalg
import torch
from pyriemann.geometry import tangentspace
from pyriemann.geometry.covariance import cross_spectrum
from pyriemann.geometry.distance import distance as peer_distance
from pyriemann.geometry.geodesic import geodesic as peer_geodesic
from pyriemann.geometry.mean import gmean
from torch.autograd import gradcheck
from torch.testing import assert_close

from spdnet import geometry, linalg

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FUNCTIONS = {
    linalg.logm: scipy.linalg.logm,
    linalg.expm: scipy.linalg.expm,
    linalg.sqrtm: scipy.linalg.sqrtm,
    linalg.invsqrtm: lambda X: np.linalg.inv(scipy.linalg.sqrtm(X)),
    lambda X: linalg.powm(X, 0.3): lambda X: scipy.linalg.fractional_matrix_power(X, 0.3),
    lambda X: linalg.newton_schulz(X)[0]: scipy.linalg.sqrtm,
    linalg.eigvalsh: np.linalg.eigvalsh,
}


def hermitian(*batch, n=3):
    Z = torch.randn(*batch, n, 3 * n, dtype=torch.complex128)
    return Z @ Z.mH / (3 * n)


def assert_near(found, expected, tolerance):
    assert np.linalg.norm(np.asarray(found) - expected) < tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_matrix_functions_equal_scipys_and_have_exact_gradients(function):
    X = hermitian()
    expected = FUNCTIONS[function](X.numpy())
    assert_near(function(X), expected, 1e-10)
    assert_near(function(X.to(torch.complex64)), expected, 1e-4)
    points = [X] if function is linalg.eigvalsh else [X, torch.eye(3, dtype=X.dtype)]
    for point in points:
        assert gradcheck(function, point.clone().requires_grad_(), fast_mode=True)


def test_eigenvectors_are_unitary_also_where_eigenvalues_repeat():
    Q = torch.linalg.qr(hermitian(n=4)).Q
    X = ((Q * torch.tensor([1, 1, 1, 2.0])) @ Q.mH).requires_grad_()
    values, U = linalg.eigh(X)
    assert_close(U.mH @ U, torch.eye(4, dtype=X.dtype))
    assert_close((U * values) @ U.mH, X)
    assert torch.autograd.grad(U.abs().sum(), X)[0].isfinite().all()

    def rebuilt(X):
        values, U = linalg.eigh(X)
        return (U * values.log()) @ U.mH

    assert gradcheck(rebuilt, hermitian().requires_grad_(), fast_mode=True)
    pair = hermitian(2)
    pair[0, 0, 0] = torch.nan
    assert linalg.eigh(pair)[0].isnan().any(-1).tolist() == [True, False]


@pytest.mark.parametrize("metric", geometry.METRICS)
def test_agrees_with_pyriemann_on_real_cross_spectra(metric, physionet):
    X = cross_spectrum(physionet(1)[0][:12, ::10] * 1e6, 64)[0][..., 5]
    options = {"tol": 1e-10, "maxiter": 500} if metric in ("logdet", "wasserstein") else {}
    centre = gmean(X, metric=metric, **options)
    assert_near(geometry.mean(X, metric=metric), centre, 1e-6)
    expected = peer_distance(X, centre, metric).ravel()
    assert_near(geometry.distance(X, centre, metric), expected, 1e-7)
    assert_near(geometry.pairwise_distance(X, centre[None], metric)[:, 0], expected, 1e-7)
    if metric in ("riemann", "logeuclid"):
        expected = peer_geodesic(X[0], X[1], 0.3, metric=metric)
        assert_near(geometry.geodesic(X[0], X[1], 0.3, metric), expected, 1e-7)
        V = geometry.log_map(X, centre, metric)
        assert_near(geometry.exp_map(V, centre, metric), X, 1e-7)
        expected = tangentspace.transport(V, centre, X[0], metric)
        assert_near(geometry.transport(V, centre, X[0], metric), expected, 1e-7)


def test_real_features_keep_the_distance_and_can_be_undone():
    X, base, metric = hermitian(5), hermitian(), geometry.get_metric("riemann", is_complex=True)
    vectors = metric.to_tangent(X, base, metric.tangent_frame(base))
    assert vectors.shape == (5, 9) and vectors.dtype == torch.float64
    assert_close(vectors.norm(dim=-1), geometry.distance(X, base))
    assert_close(vectors @ vectors.T, geometry.kernel(X, reference=base))
    assert_close(metric.from_tangent(vectors, base), X)


@pytest.mark.parametrize("metric", ["riemann", "logeuclid"])
def test_gradients_of_the_geometry(metric):
    def function(X):
        X = X + X.mH
        centre = geometry.mean(X, [1, 2, 3], metric)
        return centre, geometry.distance(X, torch.eye(2), metric)

    assert gradcheck(function, hermitian(3, n=2).requires_grad_(), fast_mode=True)


def test_bad_matrices_are_named_in_complex_terms():
    X = hermitian(4)
    X[2] = torch.outer(X[2, 0], X[2, 0].conj())
    for function in (geometry.mean, linalg.logm):
        with pytest.raises(ValueError, match=r"Matrix 2 .*rank is 1 of 3"):
            function(X)
    X[1, 0, 1] = X[1, 1, 0] = 0.1j
    with pytest.raises(ValueError, match="Matrix 1 is not Hermitian"):
        geometry.mean(X)
    with pytest.raises(ValueError, match="Expected real numbers"):
        geometry.ajd(X)
