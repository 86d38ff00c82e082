import contextlib
import copy
import csv
import dataclasses
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.io import savemat

from fitted import CHANNELS, covariances_of, fit_decoder, make_trials
from runs import fitter_of, save, settings, toy_trials
from spdnet.inference import _batch_files, predict_file

NAMES = ("=1+1", 'a,"b"', "左手")
TRIALS = make_trials(60, classes=NAMES, unit=1e-5)
COVARIANCES = covariances_of(TRIALS.X)


@pytest.fixture(scope="module")
def decoder():
    return fit_decoder("tangent", TRIALS, adapt=True)


@pytest.fixture
def run(decoder, tmp_path):
    def predict(X, output="out.npy", model=decoder, **options):
        np.save(tmp_path / "in.npy", X)
        return predict_file(model, tmp_path / "in.npy", tmp_path / output, **options)

    return predict


@pytest.mark.parametrize("chunk_size", [None, 1, 7])
@pytest.mark.parametrize("X", [COVARIANCES, TRIALS.X], ids=["covariances", "signals"])
def test_chunks_give_the_result_of_one_batch(run, decoder, X, chunk_size):
    steps = []
    result = run(X, chunk_size=chunk_size, progress=lambda *step: steps.append(step))
    np.testing.assert_allclose(np.load(result.path), decoder.predict_proba(X), atol=1e-6)
    size = chunk_size or 60
    assert steps == [(min(done, 60), 60) for done in range(size, 60 + size, size)]


@pytest.mark.parametrize(
    "options",
    [{}, {"mean_shrinkage": 0.3}, {"bands": [[8, 16], [16, 30]], "stack_bands": False}],
    ids=str,
)
def test_merging_the_recentring_into_spdnet_changes_nothing(run, options):
    model = fit_decoder("spdnet", TRIALS, epochs=1, recenter="pooled", **options)
    result = run(TRIALS.X, model=model)
    np.testing.assert_allclose(np.load(result.path), model.predict_proba(TRIALS), atol=1e-6)


def test_csv_keeps_names_as_text(run, decoder):
    result = run(COVARIANCES, "out.CSV", chunk_size=16)
    header, *rows = csv.reader(result.path.read_text("utf-8").splitlines())
    labels = decoder.predict(COVARIANCES).tolist()
    assert header == ["label", *(f"p_{name}" for name in NAMES)]
    assert [row[0] for row in rows] == [name.replace("=", "'=") for name in labels]
    probabilities = np.array([row[1:] for row in rows], float)
    np.testing.assert_allclose(probabilities, decoder.predict_proba(COVARIANCES), atol=1e-6)
    assert result.counts == {name: labels.count(name) for name in NAMES}


@pytest.mark.parametrize(
    "X",
    [
        COVARIANCES.astype(">f8"),
        COVARIANCES.astype(np.float32),
        np.asfortranarray(COVARIANCES),
        COVARIANCES.transpose(1, 2, 0).copy(),
    ],
    ids=["big-endian", "float32", "fortran", "trials last"],
)
def test_any_layout_of_a_mapped_file(run, decoder, X):
    expected = decoder.predict_proba(COVARIANCES)
    np.testing.assert_allclose(np.load(run(X, chunk_size=25).path), expected, atol=1e-4)


def test_channels_are_matched_by_name(run, decoder, tmp_path):
    X = np.concatenate([TRIALS.X[:, ::-1], np.full((60, 1, 100), np.nan, np.float32)], 1)
    names = [*(name.upper() for name in CHANNELS[::-1]), "EOG"]
    savemat(tmp_path / "in.mat", {"X": X.transpose(1, 2, 0), "ch_names": names})
    from_file = predict_file(decoder, tmp_path / "in.mat", tmp_path / "mat.npy")
    for result in (from_file, run(X, ch_names=names)):
        np.testing.assert_allclose(np.load(result.path), decoder.predict_proba(TRIALS), atol=1e-6)


