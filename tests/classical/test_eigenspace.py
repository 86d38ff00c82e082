"""`CommonEigenspace` and `DiagonalMDM`, and what all the diagonal estimators share."""

import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyriemann.classification import MDM as PeerMDM
from pyriemann.geometry.ajd import rjd
from sklearn.base import clone
from sklearn.model_selection import StratifiedKFold, cross_validate

from helpers import random_orthogonal, relative_error
from spdnet import classical, geometry, signal
from spdnet.classical import CommonEigenspace, DiagonalMDM
from spdnet.linalg import backend

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
classifiers = pytest.mark.parametrize(
    "model",
    [DiagonalMDM(), classical.QuantizerClassifier(2), classical.AtomClassifier(2)],
    ids=repr,
)


def jointly_diagonal(count, n=5, seed=0):
    U = random_orthogonal(n=n, seed=seed)
    return (U @ torch.randn(count, n, dtype=U.dtype).exp().diag_embed() @ U.mT).numpy()


def test_the_three_outputs_are_those_of_pyriemann_s_basis(simulate):
    X = simulate()[1]
    V, D = rjd(X, n_iter_max=1000)
    values = np.einsum("nii->ni", D)
    ordered = values[:, np.argsort(-values.mean(0))]
    assert_allclose(CommonEigenspace("diagonal").fit_transform(X), ordered, rtol=1e-5)
    assert_allclose(CommonEigenspace().fit_transform(X), np.log(ordered), atol=1e-5)
    rebuilt = CommonEigenspace("reconstruction").fit_transform(X)
    assert relative_error(rebuilt, (V * values[:, None]) @ V.T) < 1e-5


def test_on_jointly_diagonal_data_the_diagonal_and_the_full_methods_agree():
    X, y = jointly_diagonal(30), np.arange(30) % 3
    assert relative_error(CommonEigenspace("reconstruction").fit_transform(X), X) < 1e-12
    aligned = CommonEigenspace("reconstruction", recenter=True).fit_transform(X)
    assert relative_error(aligned, classical.Recenter().fit_transform(X)) < 1e-10
    diagonal, full = DiagonalMDM().fit(X, y), classical.MDM().fit(X, y)
    assert relative_error(diagonal.covmeans_, full.covmeans_) < 1e-10
    assert_allclose(diagonal.transform(X), full.transform(X), rtol=1e-10)
    assert_allclose(diagonal.predict_proba(X), full.predict_proba(X), atol=1e-10)
    diagonal, full = (classical.Quantizer(3, diagonal=each).fit(X) for each in (True, False))
    assert relative_error(diagonal.prototypes_, full.prototypes_) < 1e-10
    assert_array_equal(diagonal.predict(X), full.predict(X))


@pytest.mark.parametrize("method", ["whitened", "pham"])
def test_sources_that_are_not_mixed_orthogonally_lose_nothing(method):
    mixing, y = np.eye(5) + 0.4 * torch.randn(5, 5).numpy(), np.arange(30) % 3
    X = mixing @ jointly_diagonal(30) @ mixing.T
    assert relative_error(CommonEigenspace("reconstruction").fit_transform(X), X) > 0.05
    rebuilt = CommonEigenspace("reconstruction", method=method).fit_transform(X)
    aligned = CommonEigenspace("reconstruction", method=method, recenter=True).fit_transform(X)
    diagonal, full = DiagonalMDM(method=method).fit(X, y), PeerMDM().fit(X, y)
    assert relative_error(rebuilt, X) < 1e-5
    assert relative_error(aligned, classical.Recenter().fit_transform(X)) < 1e-5
    assert relative_error(diagonal.covmeans_, full.covmeans_) < 1e-5
    assert_allclose(diagonal.transform(X), full.transform(X), rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "model",
    [
        DiagonalMDM(),
        DiagonalMDM(method="pham"),
        classical.QuantizerClassifier(2),
        classical.AtomClassifier(2),
    ],
    ids=repr,
)
def test_meg_is_decoded_beside_eeg(model, dtype):
    """Only the correlation of two magnetometers tells the classes apart."""
    y, X = np.arange(40) % 2, torch.randn(40, 5, 200).double().numpy()
    X[:, 4] += (4 * y - 2)[:, None] * X[:, 3]
    X[:, 3] *= 5**0.5
    X = signal.covariance(X * np.array([1e-5] * 3 + [1e-13] * 2)[:, None]).astype(dtype)
    model = clone(model).fit(X[:20], y[:20])
    loaded = clone(model)
    loaded.load_state_dict(model.state_dict())
    assert loaded.score(X[20:], y[20:]) == 1
    if isinstance(model, DiagonalMDM):
        means = geometry.mean(X[:20].astype(float), np.eye(2)[y[:20]].T)
        assert geometry.distance(model.covmeans_.double(), means).max() < 0.3


