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


@pytest.mark.parametrize("volt", [1, 1e6])
def test_meg_beside_eeg_is_not_flat(volt):
    gains = np.array([1e-5 * volt, 1e-5 * volt, 1e-13, 1e-13])[:, None]
    said = "\n".join(summarize(Trials(np.float32(X * gains), ch_names=tuple("abcd"))))
    assert "Rank 4 of 4" in said
    assert "Flat" not in said
    assert "another unit: c, d" in said


def test_continuous_targets_get_a_range():
    y = np.arange(12.0).reshape(6, 2)
    assert summarize(Trials(X, y))[0].endswith("targets, 0 to 10 (mean 5), 1 to 11 (mean 6)")
    assert "1 continuous target, 0" in summarize(Trials(X, y[:, 0]), is_continuous=True)[0]
