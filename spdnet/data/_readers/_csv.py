"""A text file with a sample in each row: its header, and its columns."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spdnet._core.limits import check_channels
from spdnet._core.messages import fold
from spdnet.data._readers._recording import kind_by_name
from spdnet.data._readers._text import Table, decimal_mark, is_missing, parse_number
from spdnet.data._recipe import event_name

_UNITS = frozenset({"", "v", "mv", "uv", "μv", "nv", "s", "sec", "ms", "g", "na", "microvolts"})
_HEAD = 200  # lines in which the first row of samples must come


@dataclass
class Columns:
    """The body of a table. ``names`` is None without a header; ``preamble`` is all above it."""

    names: list[str] | None
    units: list[str]
    preamble: str
    frame: pd.DataFrame
    line_numbers: Sequence[int]
    decimal: str

    def numbers(self, index: int, name: str) -> np.ndarray:
        """A column as floats, with NaN for empty cells."""
        column = self.frame[index]
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(np.float64)
        codes, cells = pd.factorize(column.fillna("").astype(str))
        values = [_cell_value(cell, self.decimal) for cell in cells]
        if None in values:
            wrong = values.index(None)
            line = self.line_numbers[int(np.argmax(codes == wrong))]
            raise ValueError(
                f"Line {line} has {cells[wrong]!r} in column {name}, which is not a number. "
                "Correct it, or exclude the column."
            )
        return np.array(values, dtype=np.float64)[codes]

    def words(self, index: int) -> np.ndarray:
        """A column as text, with numbers in one spelling and "" for empty cells."""
        codes, cells = pd.factorize(self.frame[index], use_na_sentinel=False)
        return np.array([self._word(cell) for cell in cells], dtype=str)[codes]

    def _word(self, cell: object) -> str:
        value = _cell_value(cell, self.decimal) if isinstance(cell, str) else cell
        if value is None:
            return str(cell).strip()
        return "" if pd.isna(value) else event_name(float(value) + 0)  # type: ignore[arg-type]

    def is_numeric(self, index: int) -> bool:
        cells = self.frame[index].dropna().iloc[:200]
        numeric = [
            not isinstance(c, str) or parse_number(c, self.decimal) is not None for c in cells
        ]
        return sum(numeric) > len(numeric) / 2


def _cell_value(cell: str, decimal: str) -> float | None:
    if is_missing(cell) or cell.strip().lstrip("+-").lower() in ("inf", "infinity"):
        return np.nan
    return parse_number(cell, decimal)


def split_columns(table: Table) -> Columns:
    middle = [table.split(line) for line in table.lines[len(table.lines) // 2 :][:50]]
    # Events may outnumber the samples, and their rows be longer.
    middle = [row for row in middle if sum(map(bool, row)) > 2 or len(row) < 7] or middle
    width = Counter(map(len, middle)).most_common(1)[0][0]
    check_channels(width, "Each column must be a channel, and each row a sample.")
    decimal = decimal_mark(cell for row in middle for cell in row)
    typical = int(np.median([_count_numbers(row, decimal) for row in middle]))
    head = [table.split(line) for line in table.lines[:_HEAD]]
    start = next((i for i, row in enumerate(head) if _is_sample(row, typical, decimal)), None)
    if start is None or typical < 2:
        raise ValueError("It holds no table of numbers with a sample in each row.")

    # Before the first sample there may be events, each on a row with its time and little else.
    first = start
    while first > 1 and len(head[first - 1]) >= width - 1 and _is_event(head[first - 1]):
        first -= 1
    if sum(map(bool, head[first - 1])) >= typical and not _is_event(head[first - 1]):
        start = first
    remarks = [text for number, text in table.comments.items() if number < table.numbers[start]]
    units = head[start - 1] if start > 1 and {*map(fold, head[start - 1])} <= _UNITS else []
    above = head[: start - bool(units)][-1:] or [
        table.split(r.lstrip("#%/ ")) for r in remarks[-1:]
    ]
    names = above[0] if above and sum(map(bool, above[0])) >= typical - 1 >= 1 else None
    if names is not None and len(names) < typical:
        names = ["", *names] if len(names) == width - 1 > 1 else None  # R's row names have none

    if names is None and _is_range(head[start], decimal):
        start += 1
    repeated = set(table.lines[:start])  # joined files repeat their header
    body = [i for i in range(start, len(table.lines)) if table.lines[i] not in repeated]
    numbers = [table.numbers[i] for i in body]
    lines = [table.lines[i] for i in body]
    frame = _parse(lines, numbers, table, len(names or middle[0]), width, decimal)
    if names is not None:
        names += [""] * (frame.shape[1] - len(names))
    preamble = "\n".join(remarks + table.lines[:start])
    return Columns(names, units, preamble, frame, numbers, decimal)


def _count_numbers(row: list[str], decimal: str) -> int:
    return sum(parse_number(cell, decimal) is not None for cell in row)


def _is_range(row: list[str], decimal: str) -> bool:
    """pandas heads columns without names 0, 1, 2 and so on."""
    values = [parse_number(cell, decimal) for cell in row if cell]
    return len(values) > 2 and values == list(range(len(values)))


def _is_event(row: list[str]) -> bool:
    is_stamped = any(re.search(r"\d[:.,]\d|^\d+$", cell) for cell in row)
    return is_stamped and sum(map(bool, row)) <= max(2, len(row) / 3)


def _is_sample(row: list[str], typical: int, decimal: str) -> bool:
    """Channels may be named 1, 2, 3, but then another cell says "time" or the like."""
    values = sum(cell != "" and _cell_value(cell, decimal) is not None for cell in row)
    titled = any(kind_by_name(cell) == "time" or fold(cell) == "marker" for cell in row)
    return values >= max(2, 0.6 * typical) and not titled


def _parse(
    lines: list[str], numbers: list[int], table: Table, width: int, usual: int, decimal: str
) -> pd.DataFrame:
    counts = np.array([table.width(line) for line in lines])
    for i in np.flatnonzero(counts > width):
        if any(table.split(lines[i])[width:]):
            raise ValueError(
                f"Line {numbers[i]} has {counts[i]} cells, but there are {width} columns. If "
                "commas mark decimals, separate the columns with semicolons."
            )
    for number, line in zip(numbers, lines, strict=True):
        if line.count('"') % 2:
            raise ValueError(f"Line {number} has a quotation mark that is never closed.")
    check_channels(int(counts.max()), "Each column must be a channel, and each row a sample.")
    # In a row that lost a cell, nobody knows which column the others belong to.
    short = counts < min(np.median(counts), usual, width)
    text = "\n".join('""' if cut else line for cut, line in zip(short, lines, strict=True))
    frame = pd.read_csv(
        io.StringIO(text),
        sep=r"\s+" if table.delimiter == " " else table.delimiter,
        names=range(max(counts.max(), width)),
        decimal=decimal if decimal != table.delimiter else ".",
        skipinitialspace=True,
        skip_blank_lines=False,
        keep_default_na=False,
        na_values=["", "nan", "NaN"],
        low_memory=False,
    )
    return frame.iloc[:, :width]
