"""Wavelets against SPD Learn's."""

import pytest
import spd_learn.modules as peer
import torch
from torch.testing import assert_close

from spdnet import nn

FREQUENCIES, WIDTHS = [6.0, 11.0, 30.0], [0.3, 0.2, 0.05]


@pytest.mark.parametrize("options", [{}, {"stride": 3, "padding": 7}])
def test_wavelets_and_their_gradients_agree_with_spd_learn(options):
    ours = nn.WaveletConv(FREQUENCIES, 100, widths=WIDTHS, dtype=torch.float64, **options)
    starts = ours.log_frequency, 100, ours.log_width
    theirs = peer.WaveletConv(0.5, *starts, dtype=torch.complex128, **options)
    # Its own grid has 50 points in 0.5 s, ends included, which is not quite 100 Hz.
    theirs.tt = (torch.arange(50, dtype=torch.float64) - 24.5) / 100
    X = torch.randn(4, 3, 120, dtype=torch.float64)
    assert_close(ours(X), theirs(X))
    assert_close(
        *(torch.autograd.grad(f(X).abs().sum(), [*f.parameters()]) for f in (ours, theirs))
    )


@pytest.mark.parametrize("n_times", [20, 120])
def test_the_covariances_are_those_of_the_whole_response(n_times):
    layer = nn.WaveletConv(FREQUENCIES, 100, padding=49, dtype=torch.float64)
    X = torch.randn(4, 3, n_times, dtype=torch.float64)
    Y = layer(X - X.mean(-1, keepdim=True))
    assert_close(layer.covariances(X + 50), (Y @ Y.mH).real / n_times)
