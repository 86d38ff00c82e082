"""The one container that every source of data fills."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

PER_TRIAL = {
    "y": "labels",
    "subject": "subject names",
    "session": "session names",
    "file": "file names",
    "onset": "onsets",
    "stretch": "stretch numbers",
}


def _unknown() -> np.ndarray:
    return np.array([], dtype=str)


@dataclass(frozen=True, eq=False, repr=False)
class Trials:
    """Labelled trials, or their covariances, and what is known about them.

    Args:
        X: signals ``(N, channels, times)`` or covariances ``(N, n, n)``. Recordings are in volts.
        y: a label for each trial (integers, floats or words), continuous targets ``(N,)`` or
            ``(N, k)``, or None. A table of one column will do.
        subject: a name for each trial; one name stands for all, and the default is "1".
        session: likewise.
        sfreq: the sampling rate in Hz, if known.
        ch_names: the channel names, if known.
        is_covariance: whether ``X`` holds covariances.
        tmin: seconds from the event to the first sample of ``X``.
        margin: seconds at each end of ``X`` that lie outside the window of interest. They are
            there to take up the edge effects of later filters, and are cropped afterwards.
        paradigm: "motor_imagery", "ssvep", "p300", "emg" or "rest", if the source knows.
        recipe: how recordings were filtered and cut, as plain JSON, for repeating at prediction.
        notes: what the reader did or left out, in sentences for the user.
        file: the recording that each trial was cut from, ``(N,)``, if known.
        onset: seconds from the start of that recording to each trial's event or window, ``(N,)``.
        stretch: a number that the windows cut from one stretch of a file share, ``(N,)``.
        is_identified: whether the source stated a subject or a session. By default, whether one
            is given here.

    Attributes:
        n_chans: the number of channels. Each argument is an attribute too.

    >>> trials = Trials(np.zeros((4, 2, 100)), np.array(["a", "b", "a", "b"]), sfreq=100.0)
    >>> trials[trials.y == "a"]
    Trials(2 trials, 2 channels, 100 samples)
    """

    X: np.ndarray
    y: np.ndarray | None = None
    subject: np.ndarray = field(default_factory=_unknown)
    session: np.ndarray = field(default_factory=_unknown)
    sfreq: float | None = None
    ch_names: tuple[str, ...] | None = None
    is_covariance: bool = False
    tmin: float = 0.0
    margin: float = 0.0
    paradigm: str | None = None
    recipe: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()
    file: np.ndarray | None = None
    onset: np.ndarray | None = None
    stretch: np.ndarray | None = None
    is_identified: bool | None = None

    def __post_init__(self) -> None:
        if self.X.ndim != 3 or (self.is_covariance and self.X.shape[1] != self.X.shape[2]):
            raise ValueError(
                "X must hold trials (N, channels, times) or covariances (N, n, n), "
                f"but its shape is {self.X.shape}."
            )
        is_given = is_named = False
        for name in ("subject", "session"):
            given = getattr(self, name)
            is_empty = given is None or np.size(given) == 0
            is_given |= not is_empty
            values = np.asarray("1" if is_empty else given)
            values = values if values.dtype.kind == "U" else values.astype(str)
            self._set(name, values)
            # One name that stands for all trials takes no memory, and should not come to.
            is_named |= bool(((values[:1] if values.strides == (0,) else values) != "1").any())
        is_stated = is_given if self.is_identified is None else self.is_identified
        self._set("is_identified", bool(is_stated or is_named))
        for name, what in PER_TRIAL.items():
            if (given := getattr(self, name)) is not None:
                self._set(name, self._one_per_trial(as_column(given), name, what))
        if self.ch_names is not None:
            self._set("ch_names", tuple(str(name) for name in self.ch_names))
            if len(self.ch_names) != self.n_chans:
                raise ValueError(
                    f"There are {len(self.ch_names)} channel names for {self.n_chans} channels."
                )
        if self.sfreq is not None and not 0 < self.sfreq < np.inf:
            raise ValueError(f"sfreq must be the sampling rate in Hz, got {self.sfreq}.")
        self._set("notes", tuple(self.notes))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _one_per_trial(self, values: np.ndarray, name: str, what: str) -> np.ndarray:
        if values.size == 1 and name in ("subject", "session", "file"):
            return np.broadcast_to(values.reshape(()), len(self))
        if values.ndim != 1 and not (
            name == "y" and values.ndim == 2 and values.dtype.kind in "iuf"
        ):
            raise ValueError(f"The {what} have the shape {values.shape}, but must be one column.")
        if len(values) != len(self):
            raise ValueError(
                f"There are {len(values)} {what} for {len(self)} trials. Give one for each trial."
            )
        return values

    @property
    def n_chans(self) -> int:
        return self.X.shape[1]

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, index: int | slice | np.ndarray | list[int]) -> "Trials":
        """The trials picked by a slice, a mask or indices. An integer gives a set of one."""
        if isinstance(index, int | np.integer):
            index = [int(index)]
        columns = {name: getattr(self, name) for name in ("X", *PER_TRIAL)}
        picked = {name: values[index] for name, values in columns.items() if values is not None}
        return dataclasses.replace(self, **picked)

    def __repr__(self) -> str:
        if self.is_covariance:
            return f"Trials({len(self)} covariances, {self.n_chans} channels)"
        return f"Trials({len(self)} trials, {self.n_chans} channels, {self.X.shape[2]} samples)"


def labels_of(trials: Trials) -> np.ndarray:
    """The labels, for work that cannot do without them."""
    if trials.y is None:
        raise ValueError("The trials have no labels. Add them as y, or name a file: data.labels=…")
    return trials.y


def as_column(values: Any) -> np.ndarray:
    """A list, tensor, Series or table as a plain array, ``(N,)`` if it has one column."""
    array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    if array.dtype.hasobject:  # how pandas holds words
        present = [x is not None and str(x) not in ("<NA>", "NaT") and x == x for x in array.flat]
        if not all(present):
            place = present.index(False)
            raise ValueError(
                f"Entry {place} (counting from 0) is {array.flat[place]!r}. "
                "Fill it in, or remove it with its trial."
            )
        array = np.array(array.tolist())
    return array[:, 0] if array.shape[1:] == (1,) else array
