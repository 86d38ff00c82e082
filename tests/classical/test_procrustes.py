"""Procrustes analysis: against pyRiemann, and on domains whose distortion is known."""

import numpy as np
import pytest
import sklearn
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyriemann import transfer
from scipy.linalg import fractional_matrix_power, sqrtm
from scipy.stats import ortho_group
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

from spdnet import geometry
from spdnet.classical import MDM, Procrustes, Recenter, _rotation

DOMAIN = np.array(["ann", "bob"]).repeat(36)


def distorted(X, seed, exponent=1.5):
    """The trials stretched about their mean, and then mixed anew."""
    rng = np.random.default_rng(seed)
    stretched = np.array(
        [fractional_matrix_power(x, exponent) for x in Recenter().fit_transform(X)]
    )
    mixing = sqrtm(X[0]) @ ortho_group.rvs(X.shape[-1], random_state=rng)
    return 1e-10 * mixing @ stretched @ mixing.T


@pytest.fixture
def pair(simulate):
    """The same three classes of trials, as recorded from two subjects."""
    _, X, y = simulate(3)
    return np.concatenate([X, distorted(X, 0)]), np.tile(y, 2)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("n_channels", [2, 5, 12])
def test_a_known_distortion_is_undone(simulate, seed, n_channels):
    _, X, y = simulate(3, n_channels=n_channels, seed=seed)
    model, new = Procrustes().fit(X, y), distorted(X, seed)
    expected = model.transform(X)
    assert_allclose(expected, Recenter().fit_transform(X), atol=1e-9)
    assert_allclose(model.adapt(new, y=y).transform(new), expected, atol=1e-5)


def test_recentring_and_stretching_agree_with_pyriemann(pair):
    X, y = pair
    weights, (_, encoded) = np.linspace(0.2, 3, 72), transfer.encode_domains(X, y, DOMAIN)
    centred = transfer.TLCenter("bob").fit_transform(X, encoded, weights)
    stretched = transfer.TLScale("bob", 2, True).fit_transform(centred, encoded, weights)
    for stretch, expected in [(False, centred), (True, stretched)]:
        model = Procrustes(stretch=stretch, rotate=False, dispersion=2)
        assert_allclose(model.fit_transform(X, None, weights, domain=DOMAIN), expected, atol=1e-5)


def test_the_rotation_brings_the_classes_as_close_as_pyriemanns(simulate):
    _, X, y = simulate(3, 72)
    X[36:] = distorted(X[36:], 0)
    _, encoded = transfer.encode_domains(X, y, DOMAIN)
    stretched = Procrustes(rotate=False).fit_transform(X, domain=DOMAIN)

    def gap(X):
        means = [MDM().fit(X[part], y[part]).covmeans_ for part in (slice(36), slice(36, None))]
        return float(geometry.distance(*means).square().sum())

    model = Procrustes(target="bob")
    ours = model.fit_transform(X, y, domain=DOMAIN)
    theirs = transfer.TLRotate("bob", tol_step=1e-5).fit_transform(stretched, encoded)
    assert_allclose(ours[36:], stretched[36:], atol=1e-9)
    assert gap(ours) <= 1.01 * gap(theirs) and gap(ours) < gap(stretched) / 10


def test_a_few_labels_carry_a_decoder_to_a_new_subject(simulate):
    _, X, y = simulate(3, 96)
    labels, new = np.array(["a", "b", "c"], object)[y], distorted(X[36:], 1)
    model = Procrustes()
    decoder = MDM().fit(model.fit_transform(X[:36], labels[:36], domain=DOMAIN[:36]), y[:36])
    before, eve = model.transform(X[:36], DOMAIN[:36]), ["eve"] * 60
    with pytest.raises(ValueError, match=r"'eve'.*adapt"):
        model.transform(new, eve)
    with pytest.warns(UserWarning, match="Domain eve has no labelled trial"):
        model.adapt(new, eve)
    assert decoder.score(model.transform(new, eve), y[36:]) < 0.7
    model.adapt(new, eve, y=np.where(np.arange(60) < 9, labels[36:], None))
    loaded = Procrustes()
    loaded.load_state_dict(model.state_dict())
    assert decoder.score(loaded.transform(new, eve)[9:], y[45:]) > 0.9
    assert_allclose(loaded.transform(X[:36], DOMAIN[:36]), before, atol=1e-12)


def test_each_domain_keeps_its_map_when_another_is_replaced(pair):
    X, y = pair
    model = Procrustes().fit(X, y, domain=DOMAIN)
    aligned, new = model.transform(X, DOMAIN), distorted(X[:36], 2, 0.5)
    assert_allclose(aligned[:36], aligned[36:], atol=1e-5)
    model.adapt(new, DOMAIN[:36], y=y[:36])
    assert_allclose(model.transform(np.concatenate([new, X[36:]]), DOMAIN), aligned, atol=1e-5)
    index = torch.tensor([model.domains_.tolist().index("bob")])
    assert_allclose(model(torch.from_numpy(X[-1:]), index), aligned[-1:], atol=1e-12)
    with pytest.raises(ValueError, match="Domain bob has no spread"):
        model.adapt(X[:1], ["bob"], y=[0])
    assert_allclose(model.transform(X[36:], DOMAIN[36:]), aligned[36:], atol=1e-12)


def test_each_band_has_its_own_map(pair):
    X, y = pair
    other = np.concatenate([X[:36], distorted(X[:36], 3, 0.7)])
    banded = Procrustes().fit_transform(np.stack([X, other], 1), y, domain=DOMAIN)
    assert_allclose(banded[:36], banded[36:], atol=1e-5)


def test_a_class_may_be_missing_from_a_domain(pair):
    X, y = pair
    labels = np.where((DOMAIN == "ann") & (y == 0), np.nan, y)
    aligned = Procrustes().fit_transform(X, labels, domain=DOMAIN)
    assert_allclose(aligned[:36], aligned[36:], atol=1e-5)


def test_a_class_may_be_named_none(pair):
    X, y = pair
    model = Procrustes().fit(X, np.array(["None", "left", "right"])[y], domain=DOMAIN)
    assert model.classes_.tolist() == ["None", "left", "right"]


def test_a_pipeline_passes_domains_on(pair):
    X, y = pair
    with sklearn.config_context(enable_metadata_routing=True):
        step = Procrustes().set_fit_request(domain=True).set_transform_request(domain=True)
        predicted = make_pipeline(step, MDM()).fit(X, y, domain=DOMAIN).predict(X, domain=DOMAIN)
    assert_array_equal(predicted[:36], predicted[36:])
    assert np.mean(predicted == y) > 0.9


def test_a_search_that_is_cut_short_warns(pair, monkeypatch):
    monkeypatch.setattr(_rotation, "_MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="after 2 steps"):
        Procrustes().fit(*pair, domain=DOMAIN)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: Procrustes().fit(X), "rotate=False"),
        (lambda X, y: Procrustes().fit(X, y[1:]), "each of the 72 trials"),
        (lambda X, y: Procrustes(target="eve").fit(X, y, domain=DOMAIN), r"\['ann', 'bob'\]"),
        (lambda X, y: Procrustes(dispersion=0).fit(X, y), "dispersion must be"),
        (lambda X, y: Procrustes().fit(X[:36], y[:36]).adapt(X, y=y + 1), "class 3 is not"),
        (
            lambda X, y: Procrustes(target="ann").fit(X, [None] * 36 + [*y[36:]], domain=DOMAIN),
            "'ann' has no labelled",
        ),
    ],
)
def test_wrong_input_is_explained(pair, call, message):
    with pytest.raises(ValueError, match=message):
        call(*pair)
