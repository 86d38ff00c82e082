"""A live session: from a source through a stream, to the log and to whoever listens."""

import csv
import functools
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spdnet._core.files import spreadsheet_safe
from spdnet._core.messages import counted, listing, naming
from spdnet._core.settings import bounded
from spdnet._pipeline.tasks import Task
from spdnet.data import Recipe, event_name, named_by, names
from spdnet.inference._batch_files import value_columns
from spdnet.inference._decoder import Decoder
from spdnet.inference._live_lsl import Inlet, publishing
from spdnet.inference._live_replay import Replay
from spdnet.inference._stream import Stream
from spdnet.inference._stream_decisions import Decision

#: Takes a decision and its time on LSL's clock, if it has one.
_Sink = Callable[[Decision, float | None], object]


@dataclass(frozen=True)
class LiveSettings:
    """The keys that configs/live.yaml explains."""

    stream: Any = None
    input: Any = None
    step: float = bounded(0.1, 0)
    markers: Any = None
    events: Any = None
    adapt: bool = False
    forgetting: float = bounded(0.98, 0, 1)
    domain: Any = None
    confidence: float = bounded(0.0, 0, 1)
    reject: float | None = bounded(None, 0)
    unit: Any = None
    ch_names: Any = None
    overwrite: bool = False
    publish: Any = "auto"
    duration: float | None = bounded(None, 0)
    timeout: float = bounded(10, 0.1)
    max_gap: float = bounded(0.25, 0)
    speed: float | None = bounded(None, 0)

    def __post_init__(self) -> None:
        if (self.stream is None) == (self.input is None):
            raise ValueError("Give either stream=NAME for LSL, or input=FILE to replay a file.")
        if self.stream is not None and self.markers is True:
            raise ValueError("With stream=, markers= must be the name of the markers' stream.")
        if self.input is not None and self.markers not in (None, True, False):
            raise ValueError("A replay takes the file's own markers: write markers=true.")


