import numpy as np
import pytest

from spdnet.data import Trials, summarize

X = np.random.default_rng(0).standard_normal((6, 4, 50))


@pytest.mark.parametrize("scale", [1, 1e-13])
@pytest.mark.parametrize(
    ("signals", "expected"),
    [
        (X, "Rank 4 of 4"),
        (X - X.mean(1, keepdims=True), "Rank 3 of 4"),
        (X * np.array([1, 1, 0, 1])[:, None], "Flat channels, kept but without signal: c"),
        (X[..., :3], "at most 2 in one trial"),
    ],
)
def test_rank_and_flat_channels_in_any_unit(signals, expected, scale):
    trials = Trials(np.float32(signals * scale), list("xxxxxy"), ch_names=tuple("abcd"))
    lines = summarize(trials)
    assert lines[0].endswith("x (5), y (1)")
    assert expected in "\n".join(lines)
