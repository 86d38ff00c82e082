import copy

import numpy as np
import pytest
import torch

import spdnet
from runs import fitter_of, settings, toy_trials
from spdnet.data import validation_split
from spdnet.training._batches import domain_batches, shuffled_batches

ALL = np.arange(40)


def fit(model="spdnet", trials=None, **changes):
    return fitter_of(settings(model, **changes), trials or toy_trials()).fit(ALL)


def test_the_seed_decides_the_weights_and_the_callers_generator_is_left_alone():
    before = torch.get_rng_state()
    options = {"fit__batch_size": 8, "fit__warm_start": False}
    states = [fit(seed=seed, **options)[0].model.state_dict() for seed in (1, 1, 2)]
    torch.testing.assert_close(states[0], states[1], rtol=0, atol=0)
    assert not torch.equal(states[0]["head.weight"], states[2]["head.weight"])
    assert torch.equal(torch.get_rng_state(), before)


def test_training_stops_early_and_keeps_the_best_epoch():
    noise = toy_trials(gain=1)
    options = {"fit__validation": 0.3, "fit__patience": 3, "fit__label_smoothing": 0}
    options["fit__keep_start"] = False
    decoder, history = fit("spdnet", noise, trainer__max_epochs=200, fit__lr=0.05, **options)
    losses = history["val_loss"]
    assert len(losses) == np.argmin(losses) + 4 < 200
    y = (noise.y == "right").astype(int)
    held = validation_split(y, 0.3, 0)[1]
    loss = -np.log(decoder.predict_proba(noise[held])[np.arange(len(held)), y[held]]).mean()
    assert loss == pytest.approx(min(losses), rel=1e-4)


@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
def test_random_weights_learn_and_stay_orthonormal(optimizer):
    rates = {"fit__lr": 0.02, "fit__manifold_lr": 0.02, "fit__optimizer": optimizer}
    decoder, history = fit(fit__warm_start=False, trainer__max_epochs=20, model__dims=[4], **rates)
    assert history["train_loss"][-1] < 0.6 * history["train_loss"][0]
    W = decoder.model.features[0].weight
    torch.testing.assert_close(W.mT @ W, torch.eye(4), atol=1e-5, rtol=0)


def test_double_precision_survives_the_model_file(tmp_path):
    decoder, X = fit("spdnet_bn", trainer__precision=64)[0], toy_trials().X
    decoder.save(tmp_path / "model.safetensors")
    assert decoder.model.head.weight.dtype == torch.float64
    for other in (spdnet.load(tmp_path), copy.deepcopy(decoder)):
        np.testing.assert_array_equal(other.predict_proba(X), decoder.predict_proba(X))


def test_divergence_is_named():
    with pytest.raises(ValueError, match=r"diverged.*fit\.lr"):
        fit(fit__lr=1e38, fit__warm_start=False, trainer__max_epochs=9)


def test_an_epoch_has_each_trial_once_and_no_stray_batch():
    batches = shuffled_batches(33, 16, np.random.default_rng(0))
    assert sorted(np.concatenate(batches)) == list(range(33))
    assert [len(batch) for batch in batches] == [11, 11, 11]


def test_domain_batches_hold_equal_shares_of_distinct_domains():
    domain = np.repeat(np.arange(7), [200, 20, 20, 30, 30, 50, 50])
    batches = domain_batches(domain, 50, 5, np.random.default_rng(0))
    for batch in batches:
        assert len(set(batch)) == 50
        assert np.unique(domain[batch], return_counts=True)[1].tolist() == [10] * 5
    assert len(batches) == 8 and set(domain[np.concatenate(batches)]) == set(range(7))


def test_a_domain_network_keeps_statistics_for_each_session():
    decoder = fit("tsmnet", toy_trials(20, sessions=2, shift=1), trainer__max_epochs=5)[0]
    norm = decoder.model.norm
    assert norm.n_domains == 2 and (norm.num_batches_tracked[:2] >= 5).all()
    assert not torch.allclose(norm.running_mean[0], norm.running_mean[1], rtol=0.1)
