"""Recordings in the formats that MNE reads, and in BIDS."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne
import numpy as np

from spdnet.data._containers import Refusal, as_damage
from spdnet.data._events import Events, as_events, events_beside, marker_events
from spdnet.data._files import bids_root
from spdnet.data._limits import check_channels, check_size
from spdnet.data._matching import match_channels
from spdnet.data._recipe import Recipe
from spdnet.data._recording import Recording, choose_channels, kind_by_name

_BREAK = re.compile(r"edge.*|boundary|new segment.*|bad boundary", re.IGNORECASE)
_CUT_SHORT = re.compile(r"Invalid tag|tag directory missing|end of file", re.IGNORECASE)
_LOST_EVENTS = re.compile(r"Omitted \d+ annotation")


def read_with_mne(path: Path, recipe: Recipe, notes: list[str]) -> Recording:
    if path.suffix.lower() in (".edf", ".bdf"):
        _check_edf_size(path)
    with _quietly(path, notes), as_damage():
        source = _open(path, recipe.encoding)
    if isinstance(source, mne.BaseEpochs):
        return _from_epochs(source, recipe, notes)
    recording = from_raw(source, recipe, notes)
    if recipe.marker is None and bids_root(path) is None:
        beside = events_beside(path, recording.sfreq, source.first_samp, recipe.encoding, notes)
        recording.onsets, recording.events = beside or (recording.onsets, recording.events)
    return recording


@contextmanager
def _quietly(path: Path, notes: list[str]) -> Iterator[None]:
    """Of MNE's many warnings, keep those that mean lost data."""
    with (
        warnings.catch_warnings(record=True) as caught,
        mne.use_log_level("warning"),
        mne.utils.catch_logging(),
    ):
        warnings.simplefilter("always")
        yield
    for message in (str(warning.message) for warning in caught):
        if _CUT_SHORT.search(message):
            raise ValueError("It is truncated: it ends in the middle of its data. Copy it again.")
        if _LOST_EVENTS.match(message):
            notes.append(f"{path.name} has events beyond the end of its signal; they are left out.")


def _check_edf_size(path: Path) -> None:
    """MNE would read the part that is there and lose the rest with no more than a warning."""
    damaged = "It is truncated or not an EDF file: its header cannot be read. Copy it again."
    with path.open("rb") as file:
        head = file.read(256)
        try:
            n_records, n_signals = int(head[236:244].strip(b"\0")), int(head[252:].strip(b"\0"))
            file.seek(256 + 216 * n_signals)
            samples = sum(int(file.read(8).strip(b"\0")) for _ in range(n_signals))
        except (ValueError, OSError):
            raise ValueError(damaged) from None
    check_channels(n_signals)
    width = 3 if path.suffix.lower() == ".bdf" else 2
    # A recorder that was never stopped leaves -1 records, and a file that is whole all the same.
    declared = 256 * (n_signals + 1) + max(n_records, 1) * samples * width
    if path.stat().st_size < declared:
        raise ValueError(
            f"It is truncated: its header declares {declared:,} bytes, but it has "
            f"{path.stat().st_size:,}. Copy it again."
        )


def _open(path: Path, encoding: str | None) -> Any:
    suffix, root = Path(path.name.lower().removesuffix(".gz")).suffix, bids_root(path)
    if root is not None:
        from mne_bids import get_bids_path_from_fname, read_raw_bids

        return read_raw_bids(get_bids_path_from_fname(path, check=False).update(root=root))
    try:
        if suffix in (".edf", ".bdf"):
            return _open_edf(path, encoding)
        return mne.io.read_raw(path)
    except FileNotFoundError as error:
        needed = Path(error.filename).name if error.filename else error
        raise Refusal(f"A file that belongs to it is missing: {needed}") from error
    except (ValueError, TypeError) as error:
        if suffix == ".fif" and "No raw data" in str(error):
            return mne.read_epochs(path, proj=False, preload=False)
        if suffix == ".set" and "trials" in str(error):
            return mne.read_epochs_eeglab(path)
        raise


