"""One continuous recording, whatever file it came from, and the kind of each of its channels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spdnet._core.limits import check_channels
from spdnet._core.matching import channel_key, match_channels
from spdnet._core.messages import fold, listing
from spdnet.data._readers._events import Events, as_events, one_code_each
from spdnet.data._recipe import VOLTS, Recipe

# For "subject" and "session": the sample at which each begins, and its name.
Owners = dict[str, tuple[np.ndarray, np.ndarray]]
BRAIN_KINDS = ("eeg", "ecog", "seeg", "dbs", "csd", "grad", "mag", "hbo", "emg")
_BREAK = re.compile(r"edge( boundary)?|(bad )?boundary|new segment.*")
_ELECTRODE = re.compile(
    r"(fp|af|f|ft|fc|t|c|tp|cp|p|po|o|i|n|a|m|cb|afp|aff|ffc|fft|fcc|ftt|ccp|ttp|cpp|tpp|ppo|poo|oi)"
    r"(z|\d\d?h?)"
)
# Matched against names folded to lower-case letters and digits.
_KINDS = {
    "time": re.compile(r".*(time|date|clock|zeit|temps|tiempo).*|t|ts|s|ms|sec(ond)?s?|unixts"),
    "marker": re.compile(
        r"(?!marker(index|type)$).*(marker|trigger|event|annotation|stimul).*|(stim|sti|trig|trg|mark|mrk)(channel)?\d*"
        r"|status|labels?|class|target|condition|code|elements"
    ),
    "emg": re.compile(r".*emg.*"),
    "auxiliary": re.compile(
        r".*(aux|accel|gyro|magnet|analog|digital|other|notused|battery|ppg|eog|ecg|ekg|gsr"
        r"|resp|temp|pulse|spo2|sao2|photic|quality|impedance|counter|index|packet|package|unnamed"
        r"|interpolated|headband|validation|markertype|rawcq).*|(acc|mag)[xyz]?\d*|(exg|erg|misc|dc)\d+"
        r"|eda|plet|[xyz]value|gyr[xyz]|mellow|concentration|attention|meditation"
        r"|(low|mid|high)(alpha|beta|gamma)|"
        r"(hsi|cq|delta|theta|alpha|beta|gamma).*|samples?(no|number|id)?|epoch|trial|id|no?|row|"
    ),
}


@dataclass
class Recording:
    """``data`` is ``(channels, times)`` in volts; onsets, breaks and spans count its samples.

    A span is a start and a duration. A break is the first sample after a pause or a splice: no
    filter and no trial crosses one. ``window`` is that of stored epochs, laid end to end;
    ``epochs`` has each one's start, time 0 and last sample, and ``epoch_starts`` that start for
    each event. ``targets`` is ``(k, times)``, in its stored unit. ``cue`` is the seconds from an
    event to its cue, where a data set is known to have some.
    """

    data: np.ndarray
    sfreq: float
    ch_names: list[str]
    onsets: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    events: np.ndarray = field(default_factory=lambda: np.empty(0, str))
    breaks: list[int] = field(default_factory=list)
    bad_spans: list[tuple[int, int]] = field(default_factory=list)
    bad_channels: list[str] = field(default_factory=list)
    window: list[float] | None = None
    epochs: np.ndarray | None = None
    epoch_starts: np.ndarray | None = None
    durations: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    is_labelled_throughout: bool = False
    targets: np.ndarray | None = None
    has_targets_at_events: bool = False
    is_projected: bool = False
    format: str = ""
    owners: Owners = field(default_factory=dict)
    cue: float = 0.0

    def mark(self, found: Events, is_throughout: bool = False, *, recipe: Recipe) -> "Recording":
        """Replace the events. As in MNE, some names mean a break or a bad span, unless wanted."""
        found = one_code_each(found, recipe.events or ())
        wanted = {event.casefold() for event in recipe.events or ()}
        names = ["" if name in wanted else name for name in map(str.casefold, found.names)]
        is_break = np.array([_BREAK.fullmatch(name) is not None for name in names], dtype=bool)
        is_bad = np.array([name.startswith("bad") for name in names], dtype=bool) & ~is_break
        self.breaks += found.onsets[is_break].tolist()
        self.bad_spans += zip(found.onsets[is_bad], found.durations[is_bad], strict=True)
        self.onsets, self.events, self.durations = (part[~is_break & ~is_bad] for part in found)
        self.is_labelled_throughout = is_throughout
        return self

    def divide(self, lengths: Sequence[int], firsts: Sequence[int]) -> "Recording":
        """Into stored epochs of these lengths, which begin that many samples after their time 0."""
        stops, offsets = np.cumsum(lengths), np.array(firsts)
        starts = stops - lengths
        self.epochs, self.breaks = (
            np.stack([starts, starts - offsets, stops - 1], 1),
            starts.tolist(),
        )
        shared = offsets.max(), (offsets + lengths).min() - 1
        self.window = [float(edge / self.sfreq) for edge in shared]
        return self

    def mark_epochs(self, events: Sequence[Sequence[object]]) -> "Recording":
        """Replace the events by these, at time 0 of each stored epoch."""
        assert self.epochs is not None
        self.epoch_starts, zeros, lasts = self.epochs.repeat([len(own) for own in events], 0).T
        names = [name for own in events for name in own]
        self.onsets, self.events, self.durations = as_events(zeros, names, lasts - zeros)
        return self


def from_channels(
    data: np.ndarray,
    sfreq: float,
    names: list[str],
    unit: str | Sequence[str | None] | None,
    recipe: Recipe,
    notes: list[str],
    kinds: list[str] | None = None,
) -> Recording:
    """The recording in stored channels ``(channels, times)``, with one unit or one for each."""
    check_channels(len(data))
    if len(names) != len(data):
        raise ValueError(f"There are {len(names)} channel names for {len(data)} channels.")
    picks = choose_channels(names, kinds or list(map(kind_by_name, names)), recipe, notes)
    unit = unit if unit is None or isinstance(unit, str) else unit[picks[0]]
    volts = to_volts(data[picks].astype(np.float64, copy=False), recipe.unit or unit, notes)
    targets = data[match_channels(names, recipe.targets)] if recipe.targets else None
    return Recording(volts, sfreq, [names[i] for i in picks], targets=targets)


def numbered_channels(count: int, recipe: Recipe) -> list[str]:
    """The user's names for channels that have none, or else their numbers from 1."""
    check_channels(count)
    if recipe.ch_names and len(recipe.ch_names) != count:
        raise ValueError(f"There are {len(recipe.ch_names)} channel names for {count} channels.")
    return list(recipe.ch_names or map(str, range(1, count + 1)))


