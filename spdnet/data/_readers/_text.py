"""Text as people save it: any encoding or separator, decimal commas, titles and empty rows."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from spdnet._core.limits import MAX_TEXT_BYTES
from spdnet._core.messages import fold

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
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]?(?:[,;\t]|$))|%|//|```)')  # not #DIV/0!
_ORNAMENT = re.compile(r'[-\s,;|"]+$|"?totals?"?[,;\t]', re.IGNORECASE)  # a rule, or a sum
_EMPTY = re.compile(r'[\s,;|"]*')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?\d{1,3}([,' \u202f’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}([.' \u202f’]\d{3})+(,\d*)?"),
}
_MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "-"})


def _read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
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


@dataclass
class Table:
    """The lines of a file that hold something, with their line numbers, and its comments."""

    lines: list[str]
    numbers: list[int]
    comments: dict[int, str]
    delimiter: str

    def split(self, line: str) -> list[str]:
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise ValueError(f"It is not a table: {error}.") from error
        return [cell.strip() for cell in cells]

    def width(self, line: str) -> int:
        is_plain = self.delimiter != " " and '"' not in line
        return line.count(self.delimiter) + 1 if is_plain else len(self.split(line))

    def rows(self) -> Iterator[list[str]]:
        return map(self.split, self.lines)

    def columns(self, *needed: Sequence[str]) -> tuple[list[int], dict[str, list[str]]] | None:
        """Line numbers, and cells by folded name, below a header with a name from each group."""
        rows = list(self.rows())
        for start, row in enumerate(rows, 1):
            header = [fold(cell) for cell in row]
            if all(set(group) & set(header) for group in needed):
                body = [i for i in range(start, len(rows)) if rows[i] != row]  # files joined
                cells = {
                    name: ["".join(rows[i][index : index + 1]) for i in body]
                    for index, name in reversed(list(enumerate(header)))
                }
                return [self.numbers[i] for i in body], cells
        return None


def read_table(path: Path, encoding: str | None, notes: list[str], spaces: bool = False) -> Table:
    """``spaces`` allows runs of spaces as the separator, which would split labels of two words."""
    lines = _read_text(path, encoding, notes).split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)
    # A line that recurs is a label such as "#1", not a remark.
    remarks = Counter(line for line in lines if _COMMENT.match(line))
    ornaments = Counter(line for line in lines if _ORNAMENT.match(line))
    table = Table([], [], {}, ",")
    for number, line in enumerate(lines, 1):
        if ornaments.get(line) == 1:
            continue
        if remarks.get(line) == 1 or (line in remarks and (spaces or not _has_word(line))):
            table.comments[number] = line
        elif not _EMPTY.fullmatch(line) and not (declared and number == 1):
            table.lines.append(line.strip(" "))
            table.numbers.append(number)
    if not table.lines:
        raise ValueError("It is empty.")
    table.delimiter = declared[1] if declared else _find_delimiter(table.lines, spaces)
    return table


def _has_word(line: str) -> bool:
    return any(c.isalnum() for c in line)


def _find_delimiter(lines: list[str], spaces: bool) -> str:
    """The comma comes after the others, because it may also be the decimal mark."""
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines[len(lines) // 2 :][:50]]
    for delimiter in "\t;|, " if spaces else "\t;|,":
        if sum(delimiter in line for line in sample) > len(sample) / 2:
            decimal = delimiter == "," and spaces and all(_spaced_decimals(s) for s in sample)
            return " " if decimal else delimiter
    return "\t"


def _spaced_decimals(line: str) -> bool:
    return re.search(r"\d,\d+ +-?\d+,\d", line) is not None and "." not in line


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark that most numbers have last.

    >>> decimal_mark(["1.234,5", "0,25", "3"]), decimal_mark(["1,234.5", "7"])
    (',', '.')
    """
    found = (re.fullmatch(r"[-+−\d.,' \u202f]*([.,])(\d+)([eE][-+]?\d+)?", cell) for cell in cells)
    votes: Counter[str] = Counter()
    for match in filter(None, found):
        votes[match[1]] += 1 if len(match[2]) == 3 else 1000  # 1,234 could be either
    return "," if votes[","] > votes["."] else "."


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """
    >>> parse_number("−1.234,5", ","), parse_number("1e3"), parse_number("left")
    (-1234.5, 1000.0, None)
    """
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    if _GROUPED[decimal].fullmatch(text) and not text.lstrip("+-").startswith("0"):
        text = re.sub(rf"[^\d+\-{decimal}]", "", text)
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def label_key(cell: str) -> str:
    """A label however it was typed. Unlike ``fold``, it keeps -5 from 5, and 1.5 from 15."""
    return unicodedata.normalize("NFKC", cell).casefold().rstrip(".")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING
