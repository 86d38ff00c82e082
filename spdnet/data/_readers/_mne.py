"""Recordings in the formats that MNE reads, and the tables that describe them in BIDS."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import mne
import numpy as np

from spdnet._core.limits import Refusal, check_channels, check_size
from spdnet._core.matching import channel_key, match_channels
from spdnet._core.messages import fold, listing, naming, tally
from spdnet.data._readers._events import Events, as_events, events_beside, read_events
from spdnet.data._readers._recording import Recording, choose_channels, kind_by_name
from spdnet.data._readers._text import is_missing, read_table
from spdnet.data._readers._triggers import Marks, code_events
from spdnet.data._readers._variables import as_damage
from spdnet.data._recipe import Recipe

_FORMATS = {".vhdr": "BrainVision", ".set": "EEGLAB"}
_FORMATS |= {suffix: suffix[1:].upper() for suffix in (".edf", ".bdf", ".gdf", ".fif")}
_CUT_SHORT = re.compile(r"Invalid tag|tag directory missing|end of file", re.IGNORECASE)
_LOST_EVENTS = re.compile(r"Omitted \d+ annotation")


def read_with_mne(path: Path, recipe: Recipe, notes: list[str]) -> Recording:
    _check_header(path)
    with _quietly(path, notes), as_damage():
        source = _open(path, recipe.encoding)
    if isinstance(source, mne.BaseEpochs):
        return _from_epochs(path, source, recipe, notes)
    kinds, bads = _described_channels(path, source.ch_names, recipe.encoding, notes)
    recording = from_raw(source, recipe, notes, kinds)
    recording.bad_channels += bads
    recording.format = _FORMATS[_suffix(path)]
    if recipe.marker is not None:
        return recording
    context = recording.sfreq, source.first_samp, recipe.encoding, notes
    table = _sidecar(path, "events")
    beside = read_events(table, *context) if table else events_beside(path, *context)
    return recording.mark(beside, recipe=recipe) if beside else recording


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


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _open(path: Path, encoding: str | None) -> Any:
    suffix = _suffix(path)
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


def _kinds(source: Any, described: Mapping[str, str]) -> list[str]:
    """EDF and others call every channel EEG, so names have the last word."""
    stored = zip(source.ch_names, source.get_channel_types(), strict=True)
    kinds = {name: described.get(name, kind) for name, kind in stored}
    return [
        kind_by_name(name) if kind == "eeg" else "marker" if kind in ("stim", "trig") else kind
        for name, kind in kinds.items()
    ]


def _check_fits(source: Any, n_chans: int) -> None:
    count = len(source.events) if isinstance(source, mne.BaseEpochs) else 1
    length = len(source.times) if isinstance(source, mne.BaseEpochs) else source.n_times
    check_channels(n_chans)
    check_size((count, n_chans, length), 8, "The recording")


def _read(source: Any, picks: list[int]) -> np.ndarray:
    _check_fits(source, len(picks))
    with mne.use_log_level("error"), as_damage():
        return source.get_data(picks)


def _read_projected(
    source: Any, picks: list[int], recipe: Recipe, notes: list[str]
) -> tuple[np.ndarray, bool]:
    """The data with its stored projectors applied, as in MNE's epochs; and whether it has any."""
    names = {source.ch_names[i] for i in picks}
    waiting = [
        projector["desc"]
        for projector in source.info["projs"]
        if not projector["active"] and names & set(projector["data"]["col_names"])
    ]
    if waiting:
        done = "Applied" if recipe.projectors else "Did not apply"
        notes.append(f"{done} the stored projectors (data.projectors): {listing(waiting, 4)}.")
    if waiting and recipe.projectors:
        _check_fits(source, len(source.ch_names))
        with mne.use_log_level("error"), as_damage():
            source = source.load_data().apply_proj()
    return _read(source, picks), bool(waiting and recipe.projectors)


