"""The text files of devices and programs. To add one, add a row to the table."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spdnet._core.messages import fold
from spdnet.data._readers._recording import is_electrode


class Device(NamedTuple):
    """Patterns and column names are in lower case, without punctuation.

    Attributes:
        signature: patterns that each match some column. No other electrode may be present.
        channels: a pattern for the columns of EEG; without one, they are told as in any table.
        rates: in Hz. A single one also serves a file without usable time stamps.
        markers: the columns that may hold the events; the first with any is used.
        unit: of the channels.
        columns: the names for a file without a header, which is known by its width and counters.
        marker_times: a column with each event's time, which may differ from its row's. That is
            in the first column of the signature.
        marker_numbers: a column that counts the events, and is negative where one ends.
        advice: for a file whose rate is too low.
    """

    name: str
    signature: tuple[str, ...] = ()
    channels: str | None = None
    rates: tuple[float, ...] = ()
    markers: tuple[str, ...] = ()
    unit: str | None = None
    columns: tuple[str, ...] = ()
    marker_times: str | None = None
    marker_numbers: str | None = None
    advice: str = ""


def _brainflow(board: str, rates: tuple[float, ...], n_chans: int, width: int) -> Device:
    """The channels have the names that the OpenBCI GUI gives them in its own files."""
    eeg = [f"EXG Channel {i}" for i in range(n_chans)]
    other = [f"Other {i}" for i in range(width - n_chans - 3)]
    columns = ("Sample Index", *eeg, *other, "Timestamp", "Marker")
    return Device(f"BrainFlow, {board}", (), r"exgchannel\d+", rates, ("marker",), "uV", columns)


_MUSE = ("tp9", "af7", "af8", "tp10")
_UNICORN = (
    *(f"EEG {i}" for i in range(1, 9)),
    *(f"{sensor} {axis}" for sensor in ("Accelerometer", "Gyroscope") for axis in "XYZ"),
    *("Battery Level", "Counter", "Validation Indicator"),
)
_UNICORN_RECORDER = Device(
    "Unicorn", ("eeg8", "valid.*"), r"eeg\d", (250,), unit="uV", columns=_UNICORN
)
DEVICES = (
    Device(
        "Mind Monitor",
        tuple(f"raw{name}" for name in _MUSE),
        channels="raw(tp9|af7|af8|tp10)",
        rates=(256, 220),
        unit="uV",
        advice="In Mind Monitor's settings, set the recording interval to Constant; record again.",
    ),
    Device("Muse", _MUSE, channels="|".join(_MUSE), rates=(256, 220)),
    _UNICORN_RECORDER,
    _UNICORN_RECORDER._replace(signature=(), columns=(*_UNICORN, "Trigger")),
    _UNICORN_RECORDER._replace(
        name="BrainFlow, Unicorn", signature=(), columns=(*_UNICORN, "Timestamp", "Marker")
    ),
    Device(
        "EmotivPRO",
        ("eegcounter", "eeginterpolated"),
        channels="eeg(?!counter|interpolated|rawcq|battery|marker|fw).+",
        rates=(128, 256),
        markers=("markervalueint", "eegmarkerhardware"),
        unit="uV",
        marker_numbers="markerindex",
    ),
    Device("OpenViBE", (r"time\d+hz", "epoch"), markers=("eventid",), marker_times="eventdate"),
    Device("OpenBCI GUI", ("sampleindex", "exgchannel0"), rates=(250, 200, 125), unit="uV"),
    _brainflow("Ganglion", (200,), 4, 15),
    _brainflow("Cyton", (250,), 8, 24),
    _brainflow("Cyton and Daisy", (125, 250), 16, 32),
    _brainflow("Muse or BrainBit", (256, 250), 4, 8),
)


def by_header(names: list[str]) -> Device | None:
    keys = [fold(name) for name in names]
    electrodes = [key for key, name in zip(keys, names, strict=True) if is_electrode(name)]
    for device in DEVICES:
        is_signed = all(any(re.fullmatch(p, key) for key in keys) for p in device.signature)
        is_whole = all(re.fullmatch(device.channels or ".*", key) for key in electrodes)
        if device.signature and is_signed and is_whole:
            return device
    return None


def by_values(places: range, column: Callable[[int], np.ndarray]) -> Device | None:
    """The device with that many columns whose clock holds Unix time, or whose counter counts."""
    for device in (device for device in DEVICES if len(device.columns) == len(places)):
        if "Timestamp" in device.columns:
            fits = 9e8 < np.nanmedian(column(places[device.columns.index("Timestamp")])) < 4e9
        else:
            fits = np.mean(np.diff(column(places[device.columns.index("Counter")])) == 1) > 0.9
        if fits:
            return device
    return None
