"""What a verb imports, and when it first speaks. The benchmarks measure how long that takes."""

import subprocess
import sys

import pytest

from runs import succeed

HEAVY = {"lightning", "geoopt", "mne", "moabb", "pandas", "h5py", "scipy.stats", "torch._dynamo"}
WATCHED = """
import sys
from spdnet.cli import _main

def first_say(text, say=_main.say):
    assert not {"torch", "hydra", "numpy"} & set(sys.modules)
    _main.say = say
    say(text)

_main.say = first_say
assert _main.main() == 0
print(*sys.modules)
from sklearn.utils import fixes
assert fixes.pd.DataFrame is sys.modules["pandas"].DataFrame and fixes.scipy.stats.mode
"""


def modules_of(*words):
    done = subprocess.run([sys.executable, "-c", WATCHED, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    first, *_, last = done.stdout.splitlines()
    assert first.startswith("spdnet ") and first.endswith(words[0])
    return set(last.split())


def test_a_small_run_speaks_before_it_imports_and_imports_only_what_it_needs(toy):
    assert modules_of("train", *toy, "model=mdm", "output_dir=run") & HEAVY == set()
    unwanted = {*HEAVY, "matplotlib", "spdnet.training"}
    assert modules_of("predict", "checkpoint=run", "input=toy.npz") & unwanted == set()


def test_inspect_needs_no_torch(toy):
    assert modules_of("inspect", "toy.npz") & {"torch", "hydra", "sklearn"} == set()


@pytest.mark.parametrize("part", ["job", "hydra", "all"])
def test_cfg_prints_yaml_alone(part):
    keys = {line.partition(":")[0] for line in succeed("predict", "--cfg", part).out.splitlines()}
    assert ("hydra" in keys, "checkpoint" in keys) == (part != "job", part != "hydra")
    assert not any(key.startswith("spdnet") for key in keys)