def test_an_evoked_field_in_tesla_is_embedded_beside_eeg():
    y, X = np.arange(40) % 2, torch.randn(40, 5, 30).double().numpy()
    X[:, 3:] += (2 * y - 1)[:, None, None] * np.sin(np.arange(30))
    X *= np.array([1e-5] * 3 + [1e-13] * 2)[:, None]
    C = classical.MatrixEmbedding(rank=2).fit(X[:20], y[:20]).transform(X)
    assert classical.MDM().fit(C[:20], y[:20]).score(C[20:], y[20:]) == 1
    whole = classical.MatrixEmbedding().fit(X)
    assert_allclose(whole.inverse_transform(whole.transform(X)), X, rtol=1e-9)


def test_trials_without_their_domain_get_a_warning():
    X, domain = jointly_diagonal(12), np.arange(12) % 2
    model = CommonEigenspace().fit(X, domain=domain)
    with pytest.warns(UserWarning, match="CommonEigenspace was fitted on the domains"):
        model.transform(X)
    with warnings.catch_warnings(action="error"):
        model.transform(X, domain)
        model.adapt(X).transform(X)
        CommonEigenspace().fit_transform(X)
        loaded = CommonEigenspace()
        loaded.load_state_dict(model.state_dict())
        loaded.transform(X)
    loaded.load_state_dict(model.fit(X, domain=domain).state_dict())
    for refitted in (model, loaded):
        with pytest.warns(UserWarning, match="fitted on the domains"):
            refitted.transform(X)


def test_diagonal_mdm_is_pyriemann_s_mdm_on_the_reconstructions(simulate):
    _, X, y = simulate(3)
    model = DiagonalMDM().fit(X[:24], y[:24])
    rebuilt = CommonEigenspace("reconstruction").fit(X[:24]).transform(X)
    peer = PeerMDM().fit(rebuilt[:24], y[:24])
    assert_allclose(model.transform(X[24:]), peer.transform(rebuilt[24:]), rtol=1e-8)
    assert_allclose(model.predict_proba(X[24:]), peer.predict_proba(rebuilt[24:]), atol=1e-8)


def test_each_subject_gets_its_own_eigenspace_and_a_new_one_is_adapted_to():
    ann, bob, eve = (scale * jointly_diagonal(12, seed=i) for i, scale in enumerate((1, 1e-9, 5)))
    X, domain = np.concatenate([ann, bob]), np.repeat(["ann", "bob"], 12)
    assert relative_error(CommonEigenspace("reconstruction").fit_transform(X), X) > 0.1
    assert (
        relative_error(CommonEigenspace("reconstruction").fit_transform(X, domain=domain), X) < 1e-9
    )

    model = CommonEigenspace("reconstruction", recenter=True)
    aligned = model.fit_transform(X, domain=domain)
    assert relative_error(aligned, classical.Recenter().fit_transform(X, domain=domain)) < 1e-9
    with pytest.raises(ValueError, match=r"'eve'.*adapt"):
        model.transform(eve, ["eve"] * 12)
    loaded = clone(model)
    loaded.load_state_dict(model.adapt(eve, ["eve"] * 12).state_dict())
    assert_array_equal(loaded.transform(X, domain), aligned)
    for result in (loaded.transform(eve, ["eve"] * 12), model.adapt(eve).transform(eve)):
        assert relative_error(geometry.mean(torch.tensor(result)), torch.eye(5)) < 1e-9


