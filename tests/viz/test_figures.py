import io
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import font_manager
from matplotlib.figure import Figure
from pyriemann.geometry.distance import pairwise_distance
from scipy import signal
from scipy.spatial.distance import pdist, squareform

from helpers import random_spd
from spdnet import viz
from spdnet.viz._filters import _locate

NAMES = ["$5 to $\\oops", "_hidden", "<b>&", "左手"]
CAP = ["Fp1", "Fp2", "F3", "Fz", "F4", "T7", "C3", "Cz", "C4", "T8", "P3", "Pz", "P4", "O1", "O2"]
LABELS = np.repeat(NAMES, 2)

DRAW = {
    "plot_geodesic_map": lambda f, ax: f(random_spd(8, n=3), LABELS, ax=ax),
    "plot_patterns": lambda f, ax: f(torch.eye(4, 15), CAP, titles=NAMES, ax=ax),
    "plot_distance_shares": lambda f, ax: f([3, 2, 1], n_kept=2, ax=ax),
    "plot_symbols": lambda f, ax: f(np.arange(24).reshape(8, 3) % 4, LABELS, ax=ax),
    "plot_atom_weights": lambda f, ax: f(torch.rand(8, 3, requires_grad=True), LABELS, ax=ax),
    "plot_erp": lambda f, ax: f(dict.fromkeys(NAMES, np.eye(3)), sfreq=10, ax=ax),
    "plot_confusion": lambda f, ax: f(LABELS, LABELS[::-1], ax=ax),
    "plot_predictions": lambda f, ax: f(torch.rand(8, requires_grad=True), range(8), ax=ax),
    "plot_frequency_responses": lambda f, ax: f(torch.rand(200, 9, requires_grad=True), ax=ax),
    "plot_learning_curves": lambda f, ax: f(dict.fromkeys(NAMES, (1, 0.5)), ax=ax),
    "plot_scores": lambda f, ax: f(np.linspace(0, 1, 8), LABELS, chance=0.5, ax=ax),
}
WITHOUT_NAMES = {
    "plot_distance_shares": "filter",
    "plot_predictions": "true",
    "plot_frequency_responses": "gain",
}


def points_of(ax):
    return np.concatenate([collection.get_offsets() for collection in ax.collections])


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", viz.__all__)
def test_draws_on_the_given_axes_and_keeps_names_as_text(name):
    ax, settings, svg = Figure().add_subplot(), matplotlib.rcParams.copy(), io.StringIO()
    assert DRAW[name](getattr(viz, name), ax) is ax
    assert dict.items(matplotlib.rcParams) == dict.items(settings)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    texts = {node.text for node in ElementTree.fromstring(svg.getvalue()).iterfind(".//{*}text")}
    assert texts >= ({WITHOUT_NAMES[name]} if name in WITHOUT_NAMES else set(NAMES))


