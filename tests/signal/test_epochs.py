"""MNE's Epochs, wherever a function takes trials."""

import mne
import numpy as np
import pytest

from spdnet import geometry, signal

X = 1e-5 * np.random.default_rng(0).standard_normal((6, 5, 64))
CALLS = {
    "covariance": lambda X: signal.covariance(X=X, estimator="oas"),
    "delay_covariance": lambda X: signal.delay_covariance(X, 2),
    "erp_covariance": lambda X: signal.erp_covariance(X, np.eye(2, 64)),
    "filter_bank": lambda X: signal.filter_bank(X, [(8, 12)], 64),
    "windows": lambda X: signal.windows(X, 32, 16),
    "erp_mean": lambda X: geometry.erp_mean(X, rank=2),
    "matrix_mean": geometry.matrix_mean,
}


def lazy_epochs():
    """Three good EEG channels, a bad one and a stimulus channel."""
    info = mne.create_info(list("abcde"), 64, ["eeg", "stim", "eeg", "eeg", "eeg"])
    info["bads"] = ["d"]
    raw = mne.io.RawArray(np.concatenate(X, -1), info, verbose=False)
    events = np.array([[64 * k, 0, 1] for k in range(len(X))])
    return mne.Epochs(raw, events, tmin=0, tmax=63 / 64, baseline=None, verbose=False)


@pytest.mark.parametrize("name", CALLS)
def test_only_the_good_data_channels_count(name):
    np.testing.assert_allclose(CALLS[name](lazy_epochs()), CALLS[name](X[:, [0, 2, 4]]), rtol=1e-6)


def test_a_rate_that_contradicts_the_epochs_is_refused():
    for arguments, options in (([128], {}), ([], {"sfreq": 128})):
        with pytest.raises(ValueError, match=r"128 Hz, but .* 64 Hz"):
            signal.filter_bank(lazy_epochs(), [(8, 12)], *arguments, **options)
