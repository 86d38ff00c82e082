"""The one container that every source of data fills."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np


def _unknown() -> np.ndarray:
    return np.array([], dtype=str)


@dataclass(frozen=True, eq=False, repr=False)
class Trials:
    """Labelled trials, or their covariances, and what is known about them.

    Args:
        X: signals ``(N, channels, times)`` or covariances ``(N, n, n)``. Recordings are in volts.
        y: a label for each trial (integers, floats or words), or None.
        subject: a name for each trial; one name stands for all, and the default is "1".
        session: likewise.
        sfreq: the sampling rate in Hz, if known.
        ch_names: the channel names, if known.
        is_covariance: whether ``X`` holds covariances.
        tmin: seconds from the event to the first sample of ``X``.
        margin: seconds at each end of ``X`` that lie outside the window of interest. They are
            there to take up the edge effects of later filters, and are cropped afterwards.
        paradigm: "motor_imagery", "ssvep" or "p300", if the source knows.
        recipe: how recordings were filtered and cut, as plain JSON, for repeating at prediction.
        notes: what the reader did or left out, in sentences for the user.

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

    def __post_init__(self) -> None:
        if self.X.ndim != 3 or (self.is_covariance and self.X.shape[1] != self.X.shape[2]):
            raise ValueError(
                "X must hold trials (N, channels, times) or covariances (N, n, n), "
                f"but its shape is {self.X.shape}."
            )
        if self.y is not None:
            self._set("y", self._one_per_trial(np.asarray(self.y), "labels"))
        for name in ("subject", "session"):
            given = getattr(self, name)
            names = np.asarray("1" if given is None or np.size(given) == 0 else given).astype(str)
            if names.size == 1:
                names = np.broadcast_to(names.reshape(()), len(self))
            self._set(name, self._one_per_trial(names, f"{name} names"))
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

    def _one_per_trial(self, values: np.ndarray, what: str) -> np.ndarray:
        if values.shape != (len(self),):
            raise ValueError(
                f"There are {values.size} {what} for {len(self)} trials. Give one for each trial."
            )
        return values

    @property
    def n_chans(self) -> int:
        return self.X.shape[1]

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, index: slice | np.ndarray | list[int]) -> "Trials":
        """The trials picked by a slice, a mask or a list of indices."""
        return dataclasses.replace(
            self,
            X=self.X[index],
            y=None if self.y is None else self.y[index],
            subject=self.subject[index],
            session=self.session[index],
        )

    def __repr__(self) -> str:
        if self.is_covariance:
            return f"Trials({len(self)} covariances, {self.n_chans} channels)"
        return f"Trials({len(self)} trials, {self.n_chans} channels, {self.X.shape[2]} samples)"


def labels_of(trials: Trials) -> np.ndarray:
    """The labels, for work that cannot do without them."""
    if trials.y is None:
        raise ValueError("The trials have no labels. Add them as y, or name a file: data.labels=…")
    return trials.y
