"""What the reproductions share: their command line, their tables and their figures."""

import argparse
import csv
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from spdnet._core.files import atomic_path, spreadsheet_safe


def command_line(description: str, name: str, recordings: str = "") -> argparse.ArgumentParser:
    """``recordings`` names the folder under $SPDNET_DATA that the path argument defaults to."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("outputs", name), help="a folder")
    if recordings:
        root = os.environ.get("SPDNET_DATA")
        default = {"nargs": "?", "default": Path(root, recordings)} if root else {}
        parser.add_argument("path", type=Path, help=f"or $SPDNET_DATA/{recordings}", **default)
    return parser


def launch(
    parser: argparse.ArgumentParser, run: Callable[..., None], arguments: Sequence[str] | None
) -> None:
    try:
        run(**vars(parser.parse_args(arguments)))
    except ValueError as error:
        parser.exit(1, f"{error}\n")


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """As CSV to the file, and as Markdown to the screen."""
    rows = list(rows)
    with atomic_path(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(spreadsheet_safe, row) for row in [header, *rows])
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |")
    print()


@contextmanager
def panels(path: Path, titles: Sequence[str], columns: int, **options: Any) -> Iterator[list[Any]]:
    """Titled axes in a grid, saved when the block ends."""
    rows = -(-len(titles) // columns)
    width, height = options.pop("size", (4.4, 3.6))
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
    yield axes
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=120)
