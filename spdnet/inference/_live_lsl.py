"""Lab Streaming Layer: samples and markers in, decisions out."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from spdnet._core.messages import listing
from spdnet.inference._stream import Stream
from spdnet.inference._stream_decisions import Decision

_POLL_SECONDS = 0.02
_SAMPLES_AT_ONCE = 1024
_LAGGING_SECONDS = 2
# A stream's stated rate is held against its time stamps once it has run for this long.
_RATE_SECONDS, _RATE_TOLERANCE = 10, 0.03


def _lsl() -> ModuleType:
    try:
        from mne_lsl import lsl
    except ImportError as error:
        raise ValueError(
            "Lab Streaming Layer needs the extra spdnet[live]: pip install mne-lsl. "
            "input=FILE replays a recording without it."
        ) from error
    return lsl


def _connect(name: str, timeout: float) -> Any:
    # liblsl pastes the name into a query, where a quote would end it.
    found = _lsl().resolve_streams(timeout, name=None if "'" in name else name)
    found = [info for info in found if info.name == name]
    if not found:
        others = sorted(f"{info.name} ({info.stype})" for info in _lsl().resolve_streams(1.0))
        hint = f"These are there: {listing(others)}." if others else "There are no streams at all."
        raise ValueError(
            f"No stream named {name} was found in {timeout:g} s. {hint} "
            "Start the device's LSL program, and check the name and the firewall."
        )
    if len(found) > 1:
        hosts = listing(info.hostname for info in found)
        raise ValueError(f"{len(found)} streams are named {name}, on {hosts}. Rename all but one.")
    return _lsl().StreamInlet(found[0], processing_flags=["clocksync"])


class Inlet:
    """A stream of samples, and optionally one of markers, on the local clock.

    The unit that a stream states is not read: there are too many spellings, and it is often wrong.
    """

    def __init__(self, name: str, markers: str | None, timeout: float, max_gap: float) -> None:
        self.name, self._timeout, self._max_gap = name, timeout, max_gap
        self._samples = _connect(name, timeout)
        self.sfreq = float(self._samples.sfreq)
        if self._samples.dtype == "string" or not self.sfreq:
            raise ValueError(
                f"The stream {name} has no regular sampling rate, or holds text. Name the stream "
                "of the signal; one of events goes in markers=."
            )
        self._markers = None if markers is None else _connect(markers, timeout)
        for inlet in filter(None, (self._markers, self._samples)):
            with self._watching(inlet):
                inlet.time_correction(timeout)  # the first takes a while
                inlet.open_stream(timeout)
        with self._watching(self._samples):
            names = self._samples.get_sinfo(timeout).get_channel_names()
        self.n_chans = self._samples.n_channels
        is_named = names is not None and len(names) == self.n_chans
        self.ch_names = [name or "" for name in names] if is_named else None
        self._last_stamp: float | None = None
        self._offset = 0.0  # from a `Stream`'s time to LSL's

    def stamp(self, decision: Decision) -> float | None:
        return decision.time + self._offset

    def feed(
        self, stream: Stream, mark: Callable[[float, object], None]
    ) -> Iterator[list[Decision]]:
        """The decisions of each chunk, for as long as samples come."""
        heard, pace = time.monotonic(), _Pace(self.sfreq)
        while True:
            samples, stamps = self._pull()
            if len(stamps):
                heard = time.monotonic()
            elif time.monotonic() - heard > self._timeout:
                raise ValueError(
                    f"The stream {self.name} was lost: it sent nothing for {self._timeout:g} s."
                )
            decisions = []
            for part, own in self._unbroken(samples, stamps):
                if (pause := self._pause_before(own[0])) > self._max_gap:
                    stream.gap(pause)
                    pace.restart()
                pace.check(own, self._samples.samples_available)
                self._last_stamp = float(own[-1])
                self._offset = self._last_stamp - stream.time - (len(own) - 1) / self.sfreq
                self._pass_markers(mark)
                decisions += stream.push(part.T)
            if not len(stamps) and self._pass_markers(mark):
                decisions = stream.push(samples.T)
            yield decisions

    def _pass_markers(self, mark: Callable[[float, object], None]) -> int:
        if self._markers is None or self._last_stamp is None:
            return 0
        with self._watching(self._markers):
            values, stamps = self._markers.pull_chunk()
        for value, stamp in zip(values, stamps.tolist(), strict=True):
            mark(stamp - self._offset, value[0])
        return len(stamps)

    def _pull(self) -> tuple[np.ndarray, np.ndarray]:
        """All that has come; or else the next sample, as soon as it does."""
        with self._watching(self._samples):
            samples, stamps = self._samples.pull_chunk(0.0, _SAMPLES_AT_ONCE)
            return (samples, stamps) if len(stamps) else self._samples.pull_chunk(_POLL_SECONDS, 1)

    def _unbroken(
        self, samples: np.ndarray, stamps: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        cuts = np.flatnonzero(np.diff(stamps) - 1 / self.sfreq > self._max_gap) + 1
        parts = zip(np.split(samples, cuts), np.split(stamps, cuts), strict=True)
        return list(parts) if len(stamps) else []

    def _pause_before(self, stamp: float) -> float:
        return 0.0 if self._last_stamp is None else stamp - self._last_stamp - 1 / self.sfreq

    @contextmanager
    def _watching(self, inlet: Any) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, TimeoutError) as error:
            raise ValueError(f"The stream {inlet.name} was lost: its sender has gone.") from error


class _Pace:
    """Warns, once each, of samples that come at another rate than stated, or that pile up."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._checks_rate, self._checks_lag = sfreq, True, True
        self.restart()

    def restart(self) -> None:
        self._first, self._count = 0.0, 0

    def check(self, stamps: np.ndarray, n_waiting: int) -> None:
        self._first = self._first if self._count else float(stamps[0])
        self._count += len(stamps)
        if self._checks_rate and (span := stamps[-1] - self._first) > _RATE_SECONDS:
            self._checks_rate = False
            if abs((rate := (self._count - 1) / span) / self._sfreq - 1) > _RATE_TOLERANCE:
                warnings.warn(
                    f"The stream states a rate of {self._sfreq:g} Hz, but its samples come at "
                    f"{rate:.4g} Hz. If some are lost on the way, the decisions suffer.",
                    stacklevel=2,
                )
        if self._checks_lag and n_waiting > _LAGGING_SECONDS * self._sfreq:
            self._checks_lag = False
            warnings.warn(
                f"The decisions lag {n_waiting / self._sfreq:.1f} s behind the stream. "
                "If they do not catch up, raise step.",
                stacklevel=2,
            )


@contextmanager
def publishing(
    name: str, channels: Sequence[str], kind: str
) -> Iterator[Callable[[Decision, float | None], None]]:
    """Yields the function that sends a decision's values, or NaN if it is withheld."""
    info = _lsl().StreamInfo(name, kind, len(channels), 0.0, "float32", f"spdnet-{name}")
    info.set_channel_names(list(channels))
    outlet = _lsl().StreamOutlet(info)

    def publish(decision: Decision, stamp: float | None) -> None:
        values = decision.probabilities * (np.nan if decision.withheld else 1)
        outlet.push_sample(values, stamp or 0.0)  # 0 stands for now

    try:
        yield publish
    finally:
        if outlet.has_consumers:
            time.sleep(0.5)  # an outlet that closes drops what it has not sent
