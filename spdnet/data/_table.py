"""Delimited text as people save it: any separator, decimal commas, titles, comments, empty rows."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from spdnet._core.messages import fold
from spdnet.data._text import read_text

_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]?(?:[,;\t]|$))|%|//|```)')  # not #DIV/0!
_ORNAMENT = re.compile(r'[-\s,;|"]+$|"?totals?"?[,;\t]', re.IGNORECASE)  # a rule, or a sum
_EMPTY = re.compile(r'[\s,;|"]*')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?\d{1,3}([,' \u202f’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}([.' \u202f’]\d{3})+(,\d*)?"),
}
_MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "-"})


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
    lines = read_text(path, encoding, notes).split("\n")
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


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING
