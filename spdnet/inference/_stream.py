"""From samples as they arrive to decisions: filter, keep the latest, and cut each due window."""

import heapq
import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from spdnet._core.causal import ForwardFilter
from spdnet._core.limits import check_size
from spdnet._core.matching import match_channels, rate_ratio, same_rate
from spdnet._core.settings import bounded, parse
from spdnet._core.tensors import as_tensor
from spdnet.data import VOLTS, Recipe
from spdnet.inference._domains import chosen_domain
from spdnet.inference._stream_decisions import Decider, Decision

# A marker may be reported this many seconds after its window has ended.
_LATEST_MARKER = 5


@dataclass(frozen=True)
class _Options:
    step: float | None = bounded(None, 0)
    sfreq: float | None = bounded(None, 1)
    adapt: bool = False
    forgetting: float = bounded(1.0, 0, 1)
    confidence: float = bounded(0.0, 0, 1)
    reject: float | None = bounded(None, 0)


class _Ring:
    """The latest filtered samples of one unbroken run, which began at the input's ``begin``."""

    def __init__(self, begin: int, filter: ForwardFilter, n_chans: int, kept: int) -> None:
        self.begin, self.count = begin, 0
        self._filter, self._size = filter, kept
        # Each sample is stored twice, a turn apart, so that every window lies in one piece.
        self._samples = np.empty((n_chans, 2, kept))

    def extend(self, samples: np.ndarray) -> None:
        filtered, first = self._filter(samples)[:, None], self.count % self._size
        self.count += filtered.shape[-1]
        last = min(first + filtered.shape[-1], self._size)
        self._samples[..., first:last] = filtered[..., : last - first]
        if rest := filtered.shape[-1] - (last - first):
            self._samples[..., :rest] = filtered[..., -rest:]

    def window(self, start: int, length: int, margin: int) -> np.ndarray:
        """A margin that lies before the run or after the window is mirrored."""
        before = min(margin, start)
        first = (start - before) % self._size
        window = self._samples.reshape(-1, 2 * self._size)[:, first : first + before + length]
        return np.pad(window, ((0, 0), (margin - before, margin)), "reflect") if margin else window


class Stream:
    """Decisions on the latest window of a signal, as its samples arrive. See `Decoder.stream`.

    For a model that was trained with ``data.causal=true``, a window gets the probabilities that
    the same stretch of a recording gets offline, however the samples were divided into chunks.

    Args:
        decoder: the model, from `spdnet.load`. The stream never changes it.
        step: seconds between decisions; None decides once after each call of `mark`.
        ch_names: the samples' channels, from which the model's are picked by name.
        sfreq: their rate in Hz, if it is not the model's.
        unit: "V", "mV", "uV" or "nV". By default, the first window's amplitude decides between
            volts and microvolts.
        domain: one of ``decoder.domains``, whose statistics are used.
        adapt: follow the session without labels, starting from the trained statistics. Only clean
            windows count, and with a ``step``, only those that do not overlap.
        forgetting: the share of its weight that the past keeps at each such window.
        confidence: withhold a label whose probability is lower.
        reject: withhold the label of a window that swings by more microvolts; by default, the
            training's ``data.reject``. A model's own ``preprocessing.reject`` applies as well.

    Attributes:
        sfreq: the rate of the samples that `push` takes.
        time: the seconds of samples and gaps so far.

    >>> import warnings
    >>> from spdnet.data import simulate
    >>> from spdnet.training import NetworkClassifier
    >>> trials = simulate(n_trials=12)
    >>> decoder = NetworkClassifier(max_epochs=1).fit(trials, trials.y).decoder_
    >>> with warnings.catch_warnings(action="ignore"):  # that these trials were not causal
    ...     stream = decoder.stream(step=0.5)
    >>> [round(decision.time, 1) for decision in stream.push(np.hstack(trials.X[:2]))]
    [1.5, 2.0, 2.5, 3.0]
    """

    def __init__(
        self,
        decoder: Any,
        step: float | None = 0.1,
        *,
        ch_names: Sequence[str] | None = None,
        sfreq: float | None = None,
        unit: str | None = None,
        domain: str | None = None,
        adapt: bool = False,
        forgetting: float = 0.98,
        confidence: float = 0.0,
        reject: float | None = None,
    ) -> None:
        numbers = {"step": step, "sfreq": sfreq, "confidence": confidence, "reject": reject}
        plain = {key: float(n) if isinstance(n, np.number) else n for key, n in numbers.items()}
        parse(_Options, plain | {"adapt": adapt, "forgetting": forgetting})
        steps, recipe = decoder.preprocessing, Recipe.checked(decoder.recipe or {})
        self.sfreq = _input_rate(decoder, recipe, sfreq)
        self._rate = steps.sfreq or self.sfreq
        self._ratio = float(rate_ratio(self.sfreq, self._rate))
        if step is not None and step * self.sfreq < 0.999:
            raise ValueError(f"A step of {step:g} s is less than a sample at {self.sfreq:g} Hz.")
        if adapt and not decoder.module.can_adapt:
            raise ValueError("This model has no recentring to adapt. Train it with adapt=true.")
        if adapt and forgetting < 1 and not decoder.module.can_forget:
            warnings.warn(
                "The network's adapt takes no forgetting, so all past windows keep their weight.",
                stacklevel=3,
            )
            forgetting = 1.0
        if confidence and not decoder.task.has_classes:
            raise ValueError("A regression has no probabilities: leave out confidence.")
        self._channels = _channels(decoder, ch_names)
        self._n_given = decoder.n_chans if ch_names is None else len(ch_names)
        self._step, self._recipe, self._margin = step, recipe, steps.margin
        self._length = steps.n_times - 2 * steps.margin
        self._kept = steps.n_times + math.ceil((_LATEST_MARKER + 1) * self._rate)
        check_size((decoder.n_chans, self._kept), 8, "The stream's buffer")
        self._decider = Decider(
            decoder.module,
            decoder.task,
            decoder.scale,
            _factors(unit, recipe, decoder.recipe is not None),
            not (recipe.band and recipe.band[0]),
            _domain(decoder, domain, adapt),
            confidence,
            reject or recipe.reject,
            forgetting if adapt else None,
            0 if step is None else (self._length - 1.5) / self._rate,
        )
        ForwardFilter(recipe.band, self.sfreq, self._rate)(np.zeros((1, 1)))  # imports SciPy now
        self._ring: _Ring | None = None
        self._n_read, self._n_steps, self._is_missing = 0, 0, False
        self._markers: list[tuple[int, str]] = []
        _warn_of_differences(decoder, recipe, self.sfreq)

    @property
    def time(self) -> float:
        return self._n_read / self.sfreq

    def push(self, samples: Any) -> list[Decision]:
        """Take the next samples. After one that is not finite, the filter and window start anew.

        Args:
            samples: ``(channels, times)``, unfiltered, as recorded; any number of times.

        Returns:
            The decisions whose windows are now complete, in order of time.
        """
        samples = self._picked(samples)
        is_usable = np.isfinite(samples).all(0)
        n_skipped = max(round(self._recipe.skip * self.sfreq) - self._n_read, 0)
        is_usable[:n_skipped] = False
        # No more than a second at once, or the ring would turn before its windows were read.
        seconds = range(0, len(is_usable), int(self.sfreq))
        changes = [] if is_usable.all() else (np.flatnonzero(np.diff(is_usable)) + 1).tolist()
        decisions = self._due()
        for begin, end in itertools.pairwise(sorted({*seconds, *changes, len(is_usable)})):
            if is_usable[begin]:
                self._extend(samples[:, begin:end])
            elif end > n_skipped:
                self._interrupt("Samples are not finite")
            self._n_read += end - begin
            decisions += self._due()
        return decisions

    def mark(self, time: float | None = None, name: str | None = None) -> None:
        """Ask for a decision on the trial that follows an event, cut as in training.

        It comes from the `push` that completes the trial, or from the next one.

        Args:
            time: of the event, in seconds from the first sample; by default, of the next sample.
            name: to know the decision by, as its ``marker``.
        """
        if self._step is not None:
            raise ValueError("This stream decides every step. For markers, open it with step=None.")
        time = self.time if time is None else _seconds(time, "time")
        edges = (time, self._recipe.delay, (self._recipe.window or [0])[0])
        start = sum(round(edge * self.sfreq) for edge in edges)
        heapq.heappush(self._markers, (start, "" if name is None else str(name)))

    def gap(self, seconds: float = 0.0) -> None:
        """Say that samples were lost before the next one. No window reaches across them.

        Args:
            seconds: how many, if it is known.
        """
        if _seconds(seconds, "seconds") < 0:
            raise ValueError(f"A gap cannot last {seconds:g} s.")
        self._interrupt(f"{seconds:.3g} s are missing" if seconds else "The signal breaks off")
        self._n_read += round(seconds * self.sfreq)

    def _picked(self, samples: Any) -> np.ndarray:
        if not (type(samples) is np.ndarray and samples.dtype.kind == "f"):
            samples = as_tensor(samples).numpy(force=True)
        if samples.ndim != 2 or len(samples) != self._n_given:
            is_turned = samples.shape[-1:] == (self._n_given,)
            remedy = "Put the channels first." if is_turned else "To pick by name, give ch_names=."
            raise ValueError(
                f"The stream takes samples ({self._n_given}, times), but their shape is "
                f"{samples.shape}. {remedy}"
            )
        return samples[self._channels]

    def _interrupt(self, cause: str) -> None:
        if not self._is_missing:
            warnings.warn(
                f"{cause} at {self.time:.2f} s. Decisions go on after the gap, once there are "
                f"{self._length / self._rate:.2g} s of signal again.",
                stacklevel=3,
            )
        self._ring, self._is_missing = None, True

    def _extend(self, samples: np.ndarray) -> None:
        if self._ring is None:
            band_pass = ForwardFilter(self._recipe.band, self.sfreq, self._rate)
            self._ring = _Ring(self._n_read, band_pass, len(samples), self._kept)
            self._is_missing = False
            if self._step is not None:
                self._n_steps = math.ceil((self._n_read - 0.499) / (self._step * self.sfreq))
        self._ring.extend(samples)

    def _due(self) -> list[Decision]:
        decisions = []
        while self._markers:
            start, name = self._markers[0]
            if (decision := self._decide(start, name or None)) is None:
                break
            decisions.append(decision)
            heapq.heappop(self._markers)
        while self._step is not None and self._ring is not None:
            if (decision := self._decide(self._n_steps * self._step * self.sfreq, None)) is None:
                break
            decisions.append(decision)
            self._n_steps += 1
        return decisions

    def _decide(self, start: float, marker: str | None) -> Decision | None:
        """On the window that begins at that sample of the input; None until it is complete."""
        ring, span = self._ring, (self._length - 1) / self._ratio
        time = (round(start) + round(span)) / self.sfreq
        if round(start) < (self._n_read if ring is None else ring.begin):
            return self._decider.withhold(time, "gap", marker)
        if ring is None:
            return None
        first = max(round((start - ring.begin) * self._ratio), 0)
        if (spare := ring.count - first - self._length) < 0:
            return None
        if spare > _LATEST_MARKER * self._rate:
            return self._decider.withhold(time, "late", marker)
        return self._decider.decide(ring.window(first, self._length, self._margin), time, marker)


