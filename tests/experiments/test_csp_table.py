import csv
import importlib
from pathlib import Path

import numpy as np
import pytest
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneOut, cross_val_score
from sklearn.pipeline import make_pipeline

from spdnet import signal

NAMES = ["EOG", "P4", "Pz", "P3", "C4", "CZ", "C3..", "F4", "Fz", "F3"]


@pytest.fixture
def main(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module("csp_table").main


@pytest.fixture
def arrays():
    y = np.arange(28) % 2
    X = np.random.default_rng(0).normal(size=(28, 10, 200))
    X[y == 1, 6] *= 1.5
    return {"X": X, "y": y, "subject": np.repeat(["=ann", "../bob"], 14), "sfreq": 100.0}


def test_the_errors_are_pyriemanns_on_the_nine_electrodes(main, arrays, tmp_path, capsys):
    np.savez(tmp_path / "trials.npz", **arrays, ch_names=NAMES)
    main(["data=arrays", f"data.path={tmp_path}/trials.npz", "--output", str(tmp_path / "out")])
    rows = list(csv.DictReader((tmp_path / "out/errors.csv").read_text().splitlines()))
    assert [row["subject"] for row in rows] == ["'=ann", "../bob"]
    X = signal.covariance(signal.filter_bank(arrays["X"][:, 1:], [(10, 30)], 100)[:, 0])
    for row, own in zip(rows, (slice(14), slice(14, 28)), strict=True):
        for name, metric in (("CSP", "euclid"), ("CSP+", "riemann")):
            peer = make_pipeline(CSP(6, metric), LinearDiscriminantAnalysis())
            accuracy = cross_val_score(peer, X[own], arrays["y"][own], cv=LeaveOneOut()).mean()
            assert float(row[name]) == pytest.approx(100 * (1 - accuracy))
    assert f"| =ann | {float(rows[0]['CSP']):.1f} |" in capsys.readouterr().out
    assert len(list(tmp_path.glob("out/filters-*.png"))) == 2


@pytest.mark.parametrize(
    ("changes", "words", "message"),
    [
        ({}, [], "--channels all"),
        ({"ch_names": NAMES}, ["--channels", "C3,Oz"], "Oz is missing"),
        ({"y": np.arange(28) // 14}, ["--channels", "all"], "Subject =ann needs two"),
        ({}, ["model=mdm"], "data.KEY=VALUE"),
        ({}, ["data.pth=x"], "pth"),
    ],
)
def test_wrong_input_is_explained(main, arrays, tmp_path, capsys, changes, words, message):
    np.savez(tmp_path / "trials.npz", **arrays | changes)
    with pytest.raises(SystemExit, match="1"):
        main(["data=arrays", f"data.path={tmp_path}/trials.npz", "--output", str(tmp_path), *words])
    assert message in capsys.readouterr().err
