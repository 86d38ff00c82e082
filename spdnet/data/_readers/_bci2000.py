"""BCI2000's ``.dat``: a text header, and then each sample's channels and bit-packed states."""

import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from spdnet._core.limits import Refusal, check_channels, check_size
from spdnet._core.messages import fold, listing
from spdnet.data._readers._events import Events, as_events
from spdnet.data._readers._recording import Recording, from_channels, numbered_channels
from spdnet.data._readers._triggers import code_events
from spdnet.data._readers._variables import as_damage
from spdnet.data._recipe import Recipe

_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_CUES = ("StimulusCode", "TargetCode")
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)([a-z]*)", re.IGNORECASE)
_SCALES = {"": 1, "hz": 1, "khz": 1e3, "muv": 1, "uv": 1, "mv": 1e3, "v": 1e6, "nv": 1e-3}
_LONGEST_HEADER = 2**26


class _Header(NamedTuple):
    """``states`` gives each one's first bit and its length."""

    length: int
    sample: np.dtype
    states: dict[str, tuple[int, int]]
    parameters: dict[str, list[str]]


def read_bci2000(path: Path, recipe: Recipe, notes: list[str]) -> Recording:
    with as_damage():
        header = _read_header(path)
        (n_chans,) = header.sample["signal"].shape
        sfreq = recipe.sfreq or _quantity(header.parameters["SamplingRate"][0])
        gains, offsets = (
            [_quantity(word) for word in _entries(header, name)[:n_chans]]
            for name in ("SourceChGain", "SourceChOffset")
        )
        if not 0 < sfreq < np.inf or {len(gains), len(offsets)} != {n_chans}:
            raise ValueError("the rate, a gain or an offset is missing")
        names = [unquote(name, "latin-1") for name in _entries(header, "ChannelNames")]
        count, rest = divmod(path.stat().st_size - header.length, header.sample.itemsize)
        if rest or not count:
            raise Refusal("It is truncated: it ends before the end of a sample. Copy it again.")
        check_size((n_chans, count), 8, "The recording")
        samples = np.fromfile(path, header.sample, offset=header.length)
    names = names + numbered_channels(n_chans, recipe)[len(names) :]
    data = ((samples["signal"] - np.array(offsets)) * gains).T
    recording = from_channels(data, sfreq, names[:n_chans], "uV", recipe, notes)
    recording.format = "BCI2000"

    def state(name: str) -> np.ndarray:
        return _state(samples["states"], *header.states[name])

    cue = next((name for name in _CUES if name in header.states and state(name).any()), None)
    if recipe.marker is not None:
        cue = next((name for name in header.states if fold(name) == fold(recipe.marker)), None)
        if cue is None:
            raise ValueError(f"It has no state {recipe.marker}, only {listing(header.states, 30)}.")
    if cue is None:
        return recording
    notes.append(f"Events from the state {cue}; data.marker names another.")
    found, is_throughout = code_events(state(cue), sfreq, recipe, notes)
    if cue == "StimulusCode" and "StimulusType" in header.states and state("StimulusType").any():
        # In a speller the code is the row that flashed, and the type says if it was attended.
        onsets, _, durations = (part[found.names != "0"] for part in found)
        kinds = np.where(state("StimulusType")[onsets], "target", "nontarget")
        both = zip(found, as_events(onsets, kinds, durations), strict=True)
        found = Events(*map(np.concatenate, both))
    return recording.mark(found, is_throughout, recipe=recipe)


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        first = dict(re.findall(r"(\w+)=\s*(\S+)", file.readline(512).decode("latin-1").lower()))
        if "headerlen" not in first:
            raise Refusal("It is truncated or not a BCI2000 file, the only kind of .dat known.")
        length, n_chans = int(first["headerlen"]), int(first["sourcech"])
        n_bytes = int(first.get("statevectorlen") or first["statevectorlength"])
        check_channels(n_chans)
        if not file.tell() <= length <= min(path.stat().st_size, _LONGEST_HEADER):
            raise Refusal(f"It is truncated: its header declares {length:,} bytes. Copy it again.")
        lines = file.read(length - file.tell()).decode("latin-1").splitlines()
    if min(n_chans, n_bytes) < 1:
        raise ValueError("it declares no channels or no states")
    states, parameters = {}, {}
    for words in (line.partition(" //")[0].split() for line in lines):
        if len(words) > 2 and words[2].endswith("="):
            parameters[words[2][:-1]] = words[3:]
        elif len(words) == 5 and not parameters and words[0] != "[":
            bits, _, byte, bit = map(int, words[1:])
            if not (0 <= bits <= 64 and 0 <= 8 * byte + bit <= 8 * n_bytes - bits):
                raise ValueError(f"the state {words[0]} lies outside the state vector")
            states[words[0]] = 8 * byte + bit, bits
    kind = _TYPES[first.get("dataformat", "int16")]
    sample = np.dtype([("signal", kind, (n_chans,)), ("states", "u1", (n_bytes,))])
    return _Header(length, sample, states, parameters)


def _entries(header: _Header, name: str) -> list[str]:
    """A list begins with its length, or with a label for each entry in braces."""
    words = header.parameters.get(name) or ["0"]
    if words[0] in "{[":
        start = next(i for i, word in enumerate(words) if word in "}]") + 1
        return words[start : 2 * start - 2]
    return words[1 : 1 + int(words[0])]


def _quantity(word: str) -> float:
    """In hertz or microvolts.

    >>> _quantity("256Hz"), _quantity("0.1muV"), _quantity("2mV")
    (256.0, 0.1, 2000.0)
    """
    match = _QUANTITY.fullmatch(word)
    if match is None:
        raise ValueError(f"{word!r} is no number")
    return float(match[1]) * _SCALES[match[2].lower()]


def _state(vectors: np.ndarray, first: int, length: int) -> np.ndarray:
    values = np.zeros(len(vectors), np.int64)
    for power, place in enumerate(range(first, first + min(length, 63))):
        values |= ((vectors[:, place // 8] >> place % 8) & 1).astype(np.int64) << power
    return values
