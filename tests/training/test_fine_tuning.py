import dataclasses

import numpy as np
import pytest
from sklearn.base import clone

import spdnet
from runs import metrics, refuse, save, skip_reports, succeed, toy_trials
from spdnet.data import load_recordings
from spdnet.inference import predict_file
from spdnet.training import NetworkClassifier
from streams import cut, recording, save_recording, toy_decoder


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


def test_the_new_subjects_recordings_are_cut_at_their_own_events(tmp_path):
    base, (data, stim) = toy_decoder(model="spdnet"), recording(seed=1)
    file = save_recording(tmp_path / "new.npz", data, 10 * stim)
    new = load_recordings(file, {10: "left", 20: "right"}, window=(0.25, 1.25), causal=True)
    model = NetworkClassifier(pretrained=base, max_epochs=1).fit(new, new.y)
    written = np.load(predict_file(model.decoder_, file, tmp_path / "p.npy").path)
    np.testing.assert_allclose(written, model.predict_proba(new), atol=1e-6)


def test_a_model_that_is_older_than_causal_filters_had_none():
    base, new = toy_decoder(model="spdnet"), cut(*recording(seed=1), causal=False)
    with pytest.raises(ValueError, match=r"data\.causal=True, but these trials have False"):
        NetworkClassifier(pretrained=base).fit(new, new.y)
    recipe = {key: value for key, value in base.recipe.items() if key != "causal"}
    model = NetworkClassifier(pretrained=dataclasses.replace(base, recipe=recipe), max_epochs=1)
    assert model.fit(new, new.y).score(new, new.y) > 0.9


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_tuned_model_expects_the_new_unit(base):
    few = dataclasses.replace(new_subject(16), X=new_subject(16).X * 1e6)
    with pytest.warns(UserWarning, match="microvolts for volts"):
        model = NetworkClassifier(pretrained=base, max_epochs=1).fit(few, few.y)
    model.predict(few)
    with pytest.warns(UserWarning, match="volts for microvolts"):
        model.predict(few.X / 1e6)


def test_keys_without_effect_are_told(base):
    few, options = new_subject(16), {"preprocessing.shrinkage": 0.5, "preprocessing.reject": 5}
    with pytest.warns(UserWarning, match=r"^preprocessing\.shrinkage has no effect"):
        NetworkClassifier(pretrained=base, max_epochs=1, options=options).fit(few, few.y)


def test_a_closed_form_model_has_nothing_to_tune():
    trials = toy_trials()
    base = NetworkClassifier("mdm").fit(trials.X, trials.y)
    with pytest.raises(ValueError, match="no weights to fine-tune"):
        NetworkClassifier(pretrained=base).fit(trials.X, trials.y)
