"""Whole runs on an emulated Apple GPU use only operators that it has, and never float64."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from emulated_mps import Emulation

from runs import save, succeed, toy_trials
from spdnet import classical, geometry
from spdnet._pipeline.models import MODELS

TRIALS = toy_trials(12, sessions=2)
TWO_BANDS = "preprocessing.bands=[[8,16],[16,30]]"
OPTIONS = dict.fromkeys(["tensor_cspnet", "graph_cspnet"], TWO_BANDS)
#: One name for each class. Where it can, an estimator goes on from its fit to gradient descent.
NAMES = {record.constructor: name for name, record in MODELS.items()}
OPTIONS |= {
    name: "model.trainable=true"
    for constructor, name in NAMES.items()
    if "trainable" in inspect.signature(constructor).parameters
}
RUNS = [
    *(f"model={name} {OPTIONS.get(name, '')}".strip() for name in NAMES.values()),
    "model=spdnet fit.warm_start=false fit.optimizer=sgd fit.validation=0.25",
    "model=tangent paradigm=p300 preprocessing.xdawn=1 preprocessing.recenter=domains adapt=true",
    "model=mdm preprocessing.reject=3",
    *(f"model={name} task=regression" for name in ("spdnet", "tangent", "csp", "svc")),
]


@pytest.mark.parametrize("words", RUNS)
def test_a_run_from_its_start_to_its_report_and_predictions(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, file, **__: file.write("<svg")
    )
    y = np.log(TRIALS.X[:, 0].var(-1)) if "regression" in words else TRIALS.y
    options = [
        *save("toy.npz", TRIALS, y=y),
        *words.split(),
        "trainer.max_epochs=1",
        "output_dir=run",
    ]
    with Emulation() as mps:
        succeed("train", *options, "trainer.accelerator=mps")
        succeed("predict", "checkpoint=run", "input=toy.npz", "output=mps.csv", "device=mps")
    assert not mps.refusals, "\n".join(sorted(mps.refusals))
    assert mps.operators & {"mm", "bmm"}
    assert "could not be drawn" not in Path("run/report.html").read_text("utf-8")
    succeed("predict", "checkpoint=run", "input=toy.npz", "output=cpu.csv", "device=cpu")
    # Matrix functions by products in float32 are good to 1e-4, and logits reach 100.
    actual, expected = (
        pd.read_csv(f"{each}.csv").filter(regex="^p_|^target") for each in ("mps", "cpu")
    )
    assert expected.size
    np.testing.assert_allclose(actual, expected, atol=1e-2)


@pytest.mark.parametrize(
    "function",
    [
        geometry.matrix_mean,
        geometry.erp_mean,
        lambda X: geometry.extract_matrix(geometry.embed_matrix(X, 20.0), 6),
        lambda X: classical.MatrixEmbedding(rank=2).fit_transform(X),
    ],
    ids=["matrix_mean", "erp_mean", "embed_matrix", "MatrixEmbedding"],
)
def test_the_embedding(function):
    X = torch.from_numpy(TRIALS.X[:8, :, :8] * 1e5)
    with Emulation() as mps:
        result = function(X.to("mps"))
        assert result.device.type == "mps"
    assert not mps.refusals, "\n".join(sorted(mps.refusals))


@pytest.mark.parametrize(
    ("function", "refusal"),
    [
        (lambda X: torch.logspace(0, 1, 3, device=X.device), "logspace has no MPS kernel"),
        (torch.linalg.svdvals, "_linalg_svd has no MPS kernel"),
        (torch.inference_mode()(torch.linalg.eigvalsh), "_linalg_eigh has no MPS kernel"),
        (lambda X: X.double().cpu(), "float64"),
        (lambda X: X.sum(dtype=torch.float64), "float64"),
        (lambda X: X @ torch.eye(3), "two devices"),
        (lambda X: np.asarray(X), "NumPy"),
        (lambda X: torch.linalg.svdvals(X.cpu().double()).to(X) @ X, None),
        (lambda X: X.requires_grad_()[torch.arange(2)].sum().backward(), None),
    ],
)
def test_the_emulation_refuses_what_a_mac_refuses(function, refusal):
    with Emulation() as mps:
        function(torch.eye(3, device="mps"))
    assert len(mps.refusals) == bool(refusal), mps.refusals
    assert all(refusal in each for each in mps.refusals)