def test_domains_and_bands_combine():
    X = np.stack([jointly_diagonal(8, seed=seed) for seed in range(4)]).reshape(2, 2, 8, 5, 5)
    X = X.swapaxes(1, 2).reshape(16, 2, 5, 5)
    rebuilt = CommonEigenspace("reconstruction").fit_transform(X, domain=np.arange(16) // 8)
    assert relative_error(rebuilt, X) < 1e-9


@classifiers
def test_cross_validation_fits_the_basis_and_the_codebook_on_the_training_fold(simulate, model):
    _, X, y = simulate()
    split = next(StratifiedKFold(3).split(X, y))
    changed = X.copy()
    changed[split[1]] = 50 * jointly_diagonal(len(split[1]))
    first, second = (
        cross_validate(model, each, y, cv=[split], return_estimator=True)["estimator"][
            0
        ].state_dict()
        for each in (X, changed)
    )
    leaky = clone(model).fit(changed, y).state_dict()
    for key in first:
        assert torch.equal(first[key], second[key])
    learnt = [key for key in first if key.endswith(("basis_", "codebook_", "atoms_", ".log_mean_"))]
    assert len(learnt) >= 2 and not any(torch.allclose(first[key], leaky[key]) for key in learnt)


@classifiers
def test_singular_covariances_are_named_and_work_after_shrinkage(simulate, model):
    trials, _, y = simulate()
    referenced = signal.covariance(trials - trials.mean(1, keepdims=True))
    with pytest.raises(ValueError, match=r"rank is 4 of 5.*shrinkage"):
        clone(model).fit(referenced, y)
    shrunk = signal.shrink(referenced, 0.01)
    assert clone(model).fit(shrunk, y).score(shrunk, y) > 0.8


@pytest.mark.parametrize(
    ("model", "windows"),
    [
        (DiagonalMDM(), (2,)),
        (classical.QuantizerClassifier(2, segments=2), (3,)),
        (classical.QuantizerClassifier(2, diagonal=False), (3,)),
        (classical.AtomClassifier(2), ()),
    ],
    ids=repr,
)
def test_forward_exports_by_products_with_a_dynamic_batch(simulate, model, windows):
    _, X, y = simulate()
    X = torch.tensor(np.stack([X * (1 + i) for i in range(*windows)], 1) if windows else X).float()
    model = clone(model).fit(1e-12 * X, y)
    with backend("matmul"):
        axes = [{0: torch.export.Dim("batch")}]
        program = torch.export.export(model, (X[:3].clone(),), dynamic_shapes=axes)
    calls = [str(node.target) for node in program.graph.nodes if node.op == "call_function"]
    assert not [call for call in calls if any(word in call for word in ("eig", "solve", "chol"))]
    for batch in (1e-12 * X[:1], 1e-12 * X):
        assert_allclose(program.module()(batch).softmax(-1), model.predict_proba(batch), atol=1e-4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CommonEigenspace("logs"), "Unknown output 'logs'"),
        (DiagonalMDM(method="uwedge"), "Unknown method 'uwedge'"),
        (DiagonalMDM(subsample=0.5), "subsample"),
        (DiagonalMDM(subsample="all"), "subsample"),
        (classical.Quantizer(37), "n_prototypes=37 is more than the 36"),
        (classical.Quantizer(2.5), "n_prototypes must be a positive whole number"),
        (classical.Quantizer(n_init=0), "n_init"),
        (classical.Quantizer(segments=2), "segments=2 needs as many windows"),
        (classical.Quantizer(temperature=-1), "temperature"),
        (classical.QuantizerClassifier(C=0), "C must be positive"),
        (classical.AtomCoder(0), "n_atoms"),
        (classical.AtomCoder(atoms=np.eye(4)[None]), r"\(K, 5, 5\)"),
        (classical.AtomCoder(atoms=np.ones((2, 5, 5))), "In atoms: Matrix 0"),
    ],
)
def test_bad_settings_are_named(simulate, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*simulate()[1:])
