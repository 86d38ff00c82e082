"""MNE's Epochs and our Trials, as every route reads them."""

import mne
import numpy as np
import pytest

from spdnet._core.inputs import is_described, unpack
from spdnet.data import Trials

X = np.random.default_rng(0).standard_normal((6, 5, 20))
NAMES = ["C3", "STI", "C4", "EOG", "Cz"]


def epochs(kinds=("eeg", "stim", "eeg", "eog", "eeg"), bads=(), sfreq=100.0):
    info = mne.create_info(NAMES, sfreq, list(kinds))
    info["bads"] = list(bads)
    return mne.EpochsArray(X, info, verbose=False)


@pytest.mark.parametrize(
    ("kinds", "bads", "kept"),
    [
        (["eeg", "stim", "eeg", "eog", "eeg"], [], [0, 2, 4]),
        (["eeg", "stim", "mag", "emg", "grad"], ["Cz"], [0, 2]),
        (["emg", "stim", "emg", "misc", "ecg"], [], [0, 2]),
        (["misc", "stim", "misc", "misc", "misc"], ["C3"], [2, 3, 4]),
    ],
)
def test_epochs_give_their_good_data_channels(kinds, bads, kept):
    values, ch_names, sfreq = unpack(epochs(kinds, bads))
    np.testing.assert_array_equal(values, X[:, kept])
    assert (ch_names, sfreq) == (tuple(NAMES[index] for index in kept), 100)


def test_wanted_channels_come_in_the_wanted_order():
    for source in (epochs(), Trials(X, ch_names=NAMES)):
        np.testing.assert_array_equal(unpack(source, ["CZ", "c3"]).values, X[:, [4, 0]])
    covariances = Trials(X @ X.mT, ch_names=NAMES, is_covariance=True)
    expected = X[:, [4, 0]] @ X[:, [4, 0]].mT
    np.testing.assert_allclose(unpack(covariances, ["Cz", "C3"]).values, expected)


def test_a_list_of_epochs_is_joined_by_name():
    swapped = epochs()[3:].reorder_channels(NAMES[::-1])
    np.testing.assert_array_equal(unpack([epochs()[0], epochs()[1:3], swapped]).values, X[:, ::2])


def test_anything_else_passes_unchanged():
    assert unpack(X, ["C3"]).values is X
    assert [is_described(source) for source in (X, [], epochs(), Trials(X))] == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("source", "wanted", "message"),
    [
        (lambda: epochs(bads=["C4"]), ["C3", "C4"], "C4 is marked bad"),
        (lambda: epochs(bads=["C3", "C4", "Cz"]), None, "Every data channel"),
        (lambda: epochs(["stim"] * 5), None, "no data channel"),
        (epochs, ["Pz"], "Pz is missing"),
        (lambda: [epochs(), epochs(sfreq=50)], None, "Item 1"),
    ],
)
def test_unusable_epochs_are_refused(source, wanted, message):
    with pytest.raises(ValueError, match=message):
        unpack(source(), wanted)
