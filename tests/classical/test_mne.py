"""MNE's Epochs as input, channels in mixed units, and MNE's tools around our decoders."""

import mne
import numpy as np
import pytest
import torch
from mne.decoding import LinearModel, Vectorizer, get_coef
from numpy.testing import assert_allclose
from pyriemann import classification, estimation, tangentspace
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from spdnet import classical as c
from spdnet import geometry
from spdnet.data import Trials

NAMES = ["C3", "C4", "Cz", "Pz", "Oz"]
ON_SIGNALS = {
    "covariances": make_pipeline(c.Covariances("oas"), c.MDM()),
    "shrinkage": make_pipeline(c.Covariances(), c.Shrinkage(), c.TangentClassifier()),
    "blocks": make_pipeline(c.BlockCovariances([2, 3], "lwf"), c.FgMDM()),
    "delays": make_pipeline(c.TimeDelayCovariances(2, "oas"), c.CSPClassifier(4)),
    "xdawn": c.XdawnClassifier(1),
}
each_on_signals = pytest.mark.parametrize("model", ON_SIGNALS.values(), ids=ON_SIGNALS)


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


def as_epochs(X, y, sfreq=60.0):
    """With a stimulus channel that gives the labels away, and a bad channel of NaN."""
    extra = np.ones((len(X), 2, X.shape[-1])) * [[1], [np.nan]] * (1 + y[:, None, None])
    info = mne.create_info(["STI", "T7", *NAMES], sfreq, ["stim", *["eeg"] * 6])
    info["bads"] = ["T7"]
    return mne.EpochsArray(np.concatenate([extra, X], 1), info)


@each_on_signals
def test_epochs_give_the_result_of_their_good_data_channels_in_any_order(simulate, model):
    X, _, y = simulate()
    expected, epochs = clone(model).fit(X, y).predict_proba(X), as_epochs(X, y)
    fitted = clone(model).fit(epochs, y)
    shuffled = epochs.copy().reorder_channels(epochs.ch_names[::-1])
    for given in (epochs, shuffled, X, Trials(X[:, ::-1], ch_names=NAMES[::-1], sfreq=60)):
        assert_allclose(fitted.predict_proba(given), expected, atol=1e-9)
    with pytest.raises(ValueError, match="Cz is missing"):
        fitted.predict(epochs.copy().drop_channels("Cz"))
    scores = [cross_val_score(model, x, y, cv=2, scoring="neg_log_loss") for x in (epochs, X)]
    assert_allclose(*scores, atol=1e-9, equal_nan=False)


def test_epochs_need_not_be_preloaded(simulate):
    X, covariances, _ = simulate()
    raw = mne.io.RawArray(np.hstack(X), mne.create_info(NAMES, 60.0, "eeg"))
    epochs = mne.make_fixed_length_epochs(raw, 1.0, preload=False)
    assert_allclose(c.Covariances().fit_transform(epochs), covariances, atol=1e-12)


def test_names_and_rate_survive_a_saved_state(simulate):
    X, _, y = simulate()
    slow = mne.filter.filter_data(X, 60, None, 12, method="iir")
    epochs, loaded = as_epochs(slow, y), c.XdawnClassifier(1)
    loaded.load_state_dict(c.XdawnClassifier(1).fit(epochs, y).state_dict())
    faster = epochs.copy().drop_channels("T7").resample(120, pad="edge")
    with pytest.warns(UserWarning, match="from 120 Hz to the 60 Hz"):
        probabilities = loaded.predict_proba(faster.reorder_channels(NAMES[::-1]))
    assert_allclose(probabilities, loaded.predict_proba(slow), atol=0.05)
    assert loaded.fit(slow, y).ch_names_ is None