def test_a_filter_bank_model_takes_its_own_covariances(run):
    model = fit_decoder("csp", TRIALS, bands=[[8, 16], [16, 30]], stack_bands=False)
    result = run(model.features(TRIALS).numpy(), model=model, chunk_size=16)
    np.testing.assert_allclose(np.load(result.path), model.predict_proba(TRIALS), atol=1e-6)
    with pytest.raises(ValueError, match=r"in\.npy: This model works on signals"):
        run(COVARIANCES, model=model)


@pytest.mark.parametrize(
    ("clean", "fault", "cause"),
    [
        (COVARIANCES, np.nan, "holds a NaN"),
        (COVARIANCES, np.inf, "holds an infinity"),
        (COVARIANCES, 0, "holds only zeros"),
        (COVARIANCES, np.triu(COVARIANCES[0]), "is not symmetric"),
        (COVARIANCES, np.diag([1e-10, -1e-10, 1e-10, 1e-10, 1e-10]), "has a negative eigenvalue"),
        (TRIALS.X, np.where(np.arange(100) == 5, np.nan, TRIALS.X[0]), "holds a NaN"),
        (TRIALS.X, 3e-5, "is flat"),
    ],
)
def test_a_bad_trial_is_named_or_marked(run, decoder, tmp_path, clean, fault, cause):
    X, bad = clean.copy(), [23, 40, 41]  # the last two fill a chunk
    X[bad] = fault
    (tmp_path / "out.npy").write_text("earlier")
    with pytest.raises(ValueError, match=rf"in\.npy: Trial 23 .*{cause}.*on_bad=mark"):
        run(X, chunk_size=2)
    assert (tmp_path / "out.npy").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "out.npy"]

    result, expected = run(X, chunk_size=2, on_bad="mark"), decoder.predict_proba(clean)
    expected[bad] = np.nan
    np.testing.assert_allclose(np.load(result.path), expected, atol=1e-6)
    assert "3 bad trials with NaN, at index 23, 40, 41." in str(result)
    assert (
        run(X, "out.csv", on_bad="mark").path.read_text("utf-8").split("\n")[24] == ",nan,nan,nan"
    )


def test_each_session_adapts_by_itself(decoder, tmp_path):
    X, session = COVARIANCES.copy(), np.arange(60) // 3 % 2
    X[session == 1] *= np.outer([1, 2, 3, 1, 1], [1, 2, 3, 1, 1])
    X[0] = np.nan
    np.savez(tmp_path / "in.npz", X=X, session=session)
    before, output = decoder.predict_proba(COVARIANCES), tmp_path / "out.npy"
    predict_file(decoder, tmp_path / "in.npz", output, adapt=True, on_bad="mark", chunk_size=7)
    for own in (np.flatnonzero(session == 0)[1:], np.flatnonzero(session == 1)):
        expected = copy.deepcopy(decoder).adapt(X[own]).predict_proba(X[own])
        np.testing.assert_allclose(np.load(output)[own], expected, atol=1e-6)
    np.testing.assert_array_equal(decoder.predict_proba(COVARIANCES), before)


@pytest.mark.parametrize("name", ["spdnet", "tsmnet"])
def test_a_known_session_gets_its_own_statistics(name, tmp_path):
    trials, output = toy_trials(20, sessions=2, shift=1.0), tmp_path / "out.npy"
    model = fit_decoder(name, trials, adapt=True, epochs=1)
    own = model.predict_proba(trials)

    def predict(session, **options):
        save(tmp_path / "in.npz", trials, subject=None, session=session)
        result = predict_file(model, tmp_path / "in.npz", output, chunk_size=7, **options)
        return np.load(output), str(result)

    probabilities, text = predict(trials.session)
    np.testing.assert_allclose(probabilities, own, atol=1e-5)
    assert "statistics of 1/1, 1/2" in text
    np.testing.assert_allclose(predict(None, domain=2)[0][20:], own[20:], atol=1e-5)
    with pytest.warns(UserWarning, match="without a domain get the training sessions' average"):
        average = predict(None)[0]
    assert np.abs(average - own).max() > 0.005
    with pytest.warns(UserWarning, match="Trials of 1/9 get"):
        mixed = predict(np.where(trials.session == "1", "1", "9"))[0]
    np.testing.assert_allclose(mixed, np.vstack([own[:20], average[20:]]), atol=1e-5)


