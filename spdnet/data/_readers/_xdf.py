"""XDF, as LabRecorder saves the streams of Lab Streaming Layer. pyxdf aligns their clocks."""

import logging
import re
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyxdf

from spdnet._core.limits import Refusal, check_channels, check_size
from spdnet._core.matching import match_channels
from spdnet._core.messages import fold, listing
from spdnet.data._readers._events import Events, as_events, named_by
from spdnet.data._readers._rates import checked_rate, measure
from spdnet.data._readers._recording import (
    Recording,
    from_channels,
    kind_by_name,
    numbered_channels,
)
from spdnet.data._readers._triggers import code_events
from spdnet.data._readers._variables import as_damage
from spdnet.data._recipe import Recipe

Stream = dict[str, Any]
_HEADER, _SAMPLES, _FOOTER = 2, 3, 6
_UNITS = {"microvolts": "uV", "microvolt": "uV", "uv": "uV", "μv": "uV"}
_UNITS |= {"millivolts": "mV", "mv": "mV", "volts": "V", "v": "V"}
_SIGNAL_TYPES = ("eeg", "exg", "meg", "ecog", "emg")
_LONGEST_XML = 2**24


def read_xdf(path: Path, recipe: Recipe, notes: list[str]) -> Recording:
    with as_damage():
        if not _check_chunks(path):
            notes.append(f"{path.name} was not closed by its recorder, so its end may be missing.")
        streams = [stream for stream in _load(path) if len(stream["time_stamps"])]
    signal = _signal_stream(streams, recipe, notes)
    stamps, data = signal["time_stamps"], signal["time_series"].T
    timing, stated = measure(stamps), float(_text(signal["info"], "nominal_srate"))
    sfreq = checked_rate(timing, recipe.sfreq or stated, path.name, notes)
    names, kinds, units = _channels(signal, recipe)
    recording = from_channels(data, sfreq, names, units, recipe, notes, kinds)
    recording.format, recording.breaks = "XDF", timing.breaks if timing else []

    sources = {
        _name(stream): _events(stream, stamps, sfreq, recipe, notes)
        for stream in _distinct([s for s in streams if s is not signal and _holds_markers(s)])
    }
    for index in (i for i, kind in enumerate(kinds) if kind == "marker"):
        sources[names[index]] = code_events(data[index], sfreq, recipe, notes).events
    if recipe.marker is not None:
        picked = [name for name in sources if fold(name) == fold(recipe.marker)]
        if not picked and fold(recipe.marker) not in map(fold, names):
            raise ValueError(f"It has no markers {recipe.marker}, only {listing(sources)}.")
        if not picked:
            codes = data[match_channels(names, [recipe.marker])[0]]
            return recording.mark(*code_events(codes, sfreq, recipe, notes), recipe=recipe)
        sources = {picked[0]: sources[picked[0]]}
    for event in recipe.events or ():
        holders = [name for name, found in sources.items() if named_by(found.names, event).any()]
        if len(holders) > 1:
            raise ValueError(
                f"The event {event} occurs in several streams: {listing(holders)}. Name the one "
                f"with the cues, as in data.marker={holders[-1]}."
            )
    parts = zip(as_events([], []), *sources.values(), strict=True)
    return recording.mark(Events(*map(np.concatenate, parts)), recipe=recipe)


def _varying_integer(file: IO[bytes]) -> int:
    width = file.read(1)
    if width not in (b"\x01", b"\x04", b"\x08") or len(value := file.read(width[0])) < width[0]:
        raise ValueError(f"no chunk at byte {file.tell():,}")
    return int.from_bytes(value, "little")


def _check_chunks(path: Path) -> bool:
    """Whether each stream was closed. pyxdf would allocate what is declared, and skip damage."""
    size, widths, closed, n_values = path.stat().st_size, dict[bytes, int](), set[bytes](), 0
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise ValueError("no XDF header")
        while file.tell() < size:
            length = _varying_integer(file)
            end = file.tell() + length
            if end > size or length < 2:
                raise Refusal("It is truncated: it ends in the middle of a chunk. Copy it again.")
            tag, stream = int.from_bytes(file.read(2), "little"), file.read(4)
            if tag == _HEADER:
                text = file.read(min(max(length - 6, 0), _LONGEST_XML))
                stated = re.search(rb"<channel_count>\s*(\d{1,30})", text)
                widths[stream] = int(stated[1]) if stated else 0
                check_channels(widths[stream])
            elif tag == _SAMPLES:
                count = _varying_integer(file)
                n_values += count * widths.get(stream, 0)
                if count * (widths.get(stream, 0) + 1) > length:
                    raise ValueError(f"a chunk of {length:,} bytes declares {count:,} samples")
            elif tag == _FOOTER:
                closed.add(stream)
            file.seek(end)
    check_size((n_values,), 8, "The recording")
    return closed >= set(widths)


