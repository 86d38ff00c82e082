"""Pieces of messages to the user."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np


def natural_key(name: object) -> list[tuple[int, str]]:
    """Sorts "s2" before "s10"."""
    parts = re.split(r"([0-9]+)", str(name))
    return [(int(part), part) if i % 2 else (0, part) for i, part in enumerate(parts)]


def listing(items: Iterable[object], most: int = 12) -> str:
    """
    >>> listing("abcde", most=3)
    'a, b, c and 2 more'
    """
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def tally(values: Iterable[object], most: int = 30) -> str:
    """
    >>> tally(["T2", "T1", "T2"])
    'T1 (1), T2 (2)'
    """
    names, counts = np.unique(np.asarray(list(values)), return_counts=True)
    pairs = sorted(zip(names, counts, strict=True), key=lambda pair: natural_key(pair[0]))
    return listing((f"{name} ({count})" for name, count in pairs), most)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def suggestion(name: str, known: Iterable[str]) -> str:
    """The closest known names as a question to append to a message, or nothing."""
    by_lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=3)
    return f" Did you mean {' or '.join(by_lower[option] for option in close)}?" if close else ""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name before every complaint raised in the block."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(str(source)):
            raise
        raise ValueError(f"{source}: {error}") from error
    except OSError as error:
        raise ValueError(f"{source}: Cannot read it: {error.strerror or error}.") from error


def fold(name: object) -> str:
    """A name reduced to its letters and digits, for comparing however it was typed.

    >>> fold(" Time_Stamp (s)"), fold("Fc5.") == fold("FC5")
    ('timestamps', True)
    """
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return "".join(c for c in text if unicodedata.category(c)[0] in "LNM")
