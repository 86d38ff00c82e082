import dataclasses

import numpy as np
import pytest
from sklearn.base import clone

import spdnet
from runs import metrics, refuse, save, skip_reports, succeed, toy_trials
from spdnet.training import NetworkClassifier


def new_subject(n=40, seed=1):
    """The classes have swapped their sources, so only labels can put the model right."""
    trials = toy_trials(n, seed=seed)
    return dataclasses.replace(trials, y=trials.y[::-1], subject=np.array("9"))


@pytest.fixture(scope="module", params=["spdnet", "tsmnet"])
def base(request):
    trials = toy_trials(20, subjects=2)
    model = NetworkClassifier(request.param, max_epochs=2, options={"adapt": True})
    return model.fit(trials, trials.y).decoder_


@pytest.mark.parametrize("lr", [0, 0.05])
def test_a_few_labels_turn_a_copy_of_the_model(base, lr, tmp_path):
    few, test = new_subject(16), new_subject(seed=2)
    before = base.predict_proba(test.X, "1/1")
    options = {"fit.manifold_lr": lr / 10}
    model = NetworkClassifier(pretrained=base, lr=lr, max_epochs=40, options=options)
    model = clone(model).fit(few, few.y)
    score = model.score(test, test.y)
    assert score > 0.9 if lr else score < 0.1
    assert model.decoder_.name == base.name and model.decoder_.domains == ["9/1"]
    np.testing.assert_array_equal(base.predict_proba(test.X, "1/1"), before)
    model.decoder_.save(tmp_path / "model.safetensors")
    np.testing.assert_allclose(
        spdnet.load(tmp_path).predict_proba(test), model.predict_proba(test), atol=1e-6
    )


def test_channels_are_matched_and_other_classes_refused(base):
    few = new_subject(16)
    mirrored = dataclasses.replace(few, X=few.X[:, ::-1], ch_names=few.ch_names[::-1])
    model = NetworkClassifier(pretrained=base, max_epochs=1)
    expected = model.fit(few, few.y).predict_proba(few)
    np.testing.assert_allclose(model.fit(mirrored, few.y).predict_proba(few), expected, atol=1e-5)
    with pytest.raises(ValueError, match="and not 'feet'"):
        model.fit(few, np.where(few.y == "left", "feet", few.y))


def test_the_command_takes_the_model_from_the_file(base, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_reports(monkeypatch)
    base.save("base.safetensors")
    words = "train", "pretrained=base.safetensors", *save("new.npz", new_subject())
    out = succeed(*words, "output_dir=run", "fit.lr=0.05", "trainer.max_epochs=40").out
    assert "fine-tuned from base.safetensors" in out and metrics("run")["model"] == base.name
    assert metrics("run")["start"]["accuracy"] < 0.2 and metrics("run")["accuracy"] > 0.8
    assert f"has model={base.name}" in refuse(*words, "model=spdnet_bn")
    again = "train", "pretrained=run", *words[2:], "trainer.max_epochs=1"
    assert "named as the tested 9/1" in succeed(*again).err


def test_a_closed_form_model_has_nothing_to_tune():
    trials = toy_trials()
    base = NetworkClassifier("mdm").fit(trials.X, trials.y)
    with pytest.raises(ValueError, match="no weights to fine-tune"):
        NetworkClassifier(pretrained=base).fit(trials.X, trials.y)
