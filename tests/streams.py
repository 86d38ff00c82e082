"""A small continuous recording, and causal decoders trained on it."""

import functools
import tempfile
from pathlib import Path

import numpy as np

from runs import CHANNELS, fitter_of, settings
from spdnet.data import load_recordings

SFREQ = 128
EVENTS = {"1": "left", "2": "right"}


def recording(seconds=50, seed=0, gains=1.0):
    """Volts with an offset, and a marker every 2 s, after which one of two channels is strong."""
    rng = np.random.default_rng(seed)
    data, stim = rng.standard_normal((len(CHANNELS), seconds * SFREQ)), np.zeros(seconds * SFREQ)
    for k, onset in enumerate(range(SFREQ // 2, len(stim) - 2 * SFREQ, 2 * SFREQ)):
        stim[onset] = 1 + k % 2
        data[k % 2, onset : onset + 2 * SFREQ] *= 1.6
    return (data * np.reshape(gains, (-1, 1)) + 100) * 1e-5, stim


def save_recording(path, data, stim, sfreq=SFREQ):
    np.savez(path, data=data, stim=stim, sfreq=sfreq, ch_names=CHANNELS)
    return path


def train_on(trials, model="tangent", paradigm="motor_imagery", **changes):
    config = settings(model, paradigm, trainer__max_epochs=1, **changes)
    config["trainer"]["enable_progress_bar"] = False
    return fitter_of(config, trials).fit(np.arange(len(trials)))[0]


def cut(data, stim, **options):
    with tempfile.TemporaryDirectory() as folder:
        file = save_recording(Path(folder, "session.npz"), data, stim)
        return load_recordings(file, EVENTS, **{"window": (0.25, 1.25), "causal": True} | options)


@functools.cache
def toy_decoder(**changes):
    return train_on(cut(*recording()), **changes)


def push_ragged(stream, data, seed=0, longest=300):
    sizes = np.random.default_rng(seed).integers(0, longest, data.shape[1])
    cuts = np.cumsum(sizes)[np.cumsum(sizes) < data.shape[1]]
    return [decision for chunk in np.split(data, cuts, axis=1) for decision in stream.push(chunk)]


def probabilities_of(decisions):
    return np.array([decision.probabilities for decision in decisions])
