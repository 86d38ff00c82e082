"""Data matrices as SPD matrices, and the geometric mean of evoked responses."""

import numpy as np
import pytest
import torch
from pyriemann.geometry.geodesic import geodesic_riemann
from pyriemann.geometry.mean import mean_riemann
from scipy.signal import butter, sosfiltfilt
from sklearn.pipeline import make_pipeline
from torch.autograd import gradcheck
from torch.testing import assert_close

from helpers import relative_error
from spdnet.classical import MDM, Covariances, MatrixEmbedding
from spdnet.geometry import embed_matrix, erp_mean, extract_matrix, matrix_geodesic, matrix_mean

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def draw(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def equation_10(X, alpha):
    rows, columns = X.shape
    Y = np.block([[X, alpha * np.eye(rows)], [alpha * np.eye(columns), X.T]])
    return Y @ Y.T / (2 * alpha)


@pytest.fixture(scope="module")
def targets(data_dir):
    """The 128 target responses, in microvolts and within 1-20 Hz."""
    recording = np.load(data_dir / "p300/subject_01_session_01.npz")
    filtered = sosfiltfilt(
        butter(4, (1, 20), "band", fs=128, output="sos"), recording["data"][1024:].T
    )
    starts = np.flatnonzero(recording["stim"][1024:] == 2)
    return torch.tensor(np.stack([filtered[:, start : start + 128] for start in starts]))


@pytest.mark.parametrize("shape", [(3, 5), (5, 3), (4, 4), (1, 1)])
def test_the_embedding_is_equation_10_and_holds_the_matrix(shape):
    X, alphas = draw(2, 3, *shape), torch.tensor([0.1, 1.0, 30.0], dtype=torch.float64)
    C = embed_matrix(X, alphas)
    for index in np.ndindex(2, 3):
        assert (
            relative_error(C[index], equation_10(X[index].numpy(), float(alphas[index[1]]))) < 1e-14
        )
    assert_close(extract_matrix(C, shape[0]), X)
    assert embed_matrix(X[:0], 1.0).shape == (0, 3, sum(shape), sum(shape))


def test_centring_is_equation_8():
    X = draw(3, 5)
    left, right = (torch.eye(n, dtype=X.dtype) - 1 / n for n in X.shape)
    assert_close(embed_matrix(X, 9.0, center=True), embed_matrix(left @ X @ right, 9.0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1.0, 1e-13])
def test_an_alpha_on_any_singular_value_is_refused_by_name(dtype, scale):
    X = (scale * draw(4, 3, 5)).to(dtype)
    for value in torch.linalg.svdvals(X[2]).tolist():
        with pytest.raises(ValueError, match="Matrix 2 has a singular embedding at alpha="):
            embed_matrix(X, value)
    assert torch.linalg.eigvalsh(embed_matrix(X, 10 * scale).double()).min() > 0


def test_geodesics_and_means_are_those_of_pyriemann():
    X, weights = draw(5, 3, 4), torch.rand(5, dtype=torch.float64)
    C = np.stack([equation_10(each, 6.0) for each in X.numpy()])
    path = matrix_geodesic(X[0], X[1], torch.tensor([0, 0.25, 1]), 6.0)
    assert relative_error(path[1], geodesic_riemann(C[0], C[1], 0.25)[:3, 3:]) < 1e-10
    assert relative_error(path[::2], X[:2]) < 1e-10
    expected = mean_riemann(C, sample_weight=weights.numpy(), tol=1e-12)[:3, 3:]
    assert relative_error(matrix_mean(X, weights, 6.0), expected) < 1e-7
    assert_close(matrix_geodesic(X[0], X[1], 0.5), matrix_mean(X[:2]))
    assert relative_error(matrix_mean(X, alpha=1e3), X.mean(0)) < 1e-4
    with_unused = torch.cat([X, 100 * X]), [1] * len(X) + [0] * len(X)
    assert relative_error(matrix_mean(*with_unused), matrix_mean(X)) < 1e-7


def test_gradients_equal_finite_differences():
    X, alpha = draw(3, 2, 3).requires_grad_(), torch.tensor(5.0).double().requires_grad_()
    assert gradcheck(lambda x, a: embed_matrix(x, a, center=True), (X, alpha))
    assert gradcheck(lambda x: matrix_geodesic(x[0], x[1], 0.3, 5.0), X, fast_mode=True)
    assert gradcheck(lambda x: matrix_mean(x, alpha=5.0), X, fast_mode=True)


def test_the_default_alpha_steps_off_a_singular_value_and_survives_zeros():
    X = torch.tensor([1.0, 1.0, 1.0, 2.0]).reshape(4, 1, 1)
    assert 1 < matrix_mean(X) < 2
    assert not matrix_mean(torch.zeros(3, 2, 4)).any()


def test_erp_mean_follows_the_steps_of_the_paper():
    X = (draw(12, 5, 20) + draw(5, 20)).numpy()
    U, _, Vt = np.linalg.svd(X.mean(0))
    reduced = U[:, :3].T @ X @ Vt[:3].T
    middle = mean_riemann(np.stack([equation_10(each, 20.0) for each in reduced]), tol=1e-12)
    expected = U[:, :3] @ middle[:3, 3:] @ Vt[:3]
    assert relative_error(erp_mean(torch.tensor(X), alpha=20.0, rank=3), expected) < 1e-7


def test_erp_mean_takes_sets_side_by_side_and_one_trial_alone():
    X = draw(2, 6, 4, 10) * torch.tensor([1, 1e-6]).reshape(2, 1, 1, 1)
    assert relative_error(erp_mean(X), torch.stack([erp_mean(each) for each in X])) < 1e-7
    for rank in (8, None):
        assert relative_error(erp_mean(X[0, :1], rank=rank), X[0, 0]) < 1e-9
    assert erp_mean(X[0], center=True).sum(0).abs().max() < 1e-12


@pytest.mark.parametrize("count", [20, 58, 128])
@pytest.mark.parametrize("seed", range(5))
def test_an_artefact_moves_erp_mean_less_than_the_arithmetic_mean(targets, count, seed):
    rng = np.random.default_rng([count, seed])
    clean = targets[rng.permutation(128)[:count]]
    spoilt, start = clean.clone(), rng.integers(117)
    spoilt[rng.integers(count), rng.integers(17), start : start + 11] -= 500
    geometric, arithmetic = erp_mean(clean), clean.mean(0)
    assert relative_error(erp_mean(spoilt), geometric) < relative_error(spoilt.mean(0), arithmetic)
    assert np.corrcoef(geometric.flatten(), arithmetic.flatten())[0, 1] > 0.8


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-6, 1e-13])
def test_erp_mean_does_not_depend_on_the_units(targets, dtype, unit):
    result = erp_mean((unit * targets[:58]).to(dtype))
    assert result.dtype == dtype
    tolerance = 1e-5 if dtype == torch.float32 else 1e-9
    assert relative_error(result.double() / unit, erp_mean(targets[:58])) < tolerance


