"""The optimizers against torch's on flat parameters, and against geoopt's on manifolds."""

import copy
import io

import geoopt
import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.testing import assert_close

from helpers import random_orthogonal, random_spd
from modules import Witness
from spdnet.linalg import backend
from spdnet.nn import spd_parameter, stiefel_parameter
from spdnet.optim import RiemannianAdam, RiemannianSGD

both = pytest.mark.parametrize(
    "make", [RiemannianAdam, lambda params, lr: RiemannianSGD(params, lr, momentum=0.9)]
)
PEERS = [
    (RiemannianAdam, geoopt.optim.RiemannianAdam, {}),
    (RiemannianAdam, geoopt.optim.RiemannianAdam, {"amsgrad": True, "betas": (0.5, 0.6)}),
    (RiemannianAdam, geoopt.optim.RiemannianAdam, {"weight_decay": 0.1, "stabilize": 1}),
    (RiemannianSGD, geoopt.optim.RiemannianSGD, {}),
    (RiemannianSGD, geoopt.optim.RiemannianSGD, {"momentum": 0.9, "dampening": 0.2}),
    (RiemannianSGD, geoopt.optim.RiemannianSGD, {"momentum": 0.9, "nesterov": True}),
]


def orthonormal(dtype=torch.float64):
    """Sizes that share a padded stack, and one that is too large to."""
    shapes = [((), 6, 4), ((2, 3), 4, 2), ((), 5, 5), ((), 90, 80)]
    columns = [random_orthogonal(*batch, n=n)[..., :m] for batch, n, m in shapes]
    return [stiefel_parameter(W.to(dtype, copy=True)) for W in columns]


def mixed(dtype=torch.float64):
    flat = torch.nn.Parameter(torch.ones(3, dtype=dtype))
    return [flat, spd_parameter(random_spd(2, n=3, dtype=dtype)), *orthonormal(dtype)[:3]]


def descend(optimizer, steps, scale=1.0, skip=None):
    params = [p for group in optimizer.param_groups for p in group["params"]]
    for step in steps:
        generator = torch.Generator().manual_seed(step)
        for index, p in enumerate(params):
            noise = torch.randn(p.shape, generator=generator, dtype=torch.float64).to(p.dtype)
            p.grad = None if (index, step) == skip else scale * (noise + p.detach())
        optimizer.step()
    return [p.detach().clone() for p in params]


def stored(optimizer):
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()))


def worst_deviation(params):
    squares = [W.double().mT @ W.double() for W in params]
    return max((S - torch.eye(S.shape[-1])).abs().max().item() for S in squares)


@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        (RiemannianAdam, torch.optim.Adam, {}),
        (RiemannianAdam, torch.optim.Adam, {"weight_decay": 0.1, "amsgrad": True}),
        (RiemannianAdam, torch.optim.Adam, {"weight_decay": 0.1, "decoupled_weight_decay": True}),
        (RiemannianSGD, torch.optim.SGD, {"weight_decay": 0.1}),
        (RiemannianSGD, torch.optim.SGD, {"momentum": 0.9, "dampening": 0.3, "weight_decay": 0.1}),
        (RiemannianSGD, torch.optim.SGD, {"momentum": 0.9, "nesterov": True}),
    ],
)
def test_flat_parameters_move_as_under_torch(ours, theirs, options):
    def run(optimizer):
        W = torch.linspace(-1, 1, 120, dtype=torch.float64).view(6, 20)
        values = W.clone(), W.clone().T, W.float(), W * (1 + 2j)
        return descend(
            optimizer(map(torch.nn.Parameter, values), lr=0.05, **options), range(6), skip=(1, 0)
        )

    assert_close(run(ours), run(theirs))


@both
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(make, dtype):
    def run(dtype):
        params = [torch.nn.Parameter(torch.ones(100, dtype=dtype)), orthonormal(dtype)[0]]
        return [p.float() for p in descend(make(params, 0.1), range(2))]

    assert_close(run(dtype), run(torch.float32), rtol=0, atol=4 * torch.finfo(dtype).eps)


def against_geoopt(ours, theirs, options, params, lr):
    """Both go on from a step of geoopt's, whose SGD counts the first gradient twice."""
    peer = theirs(params, lr=lr, **options)
    descend(peer, [0])
    optimizer = ours(copy.deepcopy(params), lr=0.5)
    optimizer.load_state_dict(stored(peer))
    return descend(optimizer, range(1, 6), skip=(1, 3)), descend(peer, range(1, 6), skip=(1, 3))


@pytest.mark.parametrize(("ours", "theirs", "options"), PEERS)
def test_other_manifolds_move_as_under_geoopt(ours, theirs, options):
    Q = random_orthogonal(n=4)
    points = {
        geoopt.SymmetricPositiveDefinite(): random_spd(2, n=3),
        geoopt.Sphere(): Q,
        geoopt.PoincareBall(): Q / 3,
        geoopt.Stiefel(canonical=True): Q[:, :2],
        geoopt.Euclidean(): Q,
    }
    params = [geoopt.ManifoldParameter(x.clone(), manifold) for manifold, x in points.items()]
    assert_close(*against_geoopt(ours, theirs, options, params, 0.003))


@pytest.mark.parametrize(("ours", "theirs", "options"), PEERS)
def test_orthonormal_weights_move_as_under_geoopt_to_first_order(ours, theirs, options):
    # The polar and the QR retraction differ by the square of the step.
    found, expected = against_geoopt(ours, theirs, options, orthonormal(), 1e-7)
    for W, peer, start in zip(found, expected, orthonormal(), strict=True):
        assert (W - peer).norm() < 1e-4 * (peer - start).norm()


