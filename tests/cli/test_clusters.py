import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from runs import LOOPBACK, call, metrics, probabilities, save, succeed, toy_trials

KEEPING_EACH_RANKS_STATE = """
import os, sys, torch
import spdnet.viz
from spdnet.cli import main
from spdnet.training._fitter import Fitter

def keep(fitter, decoder, indices, logits=Fitter.logits):
    torch.save(decoder.model.state_dict(), f"{fitter.name}-{os.environ['RANK']}.pt")
    return logits(fitter, decoder, indices)

Fitter.logits, spdnet.viz.write_report = keep, lambda *args, **kwargs: None
for model in ("spdnet_bn", "tsmnet"):
    assert main([*sys.argv[1:], f"model={model}", f"output_dir={model}"]) == 0
"""
FILES = {"run.json", "model.safetensors", "metrics.json", "history.csv", "last.ckpt"}
FILES |= {"predictions.csv", "test_trials.npz"}
TWO_RANKS = ["trainer.accelerator=cpu", "trainer.devices=2", "trainer.strategy=ddp"]


@pytest.fixture
def descent():
    """Batches of 16 that two ranks share evenly, and steps that are linear in the gradient."""
    options = "trainer.max_epochs=2 fit.batch_size=16 fit.validation=0 fit.optimizer=sgd"
    data = save("two.npz", toy_trials(sessions=2, shift=0.5, gain=1.2))
    return ["train", *data, *options.split(), "fit.lr=0.02", "fit.manifold_lr=0.02"]


def written(folder):
    return sorted(file.name for file in Path(folder).rglob("*") if file.is_file())


def test_two_launched_ranks_end_alike_and_write_one_set_of_files(descent):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    Path("rank.py").write_text(KEEPING_EACH_RANKS_STATE)
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    place = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [*torchrun, *place, "rank.py", *descent, *TWO_RANKS]
    done = subprocess.run(command, env=LOOPBACK, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Report:") == 2
    for model in ("spdnet_bn", "tsmnet"):
        first, second = (torch.load(f"{model}-{rank}.pt") for rank in (0, 1))
        assert any("running_mean" in name for name in first)
        torch.testing.assert_close(first, second, rtol=0, atol=0)
        assert written(model) == sorted(FILES)


def test_spawned_ranks_learn_what_one_process_does(descent, no_report, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    words = [*descent, "model=spdnet_bn", "fit.warm_start=false"]
    succeed(*words, *TWO_RANKS, "output_dir=two")
    succeed(*words, "output_dir=one")
    succeed(*words, "fit.lr=0", "fit.manifold_lr=0", "output_dir=idle")
    two, one, idle = (probabilities(f"{run}/predictions.csv") for run in ("two", "one", "idle"))
    np.testing.assert_allclose(two, one, atol=1e-4)
    assert np.abs(one - idle).max() > 1e-2
    assert written("two") == sorted(FILES)


@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
def test_a_launcher_runs_the_sweep_and_the_models_are_compared(launcher, toy):
    words = ["evaluate", "--multirun", *toy, "model=mdm,csp", "data.paradigm=p300"]
    command = [sys.executable, "-m", "spdnet", *words, *f"hydra/launcher={launcher}".split()]
    done = subprocess.run([*command, "output_dir=sweep"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [metrics(f"sweep/{job}")["model"] for job in (0, 1)] == ["mdm", "csp"]
    assert '"xdawn": 4' in Path("sweep/1/run.json").read_text()
    page = Path("sweep/comparison.html").read_text("utf-8")
    assert "0/report.html" in page and "1/report.html" in page


def test_the_terminal_and_the_comparison_rank_a_sweep_alike(no_report):
    data = save("hard.npz", toy_trials(gain=1.5))
    words = ["evaluate", "-m", *data, "model=mdm", "preprocessing.bands=[[60,60.1]],null"]
    first, second = succeed(*words, "output_dir=sweep").out.splitlines()[-3:-1]
    scores = [metrics(f"sweep/{job}") for job in (0, 1)]
    assert scores[0]["accuracy"] < scores[1]["accuracy"]
    low, high = scores[1]["interval"]["accuracy"]
    assert first.startswith(f" 1. {scores[1]['accuracy']:.3f}") and first.endswith("bands=null")
    assert f"{low:.3f} to {high:.3f}" in first and second.startswith(" 2. ")
    page = Path("sweep/comparison.html").read_text("utf-8")
    assert page.index("1/report.html") < page.index("0/report.html")


def test_a_failing_job_does_not_stop_the_sweep(toy, no_report):
    result = call("train", "-m", *toy, "model=mdm", "model.metric=flat,riemann,euclid")
    (sweep,) = Path("outputs").iterdir()
    assert result.status == 1 and "model.metric=flat failed" in result.err
    assert "mdm model.metric=euclid" in (sweep / "comparison.html").read_text("utf-8")
    ranked = [line.rpartition(": ")[2] for line in result.out.splitlines() if line[2:4] == ". "]
    assert sorted(ranked) == ["mdm model.metric=euclid", "mdm model.metric=riemann"]
    assert [(sweep / f"{job}/metrics.json").exists() for job in range(3)] == [False, True, True]

    jobs = f"checkpoint={sweep}/1,{sweep}/2"
    succeed("predict", "-m", jobs, "input=toy.npz", "output_dir=labels")
    assert written("labels") == ["multirun.yaml", "predictions.csv", "predictions.csv"]