@pytest.mark.parametrize("rank", [None, 2])
def test_mdm_on_embeddings_sees_a_sign_that_covariances_cannot(rank):
    wave, y = draw(4, 12).numpy(), np.arange(80) % 2
    X = 1e-6 * (draw(80, 4, 12).numpy() + np.where(y, 1, -1)[:, None, None] * wave)
    embedded = make_pipeline(MatrixEmbedding(rank=rank), MDM()).fit(X[:40], y[:40])
    assert embedded.score(X[40:], y[40:]) > 0.95
    assert make_pipeline(Covariances(), MDM()).fit(X[:40], y[:40]).score(X[40:], y[40:]) < 0.75
    means = embedded[0].inverse_transform(embedded[1].covmeans_)
    assert np.corrcoef(means[1].flatten(), wave.ravel())[0, 1] > 0.7


def test_bad_input_is_named():
    X = draw(5, 3, 4)
    faulty = X.clone()
    faulty[3, 0, 0] = torch.nan
    for call, message in [
        (lambda: erp_mean(faulty), "Matrix 3 holds a NaN"),
        (lambda: erp_mean(X[0]), "N, channels, times"),
        (lambda: erp_mean(X, rank=0), "rank must be"),
        (lambda: erp_mean(X, alpha=-1.0), "alpha must be positive"),
        (lambda: embed_matrix(X, 0), "alpha must be positive"),
        (lambda: embed_matrix(X, torch.ones(2)), "alpha of shape"),
        (lambda: extract_matrix(torch.eye(4), 4), "rows must be from 1 to 3"),
        (lambda: matrix_geodesic(X, X.mT, 0.5), "one size"),
        (lambda: MatrixEmbedding(1.0).fit(X).transform(torch.eye(3, 4)[None]), "alpha=1"),
        (lambda: MatrixEmbedding().fit(X).inverse_transform(torch.eye(5)[None]), "size 7"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
