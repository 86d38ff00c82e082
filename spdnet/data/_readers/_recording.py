"""One continuous recording, whatever file it came from, and the kind of each of its channels."""

import re
from dataclasses import dataclass, field

import numpy as np

from spdnet._core.matching import channel_key, match_channels
from spdnet._core.messages import fold, listing
from spdnet.data._readers._events import Events
from spdnet.data._recipe import VOLTS, Recipe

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
        r".*(marker|trigger|event|annotation|stimul).*|(stim|sti|trig|trg|mark|mrk)(channel)?\d*"
        r"|status|labels?|class|target|condition|code|elements"
    ),
    "auxiliary": re.compile(
        r".*(aux|accel|gyro|magnet|analog|digital|other|notused|battery|ppg|eog|ecg|ekg|emg|gsr"
        r"|resp|temp|pulse|spo2|sao2|photic|quality|impedance|counter|index|packet|package|unnamed"
        r"|interpolated|headband).*|(acc|mag)[xyz]?\d*|(exg|erg|misc|dc)\d+|eda|plet|"
        r"(hsi|cq|delta|theta|alpha|beta|gamma).*|samples?(no|number|id)?|epoch|trial|id|no?|row|"
    ),
}


@dataclass
class Recording:
    """``data`` is ``(channels, times)`` in volts; onsets, breaks and spans count its samples.

    A span is a start and a duration. A break is the first sample after a pause or a splice: no
    filter and no trial crosses one. ``window`` is that of stored epochs, laid end to end.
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

    def mark(self, found: Events, recipe: Recipe) -> "Recording":
        """Replace the events. As in MNE, some names mean a break or a bad span, unless wanted."""
        wanted = {event.casefold() for event in recipe.events or ()}
        names = ["" if name in wanted else name for name in map(str.casefold, found.names)]
        is_break = np.array([_BREAK.fullmatch(name) is not None for name in names], dtype=bool)
        is_bad = np.array([name.startswith("bad") for name in names], dtype=bool) & ~is_break
        self.breaks += found.onsets[is_break].tolist()
        self.bad_spans += zip(found.onsets[is_bad], found.durations[is_bad], strict=True)
        self.onsets, self.events = (part[~is_break & ~is_bad] for part in found[:2])
        return self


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
    allowed = [i for i, name in enumerate(names) if channel_key(name) not in excluded]
    if recipe.channels:
        picks = [i for i in match_channels(names, recipe.channels) if i in allowed]
        odd = [names[i] for i in picks if kinds[i] in ("time", "marker")]
        if odd:
            notes.append(f"Used as signals, as asked, though they are not: {listing(odd)}.")
    else:
        # One kind only: volts and teslas do not belong in one covariance.
        kind = next((kind for kind in BRAIN_KINDS if kind in map(kinds.__getitem__, allowed)), None)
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
