"""What a training step asks of a GPU, recorded on the CPU by the benchmarks' own counter."""

import importlib
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from torch import nn

from modules import NETWORKS, build
from spdnet.linalg import backend
from spdnet.models import TSMNet
from spdnet.optim import RiemannianAdam, RiemannianSGD


@pytest.fixture
def benchmark_file(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts/benchmarks")
    return importlib.import_module


@pytest.fixture
def record_steps(benchmark_file):
    def record(network, batches, kind=RiemannianAdam, **options):
        """The calls of each step but the first, which makes the optimizer's state."""
        optimizer, steps = kind(network.parameters(), torch.tensor(1e-2), **options), []
        y = torch.arange(len(batches[0][0])) % 2
        for inputs in batches:
            with benchmark_file("_operators").as_on_a_gpu() if steps else nullcontext() as calls:
                optimizer.zero_grad()
                nn.functional.cross_entropy(network(*inputs), y).backward()
                optimizer.step()
            steps.append(calls)
        return steps[1:]

    return record


def assert_fit_for_a_graph(first, second):
    """A graph replays the same operators, shapes and numbers, and cannot wait for the host."""
    assert [call.name for call in first if call.waits] == []
    assert any("fused" in call.name for call in first)
    assert first == second


@pytest.mark.parametrize("name", NETWORKS)
def test_a_step_by_products_is_fit_for_a_cuda_graph(name, record_steps):
    network, X = build(name, torch.float32, batch=24)
    with backend("matmul"):
        assert_fit_for_a_graph(*record_steps(network, [(part,) for part in X.split(8)]))


def test_so_is_one_whose_domains_change(record_steps):
    network = TSMNet(4, 2, 3, kernel_size=5, n_spatial=6, n_features=3)
    batches = [(torch.randn(8, 4, 24), torch.arange(8) % count) for count in (2, 3, 1)]
    with backend("matmul"):
        assert_fit_for_a_graph(*record_steps(network, batches, RiemannianSGD, momentum=0.9))


def test_the_recording_sees_the_waits_of_the_eigensolver(record_steps):
    network, X = build("SPDNet", torch.float32)
    (calls,) = record_steps(network, [(X,)] * 2)
    assert {"_linalg_eigh", "_local_scalar_dense"} <= {call.name for call in calls if call.waits}


@pytest.mark.filterwarnings("ignore")
def test_each_network_launches_at_most_four_fifths_of_spd_learns_count(benchmark_file):
    pytest.importorskip("spd_learn")
    counter = benchmark_file("launches")
    for name, pair in counter.pairs(batch=2).items():
        ours, theirs = (counter.launches(counter.record(step)) for step in counter.steps(pair))
        assert 50 < ours <= 0.8 * theirs, name