def from_raw(
    raw: Any, recipe: Recipe, notes: list[str], described: Mapping[str, str] | None = None
) -> Recording:
    """Annotations and trigger channels both give events, unless ``recipe.marker`` names one."""
    kinds, sfreq, marks = _kinds(raw, described or {}), raw.info["sfreq"], raw.annotations
    picks = choose_channels(raw.ch_names, kinds, recipe, notes)
    names, bads = [raw.ch_names[i] for i in picks], list(raw.info["bads"])
    data, is_projected = _read_projected(raw, picks, recipe, notes)
    recording = Recording(data, sfreq, names, bad_channels=bads, is_projected=is_projected)
    if recipe.targets:
        recording.targets = _read(raw, match_channels(raw.ch_names, recipe.targets))
    onsets = marks.onset * sfreq - raw.first_samp
    found = as_events(onsets, marks.description.tolist(), marks.duration * sfreq)
    is_throughout = False
    if recipe.marker is None and "marker" in kinds:
        triggers = _triggers(raw, kinds.index("marker"), recipe, notes)
        is_throughout = triggers.is_throughout and not len(marks)
        found = Events(*map(np.concatenate, zip(found, triggers.events, strict=True)))
    recording.mark(found, is_throughout, recipe=recipe)
    if recipe.marker not in (None, "annotations"):
        (index,) = match_channels(raw.ch_names, [recipe.marker])
        recording.mark(*_triggers(raw, index, recipe, notes), recipe=recipe)
    return recording


def _triggers(raw: Any, index: int, recipe: Recipe, notes: list[str]) -> Marks:
    if raw.ch_names[index] == "STI001" and "STI101" in raw.ch_names:
        index = raw.ch_names.index("STI101")  # Neuromag's sum of the single lines
    codes = _read(raw, [index])[0]
    if 0 < np.abs(codes).max() < 0.5:
        codes = codes * 1e6  # stored as if it were EEG, in microvolts
    if raw.ch_names[index] == "Status":  # BioSemi's higher bits tell the amplifier's state
        codes = np.round(np.nan_to_num(codes)).astype(np.int64) & 0xFFFF
    return code_events(codes, raw.info["sfreq"], recipe, notes, rising_only=True)


def _from_epochs(path: Path, epochs: Any, recipe: Recipe, notes: list[str]) -> Recording:
    picks = choose_channels(epochs.ch_names, _kinds(epochs, {}), recipe, notes)
    (X, is_projected), sfreq = _read_projected(epochs, picks, recipe, notes), epochs.info["sfreq"]
    names = {code: name for name, code in epochs.event_id.items()}
    first = round(epochs.tmin * sfreq)
    events = [[names[code]] for code in epochs.events[:, 2]]
    if _suffix(path) == ".set":
        events = _events_at_zero(path, X.shape, first, notes) or events
    recording = Recording(np.concatenate(X, axis=-1), sfreq, [epochs.ch_names[i] for i in picks])
    recording.divide([X.shape[-1]] * len(X), [first] * len(X)).mark_epochs(events)
    recording.bad_channels, recording.is_projected = list(epochs.info["bads"]), is_projected
    recording.format = f"{_FORMATS[_suffix(path)]} epochs"
    return recording