def _open_edf(path: Path, encoding: str | None) -> Any:
    read = mne.io.read_raw_bdf if path.suffix.lower() == ".bdf" else mne.io.read_raw_edf
    try:
        return read(path, encoding=encoding or "utf8")
    except Exception as error:  # MNE raises the base class here
        if "encoding='latin1'" not in str(error):
            raise
        return read(path, encoding="latin1")


def _kinds(source: Any) -> list[str]:
    """EDF and others call every channel EEG, so names have the last word."""
    kinds = source.get_channel_types()
    by_name = map(kind_by_name, source.ch_names)
    return [
        named if kind == "eeg" else "marker" if kind == "stim" else kind
        for kind, named in zip(kinds, by_name, strict=True)
    ]


def _read(source: Any, picks: list[int]) -> np.ndarray:
    count = len(source.events) if isinstance(source, mne.BaseEpochs) else 1
    length = len(source.times) if isinstance(source, mne.BaseEpochs) else source.n_times
    check_channels(len(picks))
    check_size((count, len(picks), length), 8, "The recording")
    with mne.use_log_level("error"), as_damage():
        return source.get_data(picks)


def from_raw(raw: Any, recipe: Recipe, notes: list[str]) -> Recording:
    """Annotations and trigger channels both give events, unless ``recipe.marker`` names one."""
    kinds, sfreq = _kinds(raw), raw.info["sfreq"]
    picks = choose_channels(raw.ch_names, kinds, recipe, notes)
    starts, names = as_events(
        raw.annotations.onset * sfreq - raw.first_samp, raw.annotations.description.tolist()
    )
    stops = starts + np.round(raw.annotations.duration * sfreq).astype(int)
    is_break = np.array([_BREAK.fullmatch(name) is not None for name in names], dtype=bool)
    is_bad = np.array([name.lower().startswith("bad") for name in names], dtype=bool) & ~is_break
    found = [(starts[~is_break & ~is_bad], names[~is_break & ~is_bad])]
    if recipe.marker is None:
        found += [_triggers(raw, i) for i, kind in enumerate(kinds) if kind == "marker"][:1]
    elif recipe.marker != "annotations":
        found = [_triggers(raw, match_channels(raw.ch_names, [recipe.marker])[0])]
    onsets, events = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return Recording(
        _read(raw, picks),
        sfreq,
        [raw.ch_names[i] for i in picks],
        onsets,
        events,
        breaks=starts[is_break].tolist(),
        bad_spans=list(zip(starts[is_bad].tolist(), stops[is_bad].tolist(), strict=True)),
        bad_channels=list(raw.info["bads"]),
    )


def _triggers(raw: Any, index: int) -> Events:
    if raw.ch_names[index] == "STI001" and "STI101" in raw.ch_names:
        index = raw.ch_names.index("STI101")  # Neuromag's sum of the single lines
    codes = _read(raw, [index])[0]
    if 0 < np.abs(codes).max() < 0.5:
        codes = codes * 1e6  # stored as if it were EEG, in microvolts
    codes = np.round(np.nan_to_num(codes)).astype(np.int64)
    if raw.ch_names[index] == "Status":
        codes &= 0xFFFF  # BioSemi's higher bits tell the amplifier's state
    return marker_events(codes, rising_only=True)


def _from_epochs(epochs: Any, recipe: Recipe, notes: list[str]) -> Recording:
    picks = choose_channels(epochs.ch_names, _kinds(epochs), recipe, notes)
    X, sfreq = _read(epochs, picks), epochs.info["sfreq"]
    starts = np.arange(len(X)) * X.shape[-1]
    names = {code: name for name, code in epochs.event_id.items()}
    first = round(epochs.tmin * sfreq)
    return Recording(
        np.concatenate(X, axis=-1),
        sfreq,
        [epochs.ch_names[i] for i in picks],
        *as_events(starts - first, [names[code] for code in epochs.events[:, 2]]),
        breaks=starts.tolist(),
        bad_channels=list(epochs.info["bads"]),
        window=[first / sfreq, (first + X.shape[-1] - 1) / sfreq],
    )
