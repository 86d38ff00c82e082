"""Classes that paths name: a folder for each class, or a file for each trial or state."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from spdnet._core.messages import fold, listing
from spdnet.data._readers._events import base_name
from spdnet.data._readers._index import indexed, with_root
from spdnet.data._readers._text import label_key

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_COUNTED = re.compile(r"sub(j|ject)?|s|ses(s|sion)?|run|r|day|trial|block|rec(ording)?|part|rep")
_LABELS = ("label", "class", "condition", "trialtype", "state", "target", "y")
# A name like ann-relaxed-1 divides files in two ways, and only the words tell which is the class.
_USUAL_CLASS = re.compile(
    r"left|right|up$|down|feet|foot|rest|relax|neutral|concentrat|focus|task|base|idle|open|close"
    r"|eyes.|e[oc]$|target|blink|calm|stress|medit|control|patient|healthy|(class|label|cond).*\d$",
    re.IGNORECASE,
)
SPLIT_NAME = re.compile(r"train(ing)?|test|val(id(ation)?)?", re.IGNORECASE)
_NO_CLASS = re.compile(rf"sub|ses|participant|({SPLIT_NAME.pattern})$|.*\d$", re.IGNORECASE)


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


def name_before_class(name: str, events: Iterable[str]) -> str:
    """What may be a person's name.

    >>> name_before_class("Ann-rest-1", ["rest"]), name_before_class("trial_7_rest", ["rest"])
    ('ann', '')
    """
    start = min((start for event in events for start, _ in _spans(name, event)), default=0)
    first = "".join(words_of(name)[:start][:1])
    return "" if len(first) < 2 or first.isdecimal() or _COUNTED.fullmatch(first) else first


def _parts(files: Sequence[Path]) -> list[list[str]]:
    """Each file's folders, from the one that all share, and its name."""
    files, root = with_root(files)
    return [[root.name, *file.relative_to(root).parts[:-1], base_name(file)] for file in files]


def classes_of_files(files: Sequence[Path], events: Iterable[str]) -> tuple[list[list[str]], str]:
    """For each file, the events that an index or else its path gives it; and which of the two."""
    labels, tables = indexed(files, _LABELS)
    listed = [[e for e in events if label_key(e) == label_key(label)] for label in labels]
    if any(listed):  # then the 1 of 1.csv is no class
        return listed, tables
    found = []
    for parts in _parts(files):
        # A folder named as an event decides, then the innermost name that holds one.
        exact = ([e for e in events if fold(e) == fold(part)] for part in reversed(parts[1:-1]))
        within = (named_in(part, events) for part in reversed(parts))
        found.append(next((own for own in (*exact, *within) if own), []))
    return found, "the names of files and folders"


def one_class(file: Path, named: list[str]) -> str | None:
    if len(named) > 1:
        raise ValueError(f"{file}: Its path names several classes: {listing(named)}. Rename it.")
    return named[0] if named else None


def offered_classes(files: Sequence[Path]) -> list[str]:
    """Names that divide the files as classes would, to suggest where there are no markers."""
    if len(listed := sorted(set(indexed(files, _LABELS).cells) - {""})) > 1:
        return listed
    paths = [parts[1:] for parts in _parts(files)]
    columns = [[parts[-2] if parts[1:] else "" for parts in paths]]
    columns.append([parts[0] if parts[1:] else "" for parts in paths])
    names = [[w for w in re.split(r"[\W_\d]+", parts[-1]) if w] for parts in paths]
    for place in range(max(map(len, names))):
        columns.append(["".join(words[place : place + 1]) for words in names])
    choices = [sorted(set(column)) for column in columns]
    choices = [own for own in choices if all(own) and 1 < len(own) <= max(len(files) // 2, 3)]
    usual = (own for own in choices if sum(bool(_USUAL_CLASS.match(n)) for n in own) > len(own) / 3)
    other = (own for own in choices if not any(map(_NO_CLASS.match, own)))
    numbered = (own for own in choices if all(map(str.isdecimal, own)))
    return next((own for kind in (usual, other, numbered) for own in kind), [])