@pytest.mark.parametrize(
    "model",
    [c.MDM(), c.CSPClassifier(2), c.SVC(), c.DiagonalMDM()]
    + [make_pipeline(step, c.MDM()) for step in (c.Recenter(), c.Procrustes())],
)
def test_covariances_are_matched_by_name(simulate, model):
    _, X, y = simulate()
    model.fit(Trials(X, ch_names=NAMES, is_covariance=True), y)
    flipped = Trials(X[:, ::-1, ::-1], ch_names=NAMES[::-1], is_covariance=True)
    assert_allclose(model.predict_proba(flipped), model.predict_proba(X), atol=1e-9)


def with_weak_channels(simulate, unit):
    """Three channels of noise, and after them five in a smaller unit that hold the classes."""
    X, _, y = simulate(2, 60)
    return np.concatenate([np.random.default_rng(0).normal(size=(60, 3, 60)), unit * X], 1), y


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("unit", [1e-3, 1e-8])
@pytest.mark.parametrize(
    "model",
    [
        *(model for name, model in ON_SIGNALS.items() if name != "blocks"),
        make_pipeline(c.ERPCovariances(estimator="oas"), c.MDM()),
        make_pipeline(c.ERPCovariances(estimator="lwf", svd=2), c.MDM()),
        make_pipeline(c.BlockCovariances([6, 2], "lwf"), c.FgMDM()),
        make_pipeline(c.Covariances(), c.KNearestNeighbor(metric="logeuclid")),
        make_pipeline(c.Covariances(), c.ElectrodeSelection(4), c.MDM()),
        make_pipeline(c.Covariances(), c.SVC(kernel="rbf")),
        make_pipeline(c.Covariances(), c.CSPClassifier(2, "riemann")),
    ],
)
def test_channels_in_a_smaller_unit_count_in_float32(simulate, model, unit):
    X, y = with_weak_channels(simulate, unit)
    X = (1e-5 * X).astype(np.float32)
    assert clone(model).fit(X[:40], y[:40]).score(X[40:], y[40:]) >= 0.9


def test_erp_covariances_are_shrunk_on_one_scale_and_given_in_the_input_s_units(simulate):
    X, y = with_weak_channels(simulate, 1e-8)
    model, loaded = c.ERPCovariances(estimator="oas").fit(X, y), c.ERPCovariances(estimator="oas")
    loaded.load_state_dict(model.state_dict())
    gains = model.gains_.numpy()
    expected = estimation.ERPCovariances(estimator="oas").fit_transform(X * gains[:8, None], y)
    assert_allclose(loaded.transform(X) * np.outer(gains, gains), expected, atol=1e-12)


@pytest.mark.parametrize("metric", ["riemann", "logeuclid", "euclid"])
def test_a_large_channel_leaves_the_numbers_of_pyriemann(simulate, metric):
    X, y = with_weak_channels(simulate, 1e-2)
    X = c.Covariances().transform(X)
    for ours, theirs in [
        (c.MDM(metric), classification.MDM(metric)),
        (c.TangentSpace(metric), tangentspace.TangentSpace(metric)),
    ]:
        assert_allclose(ours.fit_transform(X, y), theirs.fit_transform(X, y), atol=1e-6)
    assert hasattr(ours, "gains_") == (metric == "riemann")


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-3)])
@pytest.mark.parametrize("unit", [5e-3, 1e-8])
@pytest.mark.parametrize("step", [c.Recenter(), c.Procrustes(rotate=False)], ids=str)
def test_recentring_reaches_the_identity_in_mixed_units(simulate, step, unit, dtype, tolerance):
    gains = 1e-5 * np.tile([unit, 1], 6)
    X = (simulate(2, 36, 12)[1] * gains * gains[:, None]).astype(dtype)
    known, new = ["ann"] * 12 + ["bob"] * 12, ["eve"] * 12
    step.fit(X[:24], domain=known).adapt(X[24:], new).adapt(X[24:])
    centred = np.concatenate([step.transform(X, known + new), step.transform(X[24:])])
    means = geometry.mean(centred.reshape(4, 12, 12, 12))
    assert_allclose(means, np.broadcast_to(np.eye(12), means.shape), atol=tolerance)


