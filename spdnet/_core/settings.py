"""Settings as typed records, checked once as they are read from a config."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal, TypeVar, get_args, get_origin

from spdnet._core.messages import suggestion

Config = Mapping[str, Any]
_Record = TypeVar("_Record")


def bounded(default: Any, low: float, high: float = math.inf) -> Any:
    """A field whose numbers must lie within these bounds."""
    return dataclasses.field(default=default, metadata={"bounds": (low, high)})


def parse(record: type[_Record], config: Config, prefix: str = "") -> _Record:
    """A dataclass of the config's values. A key that the config lacks keeps the field's default.

    The annotations say what is allowed: bool, a `bounded` int or float, a Literal, None, or Any.
    """
    fields = {field.name: field for field in dataclasses.fields(record)}  # type: ignore[arg-type]
    for key, value in config.items():
        if key not in fields:
            known = [prefix + name for name in fields]
            raise ValueError(f"Unknown option {prefix}{key}.{suggestion(prefix + key, known)}")
        kind = fields[key].type
        kinds = (kind,) if get_origin(kind) in (None, Literal) else get_args(kind)
        wanted = [_expectation(each, value, fields[key].metadata) for each in kinds]
        if all(wanted):
            raise ValueError(f"{prefix}{key} must be {wanted[0]}, got {value}.")
    return record(**config)


def _expectation(kind: Any, value: Any, facts: Mapping[str, Any]) -> str | None:
    """What the value should have been, if it is not of this kind."""
    if kind in (int, float):
        low, high = facts["bounds"]
        is_number = isinstance(value, int | kind) and not isinstance(value, bool)
        if is_number and math.isfinite(value) and low <= value <= high:
            return None
        span = f"from {low} " + (f"to {high}" if high < math.inf else "up")
        return f"a {'whole ' * (kind is int)}number {span}"
    choices = {bool: (True, False), type(None): (None,)}.get(kind)
    choices = get_args(kind) if get_origin(kind) is Literal else choices
    if choices is None or value in choices:
        return None
    return " or ".join(str(choice).lower() for choice in choices)


def flatten(config: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value with its dotted key."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
