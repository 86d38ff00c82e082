"""Print every benchmark's tables. Each file beside this one also runs alone."""

import platform
from importlib import import_module
from importlib.metadata import version

import torch
from _timing import parse_options

SECTIONS = {
    "solver": "Eigensolver",
    "networks": "Networks",
    "classical": "Classical decoders",
    "geometry": "Estimators, kernels and complex matrices",
    "eigenspace": "Common eigenspace",
    "streaming": "Batch inference",
    "live": "Live decoding",
    "startup": "Start-up",
    "accuracy": "Accuracy without an eigensolver",
}

if __name__ == "__main__":
    device = parse_options(__doc__).device
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "pyriemann", "spd_learn"))
    print(f"{device}, {platform.machine()}, {torch.get_num_threads()} threads; {packages}\n")
    for name, title in SECTIONS.items():
        print(f"## {title}\n", flush=True)
        import_module(name).report(device)
