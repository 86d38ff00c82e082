"""The trials of many files as one set, with an account of all that was left out."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spdnet._core.limits import check_size
from spdnet._core.matching import channel_key, match_channels, pick_channels, same_rate
from spdnet._core.messages import counted, listing, naming, tally
from spdnet.data._epochs._cutting import cut
from spdnet.data._readers import Identity, Recording, is_chatter, named_by
from spdnet.data._recipe import Recipe
from spdnet.data._summary import flat_channels
from spdnet.data._trials import PER_TRIAL, Trials

_USABLE_BAND = 0.45  # of the sampling rate


@dataclass
class Collector:
    """Takes recordings one at a time, so that only their trials stay in memory.

    ``own_window`` lets files of epochs keep theirs, and ``own_band`` lowers the band's upper edge
    to what the rate allows. ``offered`` are classes that the files' paths may name. For
    ``training``, every event must occur and every class must keep a trial; a prediction takes what
    there is.
    """

    recipe: Recipe
    notes: list[str]
    own_window: bool = False
    own_band: bool = False
    training: bool = True
    offered: Sequence[str] = ()
    parts: list[tuple[str, Trials]] = field(default_factory=list)
    events: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    bad_channels: set[str] = field(default_factory=set)
    eventless: list[str] = field(default_factory=list)

    def add(self, source: str, recording: Recording, identity: Identity) -> None:
        self.events += recording.events.tolist()
        if not self._slides and not holds_events(recording, self.recipe.events or ()):
            self.eventless.append(source)
            return
        if not self.parts:
            self._fit_recipe_to(recording)
        if recording.is_projected:
            self.recipe = dataclasses.replace(self.recipe, projected=True)
        if self.recipe.targets and recording.targets is None:
            raise ValueError(f"{source}: data.targets names columns, and this format has none.")
        empty = ~np.isfinite(recording.data).any(1)
        recording.data[empty] = 0  # or else no trial would be finite
        recording.bad_channels += np.array(recording.ch_names)[empty].tolist()
        self.bad_channels |= set(map(channel_key, recording.bad_channels))
        with naming(source):
            trials, lost = cut(recording, self.recipe, self.dropped)
            if len(trials) and self.parts:
                conform(trials, self.parts[0][1], self.parts[0][0])  # fail before reading the rest
        if len(lost) and not self.training:  # so that rows can be matched to events
            seconds = listing((f"{onset:.2f}" for onset in lost), 50)
            what = "windows" if self._slides else "events"
            self.notes.append(f"{source}: no prediction for the {what} at {seconds} s.")
        if len(trials):
            trials = identity.name(trials, source)
            self.parts.append((source, _with_owners(trials, recording, identity)))

    @property
    def _slides(self) -> bool:
        """Whether the windows need no events."""
        needs_labels = self.training and not self.recipe.targets
        return not (self.recipe.events or needs_labels or self.recipe.step is None)

    @property
    def has_events(self) -> bool:
        return not is_chatter(np.array(self.events, dtype=str)).all()

    def _fit_recipe_to(self, recording: Recording) -> None:
        band = self.recipe.band
        if self.own_window and recording.window:
            self.recipe = dataclasses.replace(self.recipe, window=recording.window)
        top = _USABLE_BAND * min(recording.sfreq, self.recipe.resample or np.inf)
        if self.own_band and band and band[0] < top < band[1]:
            self.recipe = dataclasses.replace(self.recipe, band=[band[0], top])

    def finish(self, where: str, paradigm: str | None) -> Trials:
        with naming(where):
            if not self._slides:
                self._check_events()
            self._check_classes()
        self._note_losses()
        trials = join(self.parts, self.notes)
        if not self.recipe.channels:
            trials = self._without_bad_channels(trials)
        return dataclasses.replace(
            trials, paradigm=paradigm, recipe=dataclasses.asdict(self.recipe)
        )

    def _check_events(self) -> None:
        key, other_ways = "events", " To label windows all along it, give step=SECONDS."
        if self.training:
            key, other_ways = "data.events", ""
        if self.offered:
            other_ways += f" The paths may name the classes: {key}=[{','.join(self.offered)}]."
        if not self.events:
            raise ValueError(
                "No events were found, so there are no trials. They are read from annotations, a "
                "stimulus channel or marker column (data.marker=NAME), NAME_events.tsv, or the "
                f"names of files and folders.{other_ways}"
            )
        found = np.array(self.events)
        offer = f"The events found, with counts: {tally(found)}.{other_ways}"
        if not self.recipe.events:
            common = [name for name, _ in Counter(self.events).most_common(3)]
            pairs = zip(sorted(common)[-2:], ("first", "second"), strict=False)
            example = ",".join(f"{name}:{label}" for name, label in pairs)
            raise ValueError(f"Say which events are trials, as in {key}=[{example}]. {offer}")
        absent = [event for event in self.recipe.events if not named_by(found, event).any()]
        if absent and (self.training or len(absent) == len(self.recipe.events)):
            raise ValueError(f"There is no event {listing(absent)}; correct {key}. {offer}")

    def _losses(self) -> str:
        return "; ".join(f"{count} {cause}" for cause, count in (+self.dropped).items())

    def _check_classes(self) -> None:
        kept, lost = bool(self.parts), []
        if self.training and not self.recipe.targets:
            found = {label for _, trials in self.parts for label in np.asarray(trials.y).tolist()}
            lost = sorted(set((self.recipe.events or {}).values()) - found)
        if lost or not kept:
            start, stop = self.recipe.window or (0, 0)
            raise ValueError(
                f"No trials {f'of class {listing(lost)} ' if kept else ''}are left with the window "
                f"{start:g} to {stop:g} s. Dropped: {self._losses()}. Change data.window, or the "
                "option that drops them."
            )

    def _note_losses(self) -> None:
        if total := self.dropped.total():
            self.notes.append(f"Dropped {counted(total, 'trial')}: {self._losses()}.")
        found = np.array(self.events, dtype=str)
        is_used = np.zeros(len(found), dtype=bool)
        for event in self.recipe.events or ():
            is_used |= named_by(found, event)
        if unused := [*found[~is_used].tolist(), *self.unused]:
            self.notes.append(f"Events present but not used: {tally(unused, 12)}.")
        if self.eventless:
            self.notes.append(
                f"Left out for having none of the events: {listing(self.eventless, 4)}."
            )
        for source, trials in self.parts if len(self.parts) > 1 else ():
            flat = flat_channels(trials.X[:20].var(-1, dtype=np.float64).mean(0))
            names = np.array(trials.ch_names)[flat].tolist()
            if names := [name for name in names if channel_key(name) not in self.bad_channels]:
                self.notes.append(f"Flat in {source}, but kept: {listing(names)}.")

    def _without_bad_channels(self, trials: Trials) -> Trials:
        names = np.array(trials.ch_names)
        bad = np.array([channel_key(name) in self.bad_channels for name in names])
        if not bad.any():
            return trials
        if bad.all():
            raise ValueError("Every channel is marked bad somewhere. Pick some: data.channels=[…].")
        note = f"Left out for being marked bad or empty in a recording: {listing(names[bad])}."
        return dataclasses.replace(
            trials, X=trials.X[:, ~bad], ch_names=tuple(names[~bad]), notes=(*trials.notes, note)
        )


def _with_owners(trials: Trials, recording: Recording, identity: Identity) -> Trials:
    if not recording.owners or trials.onset is None:
        return trials
    subject, session = identity.at(np.round(trials.onset * recording.sfreq), recording.owners)
    return dataclasses.replace(trials, subject=subject, session=session, is_identified=True)


def holds_events(recording: Recording, events: Iterable[str]) -> bool:
    return any(named_by(recording.events, event).any() for event in events)


def join(parts: Sequence[tuple[str, Trials]], notes: Sequence[str]) -> Trials:
    """``parts`` pairs each source's name with its trials; the first sets the channel order."""
    reference, first = parts[0]
    arrays, seen = [], dict[tuple[int, bytes, bytes], str]()
    for source, trials in parts:
        with naming(source):
            X = conform(trials, first, reference)
            fingerprint = (len(X), X[0].tobytes(), X[-1].tobytes())
            if fingerprint in seen:
                raise ValueError(
                    f"It holds the same trials as {seen[fingerprint]}, so a model would be tested "
                    "on what it was trained on. Leave one of them out."
                )
        seen[fingerprint] = source
        arrays.append(X)
    check_size((sum(map(len, arrays)), *first.X.shape[1:]), first.X.itemsize, "The set of trials")
    every = [trials for _, trials in parts]
    columns = {name: [getattr(trials, name) for trials in every] for name in PER_TRIAL}
    joined: dict[str, Any] = {
        name: None if any(part is None for part in own) else np.concatenate(own)
        for name, own in columns.items()
    }
    return dataclasses.replace(
        first,
        X=np.concatenate(arrays) if len(arrays) > 1 else arrays[0],
        **joined,
        is_identified=all(trials.is_identified for trials in every),
        notes=tuple(dict.fromkeys([*notes, *(note for trials in every for note in trials.notes)])),
    )


