"""Tracing a graph with matrix functions takes 10-30 s, so most tests use CSP, which has none."""

import json
import os
import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from fitted import covariances_of, fit_decoder, make_trials
from spdnet._pipeline.models import MODELS
from spdnet.data import Trials
from spdnet.inference import _export, _export_graph, export, predict_file
from spdnet.inference._export import Deployed
from spdnet.linalg import backend

NAMES = ("=1+1", 'a,"b"', "左手")
TRIALS = make_trials(classes=NAMES, unit=1e-14)
COVARIANCES = covariances_of(TRIALS.X).astype(np.float32)

every_export = pytest.mark.skipif(
    not os.environ.get("SPDNET_ALL_EXPORTS"), reason="takes minutes: set SPDNET_ALL_EXPORTS=1"
)


@pytest.fixture(scope="module")
def csp():
    return fit_decoder("csp", TRIALS)


def open_onnx(path):
    session = onnxruntime.InferenceSession(path)
    stored = session.get_modelmeta().custom_metadata_map
    metadata = {key: json.loads(value) for key, value in stored.items()}
    return lambda X: session.run(["probabilities"], {"X": X})[0], metadata


def assert_agrees(run, X, expected):
    """At batch sizes 1 and 100."""
    X, expected = np.resize(X, (100, *X.shape[1:])), np.resize(expected, (100, expected.shape[1]))
    for actual in (run(X), np.concatenate([run(trial[None]) for trial in X])):
        np.testing.assert_allclose(actual, expected, atol=1e-3, rtol=0)
        assert (actual.argmax(1) == expected.argmax(1)).mean() >= 0.99


@pytest.mark.parametrize(
    "name",
    [
        "tensor_cspnet",  # which has every layer of SPDNet
        "tangent",
        pytest.param("spdnet", marks=every_export),
        pytest.param("mdm", marks=every_export),
    ],
)
def test_onnx_runtime_agrees_with_predict_on_recordings(name, physionet, tmp_path):
    signals, covariances, y = physionet(1)
    decoder = fit_decoder(name, Trials(signals[:30], y[:30], sfreq=160.0))
    result = export(decoder, tmp_path / "model.onnx")
    X = {"signals": signals, "covariances": covariances}[result.takes]
    np.save(tmp_path / "X.npy", X)
    expected = np.load(predict_file(decoder, tmp_path / "X.npy", tmp_path / "p.npy").path)
    assert result.precision == "float32"
    assert_agrees(open_onnx(result.path)[0], X.astype(np.float32), expected)


@every_export
@pytest.mark.parametrize("suffix", ["onnx", "pt2"])
@pytest.mark.parametrize("name", MODELS)
def test_every_model_exports_in_tesla(name, suffix, tmp_path):
    decoder = fit_decoder(name, TRIALS)
    result = export(decoder, tmp_path / f"model.{suffix}", precision="float32")
    X = TRIALS.X if result.takes == "signals" else COVARIANCES
    if suffix == "onnx":
        assert_agrees(open_onnx(result.path)[0], X, decoder.predict_proba(X))
    else:
        module = torch.export.load(result.path).module()
        assert_agrees(lambda X: module(torch.tensor(X)).numpy(), X, decoder.predict_proba(X))