def _load(path: Path) -> list[Stream]:
    """pyxdf logs damage and reads on. Its messages on sound files are not for our users."""
    errors: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "footer" not in record.getMessage():
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(keep)
    try:
        # Its straight line through the stamps would shift the events wherever samples were lost.
        streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    finally:
        logger.removeFilter(keep)
    if errors:
        raise ValueError(errors[0])
    return streams


def _child(node: Any, key: str) -> Any:
    return (node.get(key) or [None])[0] if isinstance(node, dict) else None


def _text(node: Any, key: str) -> str:
    return str(_child(node, key) or "").strip()


def _name(stream: Stream) -> str:
    return _text(stream["info"], "name")


def _distinct(streams: list[Stream]) -> list[Stream]:
    """Streams that share a name get their number added to it."""
    names = [_name(stream) for stream in streams]
    for stream, name in zip(streams, names, strict=True):
        if names.count(name) > 1:
            stream["info"]["name"] = [f"{name}_{stream['info']['stream_id']}"]
    return streams


def _is_regular(stream: Stream) -> bool:
    is_numeric = isinstance(stream["time_series"], np.ndarray)
    return is_numeric and float(_text(stream["info"], "nominal_srate")) > 0


def _holds_markers(stream: Stream) -> bool:
    """Programs give such streams any type; irregular numbers may also be a mouse or a gaze."""
    if not isinstance(stream["time_series"], np.ndarray):
        return True
    about = (_name(stream), _text(stream["info"], "type"))
    is_single = stream["time_series"].shape[1] == 1 and not _is_regular(stream)
    return is_single or "marker" in map(kind_by_name, about)


def _signal_stream(streams: list[Stream], recipe: Recipe, notes: list[str]) -> Stream:
    regular = _distinct([s for s in streams if _is_regular(s) and not _holds_markers(s)])
    if not regular:
        raise ValueError(f"None of its streams is a signal: {listing(map(_name, streams))}.")
    fitting = [s for s in regular if fold(_name(s)) == fold(recipe.stream)]
    if not fitting and (recipe.stream is None or (len(regular) == 1 and recipe.channels)):
        types = (recipe.kind, *_SIGNAL_TYPES)
        typed = ([s for s in regular if fold(_text(s["info"], "type")) == t] for t in types)
        fitting = next(filter(None, typed), regular)
    if len(fitting) != 1:
        names = [_name(stream) for stream in fitting or regular]
        raise ValueError(
            f"Name its signal's stream, as in data.stream={names[0]}: {listing(names)}."
        )
    if others := [_name(stream) for stream in regular if stream is not fitting[0]]:
        notes.append(f"Read the stream {_name(fitting[0])}, not {listing(others)} (data.stream).")
    return fitting[0]


def _channels(stream: Stream, recipe: Recipe) -> tuple[list[str], list[str], list[str | None]]:
    """Names, kinds and units."""
    count = stream["time_series"].shape[1]
    listed = _child(_child(stream["info"], "desc"), "channels")
    nodes = listed.get("channel", []) if isinstance(listed, dict) else []
    nodes = nodes if len(nodes) == count else [None] * count
    numbers = numbered_channels(count, recipe)
    labels = [_text(node, "label") or _text(node, "name") for node in nodes]
    names = numbers if recipe.ch_names else [a or b for a, b in zip(labels, numbers, strict=True)]
    types = [fold(_text(node, "type")) for node in nodes]
    kinds = [
        kind if (kind := kind_by_name(name)) != "eeg" or not own else kind_by_name(own)
        for name, own in zip(names, types, strict=True)
    ]
    return names, kinds, [_UNITS.get(fold(_text(node, "unit"))) for node in nodes]


def _events(
    stream: Stream, stamps: np.ndarray, sfreq: float, recipe: Recipe, notes: list[str]
) -> Events:
    """At the signal's nearest sample. Those that fall where it has none lie beyond its end."""
    times, values = stream["time_stamps"], stream["time_series"]
    if _is_regular(stream):
        places, names, _ = code_events(values[:, 0], sfreq, recipe, notes).events
        times = times[places]
    else:
        names = np.array([str(row[0]) if len(row) else "" for row in values])
    clock = _smoothed(stamps, sfreq)
    onsets = np.round(np.interp(times, clock, np.arange(len(clock)))).astype(int)
    is_missed = ~(np.abs(clock[onsets] - times) <= max(2 / sfreq, 0.02))
    found = as_events(np.where(is_missed, len(clock) + np.arange(len(times)), onsets), names)
    return Events(*(part[found.names != ""] for part in found))


def _smoothed(stamps: np.ndarray, sfreq: float) -> np.ndarray:
    """Without the jitter of chunks. A running median keeps the steps where samples were lost."""
    from scipy.ndimage import median_filter

    steady = np.arange(len(stamps)) / sfreq
    lag = median_filter(stamps - steady, min(2 * round(sfreq), len(stamps), 4000) | 1)
    return np.maximum.accumulate(steady + lag)