@pytest.mark.parametrize("lr", [0.02, 0.3, 50])
def test_the_retraction_is_the_nearest_orthonormal_matrix(lr):
    W, G = orthonormal()[0], torch.randn(6, 4, dtype=torch.float64)
    tangent = (G - W @ (W.T @ G + G.T @ W) / 2).detach()
    U, _, Vt = torch.linalg.svd(W - min(lr, 1) * tangent / tangent.norm(), full_matrices=False)
    W.grad = G
    RiemannianAdam([W], lr, eps=0).step()
    assert_close(W, U @ Vt, rtol=0, atol=1e-13)


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("lr", [1e-4, 0.05, 1e3, torch.tensor(0.5)])
def test_weights_stay_orthonormal_through_a_burst_of_gradient(make, dtype, lr):
    optimizer = make(orthonormal(dtype)[:3], lr)
    for steps, scale in ((range(100), 1e-6), *(([k], 1e3 * 1.2**k) for k in range(20))):
        assert worst_deviation(descend(optimizer, steps, scale)) < 20 * torch.finfo(dtype).eps


@both
def test_reduced_precision_modes_cost_no_digits(make):
    before, optimizer = (
        torch.backends.mkldnn.matmul.fp32_precision,
        make(mixed(torch.float32), 0.01),
    )
    expected = descend(make(mixed(torch.float32), 0.01), range(4))
    with torch.autocast("cpu"):
        descend(optimizer, range(2))
    torch.backends.mkldnn.matmul.fp32_precision = "bf16"
    try:
        assert_close(descend(optimizer, range(2, 4)), expected, rtol=1e-4, atol=1e-4)
    finally:
        torch.backends.mkldnn.matmul.fp32_precision = before


@both
def test_a_weight_that_was_set_off_the_manifold_returns_to_it(make):
    params = [stiefel_parameter(5 * torch.randn(6, 3, dtype=torch.float64))]
    assert worst_deviation(descend(make(params, 1e-3), [0])) < 1e-12


@both
def test_a_rate_of_zero_changes_nothing(make):
    assert_close(descend(make(mixed(), 0.0), range(2)), mixed(), rtol=0, atol=0)


@both
def test_a_resumed_or_copied_run_is_the_same_run(make):
    optimizer = make(mixed(), 0.01)
    descend(optimizer, range(3))
    twin, resumed = copy.deepcopy(optimizer), make(mixed(), 0.3)
    descend(resumed, [7])
    for new, old in zip(*(o.param_groups[0]["params"] for o in (resumed, twin)), strict=True):
        new.data.copy_(old)
    resumed.load_state_dict(stored(optimizer))
    expected = descend(optimizer, range(3, 6))
    for other in (twin, resumed):
        assert_close(descend(other, range(3, 6)), expected, rtol=0, atol=1e-14)


@both
def test_a_step_has_no_factorization_and_reads_nothing_back(make):
    optimizer = make(mixed(torch.float32), 0.01)
    descend(optimizer, [0])
    with backend("matmul"), Witness() as witness:
        optimizer.step()
    forbidden = ("linalg", "spdnet::", "_local_scalar_dense", "nonzero")
    assert witness.operators
    assert [x for x in witness.operators if any(word in x for word in forbidden)] == []
    assert torch.float64 not in witness.dtypes


def test_geoopts_own_optimizer_needs_no_eigensolver_for_our_spd_parameters():
    X = random_spd(2, n=3)
    plain = geoopt.ManifoldParameter(X.clone(), geoopt.SymmetricPositiveDefinite())
    expected = descend(geoopt.optim.RiemannianAdam([plain], 0.1), range(3))
    with backend("matmul"), Witness() as witness:
        found = descend(geoopt.optim.RiemannianAdam([spd_parameter(X)], 0.1), range(3))
    assert_close(found, expected)
    assert [x for x in witness.operators if "linalg" in x or "matrix_exp" in x] == []


def test_hooks_and_schedulers_see_each_step_once():
    optimizer, calls = RiemannianAdam(mixed(), 0.1), []
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    own = optimizer.register_step_pre_hook, optimizer.register_step_post_hook
    for k, register in enumerate([*own, register_optimizer_step_post_hook]):
        with register(lambda *_, k=k: calls.append(k)):
            descend(optimizer, [k])
        scheduler.step()
    descend(optimizer, [3])
    assert calls == [0, 1, 2] and optimizer.param_groups[0]["lr"] == 0.0125


@both
def test_it_follows_new_storage_and_a_cleared_state(make):
    optimizer = make(mixed(), 0.01)
    descend(optimizer, [0])
    params = optimizer.param_groups[0]["params"]
    for change in (lambda: None, optimizer.state.clear):
        change()
        for p in params:
            p.data = p.data.clone()
        twin = copy.deepcopy(optimizer)
        assert_close(descend(optimizer, [1, 2]), descend(twin, [1, 2]), rtol=0, atol=1e-14)
    optimizer.zero_grad()
    assert all(p.grad is None for p in params)


def test_a_graph_from_before_the_step_is_stale():
    weight = mixed()[0]
    loss = weight.square().sum()
    descend(RiemannianAdam([weight]), [0])
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        loss.backward()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda params: RiemannianAdam(params, lr=-1), "lr"),
        (lambda params: RiemannianAdam(params, betas=(0.9, 1)), "betas"),
        (lambda params: RiemannianSGD(params, nesterov=True), "momentum"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make(mixed())