def test_online_recentring_does_not_depend_on_the_units(simulate):
    X, gains, spectra = simulate()[1], np.array([1, 1e-8, 1, 1e-8, 1]), []
    for given in (X, X * gains * gains[:, None]):
        step = c.Recenter().fit(given[:30]).adapt(9 * given[30:32], online=True)
        spectra.append(np.linalg.eigvalsh(step.transform(given)))
    assert_allclose(*spectra, rtol=1e-7)


def test_gains_are_part_of_the_state(simulate):
    X = c.Covariances().transform(with_weak_channels(simulate, 1e-8)[0])
    space, loaded = c.TangentSpace().fit(X), c.TangentSpace()
    state = space.state_dict()
    loaded.load_state_dict(state)
    assert_allclose(loaded.inverse_transform(space.transform(X)), X, rtol=1e-8)
    assert_allclose(space(torch.from_numpy(X)), loaded.transform(X), atol=1e-10)
    del state["gains_"]
    with pytest.raises(RuntimeError, match="gains_"):
        c.TangentSpace().load_state_dict(state)
    loaded.load_state_dict(c.TangentSpace().fit(X + np.eye(8)).state_dict())
    assert not hasattr(loaded, "gains_")


@pytest.mark.parametrize("n_classes", [2, 3])
def test_linear_model_finds_the_patterns_of_lda(simulate, n_classes):
    _, X, y = simulate(n_classes, 60)
    space = c.TangentSpace()
    ours, theirs = (
        make_pipeline(space, LinearModel(lda)).fit(X, y)
        for lda in (c.LDA(), LinearDiscriminantAnalysis(solver="lsqr"))
    )
    for name in ("patterns_", "filters_"):
        actual, expected = (np.asarray(get_coef(model, name)) for model in (ours, theirs))
        # One vector added to every class changes nothing.
        offset = (actual - expected).mean(0) if n_classes > 2 else 0
        assert_allclose(actual - offset, expected, atol=1e-8, strict=True)
    matrices = np.asarray(get_coef(ours, "patterns_", inverse_transform=True))
    assert matrices.shape == (3,) * (n_classes > 2) + (5, 5)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_get_coef_reads_the_tangent_classifier(simulate, n_classes):
    signals, X, y = simulate(n_classes)
    pipeline = make_pipeline(c.Covariances(), c.TangentClassifier()).fit(signals, y)
    wrapped = make_pipeline(c.TangentSpace(), LinearModel(c.LogisticRegression())).fit(X, y)
    for name in ("patterns_", "filters_"):
        actual, expected = (np.asarray(get_coef(model, name)) for model in (pipeline, wrapped))
        assert_allclose(actual, expected, atol=1e-8, strict=True)


@pytest.mark.parametrize("model", [c.TangentClassifier(), c.TangentRegressor()], ids=str)
def test_linear_model_wraps_the_tangent_decoders_behind_a_vectorizer(simulate, model):
    _, X, y = simulate()
    pipeline = make_pipeline(Vectorizer(), LinearModel(model)).fit(X, y)
    assert_allclose(pipeline.predict(X), model.fit(X, y).predict(X))
    slopes = np.asarray(get_coef(pipeline, "filters_", inverse_transform=True))
    output = getattr(model, "decision_function", model.predict)
    nearby = model.tangent_.reference_.numpy() + 1e-5 * np.stack([X[0], -X[0]])
    assert -np.diff(output(nearby))[0] / 2e-5 == pytest.approx((slopes * X[0]).sum(), rel=1e-6)
    assert np.shape(get_coef(pipeline, "patterns_", inverse_transform=True)) == (5, 5)


def test_get_coef_reads_the_spatial_patterns_of_csp(simulate):
    signals, X, y = simulate()
    pipeline = make_pipeline(c.Covariances(), c.CSPClassifier(2)).fit(signals, y)
    assert_allclose(get_coef(pipeline, "patterns_"), c.CSP(2).fit(X, y).patterns_, atol=1e-9)
