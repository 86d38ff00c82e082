"""A three-shell spherical head with 64 electrodes. Axes: x to the right, y to the nose, z up."""

import numpy as np

# Brain, skull and scalp: outer radii in metres and conductivities in S/m.
RADII = (0.0827, 0.0874, 0.095)
CONDUCTIVITIES = (0.33, 0.0042, 0.33)
_TERMS = 80

# Places of the 10-10 system: degrees down from the vertex, and round from the nose to the left.
# fmt: off
_MIDLINE = {
    "Fpz": (92, 0), "AFz": (69, 0), "Fz": (46, 0), "FCz": (23, 0), "Cz": (0, 0),
    "CPz": (23, 180), "Pz": (46, 180), "POz": (69, 180), "Oz": (92, 180), "Iz": (115, 180),
}
_LEFT = {
    "Fp1": (92, 18), "AF3": (74, 25), "AF7": (92, 36),
    "F1": (50, 22), "F3": (60, 39), "F5": (75, 49), "F7": (92, 54),
    "FC1": (32, 45), "FC3": (50, 62), "FC5": (72, 69), "FT7": (92, 72),
    "C1": (23, 90), "C3": (46, 90), "C5": (69, 90), "T7": (92, 90),
    "CP1": (32, 135), "CP3": (50, 118), "CP5": (72, 111), "TP7": (92, 108),
    "P1": (50, 158), "P3": (60, 141), "P5": (75, 131), "P7": (92, 126), "P9": (115, 126),
    "PO3": (74, 155), "PO7": (92, 144), "O1": (92, 162),
}
# fmt: on


def electrodes() -> dict[str, np.ndarray]:
    """The direction of each electrode from the centre of the head."""
    right = {
        f"{name[:-1]}{int(name[-1]) + 1}": (down, -around) for name, (down, around) in _LEFT.items()
    }
    places = _LEFT | _MIDLINE | right
    down, around = np.radians(list(places.values())).T
    directions = [-np.sin(down) * np.sin(around), np.sin(down) * np.cos(around), np.cos(down)]
    return dict(zip(places, np.stack(directions, axis=1), strict=True))


def spread_over_cortex(count: int) -> np.ndarray:
    """Evenly spaced directions, ``(count, 3)``: a Fibonacci spiral down to below the ears."""
    steps = np.arange(count) + 0.5
    z = 1 - 1.4 * steps / count
    angle = np.pi * (3 - np.sqrt(5)) * steps
    ring = np.sqrt(1 - z**2)
    return np.stack([ring * np.cos(angle), ring * np.sin(angle), z], axis=1)


def lead_field(sensors: np.ndarray, positions: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Volts at each sensor direction from each dipole (metres, A·m): ``(sensors, dipoles)``.

    V = Σₙ gₙ bⁿ⁻¹ (n q_r Pₙ(c) + (q·e − q_r c) Pₙ′(c)) / (4π σ R²), where b is the dipole's
    eccentricity, q_r its radial moment and c the cosine of its angle to the sensor e
    (Rush and Driscoll, 1969).
    """
    radius = np.linalg.norm(positions, axis=1)
    outward = positions / radius[:, None]
    cosine = sensors @ outward.T
    radial = (moments * outward).sum(1)
    tangential = sensors @ moments.T - radial * cosine

    total = np.zeros_like(cosine)
    previous, legendre, slope = np.ones_like(cosine), cosine, np.ones_like(cosine)
    for n in range(1, _TERMS + 1):
        weight = _shell_gain(n) * (radius / RADII[-1]) ** (n - 1)
        total += weight * (n * radial * legendre + tangential * slope)
        slope = (n + 1) * legendre + cosine * slope
        previous, legendre = legendre, ((2 * n + 1) * cosine * legendre - n * previous) / (n + 1)
    return total / (4 * np.pi * CONDUCTIVITIES[0] * RADII[-1] ** 2)


def _shell_gain(n: int) -> float:
    """Scalp potential of harmonic n for a unit r⁻ⁿ⁻¹ term in the brain.

    Start at the scalp, where no current leaves, and carry potential and current inwards.
    """
    rising, falling = (n + 1) / (2 * n + 1), n / (2 * n + 1)
    for inner in reversed(range(len(RADII) - 1)):
        r = RADII[inner] / RADII[-1]
        up, down = rising * r**n, falling / r ** (n + 1)
        potential = up + down
        flux = (n * up - (n + 1) * down) * CONDUCTIVITIES[inner + 1] / CONDUCTIVITIES[inner]
        rising = ((n + 1) * potential + flux) / (2 * n + 1) / r**n
        falling = (n * potential - flux) / (2 * n + 1) * r ** (n + 1)
    return 1 / falling
