"""A recording, handed to a stream as an amplifier would."""

import itertools
import time
from collections.abc import Callable, Iterator

from spdnet.data import open_recording
from spdnet.inference._decoder import Decoder
from spdnet.inference._stream import Stream
from spdnet.inference._stream_decisions import Decision

_CHUNK_SECONDS = 0.05


class Replay:
    """``speed`` is 1 for real time, and None for no waiting. ``unit`` is the file's."""

    def __init__(
        self, decoder: Decoder, path: str, markers: bool, speed: float | None, unit: str | None
    ) -> None:
        recipe = (decoder.recipe or {}) | ({"unit": unit} if unit else {})
        self._recording = open_recording(path, recipe, decoder.ch_names)
        self.name, self._has_markers, self._speed = path, markers, speed
        self.sfreq, self.n_chans = self._recording.sfreq, len(self._recording.data)
        self.ch_names: list[str] | None = self._recording.ch_names
        self.unit = "V" if decoder.recipe else None  # cut trials may have been in any
        if markers and not len(self._recording.events):
            raise ValueError(f"{path} has no events. Leave out markers, to decide every step.")

    def stamp(self, decision: Decision) -> float | None:
        return None

    def feed(
        self, stream: Stream, mark: Callable[[float, object], None]
    ) -> Iterator[list[Decision]]:
        recording, started = self._recording, time.monotonic()
        if self._has_markers:
            for onset, event in zip(recording.onsets.tolist(), recording.events, strict=True):
                mark(onset / self.sfreq, event)
        n_times = recording.data.shape[1]
        breaks = {place for place in recording.breaks if 0 < place < n_times}
        size = max(round(self.sfreq * (_CHUNK_SECONDS if self._speed else 1)), 1)
        for begin, end in itertools.pairwise(sorted({*range(0, n_times, size), *breaks, n_times})):
            if self._speed:
                time.sleep(max(started + end / self.sfreq / self._speed - time.monotonic(), 0))
            if begin in breaks:
                stream.gap()
            yield stream.push(recording.data[:, begin:end])
