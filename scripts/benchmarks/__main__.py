"""Print the benchmarks' tables in Markdown. Each file beside this one also runs alone."""

import platform
import sys
import time
from importlib import import_module
from importlib.metadata import version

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

if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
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
        import_module(name).report(options.device)
        print(f"({name} took {time.perf_counter() - start:.0f} s)", file=sys.stderr)
