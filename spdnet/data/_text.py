"""The one place where the bytes of a text file become text."""

import codecs
import re
import unicodedata
from pathlib import Path

from spdnet._core.limits import MAX_TEXT_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Code pages of other scripts than Latin, each with the letters that everyday words are made of.
_SCRIPTS = {
    "cp1251": "оеаинтсрвлкмдпуяй",
    "cp1253": "αοιετσνηυρπκμλςάέίόδξ",
    "cp1255": "יוהלאמרתבשנןםח",
    "cp1256": "اليمونرتبةعدسح",
    "cp932": "左右上下手足両安静休息舌標的非のしいかなたるー",
    "gb18030": "左右上下手脚双休息静舌目标非的想象运动",
    "cp950": "左右上下手腳雙休息靜舌目標非的想像運動",
    "cp949": "왼오른쪽손발휴식좌우양혀표적비",
}
_MIXED = "UTF-8 mixed with cp1252"
_STRAY = re.compile("[\udc80-\udcff]")  # how surrogateescape keeps a byte that is not UTF-8
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    """The text with plain line ends. If it is not Unicode, ``encoding`` or a noted guess serves."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"Text files are limited to {MAX_TEXT_BYTES >> 30} GiB. Split it.")
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("It is a workbook or an archive, not text. Save it as CSV.")
    encoding = _unicode_encoding(content) or encoding
    if encoding is None:
        encoding = _guess_encoding(content)
        notes.append(
            f"{path.name} is not UTF-8 and was read as {encoding}. "
            "If names look wrong, set data.encoding."
        )
        if encoding == _MIXED:
            content, encoding = _mend(content), "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeError as error:
        raise ValueError(f"It is not {encoding} text ({error}). Set data.encoding.") from error
    text = text.rstrip("\0")
    if "\0" in text:
        raise ValueError("It holds binary data, not text. Check the file and its suffix.")
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE)).replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit, separator and line end.
    even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + min(len(content), 4096) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None if _decodes(content, "utf-8") is None else "utf-8"


def _decodes(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return None


def _guess_encoding(content: bytes) -> str:
    """General detectors need sentences; a label file has two or three words, so try those first."""
    lines = dict.fromkeys(line for line in content.splitlines() if not line.isascii())
    sample = b"\n".join(list(lines)[:1000])
    escaped = sample.decode(errors="surrogateescape")
    if len(re.findall("[\xa0-\xff]", escaped)) >= len(_STRAY.findall(escaped)):
        return _MIXED  # edited on two systems
    familiar = {name: _share(_decodes(sample, name), letters) for name, letters in _SCRIPTS.items()}
    best = max(familiar, key=familiar.__getitem__)
    if _is_latin(sample):
        return "cp1252"
    if familiar[best] >= 0.6:
        return best
    from charset_normalizer import from_bytes

    match = from_bytes(sample, cp_isolation=[*_SCRIPTS, "cp1250", "cp1252", "mac_roman"]).best()
    return match.encoding if match else "latin-1"


def _mend(content: bytes) -> bytes:
    def western(stray: re.Match[str]) -> str:
        return stray[0].encode(errors="surrogateescape").decode("cp1252", "replace")

    return _STRAY.sub(western, content.decode(errors="surrogateescape")).encode()


def _is_latin(sample: bytes) -> bool:
    """In Western text accented letters stand among plain ones; in other scripts they fill words."""
    words = b"".join(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", sample))
    mostly_plain = sum(byte > 127 for byte in words) <= 0.5 * len(words)
    has_runs = re.search(rb"[\x80-\xff]{2}", sample) is not None
    return (mostly_plain or not has_runs) and _decodes(sample, "cp1252") is not None


def _share(text: str | None, letters: str) -> float:
    foreign = [c for c in (text or "").lower() if not c.isascii()]
    return sum(c in letters for c in foreign) / max(len(foreign), 1)
