import csv
import importlib
from pathlib import Path

from runs import save, toy_trials


def test_other_subjects_make_up_for_missing_labels(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    save(tmp_path / "data.npz", toy_trials(60, subjects=2, sessions=2, shift=0.3, gain=1.2))
    words = [tmp_path / "data.npz", "--counts", 2, "--output", tmp_path]
    importlib.import_module("transfer").main([*map(str, words)])
    with (tmp_path / "table.csv").open(encoding="utf-8") as file:
        scores = {name: float(score) for name, score in list(csv.reader(file))[1:]}
    assert scores["fine-tuned"] > max(scores["the few alone"], 0.7)