def conform(trials: Trials, first: Trials, reference: str) -> np.ndarray:
    """The array of ``trials`` in the channel order of ``first``, if the two fit together."""
    X = trials.X
    if trials.ch_names and first.ch_names:
        _check_same_channels(trials.ch_names, first.ch_names, reference)
        X = pick_channels(X, match_channels(trials.ch_names, first.ch_names), trials.is_covariance)
    if trials.sfreq and first.sfreq and not same_rate(trials.sfreq, first.sfreq):
        raise ValueError(
            f"Its sampling rate is {trials.sfreq:g} Hz, but that of {reference} is "
            f"{first.sfreq:g} Hz. Bring them to one rate; for recordings, with "
            f"data.resample={min(trials.sfreq, first.sfreq):g}. If it is one device with uneven "
            "time stamps, give its rate instead: data.sfreq=…"
        )
    if X.shape[1:] != first.X.shape[1:] or trials.is_covariance != first.is_covariance:
        raise ValueError(f"It holds {trials!r}, which does not fit {first!r} in {reference}.")
    if (trials.y is None) != (first.y is None):
        raise ValueError(f"Only one of it and {reference} has labels. Give labels for both.")
    if np.asarray(trials.y).shape[1:] != np.asarray(first.y).shape[1:]:
        raise ValueError(f"It has another number of targets than {reference}. Give both the same.")
    return X


def _check_same_channels(own: Sequence[str], others: Sequence[str], reference: str) -> None:
    own_keys, other_keys = set(map(channel_key, own)), set(map(channel_key, others))
    differences = {
        "lacks": [name for name in others if channel_key(name) not in own_keys],
        "adds": [name for name in own if channel_key(name) not in other_keys],
    }
    found = " and ".join(f"{verb} {listing(names)}" for verb, names in differences.items() if names)
    if found:
        raise ValueError(
            f"Its channels differ from those of {reference}: it {found}. Keep the shared ones; "
            "for recordings, with data.channels=[…] or data.exclude=[…]."
        )