def test_figures_need_no_pyplot():
    code = (
        "import io, sys; from spdnet.viz import plot_patterns;"
        f"plot_patterns([range(15)], {CAP}).figure.savefig(io.BytesIO());"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.filterwarnings("error")
def test_an_installed_font_fills_in_for_the_default_one():
    if not any("CJK" in font.name for font in font_manager.fontManager.ttflist):
        pytest.skip("needs a CJK font")
    image = io.BytesIO()
    viz.plot_confusion(["左手", "右手"], ["左手", "右手"]).figure.savefig(image)
    assert image.getvalue().startswith(b"\x89PNG")


def test_geodesic_map_is_exact_on_a_flat_plane():
    logs = torch.randn(10, 2, dtype=torch.float64)
    mixing = torch.randn(2, 2, dtype=torch.float64)
    X = mixing @ logs.exp().diag_embed() @ mixing.T
    drawn = squareform(pdist(points_of(viz.plot_geodesic_map(X * 1e-12))))
    np.testing.assert_allclose(drawn, pairwise_distance(X.numpy()), atol=1e-6)


def test_geodesic_map_adds_bands_and_takes_distances():
    logs = torch.randn(10, 2, dtype=torch.float64)
    by_band = viz.plot_geodesic_map(logs.exp()[..., None, None])
    given = viz.plot_geodesic_map(squareform(pdist(logs)), metric="precomputed")
    for ax in (by_band, given):
        np.testing.assert_allclose(pdist(points_of(ax)), pdist(logs), atol=1e-8)


@pytest.mark.parametrize(
    ("name", "side"), [("C3", (-1, 0)), ("C4", (1, 0)), ("Fz", (0, 1)), ("Pz", (0, -1))]
)
def test_a_pattern_peaks_at_its_electrode(name, side):
    spelled = [f"EEG {each.upper()}-REF" for each in CAP] + ["EOG"]
    pattern = [each == name for each in CAP] + [50]
    image = viz.plot_patterns([pattern], spelled).images[0].get_array()
    row, column = np.unravel_index(image.argmax(), image.shape)
    peak = np.array([column, row]) / (len(image) - 1) * 2 - 1
    np.testing.assert_allclose(peak, 0.4 * np.array(side), atol=0.12)
    assert image.max() > 0.9


def test_numbered_caps_are_recognised_only_as_a_whole():
    biosemi = [f"{bank}{i}" for bank in "ABCD" for i in range(1, 33)]
    known, points = _locate(biosemi)
    assert len(known) == 128
    np.testing.assert_allclose(points[0], 0, atol=0.01)  # A1 is the vertex there, not the ear
    assert _locate(biosemi[:64]) is None


@pytest.mark.parametrize("names", [None, ["a", "b", "c", "d", "Cz"]])
def test_unknown_channels_give_a_table(names):
    patterns = np.array([[1, 2, -4, 0, 0], [0, 0, 0, 0, 0]]) * 1e-13
    (image,) = viz.plot_patterns(patterns, names).images
    np.testing.assert_allclose(image.get_array(), [[0.25, 0.5, -1, 0, 0], [0] * 5])


def test_confusion_keeps_absent_and_unexpected_classes():
    ax = viz.plot_confusion([10, 10, 2], torch.tensor([10.0, 2, 7]), classes=[10, 3])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["10", "3", "2", "7"]
    expected = [[0.5, 0, 0.5, 0], [0] * 4, [0, 0, 0, 1], [0] * 4]
    np.testing.assert_array_equal(ax.images[0].get_array(), expected)


def test_scores_skip_missing_folds_and_order_subjects_by_number():
    ax = viz.plot_scores({"a": [0.2, np.nan, 0.6, 1.0]}, ["S10", "S10", "S2", "S2"])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["S2", "S10"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.8, 0.2])


def test_erp_time_axis_and_missing_epochs():
    times = viz.plot_erp(np.eye(3), sfreq=2, tmin=-0.5).lines[-1].get_xdata()
    epochs = viz.plot_learning_curves({"loss": [np.nan, 2, 1]}).lines[0].get_xdata()
    assert times.tolist() == [-0.5, 0, 0.5] and epochs.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: viz.plot_geodesic_map(random_spd(5, n=2), [0, 1]), "Expected 5 labels, got 2"),
        (lambda: viz.plot_geodesic_map(random_spd(2, n=2)), "at least 3 trials"),
        (lambda: viz.plot_patterns(np.eye(2, 5), CAP), "Expected 5 channel names, got 15"),
        (lambda: viz.plot_distance_shares([0, 0]), "not all zero"),
        (lambda: viz.plot_symbols([[0, 4]], n_symbols=4), "whole numbers"),
        (lambda: viz.plot_erp(np.zeros((2, 3, 4))), r"\(channels, times\), got \(2, 3, 4\)"),
        (lambda: viz.plot_confusion([0, 1], [0]), "Expected 2 predictions"),
    ],
)
def test_bad_input_is_named(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_frequency_responses_are_scipys_and_a_wavelet_peaks_at_its_frequency():
    taps = signal.firwin(31, [8, 20], pass_zero=False, fs=128)
    hertz, gain = viz.plot_frequency_responses([taps], sfreq=128).lines[0].get_data()
    expected = np.abs(signal.freqz(taps, worN=hertz, fs=128)[1])
    np.testing.assert_allclose(gain, expected / expected.max(), atol=1e-12)
    for sign in (1, -1):
        wavelet = np.hanning(64) * np.exp(sign * 2j * np.pi * 10 * np.arange(64) / 128)
        ax = viz.plot_frequency_responses(torch.from_numpy(wavelet)[None], sfreq=128)
        assert hertz[ax.lines[0].get_ydata().argmax()] == 10