def is_electrode(name: str) -> bool:
    return _ELECTRODE.fullmatch(channel_key(name)) is not None


def kind_by_name(name: str) -> str:
    """
    >>> [kind_by_name(name) for name in ("EXG Channel 0", "Right AUX", "Marker0", "Time (s)")]
    ['eeg', 'auxiliary', 'marker', 'time']
    """
    return next((kind for kind, form in _KINDS.items() if form.fullmatch(fold(name))), "eeg")


def choose_channels(
    names: list[str], kinds: list[str], recipe: Recipe, notes: list[str]
) -> list[int]:
    """The channels that the user named, or else those of the brain, with a note of the rest."""
    excluded = {channel_key(name) for name in recipe.exclude or ()}
    unknown = [n for n in recipe.exclude or () if channel_key(n) not in map(channel_key, names)]
    if unknown:
        notes.append(f"data.exclude names {listing(unknown)}, which some recordings do not have.")
    excluded |= {channel_key(name) for name in recipe.targets or ()}
    allowed = [i for i, name in enumerate(names) if channel_key(name) not in excluded]
    if recipe.channels:
        picks = [i for i in match_channels(names, recipe.channels) if i in allowed]
        odd = [names[i] for i in picks if kinds[i] in ("time", "marker")]
        if odd:
            notes.append(f"Used as signals, as asked, though they are not: {listing(odd)}.")
    else:
        # One kind only: volts and teslas do not belong in one covariance.
        present = {kinds[i] for i in allowed}
        kind = next((kind for kind in (recipe.kind, *BRAIN_KINDS) if kind in present), None)
        picks = [i for i in allowed if kinds[i] == kind]
        if left := [f"{names[i] or 'no name'} ({kinds[i]})" for i in allowed if i not in picks]:
            notes.append(f"Not used as signals: {listing(left)}. data.channels picks by name.")
        strange = [names[i] for i in picks if not is_electrode(names[i])]
        if 0 < len(strange) <= len(picks) / 2:
            notes.append(f"Used, though not electrode names: {listing(strange)}. See data.exclude.")
    if not picks:
        raise ValueError(
            f"None of its channels is EEG: {listing(names, 20)}. Pick some with data.channels=[…]."
        )
    return picks


def to_volts(data: np.ndarray, unit: str | None, notes: list[str]) -> np.ndarray:
    """Without a unit, amplitude decides: EEG moves by far less than 0.01 V and far more in µV."""
    if unit is None:
        steps = np.abs(np.diff(data[:, :: max(1, data.shape[1] // 10_000)]))
        steps = steps[steps > 0]
        unit = "uV" if steps.size and np.median(steps) > 0.01 else "V"
        word = "microvolts" if unit == "uV" else "volts"
        notes.append(f"Took the values for {word}; data.unit says otherwise.")
    return data * VOLTS[unit.casefold()]
