"""Which trials must stay on one side of a split, or a model would learn who they are from.

If each subject has one label, recognising the subject gives the label away. The same holds for
sessions, files, stretches of a recording, and windows that share samples.
"""

import math
from fractions import Fraction

import numpy as np

from spdnet._core.messages import listing
from spdnet.data._overlap import Overlap, numbered
from spdnet.data._trials import Trials, labels_of

CHAIN = "set of overlapping or repeated trials"
_PLURALS = {"stretch": "stretches", CHAIN: "sets of overlapping or repeated trials"}


class Groups:
    """The units that a split of these trials keeps whole.

    Attributes:
        strata: each trial's class as a number; all 0 for continuous targets.
        units: for "subject", "session" and so on, the number of each trial's unit.
        revealing: the kinds of unit that give the label away, from the largest down.
        unit: the kind that is kept whole.
        confounded: the largest revealing kind, if some class has only one such unit.
    """

    def __init__(self, trials: Trials, stratify: bool) -> None:
        self.y, self.stratify = labels_of(trials), stratify
        self.labels = numbered(*self.y.reshape(len(trials), -1).T)
        self.strata = self.labels if stratify else np.zeros_like(self.labels)
        self.overlap = Overlap(trials)
        self.units = {"subject": numbered(trials.subject)}
        self.units["session"] = numbered(trials.subject, trials.session)
        if trials.file is not None:
            self.units["file"] = numbered(self.units["session"], trials.file)
        if trials.stretch is not None:
            self.units["stretch"] = numbered(self.units["session"], trials.file, trials.stretch)
        self.units[CHAIN] = self.overlap.chains
        self.revealing = [kind for kind, ids in self.units.items() if self._reveal_labels(ids)]
        usable = [kind for kind in self.revealing if self.spread(self.units[kind]) > 1]
        self.unit = self._widened(usable[0]) if usable else (self.revealing or [CHAIN])[-1]
        self.confounded = next((kind for kind in self.revealing[:1] if kind not in usable), None)

    def _is_mixed(self, ids: np.ndarray, members: np.ndarray | slice) -> np.ndarray:
        """For each unit, whether it holds several labels."""
        firsts = np.unique(numbered(ids, self.labels[members]), return_index=True)[1]
        return np.bincount(ids[firsts]) > 1

    def _reveal_labels(self, ids: np.ndarray) -> bool:
        sizes = np.bincount(ids)
        alike = sizes[(sizes > 1) & ~self._is_mixed(ids, slice(None))].sum()
        return bool(0 < sizes[sizes > 1].sum() <= 2 * alike)

    def _units_of_classes(self, ids: np.ndarray, members: np.ndarray | slice) -> np.ndarray:
        strata = self.strata[members]
        firsts = np.unique(numbered(ids, strata), return_index=True)[1]
        return np.bincount(strata[firsts], minlength=self.strata.max() + 1)

    def spread(self, ids: np.ndarray, members: np.ndarray | slice = slice(None)) -> int:
        """The fewest units that hold any one class. Classes of a single trial do not count."""
        counts = self._units_of_classes(ids, members)[np.bincount(self.strata) > 1]
        return int(counts.min(initial=len(ids)))

    def can_split(self, members: np.ndarray, unit: str | None = None) -> bool:
        return self.spread(self.units[unit or self.unit][members], members) > 1

    def _widened(self, unit: str) -> str:
        """With one file of each class, a subject's other file would teach the opposite label."""
        for wider in ("subject", "session"):
            ids = self.units[wider]
            if wider == unit:
                break
            if self.spread(ids) > 1 and not any(self.can_split(own, unit) for own in each(ids)):
                return wider
        return unit

    def of(self, members: np.ndarray, share: float) -> tuple[np.ndarray | None, str]:
        """The group of each of those trials, or None if each stands alone; and what was done.

        A unit that cannot go to one side whole is cut into blocks, so that about ``share`` of the
        trials can be held out.
        """
        ids = numbered(self.units[self.unit][members])
        sizes, strata = np.bincount(ids), self.strata[members]
        if sizes.max() == 1:
            return None, ""
        count = max(Fraction(share).limit_denominator(20).denominator, math.ceil(1 / share - 1e-9))
        is_cut = np.zeros(len(sizes), dtype=bool)
        is_cut[ids[self._units_of_classes(ids, members)[strata] == 1]] = True
        if self.unit == CHAIN:
            is_long = sizes > max(share * len(ids) / 2, 2 * count)
            is_cut |= is_long & self._is_mixed(ids, members)
        is_cut &= sizes > 1
        blocks = np.zeros_like(ids)
        for unit in np.flatnonzero(is_cut):
            own = np.flatnonzero(ids == unit)
            own = own[np.argsort(self.overlap.time[members[own]], kind="stable")]
            blocks[own] = _blocks(strata[own], count)
        how = f"keeping whole {_PLURALS.get(self.unit, self.unit + 's')} together"
        if is_cut.any():
            how = "in contiguous blocks" + (", as trials overlap" if self.unit == CHAIN else "")
        elif self.unit in self.revealing and self.unit != CHAIN:
            how += f", as each has one {'label' if self.stratify else 'target'}"
        return numbered(ids, blocks), how

    def kinds_of_groups(self, ids: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The class by which each group is stratified: the rarest that it holds."""
        rarity = np.argsort(np.argsort(self._units_of_classes(ids, members), kind="stable"))
        kinds = np.full(ids.max() + 1, len(rarity))
        np.minimum.at(kinds, ids, rarity[self.strata[members]])
        return kinds

    def caveat(self) -> str:
        """Why the score may be too high, or nothing. Too few subjects are refused."""
        if self.confounded is None:
            return ""
        ids, kind = self.units[self.confounded], self.confounded
        is_alone = self._units_of_classes(ids, slice(None)) == 1
        lone = np.unique(self.y[is_alone[self.strata]]).tolist()
        fault = f"All trials of class {listing(map(repr, lone))} come from one {kind} each"
        if kind == "subject" and not is_alone.all():  # if all, the task is to name the subject
            raise ValueError(
                f"{fault}, and each subject has one label, so no subject is left to test the class "
                "on. Add subjects, or leave the class out."
            )
        return f"{fault}, so the score may show only that the model recognises that {kind}."


def each(ids: np.ndarray) -> list[np.ndarray]:
    """The members of each unit."""
    return np.split(np.argsort(ids, kind="stable"), np.cumsum(np.bincount(ids))[:-1])


def _blocks(strata: np.ndarray, count: int) -> np.ndarray:
    """Equal blocks of trials in order of time; of each class apart, if a block would lack one."""
    blocks = np.arange(len(strata)) * count // len(strata)
    if numbered(blocks, strata).max() + 1 < count * len(np.unique(strata)):
        for own in each(numbered(strata)):
            blocks[own] = np.arange(len(own)) * count // len(own)
    return blocks
