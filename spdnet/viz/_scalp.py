"""Where electrodes lie on a head seen from above, and a map of values between them."""

import functools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from scipy.interpolate import RBFInterpolator

from spdnet._core.matching import channel_key
from spdnet.viz._style import INK

# Caps that number their electrodes: a name such as "A3" means something only within the whole set.
_NUMBERED_CAPS = ("biosemi128", "biosemi160", "biosemi256", "GSN-HydroCel-128", "GSN-HydroCel-256")
_FEWEST_ELECTRODES = 4
# The head has radius 1; the ring through Fpz, T7 and Oz has about this one.
_EQUATOR = 0.78
# Colour fades out between these distances from the nearest electrode.
_NEAR, _FAR = 0.35, 0.6
_PIXELS = 64


@functools.cache
def _montage(name: str) -> dict[str, np.ndarray]:
    """The azimuthal equidistant projection of one of MNE's montages, by normalised name."""
    from mne.channels import get_builtin_montages, make_standard_montage

    if name not in get_builtin_montages():  # MNE 1.13 renamed the standard montages
        name = name.replace("colin27", "standard")
    positions = make_standard_montage(name).get_positions()["ch_pos"]
    points = np.array(list(positions.values()))
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, np.square(points).sum(1))[0][:3]
    x, y, z = (points - centre).T
    radius, angle = _EQUATOR * np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    flat = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return dict(zip(map(channel_key, positions), flat, strict=True))


def _choose_montage(names: set[str]) -> dict[str, np.ndarray]:
    standard = _montage("colin27_1005")
    if len(names - standard.keys()) < 100:
        return standard
    caps = map(_montage, _NUMBERED_CAPS)
    closest = min(caps, key=lambda cap: len(names ^ cap.keys()))
    return closest if len(names ^ closest.keys()) <= 0.1 * len(closest) else standard


def locate(ch_names: Sequence[str]) -> tuple[list[int], np.ndarray] | None:
    """The channels that have a known place and their ``(x, y)``, or None if too few have one."""
    names = [channel_key(name) for name in ch_names]
    montage = _choose_montage(set(names))
    known = [i for i, name in enumerate(names) if name in montage]
    if len(known) < max(_FEWEST_ELECTRODES, 0.7 * len(names)):
        return None
    points = np.array([montage[names[i]] for i in known])
    return known, points / max(1.0, np.hypot(*points.T).max() / 0.97)


def interpolate(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Images ``(maps, pixels, pixels)`` of values ``(maps, electrodes)``, and their opacity."""
    axis = np.linspace(-1, 1, _PIXELS)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    # The slight smoothing lets two names for one place, such as T3 and T7, stand together.
    spline = RBFInterpolator(points, values.T, kernel="linear", smoothing=1e-6)
    gaps = np.linalg.norm(grid[:, None] - points, axis=-1).min(-1)
    opacity = np.interp(gaps, [_NEAR, _FAR], [1, 0])
    return spline(grid).T.reshape(-1, _PIXELS, _PIXELS), opacity.reshape(_PIXELS, _PIXELS)


def draw_head(
    ax: Axes,
    centre: tuple[float, float],
    image: np.ndarray,
    opacity: np.ndarray,
    points: np.ndarray,
) -> None:
    """One head of radius 1, nose up, holding an image of values from −1 to 1."""
    x, y = centre
    outline = ax.add_patch(Circle(centre, 1, fill=False, color=INK, linewidth=1, zorder=3))
    shown = ax.imshow(
        image,
        alpha=opacity,
        extent=(x - 1, x + 1, y - 1, y + 1),
        origin="lower",
        cmap="RdBu_r",
        vmin=-1,
        vmax=1,
        interpolation="bilinear",
    )
    shown.set_clip_path(outline)
    ax.plot(x + np.array([-0.14, 0, 0.14]), y + np.array([0.99, 1.14, 0.99]), color=INK, lw=1)
    size = 2.5 if len(points) <= 32 else 1.3
    ax.plot(x + points[:, 0], y + points[:, 1], "o", color=INK, ms=size, markeredgewidth=0)
