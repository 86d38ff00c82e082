"""Stores what release 0.1.0 (commit e2a605a) offers and writes. It runs on that release alone:

    git worktree add ../release e2a605a
    PYTHONPATH=../release:tests python tests/compatibility/make_fixtures.py

The fixtures stand for users' files, so a failing test is never a reason to make them again.
"""

import contextlib
import dataclasses
import inspect
import io
import itertools
import json
import os
import pickle
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import geoopt
import joblib
import numpy as np
import torch
from compatibility import cases, interface
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import spdnet
from spdnet import classical, data, inference, nn, training
from spdnet.cli import main

DATA = "data=arrays data.path=trials.npz"
#: name -> the overrides of a run that is interrupted.
TRAININGS = {
    "spdnet": "",
    "spdnet_bn": "model=spdnet_bn fit.validation=0.25 fit.batch_size=8 fit.lr=0.003",
    "sgd": "fit.optimizer=sgd fit.warm_start=false fit.lr=0.01 fit.manifold_lr=0.01",
    "tsmnet": "model=tsmnet model.n_spatial=6 model.n_features=3 trainer.max_epochs=5",
    "tensor_cspnet": "model=tensor_cspnet preprocessing.bands=[[8,16],[16,30]]",
    "graph_cspnet": "model=graph_cspnet preprocessing.bands=[[8,16],[16,30]]",
    "diagonal_net": "model=diagonal_net trainer.max_epochs=5",
    "mdm": "model=mdm model.trainable=true trainer.max_epochs=5",
    "overridden": "model.dims=[3] fit.lr=0.02 trainer.max_epochs=7",
}
EVALUATIONS = {
    "tangent": "model=tangent n_splits=2",
    "spdnet": "protocol=cross_session adapt=true",
    "overridden": "model=tangent model.C=0.05 n_splits=3 preprocessing.shrinkage=0.2",
}


def make_inputs():
    """Three classes with a stronger source and an evoked response each, in two sessions."""
    rng, codes, domain = np.random.default_rng(0), np.arange(48) % 3, np.arange(48) // 24
    X = rng.standard_normal((48, 4, 96)) * rng.lognormal(0, 0.15, (48, 4, 1))
    X[np.arange(48), codes] *= 1.4
    X += 0.3 * rng.standard_normal((3, 4, 96))[codes]
    X = (np.eye(4) + 0.15 * rng.standard_normal((2, 4, 4)))[domain] @ X
    X = X.astype(np.float16).astype(float)  # it compresses well
    windows = spdnet.signal.covariance(X.reshape(48, 4, 2, 3, 16).transpose(0, 2, 3, 1, 4))
    return {
        "trials": X,
        "matrices": spdnet.signal.covariance(X),
        "windows": windows,
        "bands": windows.mean(1),
        "features": np.log(X.var(-1)),
        "y": np.array(["left", "right", "füße"])[codes],
        "domain": domain,
    }


def run(words):
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = main(words.split())
    assert status in (0, 130), err.getvalue()
    return status


def saved(save, value):
    save(value, buffer := io.BytesIO())
    return buffer.getvalue()


def arrays(values):
    buffer = io.BytesIO()
    np.savez(buffer, **{name: cases.as_array(value) for name, value in values.items()})
    return buffer.getvalue()


def write_archive(name, files):
    with zipfile.ZipFile(cases.FIXTURES / name, "w") as archive:
        for path, content in files.items():
            for place in (Path.cwd().parent, Path(spdnet.__file__).parent, sys.prefix):
                assert os.fsencode(f"{place}/") not in content, f"{path} names {place}"
            archive.writestr(zipfile.ZipInfo(path), content, zipfile.ZIP_DEFLATED, 9)


