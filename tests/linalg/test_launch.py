"""How the kernel is dispatched, threaded and cached."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import spdnet
from helpers import random_spd
from spdnet.linalg import _eigh, backend, eigh, eigvalsh
from spdnet.linalg._kernels import _launch


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def uses_our_operator(X):
    with torch.profiler.profile() as profile:
        eigh(X)
    return any(event.name == "spdnet::eigh" for event in profile.events())


def test_auto_takes_the_kernel_only_where_it_wins():
    assert uses_our_operator(random_spd(64, n=22))
    assert uses_our_operator(torch.eye(220).expand(8, 220, 220))
    assert not uses_our_operator(random_spd(1, n=22))
    assert not uses_our_operator(torch.eye(321).expand(8, 321, 321))
    with backend("torch"):
        assert not uses_our_operator(random_spd(64, n=22))


@pytest.mark.parametrize("name", ["eigh", "eigvalsh"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_opcheck(name, dtype):
    X = random_spd(2, 5, n=4, dtype=dtype).requires_grad_()
    outcomes = torch.library.opcheck(getattr(torch.ops.spdnet, name).default, (X,))
    assert set(outcomes.values()) == {"SUCCESS"}


def test_torchs_thread_count_is_obeyed_and_changes_no_result(threads, monkeypatch):
    X, teams, run = random_spd(101, n=12), [], _launch._run_in_parallel
    monkeypatch.setattr(
        _launch,
        "_run_in_parallel",
        lambda *table: (teams.append(len(range(*table))), run(*table)),
    )
    results = []
    for count in (1, 2, 3):
        threads(count)
        results.append(eigh(X)[1])
        assert torch.get_num_threads() == count
    assert teams == [2, 3]
    assert all(torch.equal(result, results[0]) for result in results)


def test_python_threads_may_call_it_side_by_side(threads):
    threads(2)
    batches = [random_spd(200, n=10, seed=seed) for seed in range(16)]
    with ThreadPoolExecutor(4) as pool:
        for X, values in zip(batches, pool.map(eigvalsh, batches), strict=True):
            torch.testing.assert_close(values, torch.linalg.eigvalsh(X))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_data_loader_workers_survive(threads):
    threads(2)
    X = random_spd(100, n=12)
    expected = eigvalsh(X)
    loader = torch.utils.data.DataLoader(
        range(2),
        num_workers=1,
        timeout=120,
        multiprocessing_context="fork",
        worker_init_fn=lambda _: torch.set_num_threads(2),
        collate_fn=lambda _: eigvalsh(X).tolist(),
    )
    assert list(loader) == [expected.tolist()] * 2


def test_large_batches_reach_a_gpus_solver_in_chunks(monkeypatch):
    sizes, solve = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda X: (sizes.append(len(X)), solve(X))[1])
    values, vectors = eigh(torch.empty(2, 20_000, 3, 3, device="meta"))
    assert (values.shape, vectors.shape) == ((2, 20_000, 3), (2, 20_000, 3, 3))
    assert sum(sizes) == 40_000
    assert max(sizes) < 20_000
    monkeypatch.setattr(_eigh, "_GPU_CHUNK", 4)
    X = random_spd(2, 5, n=3)
    torch.testing.assert_close(_eigh._in_chunks(X), tuple(solve(X)))


def test_the_cache_key_covers_every_file_that_a_kernel_is_made_of():
    kernels = [module for name, module in sys.modules.items() if "linalg._kernels._" in name]
    assert len(kernels) > 4
    for module in kernels:
        key = _launch._sources(Path(module.__file__))
        functions = [getattr(value, "py_func", value) for value in vars(module).values()]
        for name in {getattr(function, "__module__", None) or "" for function in functions}:
            if name.startswith("spdnet."):
                assert Path(sys.modules[name].__file__).read_bytes() in key, (module, name)


def test_only_the_kernels_import_numba():
    code = "import sys, spdnet.linalg; print({'numba', 'llvmlite'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    files = Path(spdnet.__file__).parent.rglob("*.py")
    users = {
        file.parent.name for file in files if re.search(r"(from|import) numba", file.read_text())
    }
    assert users == {"_kernels"}


def test_compiles_once_and_says_so_where_the_package_cannot_be_written(tmp_path):
    package = tmp_path / "spdnet"
    shutil.copytree(Path(spdnet.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    # A file in the cache folder's place stops even root, whom permissions do not.
    (package / "linalg/_kernels/__pycache__").touch()
    environment = {**os.environ, "HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    for name in ("NUMBA_CACHE_DIR", "NUMBA_CACHE_LOCATOR_CLASSES"):
        environment.pop(name, None)
    trace = "spdnet.linalg.eigvalsh(torch.ones(64, 8, 8)).sum().item()"
    code = f"import torch, spdnet; print(round({trace}))"
    for notices in (1, 0):
        run = subprocess.run(
            [sys.executable, "-c", code],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert (run.stdout.strip(), run.stderr.count("compiling")) == ("512", notices)
        assert re.findall(r"\d\. (.*)", run.stderr) == ["eigensolver, float32"] * notices