def _events_at_zero(
    path: Path, shape: tuple[int, ...], first: int, notes: list[str]
) -> list[list[str]] | None:
    """What each of EEGLAB's epochs is locked to. MNE joins all of an epoch's events into one."""
    from spdnet.data._readers._matlab import matlab_fields

    count, _, length = shape
    lags: list[list[tuple[float, str]]] = [[] for _ in range(count)]
    with as_damage():
        stored = matlab_fields(path, ("event", "type", "latency"))
        table = stored.get("EEG", stored).get("event", [])
        for event in table if isinstance(table, list) else [table]:
            for place in np.ravel(event.get("latency", [])) - 1.0:  # along all epochs, from 1
                if 0 <= (epoch := int((place + 0.5) // length)) < count:
                    name = "".join(map(str, np.ravel(event["type"]).tolist()))
                    lags[epoch].append((abs(place - epoch * length + first), name))
    # After resampling, the event lies between two samples.
    nearest = [min([1.0, *(lag for lag, _ in own)]) + 1e-3 for own in lags]
    locked = [[n for lag, n in own if lag <= most] for own, most in zip(lags, nearest, strict=True)]
    if not any(locked):
        if any(len(own) > 1 for own in lags):
            raise ValueError("No epoch has an event at latency 0. Cut the epochs again in EEGLAB.")
        return None
    others = [n for own, most in zip(lags, nearest, strict=True) for lag, n in own if lag > most]
    if others:
        notes.append(f"Each epoch's class is its event at latency 0. Not used: {tally(others)}.")
    if missing := locked.count([]):
        notes.append(f"{path.name}: left out {missing} epochs that have no event at latency 0.")
    return locked


def _check_header(path: Path) -> None:
    """What the header declares is checked before MNE allocates for it."""
    suffix, size = path.suffix.lower(), path.stat().st_size
    if suffix == ".set":
        from spdnet.data._readers._matlab import check_matlab

        with as_damage():
            check_matlab(path)
    with path.open("rb") as file:
        if suffix == ".vhdr":
            stated = re.search(rb"NumberOfChannels\s*=\s*(\d{1,30})", file.read(2**16), re.I)
            check_channels(int(stated[1]) if stated else 0)
        elif suffix == ".gdf" and (head := file.read(256)).startswith(b"GDF"):
            check_channels(int.from_bytes(head[252 : 256 if head[4:5] == b"1" else 254], "little"))
        elif suffix in (".edf", ".bdf") and size < (declared := _edf_bytes(file, suffix)):
            # MNE would read the part that is there, and lose the rest with only a warning.
            raise ValueError(
                f"It is truncated: its header declares {declared:,} bytes, but it has {size:,}. "
                "Copy it again."
            )


def _edf_bytes(file: IO[bytes], suffix: str) -> int:
    def number(place: int, length: int) -> int:
        try:
            file.seek(place)
            return int(file.read(length).strip(b"\0"))
        except (ValueError, OSError):
            raise ValueError(
                "It is truncated or not an EDF file: its header cannot be read. Copy it again."
            ) from None

    # A recorder that was never stopped leaves -1 records, and a file that is whole all the same.
    n_records, n_signals = max(number(236, 8), 1), number(252, 4)
    check_channels(n_signals)
    samples = sum(number(256 + 216 * n_signals + 8 * i, 8) for i in range(n_signals))
    return 256 * (n_signals + 1) + n_records * samples * (3 if suffix == ".bdf" else 2)


def _sidecar(path: Path, suffix: str) -> Path | None:
    """The recording's own or inherited ``*_suffix.tsv``, if it lies in a BIDS dataset.

    mne-bids finds the tables. We read them, because it misreads those that a spreadsheet has saved.
    """
    roots = (p for p in path.absolute().parents[2:4] if (p / "dataset_description.json").is_file())
    root = next(roots, None)
    if root is None or not re.fullmatch(r"sub-[^_]+_.*(eeg|meg|emg)\.\w+", path.name):
        return None
    from mne_bids import get_bids_path_from_fname

    try:
        place = get_bids_path_from_fname(path.absolute(), check=False).update(root=root)
    except KeyError as error:
        raise ValueError(f"Its name is not valid in a BIDS dataset: {error}.") from error
    found = place.find_matching_sidecar(suffix, ".tsv", on_error="ignore")
    return Path(found) if found else None


def _described_channels(
    path: Path, names: list[str], encoding: str | None, notes: list[str]
) -> tuple[dict[str, str], list[str]]:
    """The kinds that ``*_channels.tsv`` gives the channels, and those that it marks as bad."""
    file = _sidecar(path, "channels")
    if file is None:
        return {}, []
    with naming(file.name):
        found = read_table(file, encoding, notes).columns(["name"], ["type"])
        if found is None:
            raise ValueError("It needs a header with name and type.")
        columns, known = found[1], {channel_key(name): name for name in names}
        listed = [known.get(channel_key(name), "") for name in columns["name"]]
        if not any(listed):
            raise ValueError("It names none of the recording's channels. Correct the names.")
    kinds = {
        name: fold(kind)
        for name, kind in zip(listed, columns["type"], strict=True)
        if not is_missing(kind) and not fold(kind).startswith("meg")  # the file knows those better
    }
    status = zip(listed, columns.get("status", []), strict=False)
    return kinds, [name for name, word in status if name and fold(word) == "bad"]
