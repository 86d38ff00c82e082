"""How recordings become trials: the user's choices, checked, with each paradigm's defaults."""

import dataclasses
import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from spdnet._core.messages import listing, suggestion

AUTO = "auto"
PARADIGMS: dict[str, dict[str, Any]] = {
    "motor_imagery": {"band": (8, 32), "window": (0, 4), "margin": 0},
    # The response takes a second or two to settle, and the narrow bands applied later ring.
    "ssvep": {"band": (5, 45), "window": (2, 4), "margin": 1},
    "p300": {"band": (1, 20), "window": (0, 1), "margin": 0},
    # Below 20 Hz lie the artefacts of movement. The upper edge gives way to a low sampling rate.
    "emg": {"band": (20, 450), "window": (0, 1), "margin": 0},
    "rest": {"band": (1, 40), "window": (0, 2), "margin": 0},
}
VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "μv": 1e-6, "nv": 1e-9}
_LONGEST_MARGIN = 60.0
# An example of each, and its lowest value.
_PAIRS = {"band": ("[8,32] in Hz", 0), "window": ("[0.5,2.5] s after the event", -math.inf)}


@dataclass(frozen=True)
class Recipe:
    """The keys of ``configs/data/recordings.yaml`` that a prediction must repeat."""

    events: dict[str, str] | None = None
    channels: list[str] | None = None
    exclude: list[str] | None = None
    band: list[float] | None = None
    window: list[float] | None = None
    margin: float = 0.0
    resample: float | None = None
    reject: float | None = None
    skip: float = 0.0
    marker: str | None = None
    sfreq: float | None = None
    ch_names: list[str] | None = None
    unit: str | None = None
    encoding: str | None = None
    step: float | None = None
    causal: bool = False
    mask: int | None = None
    projectors: bool = False
    targets: list[str] | None = None
    stream: str | None = None
    variable: str | None = None
    # Set by the readers: the kind of channel to prefer, the seconds from an event to the start of
    # a MOABB data set's interval, whether paths gave the classes, and whether projectors applied.
    kind: str | None = None
    delay: float = 0.0
    from_paths: bool = False
    projected: bool = False

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> "Recipe":
        """From a config or a model file, neither of which is trusted."""
        check_keys(options, [field.name for field in dataclasses.fields(cls)])
        recipe = cls(**{key: _checked(key, value) for key, value in options.items()})
        if recipe.unit is not None and recipe.unit.casefold() not in VOLTS:
            raise ValueError(f"data.unit must be V, mV, uV or nV, got {recipe.unit}.")
        if recipe.margin > _LONGEST_MARGIN:
            raise ValueError(f"data.margin is in seconds and at most {_LONGEST_MARGIN:g}.")
        return recipe


def _checked(key: str, value: Any) -> Any:
    if key in ("margin", "skip"):
        return number(value or None, key) or 0.0
    if key in ("causal", "projectors", "from_paths", "projected"):
        if value not in (True, False, None):
            raise ValueError(f"data.{key} must be true or false, got {value}.")
        return bool(value)
    if key == "delay":
        if not _is_number(value):
            raise ValueError(f"data.delay must be a number of seconds, got {value}.")
        return float(value)
    if key == "mask":
        return None if value is None else _bits(value)
    if key in ("resample", "reject", "sfreq", "step"):
        return number(value, key)
    if key in ("channels", "exclude", "ch_names", "targets"):
        return names(value)
    if key == "events":
        return parse_events(value)
    if value is None:
        return None
    return _pair(value, key) if key in _PAIRS else str(value)


def _bits(value: Any) -> int:
    try:
        if 0 < (mask := int(str(value), 0)) < 2**63:
            return mask
    except ValueError:
        pass
    raise ValueError(f"data.mask must be the trigger bits to keep, as 255 or 0xFF; got {value}.")


def check_keys(options: Mapping[str, Any], known: Sequence[str]) -> None:
    unknown = [key for key in options if key not in known]
    if unknown:
        hint = suggestion(str(unknown[0]), known) or f" Known: {listing(known, 30)}."
        raise ValueError(f"Unknown data option {listing(unknown)}.{hint}")


def check_paradigm(paradigm: str | None) -> str | None:
    if paradigm is not None and paradigm not in PARADIGMS:
        raise ValueError(f"Unknown paradigm {paradigm!r}. Choose one of {listing(PARADIGMS)}.")
    return paradigm


def fill_in(options: Mapping[str, Any], *defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Band, window and margin left at "auto" take the first default that has a value."""
    filled = dict(options)
    for key in ("band", "window", "margin"):
        if is_auto(filled.get(key, AUTO)):
            filled[key] = next((own[key] for own in defaults if own.get(key) is not None), None)
    return filled


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def parse_events(events: object) -> dict[str, str] | None:
    """Event name to class name, from a mapping or a list of "event" and "event:class".

    >>> parse_events(["T1:left", "T2:right", 7])
    {'T1': 'left', 'T2': 'right', '7': '7'}
    """
    if isinstance(events, Mapping):
        pairs = [(event_name(event), event_name(label)) for event, label in events.items()]
        if not all(isinstance(label, str | int | float) for label in events.values()):
            raise ValueError("data.events maps each event to one class, as in [T1:left,T2:right].")
    else:
        parts = [item.rpartition(":") for item in names(events) or ()]
        pairs = [
            (event_name(event or label), event_name(label) if not event else label.strip())
            for event, _, label in parts
        ]
    for event, label in pairs:
        if not event or not label:
            raise ValueError("Write data.events as event:class pairs, as in [T1:left,T2:right].")
        if dict(pairs)[event] != label:
            raise ValueError(f"data.events gives event {event} two classes. Give it one.")
    return dict(pairs) or None


def event_name(value: object) -> str:
    """
    >>> event_name(2.0), event_name("2.0"), event_name("Stimulus/S  1")
    ('2', '2', 'Stimulus/S 1')
    """
    name = unicodedata.normalize("NFC", " ".join(str(value).split()))
    whole, point, decimals = name.partition(".")
    return whole if point and whole.lstrip("-").isdigit() and not decimals.strip("0") else name


def names(value: Any) -> list[str] | None:
    """One name or several, as a list; nothing as None."""
    if value is None:
        return None
    single = isinstance(value, str) or not hasattr(value, "__iter__")
    return [str(item) for item in ([value] if single else value)] or None


def number(value: Any, key: str) -> float | None:
    if value is not None and not (_is_number(value) and value > 0):
        raise ValueError(f"data.{key} must be a positive number, got {value}.")
    return None if value is None else float(value)


def _is_number(value: Any) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, bool) and math.isfinite(value)


def _pair(value: Any, key: str) -> list[float]:
    pair = list(value) if hasattr(value, "__iter__") else []
    example, lowest = _PAIRS[key]
    if len(pair) != 2 or not all(map(_is_number, pair)) or not lowest <= pair[0] < pair[1]:
        raise ValueError(f"data.{key} must be two rising numbers, such as {example}; got {value}.")
    return [float(edge) for edge in pair]
