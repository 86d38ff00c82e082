"""Pansharpening along geodesics (Congedo and Barachant, example 1).

The red, green and blue of a coarse picture each move towards its sharp grey version. The picture
is china.jpg, which scikit-learn ships (danielbuechele, CC BY 2.0). It writes table.csv and
pictures.png.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from _reproduction import command_line, launch, panels, write_table
from matplotlib.colors import hsv_to_rgb, rgb_to_hsv
from sklearn.datasets import load_sample_image
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from spdnet.geometry import matrix_geodesic

WHITE = 255
COARSENESS = 8
STEP = 0.95


def as_picture(channels: Tensor) -> np.ndarray:
    """From (3, rows, columns) in grey levels to (rows, columns, 3) within [0, 1]."""
    return (channels / WHITE).clamp(0, 1).permute(1, 2, 0).numpy()


def sharpen(coarse: Tensor, grey: Tensor, alpha: float | None) -> np.ndarray:
    """The step towards grey drains the colours, so each pixel gets its old saturation back."""
    colours = rgb_to_hsv(as_picture(matrix_geodesic(coarse, grey, STEP, alpha)))
    colours[..., 1] = rgb_to_hsv(as_picture(coarse))[..., 1]
    return hsv_to_rgb(colours)


def run(size: int, output: Path) -> None:
    whole = torch.tensor(load_sample_image("china.jpg")).permute(2, 0, 1).double()
    if not COARSENESS <= size <= whole.shape[1]:
        raise ValueError(f"--size must be from {COARSENESS} to {whole.shape[1]}, got {size}.")
    top = (whole.shape[1] - size) // 2
    truth = whole[:, top : top + size, 60 : 60 + size]
    grey = truth.mean(0)
    coarse = interpolate(avg_pool2d(truth, COARSENESS)[None], size, mode="bilinear")[0]
    pictures = {
        "coarse colour": as_picture(coarse),
        "sharp grey": as_picture(grey.expand(3, -1, -1)),
        "truth": as_picture(truth),
        f"geodesic, α = {WHITE} (the paper's)": sharpen(coarse, grey, WHITE),
        "geodesic, default α": sharpen(coarse, grey, None),
        "grey plus coarse colour differences": as_picture(grey + coarse - coarse.mean(0)),
    }
    with panels(output / "pictures.png", list(pictures), 3, size=(3.6, 3.8)) as axes:
        for ax, picture in zip(axes, pictures.values(), strict=True):
            ax.imshow(picture)
            ax.set_axis_off()
    expected = pictures.pop("truth")
    rows = [
        [name, f"{WHITE * np.sqrt(np.mean((picture - expected) ** 2)):.1f}"]
        for name, picture in pictures.items()
    ]
    paper = ["paper", "not given: it shows a picture"]
    write_table(output / "table.csv", ["picture", "RMS error (levels of 255)"], [*rows, paper])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__, "pansharpening")
    parser.add_argument("--size", type=int, default=256, help="pixels a side")
    launch(parser, run, arguments)


if __name__ == "__main__":
    main()
