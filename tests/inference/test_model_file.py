import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import spdnet
from spdnet.inference._file import MAX_FILE_BYTES

FIXTURES = Path(__file__).parent / "fixtures"
FIRST = FIXTURES / "v1-spdnet_bn.safetensors"


def of_format(version):
    files = sorted(FIXTURES.glob(f"v{version}-*.safetensors"))
    return pytest.mark.parametrize("file", files, ids=lambda file: file.stem)


@of_format(1)
def test_a_file_of_an_earlier_release_predicts_the_same(file):
    """Never write these files anew: users' models are like them."""
    kept, before = np.load(FIXTURES / "v1-expected.npz"), torch.get_rng_state()
    decoder = spdnet.load(file)
    assert decoder.classes.tolist() == ["left", "right"] and decoder.sfreq == 128
    np.testing.assert_allclose(decoder.predict_proba(kept["X"]), kept[decoder.name], atol=1e-4)
    assert torch.equal(torch.get_rng_state(), before)


@of_format(2)
def test_a_file_of_format_2_predicts_the_same(file):
    """Never write these anew either. The trials are from the second training session."""
    kept, decoder = np.load(FIXTURES / "v2-expected.npz"), spdnet.load(file)
    name, domain = file.stem.removeprefix("v2-"), "1/2" if decoder.domains else None
    predict = decoder.predict if name.startswith("regression") else decoder.predict_proba
    found = predict(kept.get(f"X-{name}", kept["X"]), domain=domain)
    np.testing.assert_allclose(found, kept[name], atol=1e-4, rtol=1e-5)


def rewritten(path, change):
    with safe_open(FIRST, "pt") as stored:
        facts, tensors = json.loads(stored.metadata()["spdnet"]), load_file(FIRST)
    change(facts, tensors)
    save_file(tensors, path, {"spdnet": json.dumps(facts)})
    return path


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f, t: f.update(format_version=3), "format version 3.*Upgrade"),
        (lambda f, t: f.clear(), "no spdnet model"),
        (lambda f, t: f.pop("classes"), "lacks the entry 'classes'"),
        (lambda f, t: f.update(classes=["a", "b", "c"]), "3 classes for 2"),
        (lambda f, t: f.update(notes="x" * 2**20), "limit"),
        (lambda f, t: f["model"].update(name="collections.Counter"), "no model"),
        (lambda f, t: f["model"]["arguments"].update(dims=[10**6]), "far larger"),
        (lambda f, t: f["model"]["arguments"].update(dims=[2] * 10**5), "far larger"),
        (lambda f, t: f["preprocessing"].update(windows=10**9), "1024"),
        (lambda f, t: t.pop("model.head.bias"), "head.bias"),
        (lambda f, t: t["model.head.bias"].fill_(np.nan), "not finite"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_by_name(change, cause, tmp_path):
    with pytest.raises(ValueError, match=f"odd.safetensors: .*{cause}"):
        spdnet.load(rewritten(tmp_path / "odd.safetensors", change))


@pytest.mark.parametrize("length", [0, 5, 300, -1])
def test_a_truncated_file_is_refused(length, tmp_path):
    (tmp_path / "cut").write_bytes(FIRST.read_bytes()[:length])
    with pytest.raises(ValueError, match="cut: It is truncated"):
        spdnet.load(tmp_path / "cut")


def test_a_torch_file_and_an_oversized_file_are_refused(tmp_path):
    torch.save(torch.nn.Linear(2, 2), tmp_path / "model.pt")
    with pytest.raises(ValueError, match="not a model file"):
        spdnet.load(tmp_path / "model.pt")
    os.truncate(tmp_path / "model.pt", MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is 2 GiB"):
        spdnet.load(tmp_path / "model.pt")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path, decoder = tmp_path / "model.safetensors", spdnet.load(FIRST)
    path.write_text("precious")

    def full(file, content):
        file.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match="No space"):
        decoder.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "precious"


def test_the_device_is_chosen_and_checked():
    assert {tensor.device.type for tensor in spdnet.load(FIRST, "meta").module.buffers()} == {
        "meta"
    }
    with pytest.raises(ValueError, match="Cannot use the device cuda:99"):
        spdnet.load(FIRST, device="cuda:99")
