import numpy as np
import pytest
import torch
from torch.testing import assert_close

from spdnet.signal import covariance, shrink, unit_gains

SPREAD = torch.tensor([1.0, 3.0, 0.5, 2.0], dtype=torch.float64)


def test_one_kind_of_channel_gets_exactly_ones(physionet):
    power = torch.tensor(np.stack([physionet(s)[0].var(-1).mean(0) for s in (1, 4)]))
    for each in (power, power.float(), power * 1e-16, torch.logspace(0, 8, 9), torch.zeros(3)):
        assert torch.equal(unit_gains(each), torch.ones_like(each))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("units", [(1e-10, 1e-26), (1e2, 1e-26), (1e-6, 1e-10, 1e-26)], ids=str)
def test_each_kind_is_raised_to_the_strongest(units, dtype):
    power = torch.cat([SPREAD * unit for unit in units])
    order = torch.randperm(len(power))
    raised = power[order] * unit_gains(power[order].to(dtype)).double() ** 2
    assert_close(raised / units[0], SPREAD.repeat(len(units))[order], rtol=1e-4, atol=0)


@pytest.mark.parametrize("dead", [0.0, 1e-45, torch.nan])
def test_a_flat_channel_is_not_amplified_and_changes_no_other_gain(dead):
    power = torch.cat([SPREAD * 1e-10, SPREAD * 1e-26])
    gains = unit_gains(torch.cat([power, power.new_tensor([dead])]))
    assert gains[-1] == 1
    assert_close(gains[:-1], unit_gains(power))


def test_the_gains_do_not_jump_and_need_no_read_back():
    power = torch.stack([torch.ones(2000), torch.logspace(-1, -4, 2000)], -1)
    gains = torch.func.vmap(unit_gains)(power)[:, 1]
    assert gains.log().diff().abs().max() < 0.05 and gains[0] == 1 and gains[-1] > 99


@pytest.mark.filterwarnings("error")
def test_shrinkage_that_erases_a_smaller_unit_says_so():
    X = torch.randn(5, 6, 100, dtype=torch.float64)
    mixed = X * X.new_tensor([1, 1, 1, 1e-8, 1e-8, 1e-8])[:, None]
    for erase in (lambda X: covariance(X, "oas"), lambda X: shrink(covariance(X), 0.01)):
        erase(X)
        with pytest.warns(UserWarning, match="erases 3 channels.*unit") as caught:
            erase(mixed)
        assert caught[0].filename == __file__
    shrink(torch.logspace(0, -7, 8).diag(), 0.01)
