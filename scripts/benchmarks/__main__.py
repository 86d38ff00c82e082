"""Print the benchmarks' tables in Markdown. Each file beside this one also runs alone."""

import io
import platform
import sys
import time
from contextlib import nullcontext, redirect_stdout
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import torch
from _timing import make_parser

SECTIONS = {
    "solver": "Eigensolver",
    "networks": "Training step",
    "fit": "A whole fit",
    "launches": "What a GPU is asked for",
    "classical": "Classical decoders",
    "geometry": "Estimators, kernels and complex matrices",
    "eigenspace": "Common eigenspace",
    "streaming": "Batch inference",
    "live": "Live decoding",
    "startup": "Start-up",
    "accuracy": "Accuracy without an eigensolver",
}


def replace_tables(page: Path, title: str, tables: str) -> None:
    """In the page, each section has its text first, and then its tables."""
    before, heading, rest = page.read_text("utf-8").partition(f"\n## {title}\n")
    if not heading:
        raise SystemExit(f'{page} has no section "{title}".')
    section, mark, after = rest.partition("\n## ")
    text = section.partition("\n|")[0]
    page.write_text(f"{before}{heading}{text}\n{tables.strip()}\n{mark}{after}", "utf-8")


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--page", type=Path, help="a Markdown page in which to replace the tables")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]}: choose from {', '.join(SECTIONS)}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "pyriemann", "spd_learn"))
    machine = f"{platform.machine()} with {torch.backends.cpu.get_cpu_capability()}"
    print(f"{options.device}, {machine}, {torch.get_num_threads()} threads; {packages}\n")
    for name in options.sections or SECTIONS:
        print(f"## {SECTIONS[name]}\n", flush=True)
        start = time.perf_counter()
        torch.manual_seed(0)
        with redirect_stdout(io.StringIO()) if options.page else nullcontext() as tables:
            import_module(name).report(options.device)
        if tables is not None:
            print(tables.getvalue(), end="", flush=True)
            replace_tables(options.page, SECTIONS[name], tables.getvalue())
        print(f"({name} took {time.perf_counter() - start:.0f} s)", file=sys.stderr)