@dataclass(eq=False)
class LiveSession:
    """Runs until the source ends. As text, it sums up what was decided so far."""

    decoder: Decoder
    settings: LiveSettings
    output: Path | None
    labels: Counter[Any] = field(default_factory=Counter)
    withheld: Counter[str] = field(default_factory=Counter)
    ignored: Counter[str] = field(default_factory=Counter)
    has_begun: bool = False

    def decisions(self, say: Callable[[str], object]) -> Generator[Decision, None, None]:
        """Each is in the log, and has been published, by the time it is yielded."""
        settings, task = self.settings, self.decoder.task
        _check_log(self.output, settings)
        source = self._open_source(say)
        with naming(source.name):
            stream = self._open_stream(source)
        with ExitStack() as stack:
            sinks: list[_Sink] = []
            automatic = None if settings.stream is None else "spdnet"
            if name := automatic if settings.publish == "auto" else settings.publish:
                kind = "Probabilities" if task.has_classes else "Predictions"
                channels = list(map(str, task.names.tolist()))
                sinks.append(stack.enter_context(publishing(str(name), channels, kind)))
                say(f"Publishing the decisions as the stream {name}.")
            if self.output is not None:
                sinks.append(stack.enter_context(_logging(self.output, task)))
            when = "after each marker" if settings.markers else f"every {settings.step:g} s"
            say(
                f"Decoding {source.name}: {self.decoder.n_chans} channels at {source.sfreq:g} Hz, "
                f"{when}. Ctrl-C stops."
            )
            self.has_begun, end = True, settings.duration or np.inf
            for chunk in source.feed(stream, functools.partial(self._mark, stream)):
                for decision in (each for each in chunk if each.time <= end):
                    for sink in sinks:
                        sink(decision, source.stamp(decision))
                    self._count(decision)
                    yield decision
                if stream.time > end:
                    return

    def _open_source(self, say: Callable[[str], object]) -> Inlet | Replay:
        own = self.settings
        if own.input is not None:
            return Replay(self.decoder, str(own.input), bool(own.markers), own.speed, own.unit)
        say(f"Looking for the stream {own.stream}.")
        markers = str(own.markers) if own.markers else None
        return Inlet(str(own.stream), markers, own.timeout, own.max_gap)

    def _open_stream(self, source: Inlet | Replay) -> Stream:
        own, wanted = self.settings, self.decoder.n_chans
        ch_names = names(own.ch_names) or source.ch_names
        if ch_names is not None and len(ch_names) != source.n_chans:
            raise ValueError(f"It has {source.n_chans} channels, but ch_names has {len(ch_names)}.")
        if ch_names is None and source.n_chans != wanted:
            raise ValueError(
                f"It has {source.n_chans} channels without names, and the model needs {wanted}. "
                "Name them all with ch_names=[...]."
            )
        if ch_names is None and self.decoder.ch_names:
            warnings.warn(
                "The stream does not name its channels, so they are taken for "
                f"{listing(self.decoder.ch_names)}. If they are not, give ch_names=[...].",
                stacklevel=2,
            )
        keys = ("adapt", "forgetting", "domain", "confidence", "reject")
        return self.decoder.stream(
            None if own.markers else own.step,
            ch_names=ch_names,
            sfreq=source.sfreq,
            unit=source.unit if isinstance(source, Replay) else own.unit,
            **{key: getattr(own, key) for key in keys},
        )

    def _mark(self, stream: Stream, time: float, value: object) -> None:
        name, given = event_name(value), self.settings.events
        trained = (self.decoder.recipe or {}).get("events")
        wanted = Recipe.checked({"events": given or trained}).events
        if given == "all" or not wanted or any(named_by(np.array([name]), e)[0] for e in wanted):
            stream.mark(time, name)
            return
        if not self.ignored:
            warnings.warn(
                f"Markers such as {name} get no decision, as they are not among {listing(wanted)}. "
                "See events=.",
                stacklevel=2,
            )
        self.ignored[name] += 1

    def _count(self, decision: Decision) -> None:
        if decision.withheld:
            self.withheld[decision.withheld] += 1
        else:
            self.labels[decision.label if self.decoder.task.has_classes else "predicted"] += 1

    def __str__(self) -> str:
        def tally(counts: Counter[Any]) -> str:
            return listing(f"{name} ({count})" for name, count in counts.most_common())

        total = counted(self.labels.total() + self.withheld.total(), "decision")
        parts = [f"Wrote {total} to {self.output}" if self.output else f"Made {total}"]
        parts[0] += f": {tally(self.labels)}" if self.labels else ""
        parts += [f"Withheld: {tally(self.withheld)}"] if self.withheld else []
        parts += [f"Markers not used: {tally(self.ignored)}"] if self.ignored else []
        return ". ".join(parts) + "."


def _check_log(path: Path | None, settings: LiveSettings) -> None:
    if path is not None and path.suffix.lower() != ".csv":
        raise ValueError(f"Cannot write the log to {path}: the name must end in .csv.")
    if path is not None and path.exists():
        source = Path(str(settings.input)).expanduser()
        if source.exists() and path.samefile(source):
            raise ValueError(f"{path} is the input. Choose another output.")
        if not settings.overwrite:
            raise ValueError(f"{path} is there already. Choose another output, or overwrite=true.")


@contextmanager
def _logging(path: Path, task: Task) -> Iterator[_Sink]:
    """Each row is written whole and at once, so the log survives however the process ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", buffering=1, encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *value_columns(task), "withheld", "marker", "lsl_time"])

        def log(decision: Decision, stamp: float | None) -> None:
            label = [_text(decision.label)] if task.has_classes else []
            values = (f"{value:.7g}" for value in decision.probabilities.tolist())
            notes = decision.withheld, _text(decision.marker), stamp and f"{stamp:.6f}"
            writer.writerow([f"{decision.time:.6f}", *label, *values, *notes])

        yield log


def _text(value: object) -> str:
    return "" if value is None else spreadsheet_safe(value)
