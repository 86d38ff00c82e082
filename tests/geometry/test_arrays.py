"""NumPy in gives NumPy out."""

import numpy as np
import pytest
import torch

from helpers import random_spd
from spdnet import geometry

X = random_spd(5, n=3)
CALLS = {
    "distance": {"A": X, "B": X[0]},
    "pairwise_distance": {"A": X},
    "mean": {"X": X, "weights": torch.arange(5)},
    "geodesic": {"A": X, "B": X[0], "t": torch.linspace(0, 1, 5)},
    "transport": {"V": X, "start": X[0], "end": X[1]},
    "ajd": {"X": X},
    "embed_matrix": {"X": X, "alpha": 50.0},
}


@pytest.mark.parametrize("name", CALLS)
def test_arrays_give_the_result_of_tensors(name):
    function = getattr(geometry, name)
    arrays = {key: x.numpy() if torch.is_tensor(x) else x for key, x in CALLS[name].items()}
    for found in (function(**arrays), function(*arrays.values())):
        assert isinstance(found[0] if name == "ajd" else found, np.ndarray)
        expected = function(**CALLS[name])
        np.testing.assert_equal(
            found, tuple(map(np.asarray, expected)) if name == "ajd" else expected.numpy()
        )
