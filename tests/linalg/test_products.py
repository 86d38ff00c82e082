"""The kernels for small products, against torch's matmul and its autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from spdnet.linalg import _small_products, backend
from spdnet.linalg._products import congruence, correlate, product, scatter

BATCHES = [((9,), (9,)), ((9,), ()), ((), (9,)), ((5, 3), (3,)), ((5, 1), (1, 3)), ((2, 5), (2, 1))]
sizes = st.integers(16, 41)
dtypes = st.sampled_from([torch.float32, torch.float64])
layouts = st.sampled_from(["rows", "columns", "strided"])


@pytest.fixture(autouse=True, scope="module")
def kernels_take_small_work_too():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_small_products, "_LEAST_WORK", 0)
        _small_products._is_worth_a_kernel.cache_clear()
        yield
    _small_products._is_worth_a_kernel.cache_clear()


def draw(batch, rows, columns, dtype=torch.float64, layout="rows"):
    if layout == "columns":
        return torch.randn(*batch, columns, rows, dtype=dtype).mT
    if layout == "strided":
        return torch.randn(*batch, rows + 1, 2 * columns, dtype=dtype)[..., 1:, ::2]
    return torch.randn(*batch, rows, columns, dtype=dtype)


def assert_matches(function, reference, *inputs, node):
    leaves = [X.detach().requires_grad_() for X in inputs]
    exact = [X.detach().double().requires_grad_() for X in inputs]
    Y, expected = function(*leaves), reference(*exact)
    assert node in Y.grad_fn.name()
    with torch.no_grad():
        assert torch.equal(function(*inputs), Y)
    G = torch.randn_like(Y)
    ours = Y, *torch.autograd.grad(Y, leaves, G)
    theirs = expected, *torch.autograd.grad(expected, exact, G.double())
    for a, b in zip(ours, theirs, strict=True):
        assert a.shape == b.shape
        assert (a - b).abs().max() <= 20 * torch.finfo(Y.dtype).eps * b.abs().max()


@given(st.sampled_from(BATCHES), st.integers(4, 41), sizes, sizes, dtypes, layouts, layouts)
def test_product(batches, rows, inner, columns, dtype, left, right):
    A, B = (
        draw(batches[0], rows, inner, dtype, left),
        draw(batches[1], inner, columns, dtype, right),
    )
    assert_matches(product, torch.matmul, A, B, node="_Product")


@given(st.sampled_from(BATCHES), st.integers(4, 21), st.integers(128, 170), sizes, dtypes)
def test_product_of_long_rows(batches, rows, length, columns, dtype):
    A, B = draw(batches[0], rows, length, dtype), draw(batches[1], columns, length, dtype)
    assert_matches(product, torch.matmul, A, B.mT, node="_Product")


@given(st.sampled_from(BATCHES), sizes, sizes, dtypes, layouts)
def test_congruence(batches, n, m, dtype, layout):
    X, W = draw(batches[0], n, n, dtype), draw(batches[1], n, m, dtype, layout)
    assert_matches(congruence, lambda X, W: W.mT @ X @ W, X + X.mT, W, node="_Congruence")


@pytest.mark.parametrize("n", [128, 221])
def test_large_matrices_where_blas_is_the_slower(n, monkeypatch):
    monkeypatch.setattr("spdnet.linalg._kernels.blas_fills_registers", lambda: False)
    _small_products._is_worth_a_kernel.cache_clear()
    X, W = draw((8,), n, n), draw((), n, n)
    assert_matches(congruence, lambda X, W: W.mT @ X @ W, X + X.mT, W, node="_Congruence")
    assert_matches(product, torch.matmul, X, X.mT, node="_Product")


@given(sizes, st.integers(4, 300), dtypes, layouts)
def test_scatter(rows, columns, dtype, layout):
    def reference(X):
        return torch.stack([x.cov(correction=0) * columns for x in X.flatten(0, 1)]).unflatten(
            0, (3, 4)
        )

    assert_matches(
        scatter, reference, draw((3, 4), rows, columns, dtype, layout) + 3, node="Scatter"
    )


def test_correlate():
    X, filters = draw((3,), 5, 200), draw((), 4, 25)

    def reference(filters):
        return torch.conv2d(X[:, None], filters[:, None, None]).transpose(1, 2)

    assert_matches(lambda filters: correlate(X, filters), reference, filters, node="_Product")
    with backend("torch"):
        torch.testing.assert_close(correlate(X, filters), reference(filters))


def test_correlate_with_one_tap():
    X, filters = draw((3,), 1, 10), draw((), 4, 1)
    torch.testing.assert_close(correlate(X[:, 0], filters), torch.conv1d(X, filters[:, None]))


def test_second_derivatives_are_right():
    X, W = draw((8,), 16, 16).requires_grad_(), draw((), 16, 16).requires_grad_()
    for function in (product, lambda X, W: congruence(scatter(X), W)):
        assert torch.autograd.gradgradcheck(function, (X, W), fast_mode=True)


def test_threads_change_no_bit():
    X, W, before = scatter(draw((101,), 20, 30)), draw((), 20, 17), torch.get_num_threads()
    gradients = []
    for count in (1, 3):
        torch.set_num_threads(count)
        gradients += torch.autograd.grad(congruence(X, W.requires_grad_()).sin().sum(), W)
    torch.set_num_threads(before)
    assert torch.equal(*gradients)


@pytest.mark.parametrize("right", [((9,), 17, 16), ((8,), 16, 16), ((9,), 16, 16, torch.float32)])
def test_factors_that_do_not_fit_are_refused(right):
    with pytest.raises(RuntimeError):
        product(draw((9,), 16, 16), draw(*right))
