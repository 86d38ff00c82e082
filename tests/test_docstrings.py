"""``help()`` explains every argument of every public function, class and method."""

import dataclasses
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import pytest
import torch

import spdnet

PACKAGES = sorted(
    file.parent.name for file in Path(spdnet.__file__).parent.glob("[a-z]*/__init__.py")
)
#: Methods that torch calls, and documents.
HOOKS = {"set_extra_state", "get_extra_state", "extra_repr", "train"}


def explained(doc, heading):
    """The names that begin an entry under the heading: ``a, b: text`` or ``a (shape): text``."""
    section = re.search(rf"^{heading}:\n((?: +.*\n?|\n)*)", doc, re.MULTILINE)
    entries = textwrap.dedent(section[1]) if section else ""
    starts = re.findall(r"^([*\w][*\w, ]*?)(?: \(.*?\))?:\s+\S", entries, re.MULTILINE)
    return {name.strip(" *") for start in starts for name in start.split(",")}


def omissions(value):
    """The arguments that the docstring leaves out; a dataclass may list them as attributes."""
    doc = inspect.cleandoc(value.__doc__ or "") if inspect.isclass(value) else inspect.getdoc(value)
    if not doc:
        return ["the docstring"]
    if inspect.isclass(value) and value.__init__ is torch.nn.Module.__init__:
        return []
    known = explained(doc, "Args") | {"self", "cls"}
    if dataclasses.is_dataclass(value):
        known |= explained(doc, "Attributes")
    return [name for name in inspect.signature(value).parameters if name not in known]


def methods_of(cls):
    """Ours that take arguments. The class's docstring describes a plain ``forward``."""
    for name, method in inspect.getmembers(cls, inspect.isroutine):
        is_ours = (getattr(method, "__module__", None) or "").startswith("spdnet")
        if is_ours and not name.startswith("_") and name not in HOOKS:
            count = len(inspect.signature(method).parameters.keys() - {"self"})
            if count > (name == "forward"):
                yield inspect.unwrap(method).__qualname__, method


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_argument_is_explained(package):
    module = importlib.import_module(f"spdnet.{package}")
    public = {name: getattr(module, name) for name in module.__all__}
    for cls in list(filter(inspect.isclass, public.values())):
        public.update(methods_of(cls))
    found = [(name, omissions(value)) for name, value in public.items() if callable(value)]
    report = "\n".join(f"{name}: {', '.join(missing)}" for name, missing in found if missing)
    assert not report, f"Args: omits\n{report}"


def test_a_mention_is_no_explanation():
    def function(a, b, c, d, e, *f, **g):
        """Takes c.

        Args:
            a, b: two numbers, and on the next line
                d: is no entry.
            *f (N,): more.

        Returns:
            e: not an argument.
        """

    assert omissions(function) == ["c", "d", "e", "g"]
