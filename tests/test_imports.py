"""A package is entered through its ``__init__``, and no chain of imports leads back to its start.

The source is read, not run, so imports inside functions count as well.
"""

import ast
import functools
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import spdnet

ROOT = Path(spdnet.__file__).parent
#: module -> file, where a package is named with its ``__init__``.
FILES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts): file
    for file in sorted(ROOT.rglob("*.py"))
}
PACKAGES = sorted({name.split(".")[1] for name in FILES})
#: Their modules are imported one by one, so that a light one need not load torch.
OPEN = ("spdnet._core.", "spdnet._pipeline.")


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def imported_names(module, tree):
    """Pairs of the name that an import binds, and the full name of what it imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield alias.asname or alias.name.split(".")[0], alias.name
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] + ([node.module] if node.module else [])
            for alias in node.names:
                yield alias.asname or alias.name, ".".join([*base, alias.name])
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from ((None, own.value) for own in node.args if isinstance(own, ast.Constant))


def used_names(module, tree):
    """The full names of all that is imported, and of the attributes that are read from it."""
    imports = list(imported_names(module, tree))
    found = {name for _, name in imports}
    bound = {own: own if name.split(".")[0] == own else name for own, name in imports}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            first, *rest = ast.unparse(node).split(".")
            if first in bound and all(map(str.isidentifier, rest)):
                found.add(".".join([bound[first], *rest]))
    return found


def trespasses(module, names):
    """A private name is for the package that holds it, and for that package's sub-packages."""
    for name in names:
        parts = name.split(".")
        if parts[0] == "spdnet" and not f"{name}.".startswith(OPEN):
            owners = [".".join(parts[:k]) for k, part in enumerate(parts) if is_private(part)]
            packages = [owner for owner in owners if f"{owner}.__init__" in FILES]
            if not all(module.startswith(f"{package}.") for package in packages):
                yield name


def private_to_torch(names):
    of_torch = [name for name in names if name.startswith("torch.")]
    return [name for name in of_torch if any(map(is_private, name.split(".")))]


def module_of(name):
    while name and name not in FILES and f"{name}.__init__" not in FILES:
        name = name.rpartition(".")[0]
    return name if name in FILES else f"{name}.__init__"


@functools.cache
def names_in(module):
    return used_names(module, ast.parse(FILES[module].read_text("utf-8")))


def modules_of(package):
    return [module for module in FILES if module.split(".")[1] == package]


@pytest.mark.parametrize("package", PACKAGES)
def test_no_private_file_of_another_package_is_used(package):
    found = {module: sorted(trespasses(module, names_in(module))) for module in modules_of(package)}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize("package", PACKAGES)
def test_there_is_no_import_circle(package):
    """Among the files of a package; import-linter's floors rule out circles among packages."""
    graph = {
        module: {module_of(name) for name in names_in(module) if name.startswith("spdnet.")}
        for module in modules_of(package)
    }
    graphlib.TopologicalSorter(
        {module: used - {module} for module, used in graph.items()}
    ).prepare()


@pytest.mark.parametrize("package", PACKAGES)
def test_the_private_names_of_torch_are_in_one_module(package):
    modules = set(modules_of(package)) - {"spdnet._core.torch_private"}
    assert [(own, name) for own in modules for name in private_to_torch(names_in(own))] == []


@pytest.mark.parametrize(
    ("source", "is_allowed"),
    [
        ("from spdnet.linalg import logm", True),
        ("from spdnet.nn._bimap import BiMap", True),
        ("from spdnet._core.pickles import publish", True),
        ("import torch; torch.__version__", True),
        ("def f():\n from spdnet.linalg._api import logm", False),
        ("from spdnet.linalg import _api", False),
        ("from ..linalg._api import logm", False),
        ("from spdnet import linalg as la; la._api.logm", False),
        ("importlib.import_module('spdnet.linalg._api')", False),
        ("import torch.nn; torch._C.f()", False),
        ("from torch.autograd import forward_ad; forward_ad._current_level", False),
    ],
)
def test_the_rules_see_every_form_of_import(source, is_allowed):
    names = used_names("spdnet.nn._new", ast.parse(source))
    assert is_allowed != bool([*trespasses("spdnet.nn._new", names), *private_to_torch(names)])


def test_the_layers_load_no_framework():
    script = "import sys, spdnet; light = 'torch' not in sys.modules; import spdnet.nn; "
    script += "print(light, *{name.split('.')[0] for name in sys.modules})"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    is_light, *loaded = output.decode().split()
    assert is_light == "True" and "torch" in loaded
    frameworks = {"lightning", "pytorch_lightning", "hydra", "mne", "moabb", "matplotlib"}
    assert frameworks & set(loaded) == set()