@pytest.mark.parametrize("name", MODELS)
def test_every_model_runs_by_float32_products_in_tesla(name):
    """The module that is traced, without the tracing."""
    decoder = fit_decoder(name, TRIALS, epochs=1)
    with backend("matmul"):
        actual = Deployed(decoder, True, torch.float32)(torch.tensor(TRIALS.X[:6]))
    np.testing.assert_allclose(actual, decoder.predict_proba(TRIALS[:6]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("unit", [1e-14, 1e-5, 10.0])
def test_onnx_takes_any_unit_and_names_its_classes(unit, tmp_path):
    trials = make_trials(classes=NAMES, unit=unit)
    decoder, X = fit_decoder("csp", trials), covariances_of(trials.X).astype(np.float32)
    path = export(decoder, tmp_path / "nested" / "modèle [1].ONNX").path
    run, metadata = open_onnx(path)
    assert_agrees(run, X, decoder.predict_proba(X))
    assert (metadata["classes"], metadata["input_shape"]) == (list(NAMES), [5, 5])
    onnx.checker.check_model(model := onnx.load(path), full_check=True)
    assert model.graph.input[0].type.tensor_type.shape.dim[0].dim_param == "batch"
    assert b".py" not in path.read_bytes()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("takes", ["signals", "covariances"])
def test_a_filter_bank_with_margins_takes_either_input(takes, tmp_path):
    trials = Trials(TRIALS.X + np.float32(1e-12), TRIALS.y, sfreq=100.0, margin=0.1)
    decoder = fit_decoder("csp", trials, bands=[[8, 16], [16, 30]], stack_bands=False)
    np.savez(tmp_path / "real.npz", X=trials.X)
    result = export(decoder, tmp_path / "model.onnx", takes=takes, check=tmp_path / "real.npz")
    X = trials.X if takes == "signals" else decoder.features(trials).float().numpy()
    assert_agrees(open_onnx(result.path)[0], X, decoder.predict_proba(trials))
    assert "48 of real.npz" in str(result)


def test_pt2_runs_without_spdnet(tmp_path):
    decoder = fit_decoder("mdm", TRIALS)
    path = export(decoder, tmp_path / "model.pt2").path
    assert b".py" not in path.read_bytes()
    np.save(tmp_path / "X.npy", COVARIANCES)
    code = (
        "import sys; sys.modules['spdnet'] = None\n"
        "import numpy, torch; files = {'metadata.json': ''}\n"
        "module = torch.export.load('model.pt2', extra_files=files).module()\n"
        "numpy.save('p.npy', module(torch.tensor(numpy.load('X.npy')))); print(*files.values())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert json.loads(printed)["classes"] == list(NAMES)
    np.testing.assert_allclose(
        np.load(tmp_path / "p.npy"), decoder.predict_proba(TRIALS), atol=1e-3
    )


def spoil(monkeypatch, change, dtypes=(torch.float32, torch.float64)):
    class Spoilt(Deployed):
        def forward(self, X):
            probabilities = super().forward(X)
            return change(probabilities) if self.dtype in dtypes else probabilities

    monkeypatch.setattr(_export, "Deployed", Spoilt)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p + 0.002, "up to 2.0e-03 from the model's"),
        (lambda p: p * np.nan, "not finite"),
        (lambda p: p.clamp_min(1e-4), "small probabilities"),
        (lambda p: p if p.sum() > 0 else -p, "This csp model cannot become model.pt2"),
    ],
)
def test_a_wrong_graph_replaces_nothing(csp, tmp_path, monkeypatch, change, message):
    spoil(monkeypatch, change)
    (path := tmp_path / "model.pt2").write_text("earlier")
    with pytest.raises(ValueError, match=message):
        export(csp, path, precision="float32")
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_float64_takes_over_where_float32_fails(csp, tmp_path, monkeypatch):
    spoil(monkeypatch, lambda p: p + 0.002, [torch.float32])
    result = export(csp, tmp_path / "model.onnx")
    assert result.precision == "float64" and result.error < 1e-6


def test_a_missing_extra_is_named(csp, tmp_path, monkeypatch):
    monkeypatch.setattr(_export_graph, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"onnx extra.*pip install onnx onnxruntime onnxscript"):
        export(csp, tmp_path / "model.onnx")


def test_wrong_options_are_named(csp, tmp_path):
    path, on_matrices = tmp_path / "model.pt2", Trials(COVARIANCES, TRIALS.y, is_covariance=True)
    for decoder, options, message in [
        (csp, {"output": tmp_path / "model.pt"}, r"must end in \.onnx or \.pt2"),
        (csp, {"takes": "trials"}, "takes must be"),
        (csp, {"precision": "half"}, "precision must be"),
        (csp, {"check": tmp_path / "absent.npz"}, r"absent\.npz"),
        (fit_decoder("xdawn", TRIALS), {"takes": "covariances"}, "xdawn model works on signals"),
        (fit_decoder("csp", on_matrices), {"takes": "signals"}, "trained on covariances"),
    ]:
        with pytest.raises(ValueError, match=message):
            export(decoder, **{"output": path, **options})
    assert not path.exists()
