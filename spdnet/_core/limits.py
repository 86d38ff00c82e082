"""Bounds on what a file may declare. Readers apply them to headers, before allocating."""

import math
import os
from collections.abc import Sequence

MAX_CHANNELS = 4096
MAX_ARRAY_BYTES = 32 * 2**30
MAX_TEXT_BYTES = 4 * 2**30


class Refusal(ValueError):
    """A complaint of ours, as opposed to whatever a parser raises on a damaged file."""


def check_size(shape: Sequence[float], itemsize: int, what: str) -> None:
    size = math.prod(int(length) for length in shape) * itemsize
    if size > min(MAX_ARRAY_BYTES, _memory()):
        raise Refusal(
            f"{what} has the shape {tuple(map(int, shape))}, which takes {size / 2**30:,.0f} GiB; "
            f"the limit is {MAX_ARRAY_BYTES >> 30} GiB, or the machine's memory if that is less. "
            "Split the data into smaller parts."
        )


def _memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows, where too large a request fails at once
        return math.inf


def check_channels(count: int, remedy: str = "Pick fewer channels.") -> None:
    if count > MAX_CHANNELS:
        raise Refusal(f"There are {count:,} channels; the limit is {MAX_CHANNELS:,}. {remedy}")
