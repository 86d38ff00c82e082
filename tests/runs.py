"""Small data, and the command called in this process."""

import contextlib
import io
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from spdnet._pipeline.models import MODELS
from spdnet.cli import main
from spdnet.data import Trials
from spdnet.training._fitter import Fitter
from spdnet.training._settings import Settings, shipped

NETWORKS = [name for name, record in MODELS.items() if record.is_network]
CLASSICAL = [name for name in MODELS if name not in NETWORKS]
CHANNELS = ("C3", "Cz", "C4", "Pz", "O1", "O2")
# Two processes of a test find each other on the loopback interface.
LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}


def toy_trials(n=40, *, subjects=1, sessions=1, shift=0.0, gain=3.0, seed=0):
    """Six channels in volts; each class has a strong source. ``shift`` sets sessions apart."""
    rng = np.random.default_rng(seed)
    y = np.tile(np.arange(n) % 2, subjects * sessions)
    X = rng.standard_normal((len(y), 6, 128))
    X[np.arange(len(y)), y] *= gain
    X = (np.eye(6) + 0.2 * np.random.default_rng(1).standard_normal((6, 6))) @ X
    domain = np.arange(len(y)) // n
    X *= np.exp(shift * rng.standard_normal((domain[-1] + 1, 6, 1)))[domain]
    labels, X = np.array(["left", "right"])[y], (X * 1e-5).astype(np.float32)
    return Trials(X, labels, domain // sessions + 1, domain % sessions + 1, 128.0, CHANNELS)


def covariances_of(X):
    return np.stack([np.cov(trial, bias=True) for trial in X.astype(float)])


def save(path, trials, **changes):
    """Write an .npz, and return the overrides that read it."""
    names = ("X", "y", "subject", "session", "sfreq", "ch_names")
    arrays = {name: getattr(trials, name) for name in names} | changes
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})
    return ["data=arrays", f"data.path={path}"]


def settings(model, paradigm="motor_imagery", **changes):
    """A shipped config, for three epochs; ``fit__lr=1`` stands for ``fit.lr=1``."""
    config = shipped(model, paradigm)
    config["trainer"]["max_epochs"] = 3
    for key, value in changes.items():
        group, _, name = key.rpartition("__")
        (config[group] if group else config)[name] = value
    return config


def fitter_of(config, trials):
    return Fitter(Settings.of(config), trials)


class Call(NamedTuple):
    status: int
    out: str
    err: str


def call(*words):
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        return Call(main([str(word) for word in words]), out.getvalue(), err.getvalue())


def succeed(*words):
    result = call(*words)
    assert result.status == 0, result.err
    return result


def refuse(*words):
    """The message of a command that must fail briefly."""
    result = call(*words)
    assert result.status != 0
    assert "Traceback" not in result.err and "HYDRA_FULL_ERROR" not in result.err
    assert 0 < len(result.err) < 700, result.err
    return result.err


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def probabilities(path):
    return pd.read_csv(path).filter(like="p_").to_numpy()


def snapshot(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def forbid_network(monkeypatch):
    def forbidden(*args, **kwargs):
        pytest.fail("The recordings are on disk, so nothing should be downloaded.")

    for name in ("socket.getaddrinfo", "socket.socket.connect"):
        monkeypatch.setattr(name, forbidden)


def skip_reports(monkeypatch):
    """Drawing a report takes longer than most of these runs."""
    monkeypatch.setattr("spdnet.viz.write_report", lambda *args, **kwargs: None)