def _seconds(value: Any, name: str) -> float:
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise ValueError(f"{name} must be a number of seconds, got {value}.")
    return float(value)


def _input_rate(decoder: Any, recipe: Recipe, sfreq: float | None) -> float:
    if decoder.preprocessing.n_times is None:
        raise ValueError(
            "This model was trained on covariances, so it knows no window to cut from a stream. "
            "Train it on recordings, with data.causal=true."
        )
    if sfreq is None and recipe.resample and not recipe.sfreq:
        raise ValueError(
            f"The training data were resampled to {recipe.resample:g} Hz, so the rate of the "
            "samples is not known. Give sfreq=."
        )
    if (rate := sfreq or recipe.sfreq or decoder.sfreq) is None:
        raise ValueError("The model's trials had no sampling rate. Give sfreq=.")
    if recipe.band and recipe.band[1] >= rate / 2:
        raise ValueError(
            f"At a rate of {rate:g} Hz, the samples cannot hold the model's band, which reaches "
            f"{recipe.band[1]:g} Hz. The model was trained at {decoder.sfreq:g} Hz."
        )
    return float(rate)


def _channels(decoder: Any, ch_names: Sequence[str] | None) -> list[int]:
    if ch_names is not None and decoder.ch_names:
        return match_channels(list(ch_names), decoder.ch_names)
    if ch_names is not None and len(ch_names) != decoder.n_chans:
        raise ValueError(
            f"The model was trained on {decoder.n_chans} channels without names, and cannot pick "
            f"them from these {len(ch_names)}."
        )
    return list(range(decoder.n_chans))


def _factors(unit: str | None, recipe: Recipe, is_in_volts: bool) -> list[float]:
    if unit is None:
        own = VOLTS[(recipe.unit or "V").casefold()] if is_in_volts else 1 / VOLTS["uv"]
        return sorted({VOLTS["v"], VOLTS["uv"], own})
    if str(unit).casefold() not in VOLTS:
        raise ValueError(f"unit must be V, mV, uV or nV, got {unit}.")
    return [VOLTS[unit.casefold()]]


def _domain(decoder: Any, domain: str | None, adapts: bool) -> str | None:
    name, fallback = chosen_domain(decoder.module, domain)
    if fallback and not adapts:
        warnings.warn(f"{fallback} Give domain=, or adapt=true.", stacklevel=4)
    return name


def _warn_of_differences(decoder: Any, recipe: Recipe, sfreq: float) -> None:
    notes = []
    if decoder.recipe is None:
        notes.append(
            "This model was trained on cut trials, not with data.causal=true on recordings. It "
            "does not know how they were filtered: the samples must be filtered alike, and its "
            "score may not hold."
        )
    elif not recipe.causal:
        notes.append(
            "This model was trained with filters that look ahead in time, which a stream cannot, "
            "so its score may not hold. Train it with data.causal=true."
        )
    if (decoder.recipe or {}).get("projected"):
        notes.append("The training recordings had projectors applied, which the samples need too.")
    if decoder.sfreq and not (recipe.resample or same_rate(sfreq, decoder.sfreq)):
        notes.append(
            f"The samples are resampled from a rate of {sfreq:g} Hz to the model's "
            f"{decoder.sfreq:g} Hz."
        )
    for note in notes:
        warnings.warn(note, stacklevel=4)
