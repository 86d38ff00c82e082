import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from scipy.signal import welch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from spdnet.data import _simulation, load, simulate


def peer_accuracy(trials):
    X = mne.filter.filter_data(trials.X.astype(float), trials.sfreq, 8, 32, method="iir")
    decoder = make_pipeline(CSP(4), LinearDiscriminantAnalysis())
    return cross_val_score(decoder, Covariances("oas").transform(X), trials.y).mean()


def test_it_is_neither_trivial_nor_hopeless():
    assert 0.85 < peer_accuracy(simulate()) < 0.99


def test_without_alpha_nothing_gives_the_class_away():
    assert abs(peer_accuracy(simulate(snr=0)) - 0.5) < 3 * 0.5 / np.sqrt(400)


def test_lead_field_is_that_of_mnes_sphere_model():
    sensors, radius = _simulation.electrodes(), _simulation.RADII[-1]
    directions = np.array(list(sensors.values()))
    positions = 0.07 * _simulation.spread_over_cortex(12)
    moments = np.random.default_rng(0).standard_normal((12, 3))
    places = dict(zip(sensors, radius * directions, strict=True))
    info = mne.create_info(list(sensors), 128, "eeg")
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    shells = {
        "relative_radii": np.divide(_simulation.RADII, radius),
        "sigmas": _simulation.CONDUCTIVITIES,
    }
    sphere = mne.make_sphere_model((0, 0, 0), radius, **shells)
    sources = mne.setup_volume_source_space(pos={"rr": positions, "nn": positions})
    gain = mne.make_forward_solution(info, None, sources, sphere)["sol"]["data"]
    expected = (gain.reshape(64, 12, 3) * moments).sum(-1)
    error = _simulation.lead_field(directions, positions, moments) - expected
    assert np.linalg.norm(error) < 2e-3 * np.linalg.norm(expected)  # MNE approximates the series


def test_pink_background_with_alpha_on_the_side_of_the_class():
    trials = simulate(100, snr=1.0)
    hz, power = welch(trials.X, trials.sfreq, nperseg=128)
    slope = np.polyfit(np.log(hz[15:41]), np.log(power.mean((0, 1))[15:41]), 1)[0]
    assert slope == pytest.approx(-1, abs=0.1)
    alpha = power[..., 8:13].sum(-1)
    contrast = alpha[trials.y == "left"].mean(0) - alpha[trials.y == "right"].mean(0)
    assert trials.ch_names[contrast.argmax()] in ("O1", "PO3", "PO7")
    assert trials.ch_names[contrast.argmin()] in ("O2", "PO4", "PO8")


def test_ramps_differ_in_time_only():
    trials = simulate(100, scenario="ramps")
    power = trials.X[:, trials.ch_names.index("O1")] ** 2
    rising, falling = (
        power[trials.y == c].mean(0).reshape(2, -1).mean(1) for c in ("rising", "falling")
    )
    assert rising[1] > 1.3 * rising[0]
    assert rising == pytest.approx(falling[::-1], rel=0.15)


def test_the_target_of_power_is_linear_in_the_tangent_space():
    trials = simulate(150, scenario="power", n_targets=2, noise=0)
    X = mne.filter.filter_data(trials.X[:, ::3].astype(float), trials.sfreq, 8, 12, method="iir")
    vectors = TangentSpace().fit_transform(Covariances().transform(X))
    assert RidgeCV().fit(vectors[:120], trials.y[:120]).score(vectors[120:], trials.y[120:]) > 0.9
    clean, noisy = (simulate(200, scenario="power", duration=0.5, noise=level) for level in (0, 2))
    assert_array_equal(clean.X, noisy.X)
    assert np.std(noisy.y - clean.y) == pytest.approx(2, rel=0.2)


def test_seeded_and_a_subject_does_not_depend_on_the_others():
    two = simulate(6, n_subjects=2, n_classes=3)
    assert_array_equal(two[two.subject == "1"].X, simulate(6, n_classes=3).X)
    assert not np.array_equal(two.X[:6], simulate(6, n_classes=3, seed=1).X)


@pytest.mark.parametrize(
    "options",
    [
        {"n_trials": 0},
        {"n_classes": 9},
        {"snr": -1},
        {"snr": "high"},
        {"seed": -1},
        {"scenario": "x"},
    ],
)
def test_wrong_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        load({"name": "simulated", **options})