@pytest.mark.parametrize("names", [["target"], ["target_0", "target_1"]])
def test_a_regression_writes_its_targets(run, names):
    y = np.log(COVARIANCES[:, [0, 1], [0, 1]])[:, : len(names)]
    trials = dataclasses.replace(TRIALS, y=y)
    config = settings("tangent") | {"task": "regression"}
    model = fitter_of(config, trials).fit(np.arange(60))[0]
    X, expected = TRIALS.X.copy(), model.predict(TRIALS).reshape(60, -1)
    X[3], expected[3] = 0, np.nan
    result = run(X, "out.csv", model, on_bad="mark", chunk_size=25)
    header, *rows = csv.reader(result.path.read_text().splitlines())
    assert header == names and "Wrote 59 predictions" in str(result)
    np.testing.assert_allclose(np.array(rows, float), expected, rtol=1e-6)
    np.testing.assert_allclose(np.load(run(X, model=model, on_bad="mark").path), expected, 1e-6)


def test_artefacts_have_a_column_of_their_own(run):
    model, X = fit_decoder("mdm", TRIALS, reject=3.0), TRIALS.X.copy()
    X[[5, 41], 0] *= 30
    X[7] = np.nan
    result = run(X, "out.csv", model, chunk_size=16, on_bad="mark")
    marks = [row["artefact"] for row in csv.DictReader(result.path.read_text("utf-8").split("\n"))]
    assert {5, 7, 41} <= {k for k, mark in enumerate(marks) if mark == "True"}
    assert marks.count("False") > 50
    assert f"{marks.count('True')} of the trials look like artefacts" in str(result)


def test_a_foreign_scale_is_told_once(run):
    with pytest.warns(UserWarning, match="microvolts for volts") as caught:
        run(COVARIANCES * 1e12, chunk_size=10)
    assert len(caught) == 1


def test_memory_does_not_grow_with_the_input(decoder, tmp_path):
    def peak(repeats):
        np.save(tmp_path / "in.npy", np.tile(COVARIANCES, (repeats, 1, 1)).astype(">f4"))
        tracemalloc.start()
        predict_file(decoder, tmp_path / "in.npy", tmp_path / "out.csv", chunk_size=600)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)  # compiles the kernels
    assert peak(500) < peak(50) + 100_000  # of 3 MB of input, and 1 MB of output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "out.txt"}, r"must end in \.csv or \.npy"),
        ({"output": "in.npy"}, "is the input"),
        ({"on_bad": "skip"}, "on_bad must be raise or mark"),
        ({"adapt": True, "domain": 1}, "leave out domain"),
        ({"chunk_size": 0}, "chunk_size must be a whole number"),
        ({"ch_names": ["a", "b"]}, "2 channel names for 5 channels"),
    ],
)
def test_wrong_options_are_named(run, options, message):
    with pytest.raises(ValueError, match=message):
        run(COVARIANCES, **options)


def test_cuda_chunks_are_pinned_and_copied_on_their_own_stream(decoder, monkeypatch):
    """With stand-ins for CUDA, which show the order of the calls and no more."""
    cuda, device = mock.Mock(), torch.device("cuda")
    cuda.stream.side_effect = lambda stream: contextlib.nullcontext()
    monkeypatch.setattr(torch, "cuda", cuda)
    monkeypatch.setattr(torch.Tensor, "pin_memory", cuda.pin_memory)
    prepare = dataclasses.replace(decoder.match(COVARIANCES), device=device)
    assert [start for start, _ in _batch_files.fetch_chunks(COVARIANCES, prepare, 40)] == [0, 40]
    assert cuda.mock_calls[2:] == 2 * [
        mock.call.stream(cuda.Stream.return_value),
        mock.call.pin_memory(),
        mock.call.pin_memory().to(device, non_blocking=True),
        mock.call.Stream().synchronize(),
        mock.call.pin_memory().to().record_stream(cuda.current_stream.return_value),
    ]
