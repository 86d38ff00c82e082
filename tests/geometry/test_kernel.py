import pytest
import torch
from pyriemann.geometry.kernel import kernel as peer_kernel
from sklearn.metrics.pairwise import rbf_kernel
from torch.testing import assert_close

from helpers import random_spd, relative_error
from spdnet.classical import TangentSpace
from spdnet.geometry import distance, kernel


@pytest.mark.parametrize("metric", ["riemann", "logeuclid", "euclid"])
def test_agrees_with_pyriemann_on_real_eeg(metric, physionet):
    C = physionet(1)[1]
    X, Y = C[:12], C[12:20]
    for other, base in ((None, None), (Y, None), (Y, C[-1])):
        expected = peer_kernel(X, other, Cref=base, metric=metric, reg=0)
        assert relative_error(kernel(X, other, metric, reference=base), expected) < 1e-6


@pytest.mark.parametrize("metric", ["riemann", "logeuclid", "logchol", "wasserstein", "euclid"])
def test_a_vectors_length_is_its_distance_from_the_reference(metric):
    X, base = random_spd(2, 5, n=4), random_spd(2, n=4, seed=1)
    lengths = kernel(X, metric=metric, reference=base).diagonal(dim1=-2, dim2=-1).sqrt()
    assert_close(lengths, distance(X, base[:, None], metric))


@pytest.mark.parametrize("gamma", [0.3, "scale"])
def test_the_rbf_is_scikit_learns_on_the_tangent_vectors(gamma):
    X, Y = random_spd(9, n=4).numpy(), random_spd(5, n=4, seed=1).numpy()
    space = TangentSpace().fit(X)
    u, v = space.transform(X), space.transform(Y)
    expected = rbf_kernel(u, v, 1 / (u.shape[1] * u.var()) if gamma == "scale" else gamma)
    assert relative_error(kernel(X, Y, gamma=gamma), expected) < 1e-7


def test_gradients_equal_finite_differences():
    X = random_spd(4, n=3).requires_grad_()
    assert torch.autograd.gradcheck(lambda X: kernel(X + X.mT, gamma=0.5), X, fast_mode=True)


def test_bad_input_is_named():
    X = random_spd(4, n=3)
    for arguments, cause in [
        ({"gamma": -1}, "gamma"),
        ({"gamma": "auto"}, "gamma"),
        ({"Y": X[0]}, "a set"),
        ({"reference": torch.eye(2)}, "3, 3"),
    ]:
        with pytest.raises(ValueError, match=cause):
            kernel(X, **arguments)
