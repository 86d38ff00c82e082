import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_array_equal

from spdnet.data import hold_out, load, load_arrays, summarize

SIGNALS = np.random.default_rng(0).standard_normal((6, 3, 40))
COVARIANCES = SIGNALS @ SIGNALS.mT
Y = np.array([1, 2] * 3)
WORDS = ["левая", "右手 x"] * 3


def save_v73(path, **variables):
    """As MATLAB does: a 512-byte preamble, axes reversed, words as references to UTF-16."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            kind = "double"
            if isinstance(value, list):
                cells = []
                for i, word in enumerate(value):
                    codes = np.frombuffer(word.encode("utf-16-le"), "<u2")[:, None]
                    cell = file.create_dataset(f"#refs#/{name}{i}", data=codes)
                    cell.attrs["MATLAB_class"] = np.bytes_("char")
                    cells.append(cell.ref)
                kind, value = "cell", np.array(cells, h5py.ref_dtype)[:, None]
            file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = np.bytes_(kind)


def matlab(X):
    return X.transpose(1, 2, 0)


WRITERS = {
    "a.npz": lambda p, X: np.savez_compressed(p, X=X, y=Y),
    "a.npy": lambda p, X: (np.save(p, X), np.save(p.with_name("y.npy"), Y)),
    "order.npz": lambda p, X: np.savez(p, X=matlab(X), y=Y[:, None] * 1.0),
    "dict.pt": lambda p, X: torch.save({"X": torch.tensor(X), "y": torch.tensor(Y)}, p),
    "pair.pt": lambda p, X: torch.save((torch.tensor(X), Y.tolist()), p),
    "v5.mat": lambda p, X: scipy.io.savemat(p, {"X": X, "y": Y}),
    "order.mat": lambda p, X: scipy.io.savemat(p, {"eeg": matlab(X), "Labels": Y[:, None] * 1.0}),
    "struct.mat": lambda p, X: scipy.io.savemat(p, {"set": {"X": matlab(X), "y": Y}}),
    "v73.mat": lambda p, X: save_v73(p, X=matlab(X), y=Y[:, None] * 1.0),
}


@pytest.mark.parametrize("X", [SIGNALS, COVARIANCES], ids=["signals", "covariances"])
@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_trials(tmp_path, name, X):
    WRITERS[name](tmp_path / name, X)
    trials = load({"name": "arrays", "path": tmp_path / name})
    assert_array_equal(trials.X, X)
    assert_array_equal(trials.y, Y, strict=True)
    assert trials.is_covariance == (X is COVARIANCES)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", lambda p: np.savez(p, X=SIGNALS, y=WORDS)),
        ("bytes.npz", lambda p: np.savez(p, X=SIGNALS, y=[word.encode() for word in WORDS])),
        ("a.pt", lambda p: torch.save({"X": torch.tensor(SIGNALS), "y": WORDS}, p)),
        ("chars.mat", lambda p: scipy.io.savemat(p, {"X": SIGNALS, "y": WORDS})),
        ("cells.mat", lambda p: scipy.io.savemat(p, {"X": SIGNALS, "y": np.array(WORDS, object)})),
        ("v73.mat", lambda p: save_v73(p, X=matlab(SIGNALS), y=WORDS)),
    ],
)
def test_labels_in_any_script(tmp_path, name, write):
    write(tmp_path / name)
    assert load_arrays(tmp_path / name).y.tolist() == WORDS


def test_optional_variables(tmp_path):
    extras = {"subject": [7] * 6, "session": list("aaabbb"), "sfreq": 250, "ch_names": list("xyz")}
    np.savez(tmp_path / "a.npz", X=SIGNALS, y=np.float32([0.1, 13] * 3), **extras)
    trials = load_arrays(tmp_path / "a.npz")
    assert (trials.y[0], trials.subject[0], trials.session[-1]) == (0.1, "7", "b")
    assert (trials.sfreq, trials.ch_names) == (250, ("x", "y", "z"))


def test_a_folder_of_subjects(tmp_path):
    for subject in (2, 10):
        np.savez(tmp_path / f"subject{subject}.npz", X=SIGNALS * subject, y=Y)
    trials = load({"name": "arrays", "path": tmp_path})
    assert trials.subject.tolist() == ["2"] * 6 + ["10"] * 6
    assert_array_equal(trials.X[6:], SIGNALS * 10)


def test_an_unclear_order_is_asked_for(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": SIGNALS.T, "y": Y})
    with pytest.raises(ValueError, match=r"a\.mat: .*unclear.*axes=TCN for 6 trials of 3 channels"):
        load_arrays(tmp_path / "a.mat")
    assert_array_equal(load_arrays(tmp_path / "a.mat", axes="TCN").X, SIGNALS)


@pytest.mark.parametrize("shape", [(3, 3, 40), (2, 3, 2)])
def test_numpy_order_needs_no_labels(tmp_path, shape):
    X = np.random.default_rng(0).standard_normal(shape)
    np.save(tmp_path / "a.npy", X)
    assert_array_equal(load_arrays(tmp_path / "a.npy").X, X)


def spoiled(value):
    X = SIGNALS.copy()
    X[4] = value
    return X


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"X": SIGNALS, "y": Y[:-1]}, r"5 labels, but X has the shape \(6, 3, 40\)"),
        ({"X": COVARIANCES, "y": Y[:-1]}, "5 labels for 6 trials"),
        ({"X": SIGNALS}, "no labels"),
        ({"X": SIGNALS, "y": np.eye(2)[Y - 1]}, "one-hot"),
        ({"X": SIGNALS, "y": [1, 2, np.nan, 1, 2, 1]}, "Entry 2 of the labels"),
        ({"X": spoiled(np.nan), "y": Y}, "Trial 4 .* NaN"),
        ({"X": spoiled(np.inf), "y": Y}, "Trial 4 .* infinity"),
        ({"X": spoiled(0), "y": Y}, "Trial 4 .* zeros"),
        ({"X": SIGNALS[0], "y": Y}, r"shape \(3, 40\), but must hold trials"),
        ({"X": SIGNALS[:0], "y": Y[:0]}, "empty"),
        ({"X": SIGNALS * 1j, "y": Y}, "real numbers"),
        ({"X": SIGNALS[..., :3], "y": Y}, "not symmetric"),
        ({"a": SIGNALS, "b": SIGNALS, "y": Y}, "no variable X"),
    ],
)
def test_faulty_content(tmp_path, variables, message):
    np.savez(tmp_path / "a.npz", **variables)
    with pytest.raises(ValueError, match=rf"a\.npz: .*{message}"):
        load({"name": "arrays", "path": tmp_path / "a.npz"})


def test_label_file_one_short(tmp_path):
    np.save(tmp_path / "a.npy", SIGNALS)
    (tmp_path / "labels.csv").write_text("label\na\nb\na\nb\na\n")
    with pytest.raises(ValueError, match=r"labels\.csv: There are 5 labels.*\(6, 3, 40\)"):
        load_arrays(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["a.npz", "a.npy", "dict.pt", "v5.mat", "v73.mat"])
def test_truncated_file(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, SIGNALS)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match=f"{name}: It is truncated"):
        load_arrays(path)


@pytest.mark.parametrize("form", ["npz", "mat", "target1;target2", "trial;age;score"])
def test_several_continuous_targets(tmp_path, form):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((7, 3, 20)), rng.standard_normal((7, 2)).round(4)
    path = tmp_path / ("a.mat" if form == "mat" else "a.npz")
    if form == "mat":
        scipy.io.savemat(path, {"X": X.transpose(1, 2, 0), "y": y.T})
    elif form == "npz":
        np.savez(path, X=X, y=y)
    else:
        np.savez(path, X=X)
        rows = [f"{i};" * ("trial" in form) + f"{a};{b}" for i, (a, b) in enumerate(y)]
        (tmp_path / "labels.csv").write_text("\n".join([form, *rows]).replace(".", ","))
    assert_array_equal(load_arrays(path).y, y)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_large_trials_stay_on_disk_for_training(tmp_path, monkeypatch, name):
    monkeypatch.setattr("spdnet.data._readers._arrays._LARGEST_IN_MEMORY", 2**20)
    X, y = np.random.default_rng(0).standard_normal((2000, 16, 256), np.float32), [0, 1] * 1000
    np.save(tmp_path / "y.npy", y)
    np.save(tmp_path / name, X) if name == "a.npy" else np.savez(tmp_path / name, other=y, X=X)
    tracemalloc.start()
    trials = load({"name": "arrays", "path": tmp_path / name})
    summarize(trials), hold_out(trials)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    assert np.array_equal(trials.X, X)
