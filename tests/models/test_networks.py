"""The networks' own parts, against their plain formulation."""

import math

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

from helpers import random_spd
from modules import NODES, build
from spdnet.models import GraphCSPNet, SPDNet, TensorCSPNet, TSMNet


@pytest.mark.parametrize("dims", [(), (5,), (12, 6, 3)])
@pytest.mark.parametrize("batch_norm", [False, True])
def test_spdnet_has_any_depth(dims, batch_norm):
    assert SPDNet(8, 3, dims, batch_norm)(random_spd(5, n=8)).shape == (5, 3)


@pytest.mark.parametrize("name", ["SPDNet-batch-norm", "TensorCSPNet", "GraphCSPNet", "TSMNet"])
@pytest.mark.parametrize("unit", [1e-6, 1e-13])
def test_normalized_networks_ignore_the_unit_in_float32(name, unit):
    network, X = build(name, torch.float32)
    expected = network(X)
    torch.manual_seed(0)
    scaled = build(name, torch.float32)[0](X * (unit if name == "TSMNet" else unit**2))
    assert_close(scaled, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("batch", [3, 40])
def test_tsmnet_equals_its_convolutions_one_by_one(batch):
    network, X = TSMNet(8, 2).double(), torch.randn(batch, 8, 200, dtype=torch.float64)
    padded = functional.pad(X, (12, 12), mode="reflect").unsqueeze(1)
    sources = network.spatial(network.temporal(padded)).squeeze(2)
    expected = network.bimap(torch.stack([x.cov(correction=0) for x in sources]))
    found, weights = network._covariances(X), [network.temporal.weight, network.spatial.weight]
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(C.sin().sum(), weights) for C in (found, expected)))


def test_tsmnet_adapts_to_a_gain():
    network, X = build("TSMNet", batch=20)
    network.eval().adapt(X)
    expected = network(X)
    assert not torch.allclose(network(30 * X), expected, atol=0.1)
    network.adapt(30 * X)
    assert_close(network(30 * X), expected)


def test_tensor_cspnet_convolves_over_windows():
    network = TensorCSPNet(4, 2, n_bands=3, n_windows=4, kernel_windows=2).double().eval()
    X = random_spd(5, 4, 3, n=4)
    features = network.features(X.flatten(1, 2)).reshape(5, 1, 4, -1)
    kernel = network.temporal.weight.reshape(16, 1, 2, -1)
    filtered = functional.conv2d(features, kernel, network.temporal.bias)
    assert_close(network(X), network.head(filtered.squeeze(-1).mT.flatten(1)))


def test_graph_edges_join_neighbours_of_one_rhythm_by_their_distance():
    network = GraphCSPNet(4, 2, NODES)
    network.initialize(
        torch.tensor([1, math.e, 1])[:, None, None] * torch.eye(4).expand(6, 3, 4, 4)
    )
    weight = math.exp(-4 / 50)
    assert_close(network.edges, torch.tensor([[1, weight, 0], [weight, 1, 0], [0, 0, 1]]))


def test_default_nodes_follow_the_paper_and_the_data():
    assert len(GraphCSPNet.default_nodes(4.0, 250.0)) == 6 * 4 + 3 * 8
    nodes = torch.tensor(GraphCSPNet.default_nodes(1.3, 64.0))
    assert nodes[:, 1].max() < 32
    assert nodes[:, 3].max().item() == pytest.approx(1.3)
