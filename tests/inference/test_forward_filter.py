"""The filter that causal recordings and streams share."""

import numpy as np
import pytest
from scipy import signal

from spdnet._core.causal import ForwardFilter
from spdnet._core.matching import resample

RATES = [(250, 250), (500, 250), (250, 128), (128, 160), (512.3, 100)]
NOISE = np.random.default_rng(0).standard_normal((3, 3000)) + np.array([[0], [50], [-1e4]])


@pytest.mark.parametrize("band", [(8, 32), (0, 20)])
def test_it_is_scipys_filter_started_in_its_steady_state(band):
    edges, kind = (band, "bandpass") if band[0] else (band[1], "lowpass")
    sections = signal.butter(4, edges, kind, fs=250, output="sos")
    state = signal.sosfilt_zi(sections)[:, None] * NOISE[:, :1]
    expected = signal.sosfilt(sections, NOISE, zi=state)[0]
    np.testing.assert_allclose(ForwardFilter(band, 250, 250)(NOISE), expected, atol=1e-9)


@pytest.mark.parametrize("rates", RATES)
@pytest.mark.parametrize("band", [(8, 32), None])
def test_chunks_make_no_difference_so_no_sample_depends_on_a_later_one(band, rates):
    whole, in_parts = ForwardFilter(band, *rates)(NOISE), ForwardFilter(band, *rates)
    cuts = np.sort([0, 1, 1, 2, *np.random.default_rng(1).integers(3000, size=40)])
    parts = np.hstack([in_parts(part) for part in np.split(NOISE, cuts, axis=1)])
    assert whole.shape == resample(NOISE, *rates).shape
    np.testing.assert_allclose(parts, whole, atol=1e-10)


def test_short_chunks_stay_accurate_where_the_poles_crowd_near_one():
    whole, in_parts = (ForwardFilter((0.1, 30), 2048, 2048) for _ in range(2))
    long = np.tile(NOISE, 10)
    parts = np.hstack([in_parts(part) for part in np.split(long, 1000, axis=1)])
    np.testing.assert_allclose(parts, whole(long), atol=1e-7)


@pytest.mark.parametrize("rates", RATES[1:])
def test_resampling_keeps_a_tone_and_delays_it_by_under_three_samples(rates):
    tone = np.sin(2 * np.pi * 10 * np.arange(3000) / rates[0])
    resampler = ForwardFilter(None, *rates)
    result = resampler(tone[None])[0, 100:]
    phase = 2 * np.pi * 10 * (100 + np.arange(len(result))) / float(rates[0] * resampler.ratio)
    (a, b), error = np.linalg.lstsq(np.column_stack([np.sin(phase), np.cos(phase)]), result)[:2]
    assert np.hypot(a, b) == pytest.approx(1, abs=1e-3) and error / len(result) < 1e-5
    assert 0 < -np.arctan2(b, a) / (2 * np.pi * 10) * min(rates) < 3


def test_a_tone_above_the_new_rate_does_not_fold_back():
    tone = np.sin(2 * np.pi * 108 * np.arange(3000) / 512)
    assert np.abs(ForwardFilter(None, 512, 128)(tone[None])[0, 100:]).max() < 0.01