def write_interface():
    signatures = {
        name: {
            "parameters": None if name.endswith("()") else interface.parameters(value),
            "members": interface.members(value) if inspect.isclass(value) else {},
        }
        for name, value in interface.exported().items()
    }
    configs = Path(spdnet.__file__).parents[1] / "configs"
    commands = ["train", "evaluate", "predict", "export"]
    for group in ("data", "model", "paradigm"):
        commands += [f"train {group}={file.stem}" for file in sorted((configs / group).glob("*"))]
    content = {
        "signatures": signatures,
        "configs": {c: interface.printed_config(c) for c in commands},
    }
    for part, entries in content.items():
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (cases.FIXTURES / f"{part}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def trained_modules(inputs):
    """After three steps, so that no weight or running statistic is as a new module has it."""
    for name, (make, _) in cases.MODULES.items():
        torch.manual_seed(0)
        module = make().to(cases.dtype_of(name))
        if parameters := list(module.parameters()):
            optimizer = geoopt.optim.RiemannianAdam(parameters, 0.05)
            for _ in range(3):
                optimizer.zero_grad()
                cases.call_module(name, module, inputs).sin().mean().backward()
                optimizer.step()
            optimizer.zero_grad()
        yield name, module, cases.module_answers(name, module, inputs)


def fitted_estimators(inputs):
    for name, (estimator, kind) in cases.ESTIMATORS.items():
        domain = cases.domain_argument(name, inputs)
        estimator = clone(estimator).fit(inputs[kind], inputs["y"], **domain)
        yield name, estimator, cases.estimator_answers(name, estimator, inputs)


def fitted_decoders(inputs):
    X, y, domain = inputs["trials"].astype(np.float32), inputs["y"], inputs["domain"]
    torch.manual_seed(0)
    tail = (nn.BiMap(4, 3), nn.ReEig(), nn.LogEig(), nn.Vectorize(), torch.nn.Linear(6, 3))
    by_domain = {"preprocessing.recenter": "domains"}
    classifiers = {
        "spdnet": ("spdnet", {}),
        "class": (spdnet.models.DiagonalNet, {}),
        "sequential": (torch.nn.Sequential(*tail), {}),
        "sequential-signals": (torch.nn.Sequential(nn.Covariance(), *tail), {}),
        "adapt": ("spdnet_bn", {"options": {"adapt": True}}),
        "domains-adapt": ("spdnet", {"options": by_domain}),
        "tsmnet-adapt": ("tsmnet", {"options": {"model.n_spatial": 6, "model.n_features": 3}}),
        "p300": ("spdnet", {"paradigm": "p300", "options": {"preprocessing.xdawn": 1}}),
    }
    found = {}
    for name, (network, options) in classifiers.items():
        classifier = training.NetworkClassifier(network, sfreq=96.0, max_epochs=2, **options)
        found[f"NetworkClassifier.{name}"] = classifier.fit(X, y, domain)
    decoders = {
        "pooled-adapt": "",
        "domains-adapt": "model=tangent preprocessing.recenter=domains",
        "tsmnet-adapt": TRAININGS["tsmnet"],
        "tensor_cspnet": TRAININGS["tensor_cspnet"],
        "graph_cspnet": TRAININGS["graph_cspnet"],
        "mdm": "model=mdm",
        "ssvep": "paradigm=ssvep preprocessing.frequencies=[13,17] preprocessing.bandwidth=4",
    }
    for name, words in decoders.items():
        run(f"train {DATA} {words} output_dir={name}")
        found[f"Decoder.{name}"] = spdnet.load(name)
    found["Decoder.already-adapted"] = spdnet.load("domains-adapt").adapt(X[:12])
    steps = classical.Covariances(), classical.TangentSpace(), classical.LDA()
    found["sklearn.Pipeline"] = make_pipeline(*steps).fit(X, y)
    for name, decoder in found.items():
        yield name, decoder, cases.decoder_answers(name, decoder, inputs)


def records():
    trials = data.load_arrays("trials.npz")
    config = interface.printed_config(f"evaluate {DATA} model=mdm n_splits=2 output_dir=result")
    result, decoder = training.evaluate(config, lambda line: None), spdnet.load("mdm")
    found = {
        "Trials": trials[::6],
        "Fold": data.folds(trials, "cross_session")[1],
        "Result": result,
        "Run": result.run,
        "Preprocessing": spdnet.load("ssvep").preprocessing,
        "Predicted": inference.predict_file(decoder, "trials.npz", "predicted.csv"),
        "Exported": inference.export(decoder, "mdm.pt2"),
    }
    files = {"Prepare.pickle": pickle.dumps(decoder.match(trials))}
    for name, record in found.items():
        fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
        fields.pop("run", None)
        files[f"{name}.pickle"] = pickle.dumps(record)
        files[f"{name}.fields"] = pickle.dumps(fields)
    return files


def write_objects(inputs):
    files = {"inputs.npz": arrays(inputs)}
    for source in (trained_modules, fitted_estimators, fitted_decoders):
        for name, value, answers in source(inputs):
            files |= {f"{name}.pickle": pickle.dumps(value), f"{name}.npz": arrays(answers)}
            if isinstance(value, torch.nn.Module):
                files[f"{name}.state"] = saved(torch.save, value.state_dict())
            elif isinstance(value, inference.Decoder):
                files[f"{name}.state"] = saved(torch.save, value.module.state_dict())
            if name == "SPDNet-batch-norm":
                files[f"{name}.torch"] = saved(torch.save, value)
            if name == "NetworkClassifier.p300":
                files[f"{name}.joblib"] = saved(joblib.dump, value)
    write_archive("objects.zip", files | records())


def interrupted(method, call):
    """Ctrl+C at that call of a method, given as "module.Class.method"."""
    module, cls, name = method.rsplit(".", 2)
    owner, count = getattr(sys.modules[module], cls), itertools.count(1)
    original = getattr(owner, name)

    def counted(*arguments):
        if next(count) == call:
            raise KeyboardInterrupt
        return original(*arguments)

    return mock.patch.object(owner, name, counted)


def write_runs():
    files = {"trials.npz": Path("trials.npz").read_bytes()}
    stops = {
        "train": (TRAININGS, "spdnet.training._module.Learner.finish_epoch", 3),
        "evaluate": (EVALUATIONS, "spdnet.training._problem.Problem.logits", 2),
    }
    for verb, (commands, method, call) in stops.items():
        for name, words in commands.items():
            folder = Path(f"{verb}-{name}")
            command = f"{verb} {DATA} {words} output_dir={folder}"
            with interrupted(method, call):
                assert run(command) == 130
            files[f"{folder}.command"] = " ".join(command.split()).encode()
            files |= {str(file): file.read_bytes() for file in folder.rglob("*.*")}
            assert run(command) == 0
            for file in folder.glob("*.*"):
                if file.name in ("predictions.csv", "history.csv", "results.csv", "metrics.json"):
                    files[f"resumed/{file}"] = file.read_bytes()
            if name == "spdnet" and verb == "train":
                finished = shutil.copytree(folder, "finished")
                files |= {str(file): file.read_bytes() for file in Path(finished).rglob("*.*")}
    write_archive("runs.zip", files)


if __name__ == "__main__":
    cases.FIXTURES.mkdir(exist_ok=True)
    inputs = make_inputs()
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        mock.patch("spdnet.training._progress._SECONDS_BETWEEN_SAVES", 0),
        mock.patch("spdnet.viz._report.write_report"),
    ):
        about = {"session": inputs["domain"] + 1, "ch_names": ["C3", "Cz", "C4", "Pz"], "sfreq": 96}
        np.savez("trials.npz", X=inputs["trials"].astype(np.float32), y=inputs["y"], **about)
        write_interface()
        write_objects(inputs)
        write_runs()
