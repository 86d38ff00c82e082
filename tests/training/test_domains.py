import dataclasses
import pickle

import numpy as np
import pytest
import torch

import spdnet
from runs import fitter_of, settings, toy_trials
from spdnet.inference import export
from spdnet.training import NetworkClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning:spdnet", "error:.*average statistics")


def sessions(count=2, seed=0):
    """Each session's gains make one class look like the other session's other class."""
    trials = toy_trials(30, sessions=count, gain=2, seed=seed)
    for k, name in enumerate(np.unique(trials.session)):
        trials.X[trials.session == name, k % 2] *= 4 * (1 + k // 2)
    return trials


@pytest.fixture(scope="module", params=["mdm", "tsmnet", "signal_spdnet"])
def stored(request):
    trials = sessions()
    config = settings(request.param, adapt=True, preprocessing__bands=None)
    return pickle.dumps(fitter_of(config, trials).fit(np.arange(len(trials)))[0])


@pytest.fixture
def decoder(stored):
    return pickle.loads(stored)


def test_known_sessions_keep_their_statistics_in_a_file(decoder, tmp_path):
    decoder.save(tmp_path / "model.safetensors")
    decoder, new = spdnet.load(tmp_path), sessions(seed=1)
    assert decoder.domains == ["1/1", "1/2"]
    assert decoder.score(new, new.y) > 0.9
    expected = decoder.predict_proba(new)
    for domain in (new.session, new.session.astype(int), np.char.add("1/", new.session)):
        np.testing.assert_array_equal(decoder.predict_proba(new.X, domain), expected)
    np.testing.assert_array_equal(decoder.predict_proba(new.X[30:], 2), expected[30:])
    order = np.random.default_rng(0).permutation(60)
    np.testing.assert_allclose(decoder.predict_proba(new[order]), expected[order], atol=1e-5)


@pytest.mark.parametrize(("domain", "told"), [(None, "without a domain"), ("7", "of 7")])
def test_the_average_is_not_used_in_silence(decoder, domain, told):
    new = sessions(seed=1)
    with pytest.warns(UserWarning, match=f"Trials {told} get .* 1/1, 1/2"):
        assert decoder.score(new.X, new.y, domain) < 0.8


def test_several_new_sessions_are_kept_apart_and_saved(decoder, tmp_path):
    new = sessions(4, seed=1)
    known, new = new[:60], new[60:]
    before = decoder.predict_proba(known)
    decoder.adapt(new.X, new.session).save(tmp_path / "model.safetensors")
    for each in (decoder, spdnet.load(tmp_path)):
        assert each.score(new.X, new.y, new.session) > 0.9
        np.testing.assert_allclose(each.predict_proba(known), before, atol=1e-6)


def test_a_new_session_with_an_old_name_gets_what_adapt_was_given(decoder):
    new = dataclasses.replace(sessions(seed=1)[30:], session=np.array("1"))
    assert decoder.adapt(new.X).score(new, new.y) > 0.9


def test_online_adaptation_of_a_known_session_goes_on_from_its_own_statistics(decoder):
    new = sessions(seed=1)[30:]
    stream = np.hstack(new.X)
    with pytest.warns(UserWarning, match="cut trials"):
        decisions = decoder.stream(1, domain=2, adapt=True).push(stream[:, : 8 * 128])
    assert [decision.label for decision in decisions] == new.y[:8].tolist()
    assert decoder.adapt(new.X[:1], 2, online=True).score(new, new.y) > 0.9


@pytest.mark.parametrize("model", ["mdm", "quantizer", "tensor_cspnet"])
def test_an_online_trial_counts_once_however_many_windows_it_has(model):
    trials = toy_trials(12)
    config = settings(model, adapt=True, trainer__max_epochs=1)
    decoder = fitter_of(config, trials).fit(np.arange(12))[0]

    def log_power():
        return float(decoder.module.recentring.reference_.logdet().mean()) / 6

    before = log_power()
    decoder.adapt(10 * trials.X[:1], online=True)
    assert (log_power() - before) / np.log(100) == pytest.approx(1 / 6, abs=0.02)
    decoder.adapt(trials.X).adapt(10 * trials.X, online=True)
    assert (log_power() - before) / np.log(100) == pytest.approx(1 / 2, abs=0.01)


def test_the_classifier_and_the_hold_out_use_known_sessions(run):
    trials, new = sessions(), sessions(seed=1)
    model = NetworkClassifier(max_epochs=1, options={"preprocessing.recenter": "domains"})
    model.fit(trials.X, trials.y, domain=trials.session)
    assert model.score(new.X, new.y, domain=new.session) > 0.9
    assert run(trials, "mdm", preprocessing__recenter="domains").metrics["accuracy"] > 0.9


def test_an_export_holds_the_chosen_session(tmp_path):
    trials = sessions()
    decoder = fitter_of(settings("csp", adapt=True), trials).fit(np.arange(60))[0]
    with pytest.raises(ValueError, match=r"no domain 3\. It knows 1/1, 1/2"):
        export(decoder, tmp_path / "model.pt2", domain=3)
    export(decoder, tmp_path / "model.pt2", domain=2, takes="covariances")
    C = decoder.features(trials[30:]).float()
    actual = torch.export.load(tmp_path / "model.pt2").module()(C)
    np.testing.assert_allclose(actual, decoder.predict_proba(C, "1/2"), atol=1e-3)
