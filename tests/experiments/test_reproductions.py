"""The reproductions of the common eigenspace and of the embedding, on small inputs."""

import csv
import dataclasses
import importlib
from pathlib import Path

import pytest
from matplotlib.image import imread

from spdnet import data


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module


def results(folder, *figures):
    """The table's cells by their row's name, once the figures are known to show something."""
    assert sorted(path.stem for path in folder.glob("*.png")) == sorted(figures)
    for figure in figures:
        assert imread(folder / f"{figure}.png").std() > 0.02
    with (folder / "table.csv").open(encoding="utf-8", newline="") as file:
        return {name: cells for name, *cells in csv.reader(file)}


def percent(cell):
    return float(cell.removesuffix("%"))


def few_channels(trials):
    names = ("O1", "O2", "PO3", "PO4", "Cz", "Fz")
    X = trials.X[:, data.match_channels(trials.ch_names, names)]
    return dataclasses.replace(trials, X=X, ch_names=names)


def test_motor_imagery_across_subjects(script, tmp_path, capsys):
    trials = few_channels(data.simulate(16, n_subjects=3, snr=3))
    script("eigenspace_physionet").reproduce(trials, 2, tmp_path)
    table = results(tmp_path, "accuracy", "class_means", "trials")
    assert percent(table["MDM, original"][1]) > 80 and percent(table["MDM, reconstructed"][1]) > 80
    assert "| subjects | 103 | 3 |" in capsys.readouterr().out


def test_physionet_from_its_files(script, tmp_path, data_dir):
    arguments = ["--subjects", "1", "--folds", "2", "--output", str(tmp_path)]
    script("eigenspace_physionet").main(arguments)
    table = results(tmp_path, "accuracy", "trials")
    assert percent(table["diagonal dominance"][1]) == pytest.approx(98.9, abs=0.1)


def test_simulation(script, tmp_path):
    scenarios = (data.simulate(20, scenario=name, snr=3) for name in ("patches", "ramps"))
    script("eigenspace_simulation").reproduce(*map(few_channels, scenarios), 2, tmp_path)
    kinds, bands = ("patches", "atoms", "symbols"), ("unfiltered", "alpha")
    table = results(tmp_path, *(f"{kind}_{band}" for kind in kinds for band in bands))
    assert percent(table["ramps: a histogram for each half"][2]) > 80


def test_erp(script, tmp_path, data_dir):
    script("erp_geometric_mean").main(["--output", str(tmp_path)])
    table = results(tmp_path, "alphas", "means")
    assert float(table["geometric, default α"][1]) < float(table["arithmetic"][1])


def test_pansharpening(script, tmp_path):
    script("pansharpening").main(["--size", "48", "--output", str(tmp_path)])
    table = results(tmp_path, "pictures")
    assert float(table["geodesic, default α"][0]) < float(table["coarse colour"][0])


def test_missing_recordings_end_in_a_message(script, tmp_path, capsys):
    with pytest.raises(SystemExit):
        script("erp_geometric_mean").main([str(tmp_path / "nowhere")])
    assert "nowhere" in capsys.readouterr().err
