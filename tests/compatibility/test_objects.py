"""The release's pickles and state dicts open whole, and answer as they did."""

import copy
import io
import pickle
import pickletools
import subprocess
import sys
import zipfile

import geoopt
import numpy as np
import pytest
import torch
from compatibility import cases
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from sklearn.base import clone

import spdnet

with zipfile.ZipFile(cases.FIXTURES / "objects.zip") as archive:
    FILES = {name: archive.read(name) for name in archive.namelist()}
INPUTS = dict(np.load(io.BytesIO(FILES["inputs.npz"])))
PICKLES = [name.removesuffix(".pickle") for name in FILES if name.endswith(".pickle")]
OBJECTS = [name for name in PICKLES if f"{name}.npz" in FILES]
RECORDS = [name for name in PICKLES if f"{name}.fields" in FILES]
DECODERS = [name for name in OBJECTS if name.startswith("Decoder.")]


def unpickle(name):
    return pickle.loads(FILES[f"{name}.pickle"])


def state_of(name):
    return torch.load(io.BytesIO(FILES[f"{name}.state"]), weights_only=False)


def answers_of(name, value):
    if name in cases.MODULES:
        return cases.module_answers(name, value, INPUTS)
    if name in cases.ESTIMATORS:
        return cases.estimator_answers(name, value, INPUTS)
    return cases.decoder_answers(name, value, INPUTS)


def expected_of(name):
    return np.load(io.BytesIO(FILES[f"{name}.npz"]))


def assert_answers_as_before(name, value):
    # Relative to the largest entry. In float32 it is 1,000 roundings, for condition numbers up to
    # 100; in float64 it is where the iterative means and codes stop.
    is_double = name in cases.LAYERS or name in cases.ESTIMATORS
    tolerance, answers = 1e-6 if is_double else 1e-4, answers_of(name, value)
    for key, expected in expected_of(name).items():
        actual = cases.as_array(answers[key])
        if expected.dtype.kind == "f" and expected.size:
            bound = tolerance * np.abs(expected).max()
            assert_allclose(actual, expected, rtol=0, atol=bound, err_msg=key)
        else:
            assert_array_equal(actual, expected, err_msg=key)


def manifolds_of(module):
    found = module.named_parameters()
    return {name: own.manifold for name, own in found if isinstance(own, geoopt.ManifoldParameter)}


@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickle_answers_as_it_did_also_when_pickled_again(name):
    value = unpickle(name)
    assert type(value).__name__ in repr(value)
    assert_answers_as_before(name, value)
    assert_answers_as_before(name, pickle.loads(pickle.dumps(value)))


@pytest.mark.parametrize("name", cases.MODULES | cases.ESTIMATORS)
def test_a_state_dict_loads_into_a_new_instance(name):
    if name in cases.MODULES:
        value = cases.MODULES[name][0]().to(cases.dtype_of(name))
    else:
        value = clone(cases.ESTIMATORS[name][0])
    value.load_state_dict(state_of(name))
    assert_answers_as_before(name, value)
    assert manifolds_of(value).keys() == manifolds_of(unpickle(name)).keys()
    value.load_state_dict(unpickle(name).state_dict())
    assert_answers_as_before(name, value)


@pytest.mark.parametrize("name", [name for name in cases.MODULES if len(state_of(name))])
def test_an_unpickled_module_trains_on(name):
    module = unpickle(name).train()
    before = copy.deepcopy(module)
    optimizer = geoopt.optim.RiemannianAdam(module.parameters(), 0.05)
    cases.call_module(name, module, INPUTS).sin().mean().backward()
    optimizer.step()
    assert not all(map(torch.equal, module.parameters(), before.parameters()))
    for key, manifold in manifolds_of(module).items():
        assert manifold.check_point_on_manifold(module.get_parameter(key), atol=1e-4)


@pytest.mark.parametrize("name", [name for name in cases.ESTIMATORS if name.startswith("class")])
def test_an_unpickled_estimator_can_be_cloned_and_has_its_attributes_after_a_new_fit(name):
    X, domain = INPUTS[cases.ESTIMATORS[name][1]], cases.domain_argument(name, INPUTS)
    for estimator in (clone(unpickle(name)), unpickle(name)):
        answers = answers_of(name, estimator.fit(X, INPUTS["y"], **domain))
        assert set(expected_of(name)) - set(answers) == set()


@pytest.mark.parametrize("name", ["NetworkClassifier.spdnet", "NetworkClassifier.sequential"])
def test_an_unpickled_classifier_can_be_fitted_again(name):
    classifier = unpickle(name)
    assert len(classifier.history_["train_loss"]) == 2
    assert classifier.get_params().keys() == clone(classifier).get_params().keys()
    classifier.fit(INPUTS["trials"], np.arange(48) % 3)
    assert set(classifier.predict(INPUTS["trials"])) == {0, 1, 2}


@pytest.mark.parametrize("name", DECODERS)
def test_an_unpickled_decoder_can_be_saved_and_takes_its_old_state(name, tmp_path):
    unpickle(name).save(tmp_path / "model.safetensors")
    decoder = spdnet.load(tmp_path / "model.safetensors")
    assert_answers_as_before(name, decoder)
    decoder.module.load_state_dict(state_of(name))
    assert_answers_as_before(name, decoder)


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_has_its_fields(name):
    record = unpickle(name)
    for key, expected in pickle.loads(FILES[f"{name}.fields"]).items():
        assert_equal(getattr(record, key), expected, key)
    assert repr(record) and str(record)


def test_unpickled_records_serve_their_purpose():
    trials, decoder = unpickle("Trials"), unpickle("Decoder.mdm")
    assert_array_equal(decoder.predict(trials[2:]), decoder.predict(trials.X)[2:])
    assert unpickle("Prepare")(trials.X).shape == (8, 4, 4)
    result = unpickle("Result")
    assert f"{result.metrics['accuracy']:.3f}" in str(result)
    assert_array_equal(result.run.y_pred, unpickle("Run").y_pred)


def private_modules_in(value):
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(value)) if type(word) is str]
    return {word for word in words if word.startswith("spdnet.") and "._" in word}


def test_no_new_pickle_names_a_private_module():
    new = [make() for make, _ in cases.MODULES.values()]
    new += [clone(own).fit(INPUTS[kind], INPUTS["y"]) for own, kind in cases.ESTIMATORS.values()]
    new.append(clone(unpickle("NetworkClassifier.p300")).fit(INPUTS["trials"], INPUTS["y"]))
    assert private_modules_in([*new, *map(unpickle, PICKLES)]) == set()


def test_a_fresh_interpreter_opens_them_by_pickle_joblib_and_torch(tmp_path):
    """Each of the files is the first to name one package or more."""
    names = "Fold.pickle", "SPDNet-batch-norm.torch", "NetworkClassifier.p300.joblib", "Run.pickle"
    for name in names:
        (tmp_path / name).write_bytes(FILES[name])
    script = """
import pickle, sys
print(type(pickle.load(open(sys.argv[1], "rb"))).__name__)
import joblib, torch
print(type(torch.load(sys.argv[2], weights_only=False)).__name__)
print(type(joblib.load(sys.argv[3])).__name__)
print(type(pickle.load(open(sys.argv[4], "rb"))).__name__)
"""
    command = [sys.executable, "-c", script, *(tmp_path / name for name in names)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.stdout.split() == ["Fold", "SPDNet", "NetworkClassifier", "Run"], result.stderr
