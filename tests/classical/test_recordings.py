"""pyRiemann's numbers and scores on real recordings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann import (
    artifact_detection,
    channelselection,
    classification,
    regression,
    spatialfilters,
    tangentspace,
    transfer,
)
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import LeaveOneGroupOut, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from spdnet import classical, signal

# pyRiemann 0.12 with scikit-learn, on subjects 1 to 5.
PHYSIONET_SCORES = {
    classical.MDM: [0.556, 0.556, 0.289, 0.489, 0.200],
    classical.CSPClassifier: [0.800, 0.844, 0.467, 0.489, 0.533],
    classical.TangentClassifier: [0.844, 0.822, 0.444, 0.578, 0.333],
}


def test_physionet_numbers_agree_with_pyriemann(physionet):
    trials, X, y = physionet(1)
    assert_allclose(classical.Covariances().transform(trials), X, atol=1e-12 * X.max())
    ours, theirs = classical.MDM().fit(X, y), classification.MDM().fit(X, y)
    assert_allclose(ours.covmeans_, theirs.covmeans_, atol=1e-6 * theirs.covmeans_.max())
    assert_allclose(ours.transform(X), theirs.transform(X), rtol=0, atol=1e-5)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), rtol=0, atol=1e-5)
    for ours, theirs in [
        (classical.TangentSpace(), tangentspace.TangentSpace()),
        (classical.CSP(), spatialfilters.CSP(6)),
        (classical.CSP(metric="riemann"), spatialfilters.CSP(6, "riemann")),
    ]:
        assert_allclose(ours.fit_transform(X, y), theirs.fit_transform(X, y), rtol=0, atol=1e-5)


@pytest.fixture(scope="module")
def emg(data_dir):
    """Covariances, gestures and days of one subject's first two days."""
    with np.load(data_dir / "emg/subject1.npz") as file:
        X, y, day = (file[name][:176] for name in ("X", "y", "session"))
    return signal.covariance(X.astype(np.float64), "oas"), y, day


@pytest.mark.parametrize("recording", ["physionet", "emg"])
@pytest.mark.filterwarnings("ignore:The `probability` parameter")
def test_the_other_estimators_agree_with_pyriemann(request, recording):
    source = request.getfixturevalue(recording)
    X, y = source(1)[1:] if recording == "physionet" else source[:2]
    X = X[:, :21, :21]  # pyRiemann takes a minute to select from 64 electrodes
    power = np.log(X[:, 0, 0] / X[:, 4, 4])
    ridge = make_pipeline(tangentspace.TangentSpace(), RidgeCV(np.logspace(-2, 2, 9)))
    for ours, theirs, method, targets in [
        (classical.SVC(tol=1e-8), classification.SVC(tol=1e-8), "decision_function", y),
        (classical.SVR(tol=1e-8), regression.SVR(tol=1e-8), "predict", power),
        (classical.TangentRegressor(alpha=ridge[1].alphas), ridge, "predict", power),
        (classical.SPoC(), spatialfilters.SPoC(), "transform", power),
        (classical.Potato(), artifact_detection.Potato(), "transform", None),
    ]:
        results = (getattr(model.fit(X, targets), method)(X) for model in (ours, theirs))
        assert_allclose(*results, rtol=0, atol=1e-5, err_msg=str(ours))
    fields, parts = (classical.PotatoField(), artifact_detection.PotatoField(2)), [X, X[:, :3, :3]]
    assert_allclose(*(field.fit(parts).predict_proba(parts) for field in fields), rtol=0, atol=1e-5)
    theirs = channelselection.ElectrodeSelection(5).fit(X, y % 3)
    assert classical.ElectrodeSelection(5).fit(X, y % 3).channels_.tolist() == theirs.subelec_


def test_procrustes_undoes_a_turn_of_the_armband_as_well_as_pyriemann(emg):
    X, y, day = emg
    X = np.where((day == 1)[:, None, None], np.roll(X, (2, 2), (1, 2)), X)
    _, encoded = transfer.encode_domains(X, y, day)
    steps = make_pipeline(transfer.TLCenter("2"), transfer.TLScale("2", centered_data=True))
    stretched = steps.fit_transform(X, encoded)
    model = classical.Procrustes(rotate=False, dispersion=1, target=2)
    assert_allclose(model.fit_transform(X, domain=day), stretched, rtol=0, atol=1e-5)
    unrotated, ours, theirs = (
        classical.MDM().fit(aligned[:88], y[:88]).score(aligned[88:], y[88:])
        for aligned in (
            stretched,
            model.set_params(rotate=True).fit_transform(X, y, domain=day),
            transfer.TLRotate("2", tol_step=1e-4).fit_transform(stretched, encoded),
        )
    )
    assert ours >= max(theirs - 0.03, unrotated + 0.3)


