"""A program written against the release still runs: names, signatures, config keys and choices."""

import functools
import json

import pytest
from compatibility import interface
from compatibility.cases import FIXTURES

SIGNATURES, CONFIGS = (
    json.loads((FIXTURES / f"{part}.json").read_text()) for part in ("signatures", "configs")
)
#: What the release took through ``**name``; today they may be spelt out.
KEYWORDS = {"about": {"ch_names", "sfreq"}}

exported = functools.cache(interface.exported)


def breaks(old, new):
    """How a call that suited the old parameters may fail, or mean something else, with the new."""
    old, new = (
        {name: (kind, default) for kind, name, *default in (own.split(" ", 2) for own in side)}
        for side in (old, new)
    )
    before, now = (
        [name for name, (kind, _) in side.items() if kind.startswith("POSITIONAL")]
        for side in (old, new)
    )
    found = [] if now[: len(before)] == before else [f"the order {before} became {now}"]
    for name, (kind, default) in old.items():
        if kind.startswith("VAR"):
            is_spelt_out = name in KEYWORDS and KEYWORDS[name] <= new.keys()
            if not is_spelt_out and all(own != kind for own, _ in new.values()):
                found.append(f"*{name} is gone")
        elif name not in new or new[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            found.append(f"{name} is gone")
        elif default and new[name][1] != default:
            found.append(f"the default of {name} was {default[0]}")
    added = {name: own for name, own in new.items() if name not in old and own[0][:3] != "VAR"}
    return found + [f"{name} is required" for name, (_, default) in added.items() if not default]


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a=0, b=1, d=0, c=2, *, e=0, **more: 0, False),
        (lambda a, *, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, b=1, **c: 0, True),
        (lambda a, b=1, *, c=3: 0, True),
        (lambda a, b=1, *, c: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_additions_are_told_from_breaks(function, is_broken):
    old = interface.parameters(lambda a, b=1, *, c=2: 0)
    assert bool(breaks(old, interface.parameters(function))) == is_broken


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_public_name_takes_the_calls_that_it_took(name):
    value, old, found = exported()[name], SIGNATURES[name], []
    if old["parameters"] is not None:
        found += breaks(old["parameters"], interface.parameters(value))
    for member, parameters in old["members"].items():
        if not hasattr(value, member):
            found += [] if member in interface.members(value) else [f"{member} is gone"]
        elif parameters is not None:
            now = interface.parameters(getattr(value, member))
            found += [f"{member}: {fault}" for fault in breaks(parameters, now)]
    assert not found


@pytest.mark.parametrize("command", CONFIGS)
def test_a_command_has_the_keys_that_it_had(command):
    now = set(interface.keys(interface.printed_config(command)))
    assert set(interface.keys(CONFIGS[command])) - now == set()
