"""A stream is held against the offline pipeline, which cuts trials from whole recordings."""

import copy
import dataclasses
import gc
import sys
import tracemalloc

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import signal

import spdnet.nn
from fitted import covariances_of, fit_decoder, make_trials
from runs import CHANNELS
from spdnet.data import Trials, load_input, load_recordings
from spdnet.inference import LiveSession, LiveSettings, Preprocessing
from spdnet.inference._stream_shortcut import Shortcut
from streams import (
    SFREQ,
    cut,
    probabilities_of,
    push_ragged,
    recording,
    save_recording,
    toy_decoder,
    train_on,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA, STIM = recording(12, seed=1)
ONSETS = np.flatnonzero(STIM) / SFREQ


def offline(decoder, path, **options):
    about = {"recipe": decoder.recipe, "ch_names": decoder.ch_names, "sfreq": decoder.sfreq}
    trials = load_input(path, **about, **options)
    return trials, decoder.predict_proba(trials)


def after_markers(decoder, data, onsets, seed=0, **options):
    stream = decoder.stream(None, **options)
    for onset in onsets:
        stream.mark(onset)
    return push_ragged(stream, data, seed)


@pytest.fixture(scope="module")
def plain():
    """The decisions on the clean recording."""
    return toy_decoder().stream(0.25).push(DATA)


@pytest.mark.parametrize("model", ["tangent", "spdnet"])
@pytest.mark.parametrize("kind", ["physionet", "ssvep"])
def test_real_recordings_in_ragged_chunks_give_the_offline_probabilities(kind, model, data_dir):
    import mne

    if kind == "physionet":
        first, second = sorted(data_dir.glob("mne_data/**/S001R0[48].edf"))
        events, paradigm = {"T1": "left", "T2": "right"}, "motor_imagery"
    else:
        first, second = sorted(data_dir.glob("ssvep/**/*raw.fif"))[:2]
        events, paradigm = {1: "rest", 2: 13, 3: 21, 4: 17}, "ssvep"
    decoder = train_on(
        load_recordings(first, events, paradigm=paradigm, causal=True), model, paradigm
    )
    raw = mne.io.read_raw(second, verbose="error")
    trials, expected = offline(decoder, second)
    assert np.ptp(expected, axis=0).max() > 0.05
    for seed in (0, 1):
        decisions = after_markers(
            decoder, raw.get_data(), trials.onset, seed, ch_names=raw.ch_names
        )
        assert_allclose(probabilities_of(decisions), expected, atol=1e-4)
        assert_allclose([decision.time for decision in decisions], trials.onset + 4)
    stepped = push_ragged(decoder.stream(7.3, ch_names=raw.ch_names), raw.get_data())
    assert_allclose(probabilities_of(stepped), offline(decoder, second, step=7.3)[1], atol=1e-4)


@pytest.mark.parametrize(
    ("model", "paradigm", "reading"),
    [
        ("mdm", "motor_imagery", {"resample": 100, "skip": 1.1}),
        ("tangent", "motor_imagery", {"band": None}),
        ("tangent", "p300", {"window": (-0.25, 0.5)}),
        ("tensor_cspnet", "motor_imagery", {"margin": 1}),
        ("tsmnet", "motor_imagery", {"margin": 0.25}),
        ("signal_spdnet", "motor_imagery", {"margin": 0.5}),
    ],
)
def test_every_kind_of_pipeline_streams_as_it_predicts(model, paradigm, reading, tmp_path):
    train_on(cut(*recording(), **reading), model, paradigm).save(tmp_path / "model.safetensors")
    decoder, file = spdnet.load(tmp_path), save_recording(tmp_path / "new.npz", DATA, STIM)
    trials, expected = offline(decoder, file)
    decisions = after_markers(decoder, DATA, trials.onset, sfreq=SFREQ)
    assert_allclose(probabilities_of(decisions), expected, atol=1e-4)
    assert [decision.label for decision in decisions] == decoder.predict(trials).tolist()
    stepped = push_ragged(decoder.stream(0.7, sfreq=SFREQ), DATA)
    assert_allclose(probabilities_of(stepped), offline(decoder, file, step=0.7)[1], atol=1e-4)


@pytest.mark.parametrize("keeps_margin", [False, True])
@pytest.mark.parametrize("causal", [False, True])
def test_only_a_causal_pipeline_is_blind_to_what_follows_the_window(causal, keeps_margin):
    bank = {"preprocessing__bands": [[8, 12], [12, 30]]}
    steps = train_on(cut(*recording(), margin=0.5, causal=causal), "mdm", **bank).preprocessing
    if keeps_margin:  # as for a model with filters of its own
        steps = dataclasses.replace(steps, bands=None, keeps_signals=True, keeps_margin=True)
    changed = DATA.copy()
    changed[:, round((ONSETS[1] + 1.25) * SFREQ) + 1 :] *= -1
    trials = [cut(data, STIM, margin=0.5, causal=causal).X[1:2] for data in (DATA, changed)]
    first, second = (steps(torch.from_numpy(X)) for X in trials)
    assert first.shape[1:] == steps.shape and bool((first == second).all()) == causal


@pytest.mark.parametrize(("band", "order"), [([12.75, 13.25], 2), ([11, 15], 4)])
def test_a_causal_band_lags_by_at_most_half_the_trial(band, order):
    steps = Preprocessing(6, SFREQ, 3 * SFREQ, SFREQ // 2, [band], keeps_signals=True, causal=True)
    sections = signal.butter(order, band, "bandpass", fs=SFREQ, output="sos")
    X = DATA[None, :, : 3 * SFREQ] - DATA[:, :1]
    expected = signal.sosfilt(sections, X)[..., SFREQ // 2 : -SFREQ // 2]
    assert_allclose(steps(torch.from_numpy(X)), expected, atol=1e-15)
    lags = [signal.group_delay((own[:3], own[3:]), [13], fs=SFREQ)[1] for own in sections]
    assert sum(lags) < SFREQ


@pytest.mark.parametrize(
    ("model", "changes", "is_short"),
    [
        ("tangent", {}, True),
        ("tangent", {"adapt": True, "preprocessing__shrinkage": 0.3}, True),
        ("tangent", {"task": "regression"}, True),
        ("tangent", {"model__metric": "logeuclid"}, False),
        ("tangent", {"adapt": True, "preprocessing__mean_shrinkage": 0.3}, False),
        ("spdnet", {}, True),
        ("spdnet", {"model__dims": [4], "model__floor": 0.9, "model__hidden": 8}, True),
        ("spdnet", {"task": "regression"}, True),
        ("spdnet", {"model__dims": [5, 4]}, False),
        ("spdnet_bn", {}, False),
    ],
)
def test_the_shortcut_is_taken_where_it_is_exact(model, changes, is_short):
    gains = [1, 1, 1, 1, 1e-7, 1e-7] if model == "spdnet" else 1  # as of channels in tesla
    trials = cut(*recording(gains=gains), margin=0.25)
    if "task" in changes:
        trials = dataclasses.replace(trials, y=np.log(trials.X[:, :2].var(-1)))
    decoder = train_on(trials, model, **changes)
    for weight in decoder.model.parameters() if model == "spdnet" else ():
        weight.data += 0.05 * torch.randn(weight.shape, generator=torch.Generator().manual_seed(0))
    assert (Shortcut.of(decoder.module, None) is not None) == is_short
    data, stim = recording(12, seed=1, gains=gains)
    expected = decoder.task.values(decoder.logits(decoder.features(cut(data, stim, margin=0.25))))
    assert_allclose(probabilities_of(after_markers(decoder, data, ONSETS)), expected, atol=1e-4)


def test_a_singular_window_is_left_to_the_general_path():
    decoder, data = toy_decoder(preprocessing__shrinkage=0), DATA.copy()
    data[1] = data[0]
    shortcut = Shortcut.of(decoder.module, None)
    for samples, is_sound in ((DATA, True), (data, False), (DATA * 1e160, False)):
        outputs = shortcut.outputs(shortcut.features(torch.from_numpy(samples[:, :129]), True))
        assert (outputs is not None) == is_sound


def test_a_decision_comes_with_the_last_sample_of_its_window(plain):
    stream = toy_decoder().stream(0.25)
    arrivals = [(k, own) for k in range(300) for own in stream.push(DATA[:, k : k + 1])]
    assert [k for k, _ in arrivals] == list(range(128, 300, 32))
    assert [decision.time for _, decision in arrivals] == [k / SFREQ for k, _ in arrivals]
    assert_allclose(probabilities_of(own for _, own in arrivals), probabilities_of(plain[:6]))
    assert stream.push(DATA[:, :0]) == [] and stream.time == 300 / SFREQ


def test_the_decisions_follow_the_signal():
    decisions = after_markers(toy_decoder(), DATA, ONSETS)
    assert [decision.label for decision in decisions] == ["left", "right"] * 2 + ["left"]


def test_channels_are_picked_by_name_and_the_unit_is_found(plain):
    names = ["Trigger", *(name.upper() for name in reversed(CHANNELS))]
    data = np.vstack([np.full_like(STIM, np.nan), DATA[::-1] * 1e6]).astype(np.float32)
    with pytest.warns(UserWarning, match="taken for microvolts") as caught:
        found = push_ragged(toy_decoder().stream(0.25, ch_names=names), data)
    told = toy_decoder().stream(0.25, ch_names=names, unit="mV").push(data / 1e3)
    assert len(caught) == 1
    for decisions in (found, told):
        assert_allclose(probabilities_of(decisions), probabilities_of(plain), atol=1e-4)
    with pytest.warns(UserWarning, match="times larger") as caught:
        toy_decoder().stream(0.25, unit="V").push(DATA * 1e6)
    assert len(caught) == 1


@pytest.mark.parametrize("fault", ["nan", "infinity", "gap"])
def test_after_a_fault_it_says_so_and_starts_anew(fault, plain):
    stream, data = toy_decoder().stream(0.25), DATA.copy()
    data[2, 500:640] = np.inf if fault == "infinity" else np.nan
    with pytest.warns(UserWarning, match=r"at 3\.91 s") as caught:
        if fault == "gap":
            decisions = stream.push(data[:, :500])
            stream.gap(140 / SFREQ)
            decisions += stream.push(data[:, 640:])
        else:
            decisions = push_ragged(stream, data, longest=40)
    before, after = plain[:12], toy_decoder().stream(0.25).push(DATA[:, 640:])
    assert len(caught) == 1
    assert [own.time for own in decisions] == [own.time for own in before + plain[20:]]
    assert_allclose(probabilities_of(decisions), probabilities_of(before + after))


def test_every_marker_gets_an_answer():
    stream, data = toy_decoder().stream(None), DATA.copy()
    data[0, 400] = np.nan
    stream.mark(0.5, "clean")
    stream.mark(2.5, "broken")
    with pytest.warns(UserWarning, match="not finite"):
        decisions = stream.push(data)
    stream.mark(8.5, "a little late")
    stream.mark(4.5, "too late")
    decisions += stream.push(data[:, :0])
    assert [(own.marker, own.time, own.label, own.withheld) for own in decisions] == [
        ("clean", 1.75, "left", None),
        ("broken", 3.75, None, "gap"),
        ("too late", 5.75, None, "late"),
        ("a little late", 9.75, "left", None),
    ]


def test_a_label_is_withheld_below_the_confidence(plain):
    decisions = toy_decoder().stream(0.25, confidence=0.7).push(DATA)
    is_sure = probabilities_of(plain).max(1) >= 0.7
    assert 0 < is_sure.sum() < len(plain)
    assert_allclose(probabilities_of(decisions), probabilities_of(plain))
    for ours, own, sure in zip(decisions, plain, is_sure, strict=True):
        assert (ours.label, ours.withheld) == ((own.label, None) if sure else (None, "confidence"))


@pytest.mark.parametrize("route", ["option", "recipe", "potato"])
def test_a_label_is_withheld_on_an_artefact(route):
    decoder = toy_decoder(preprocessing__reject=4.0) if route == "potato" else toy_decoder()
    if route == "recipe":
        decoder = dataclasses.replace(decoder, recipe=decoder.recipe | {"reject": 150})
    data = DATA.copy()
    data[3, 700:720] += 1e-3 * np.sin(np.arange(20))
    decisions = decoder.stream(0.5, reject=150 if route == "option" else None).push(data)
    withheld = {own.time: own.withheld for own in decisions if own.label is None}
    assert withheld.items() >= {(6.0, "artefact"), (6.5, "artefact")}
    assert set(withheld) <= {5.5, 6.0, 6.5}


def test_an_amplifier_that_stops_gets_no_label():
    data = DATA.copy()
    data[:, :256], data[:, 768:] = data[:, 256:257], data[:, 767:768]
    with pytest.warns(UserWarning, match="smaller.*electrodes"):
        decisions = toy_decoder().stream(0.5).push(data)
    flat = [own.time for own in decisions if own.withheld == "flat"]
    assert flat[:3] == [1, 1.5, 2] and flat[-9:] == list(np.arange(7.5, 12, 0.5)) and 5 not in flat


def test_adapting_starts_from_the_trained_reference_and_follows_a_new_session():
    decoder = toy_decoder(adapt=True)
    data, stim = recording(60, seed=2, gains=[3, 1, 1, 1, 2, 1])
    onsets, truth = np.flatnonzero(stim) / SFREQ, np.where(stim[stim > 0] == 1, "left", "right")
    fixed = after_markers(decoder, data, onsets)
    adapting = after_markers(decoder, data, onsets, adapt=True, forgetting=0.9)
    scores = [np.mean([own.label for own in run[10:]] == truth[10:]) for run in (fixed, adapting)]
    assert scores[0] < 0.6 and scores[1] > 0.9
    assert_allclose(adapting[0].probabilities, fixed[0].probabilities)
    twin, features = copy.deepcopy(decoder), decoder.features(cut(data, stim))
    for trial in features[:-1]:
        twin.module.adapt(trial[None], online=True, forgetting=0.9)
    assert_allclose(
        adapting[-1].probabilities, twin.logits(features[-1:]).softmax(-1)[0], atol=1e-5
    )
    assert_allclose(probabilities_of(after_markers(decoder, data, onsets)), probabilities_of(fixed))


def test_a_users_network_adapts_although_it_cannot_forget():
    class Counting(torch.nn.Sequential):
        def adapt(self, X, online):
            seen.append((len(X), online))

    seen, layers = [], (spdnet.nn.LogEig(), spdnet.nn.Vectorize(), torch.nn.Linear(21, 2))
    decoder = train_on(cut(*recording()), "custom", model__network=Counting(*layers))
    with pytest.warns(UserWarning, match="takes no forgetting"):
        stream = decoder.stream(1, adapt=True)
    assert len(stream.push(DATA)) == 11 and seen == [(1, True)] * 11


def test_the_step_does_not_change_how_fast_it_adapts():
    fine, coarse = (toy_decoder(adapt=True).stream(step, adapt=True) for step in (0.25, 1))
    first, second = fine.push(DATA), push_ragged(coarse, DATA)
    assert_allclose(probabilities_of(first[::4]), probabilities_of(second))


def test_a_known_session_is_streamed_with_its_own_statistics():
    other = recording(seed=3, gains=[3, 1, 1, 1, 2, 1])
    parts = cut(*recording()), cut(*other)
    joined = {key: np.concatenate([getattr(own, key) for own in parts]) for key in ("X", "y")}
    sessions = np.repeat([1, 2], len(parts[0]))
    trials = dataclasses.replace(
        parts[0], **joined, subject="1", session=sessions, file=None, onset=None, stretch=None
    )
    decoder = train_on(trials, adapt=True)
    decisions = after_markers(decoder, other[0][:, :1536], ONSETS, domain="2")
    assert_allclose(probabilities_of(decisions), decoder.predict_proba(trials)[24:29], atol=1e-5)
    with pytest.warns(UserWarning, match="average statistics"):
        decoder.stream()
    with pytest.raises(ValueError, match=r"domain 7.*1/1, 1/2"):
        decoder.stream(domain=7)


def test_a_regression_streams_its_predictions():
    trials = cut(*recording())
    power = np.log(trials.X[:, 0].var(-1))
    decoder = train_on(dataclasses.replace(trials, y=power), task="regression")
    predicted = [own.label for own in after_markers(decoder, DATA, ONSETS)]
    assert_allclose(predicted, decoder.predict(cut(DATA, STIM)), atol=1e-5)


def test_a_replay_is_read_in_the_unit_that_is_given(plain, tmp_path):
    file = save_recording(tmp_path / "new.npz", DATA * 1e3, STIM)
    session = LiveSession(toy_decoder(), LiveSettings(input=file, step=0.25, unit="mV"), None)
    assert_allclose(probabilities_of(session.decisions(print)), probabilities_of(plain), atol=1e-6)


def test_memory_is_flat():
    stream, chunks = toy_decoder().stream(2.0), np.split(DATA, 12, axis=1)

    def held_after(repeats):
        for chunk in chunks * repeats:
            stream.push(chunk)
        # The interpreter keeps freed objects, and up to 4,096 names that SciPy has looked up.
        gc.collect()
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return tracemalloc.get_traced_memory()[0]

    held_after(1)
    tracemalloc.start()
    try:
        assert -held_after(2) + held_after(20) < 4000  # 120 decisions
    finally:
        tracemalloc.stop()


def test_what_differs_from_training_is_said():
    for change in ({"causal": False}, {"band": (4, 20)}, {"window": (0, 1)}):
        with pytest.warns(UserWarning, match=f"trained with data.{next(iter(change))}="):
            toy_decoder().predict(cut(DATA, STIM, **change))
    with pytest.warns(UserWarning, match="look ahead.*data.causal=true"):
        stream = train_on(cut(*recording(), causal=False)).stream(1)
    assert len(stream.push(DATA)) == 11
    with pytest.warns(UserWarning, match="cut trials"):
        stream = fit_decoder("mdm", make_trials()).stream(1)
    assert len(stream.push(np.hstack(make_trials().X[:3]))) == 3
    with pytest.warns(UserWarning, match="256 Hz to the model's 128"):
        decisions = after_markers(toy_decoder(), DATA.repeat(2, axis=1), ONSETS, sfreq=256)
    assert [own.label for own in decisions] == ["left", "right"] * 2 + ["left"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.stream(0), "less than a sample"),
        (lambda d: d.stream("often"), "step must be a number"),
        (lambda d: d.stream(confidence=70), "from 0 to 1"),
        (lambda d: d.stream(unit="counts"), "V, mV, uV or nV"),
        (lambda d: d.stream(sfreq=50), "50 Hz.*32 Hz"),
        (lambda d: d.stream(adapt=True), "adapt=true"),
        (lambda d: d.stream(ch_names=CHANNELS[1:]), "C3 is missing"),
        (lambda d: d.stream().push(DATA.T), "channels first"),
        (lambda d: d.stream().push(DATA[1:]), "ch_names="),
        (lambda d: d.stream().mark(1), "step=None"),
        (lambda d: d.stream(None).mark(np.nan), "number of seconds"),
        (lambda d: d.stream().gap(-1), "cannot last"),
        (lambda d: dataclasses.replace(d, recipe={"resample": 128}).stream(), "Give sfreq="),
    ],
)
def test_wrong_use_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(toy_decoder())


def test_a_model_of_covariances_cannot_stream():
    trials = make_trials()
    decoder = fit_decoder("mdm", Trials(covariances_of(trials.X), trials.y, is_covariance=True))
    with pytest.raises(ValueError, match="trained on covariances"):
        decoder.stream()