@pytest.mark.parametrize("model", PHYSIONET_SCORES)
def test_physionet_scores(physionet, model):
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    scores = [cross_val_score(model(), *physionet(s)[1:], cv=folds).mean() for s in range(1, 6)]
    assert_allclose(scores, PHYSIONET_SCORES[model], atol=2 / 45)


@pytest.mark.parametrize("model", [*PHYSIONET_SCORES, classical.FgMDM])
@pytest.mark.filterwarnings("error")
def test_float32_is_accurate_on_ill_conditioned_covariances(physionet, model):
    _, X, y = physionet(1)
    expected = model().fit(X[:36], y[:36]).decision_function(X[36:])
    X = X.astype(np.float32)
    actual = model().fit(X[:36], y[:36]).decision_function(X[36:])
    assert_allclose(actual, expected, atol=2e-3 * abs(expected).max())


@pytest.fixture(scope="module")
def ssvep(data_dir):
    """Covariances of three stacked bands, labels, subjects and sessions."""
    import mne

    bands, covariances, labels = [(f - 0.5, f + 0.5) for f in (13, 17, 21)], [], []
    for path in sorted(data_dir.glob("ssvep/subject*/*_raw.fif")):
        recording = mne.io.read_raw_fif(path, verbose="error").get_data("eeg")
        events = mne.read_events(str(path).replace("_raw.fif", "-eve.fif"), verbose="error")
        filtered = signal.filter_bank(recording, bands, sfreq=256)
        trials = np.stack([filtered[..., start + 512 : start + 1024] for start in events[:, 0]])
        covariances.append(signal.shrink(signal.band_covariance(trials), 0.01))
        labels.append(events[:, 2])
    session = np.arange(16).repeat(32)
    return np.concatenate(covariances), np.concatenate(labels), session // 2, session


@pytest.mark.parametrize(
    ("model", "recentred", "expected"),
    [
        (classical.MDM, False, (0.703, 0.564)),
        (classical.TangentClassifier, False, (0.689, 0.514)),
        (classical.MDM, True, (0.715, 0.682)),
    ],
)
def test_ssvep_scores_across_sessions_and_subjects(ssvep, model, recentred, expected):
    X, y, subject, session = ssvep
    if recentred:
        X = classical.Recenter().fit_transform(X, domain=session)
    sessions = [(np.flatnonzero(session == s ^ 1), np.flatnonzero(session == s)) for s in range(16)]
    subjects = LeaveOneGroupOut().split(X, y, subject)
    scores = [cross_val_score(model(), X, y, cv=folds).mean() for folds in (sessions, subjects)]
    assert_allclose(scores, expected, atol=0.01)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.filterwarnings("ignore:The data has rank")
def test_p300_score(data_dir, dtype):
    with np.load(data_dir / "p300/subject_01_session_01.npz") as file:
        recording, stim = file["data"][1024:].T.astype(dtype), file["stim"][1024:]
    filtered = signal.filter_bank(recording, [(1, 20)], sfreq=128)[0]
    onsets = np.flatnonzero(stim)
    X, y = np.stack([filtered[:, start : start + 128] for start in onsets]), stim[onsets]
    scores = cross_val_score(classical.XdawnClassifier(), X, y, cv=5, scoring="roc_auc")
    assert scores.mean() == pytest.approx(0.904, abs=0.01)


def test_moabb_evaluates_our_pipelines_like_pyriemanns(data_dir, tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("The recordings are on disk: nothing may use the network.")

    monkeypatch.setattr("socket.getaddrinfo", refuse)
    monkeypatch.setattr("socket.socket.connect", refuse)
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    for name in ("MNE_DATA", "MNE_DATASETS_EEGBCI_PATH"):
        monkeypatch.setenv(name, str(data_dir / "mne_data"))
    for name in ("_MNE_FAKE_HOME_DIR", "MOABB_RESULTS"):
        monkeypatch.setenv(name, str(tmp_path))
    from moabb.datasets import PhysionetMI
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery
    from pyriemann.estimation import Covariances
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    dataset = PhysionetMI()
    dataset.subject_list = [1]
    pipelines = {
        "theirs": make_pipeline(Covariances(), spatialfilters.CSP(6), LinearDiscriminantAnalysis()),
        "csp": make_pipeline(classical.Covariances(), classical.CSP(), classical.LDA()),
        "mdm": make_pipeline(classical.Covariances("oas"), classical.MDM()),
        "tangent": make_pipeline(classical.Covariances(), classical.TangentClassifier()),
    }
    evaluation = WithinSessionEvaluation(
        LeftRightImagery(), [dataset], random_state=0, overwrite=True, hdf5_path=str(tmp_path)
    )
    scores = evaluation.process(pipelines).groupby("pipeline")["score"].mean()
    assert scores["csp"] == pytest.approx(scores["theirs"], abs=1e-6)
    assert set(scores.index) == set(pipelines) and (scores > 0.5).all()
