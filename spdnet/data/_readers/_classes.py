"""Classes that paths name: a folder for each class, or a file for each trial or state."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from spdnet._core.messages import fold, listing
from spdnet.data._readers._events import base_name

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_COUNTED = re.compile(r"sub(j|ject)?|s|ses(s|sion)?|run|r|day|trial|block|rec(ording)?|part|rep")


def words_of(name: str) -> list[str]:
    """
    >>> words_of("S01_EyesOpen-2")
    ['s', '01', 'eyes', 'open', '2']
    """
    return [fold(word) for word in _WORD.findall(name)]


def _spans(name: str, event: str) -> set[tuple[int, int]]:
    """The runs of words in ``name`` that spell the event. The 1 of "run 1" is no class."""
    words, wanted = words_of(name), fold(event)
    return {
        (start, stop)
        for start in range(len(words))
        for stop in range(start + 1, len(words) + 1)
        if "".join(words[start:stop]) == wanted
        and not (wanted.isdecimal() and start and _COUNTED.fullmatch(words[start - 1]))
    }


def named_in(name: str, events: Iterable[str]) -> list[str]:
    """In "non_target", only the longer of two names counts."""
    spans = {event: _spans(name, event) for event in events}
    every = set().union(*spans.values())
    outer = {s for s in every if not any(t != s and t[0] <= s[0] and s[1] <= t[1] for t in every)}
    return [event for event, own in spans.items() if own & outer]


def _parts(files: Sequence[Path]) -> list[list[str]]:
    """Each file's folders, from the one that all share, and its name."""
    files = [Path(os.path.normpath(file.absolute())) for file in files]
    root = Path(os.path.commonpath([file.parent for file in files]))
    return [[root.name, *file.relative_to(root).parts[:-1], base_name(file)] for file in files]


def classes_in_paths(files: Sequence[Path], events: Iterable[str]) -> list[list[str]]:
    """For each file, the events in its path. A folder named as one decides, then the innermost."""
    found = []
    for parts in _parts(files):
        exact = ([e for e in events if fold(e) == fold(part)] for part in reversed(parts[1:-1]))
        within = (named_in(part, events) for part in reversed(parts))
        found.append(next((own for own in (*exact, *within) if own), []))
    return found


def one_class(file: Path, named: list[str]) -> str | None:
    if len(named) > 1:
        raise ValueError(f"{file}: Its path names several classes: {listing(named)}. Rename it.")
    return named[0] if named else None


def offered_classes(files: Sequence[Path]) -> list[str]:
    """Names that divide the files as classes would, to suggest where there are no markers."""
    paths = [parts[1:] for parts in _parts(files)]
    columns = [[parts[-2] if parts[1:] else "" for parts in paths]]
    columns.append([parts[0] if parts[1:] else "" for parts in paths])
    names = [[w for w in re.split(r"[\W_\d]+", parts[-1]) if w] for parts in paths]
    for place in range(max(map(len, names))):
        columns.append(["".join(words[place : place + 1]) for words in names])
    for column in columns:
        distinct = sorted(set(column))
        is_person = any(re.match(r"sub|ses|participant|.*\d$", n, re.IGNORECASE) for n in distinct)
        if all(distinct) and 1 < len(distinct) <= max(len(files) // 2, 3) and not is_person:
            return distinct
    return []
