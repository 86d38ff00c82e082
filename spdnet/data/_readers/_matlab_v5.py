"""The table of contents of a MATLAB v5 file, with every declared size checked against the file.

SciPy allocates what a nested array declares, however little data follows, and cannot list a file
that holds a string or a table.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from spdnet._core.limits import Refusal, check_size

_MATRIX, _COMPRESSED = 14, 15
_TYPES = frozenset({*range(1, 8), 9, 12, 13, _MATRIX, 16, 17, 18})
_KINDS = {1: "cell", 2: "struct", 3: "object", 4: "char", 5: "sparse", 7: "single"}
_KINDS |= {16: "object", 17: "opaque"}
_NESTED = ("cell", "struct")
_HEADER_BYTES, _ENOUGH_FOR_A_NAME, _DEEPEST = 128, 4096, 400
_BEST_COMPRESSION = 1100  # of deflate


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: str


def list_v5(path: Path) -> list[Entry]:
    size, entries = path.stat().st_size, []
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if 0 in header[:4]:  # version 4, which has plain matrices only
            from scipy.io import whosmat

            return [Entry(*listed) for listed in whosmat(path)]
        order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        if order is None:
            raise ValueError("no MATLAB header")
        while (start := file.tell()) < size:
            code, length = struct.unpack(f"{order}II", file.read(8))
            if (missing := start + 8 + length - size) > 0:
                raise Refusal(f"It is truncated: {missing:,} bytes are missing. Copy it again.")
            content = file.read(min(length, _ENOUGH_FOR_A_NAME))
            declared = length
            if code == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(content, _ENOUGH_FOR_A_NAME)
                declared, head = struct.unpack_from(f"{order}I", unpacked, 4)[0], unpacked[8:]
                if declared > _BEST_COMPRESSION * length:
                    raise ValueError("a variable declares more than the file can hold")
            else:
                head = content
            entry = _entry(memoryview(head), declared, order)
            if entry.kind in _NESTED:
                check_size((declared,), 1, entry.name)
                content += file.read(length - len(content))
                if code == _COMPRESSED:
                    content = zlib.decompressobj().decompress(content, declared + 8)[8:]
                _check_nested(memoryview(content), order)
            if entry.name:
                entries.append(entry)
            file.seek(start + 8 + length)
    return entries


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    place = 0
    while place < len(content):
        code, length = struct.unpack_from(f"{order}II", content, place)
        start, place = place + 8, place + 8 + length + -length % 8
        if code >> 16:  # up to four bytes share their tag
            code, length, start, place = code & 0xFFFF, code >> 16, start - 4, start
        if code not in _TYPES or start + length > len(content):
            raise ValueError("a part declares more than it holds")
        yield code, content[start : start + length]


def _entry(content: memoryview, length: int, order: str) -> Entry:
    parts = (part for _, part in _elements(content, order))
    kind = _KINDS.get(struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF, "numbers")
    sides = b"" if kind == "opaque" else next(parts)
    shape = struct.unpack(f"{order}{len(sides) // 4}I", sides)
    name = bytes(next(parts)).decode("latin-1")
    if kind != "sparse" and math.prod(shape) > length:
        check_size(shape, 8, name or "A field")
        raise Refusal(
            f"It is damaged: {name or 'a field'} declares the shape {shape} and is smaller."
        )
    return Entry(name, shape[:-1] if kind == "char" else shape, kind)


def _check_nested(content: memoryview, order: str) -> None:
    waiting = [(content, 0)]
    while waiting:
        content, depth = waiting.pop()
        if depth > _DEEPEST:
            raise ValueError("it is nested too deeply")
        if len(content):
            _entry(content, len(content), order)
            inner = (part for code, part in _elements(content, order) if code == _MATRIX)
            waiting += [(part, depth + 1) for part in inner]
