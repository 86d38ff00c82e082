"""Every layer and network on every device. The meta device holds no values to read back."""

import copy

import pytest
import torch
from torch.testing import assert_close

from modules import MODULES, Witness, build, output_and_gradients
from spdnet.linalg import backend

PRESENT = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}

pytestmark = pytest.mark.parametrize("name", MODULES)


@pytest.mark.parametrize("training", [True, False])
def test_meta(name, training):
    module, X = build(name, torch.float32)
    expected = output_and_gradients(copy.deepcopy(module).train(training), X)
    module, X = module.to("meta").train(training), X.to("meta")
    with Witness() as witness:
        found = output_and_gradients(module, X)
    assert [x.shape for x in found] == [x.shape for x in expected]
    assert witness.devices == {"meta"}
    assert torch.float64 not in witness.dtypes


def test_matmul_needs_no_factorization_no_float64_and_no_read_back(name):
    module, X = build(name, torch.float32)
    with backend("matmul"), Witness() as witness:
        output_and_gradients(module, X)
    forbidden = ("linalg", "spdnet::", "_local_scalar_dense", "nonzero")
    assert witness.operators
    assert [x for x in witness.operators if any(word in x for word in forbidden)] == []
    assert torch.float64 not in witness.dtypes


@pytest.mark.parametrize(
    "device",
    [
        pytest.param(device, marks=pytest.mark.skipif(not present, reason=f"no {device} device"))
        for device, present in PRESENT.items()
    ],
)
def test_an_accelerator_agrees_with_the_cpu(name, device):
    module, X = build(name, torch.float32)
    found = output_and_gradients(copy.deepcopy(module).to(device), X.to(device))
    expected = output_and_gradients(module, X)
    assert_close(found, expected, rtol=1e-3, atol=1e-3, check_device=False)
