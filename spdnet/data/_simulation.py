"""Simulated EEG: cortical dipoles, seen by 64 electrodes through a three-shell spherical head."""

import math
from numbers import Real

import numpy as np

from spdnet._core.limits import check_size
from spdnet._core.messages import listing
from spdnet.data._trials import Trials

_DIPOLES = 2004
_CORTEX_RADIUS = 0.072
_NEIGHBOURS = 30
_ALPHA_HZ = (8.0, 12.0)
_EEG_VOLTS = 15e-6
_SENSOR_NOISE = 0.05
# Each class, and the electrode above its patch.
_PATCHES = {
    "left": "O1",
    "right": "O2",
    "left_central": "C3",
    "right_central": "C4",
    "frontal": "Fz",
    "parietal": "Pz",
}
# Default seconds and signal-to-noise ratio of each scenario.
_SCENARIOS = {"patches": (1.5, 0.5), "ramps": (3.0, 1.5), "power": (4.0, 4.0)}
_LOG_POWER_SPREAD = 1.5
# The head's axes: x to the right, y to the nose, z up.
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


def simulate(
    n_trials: int = 400,
    *,
    scenario: str = "patches",
    n_classes: int = 2,
    n_subjects: int = 1,
    n_sessions: int = 1,
    duration: float | None = None,
    sfreq: float = 128.0,
    snr: float | None = None,
    seed: int = 0,
    n_targets: int = 1,
    noise: float = 0.1,
) -> Trials:
    """64-channel EEG in volts, after the simulation of Kalaganis et al. (sections 3.3, 4.1, 4.2).

    2,004 cortical dipoles emit pink noise through a three-shell spherical head.

    - "patches": each class adds alpha (8-12 Hz) to one dipole and, fading with distance, to its 30
      neighbours. The first two classes are the left and right occipital patches. Default 1.5 s.
    - "ramps": the alpha of one dipole rises along a sigmoid in one class and falls in the other,
      so that only the order in time tells them apart. Default 3 s.
    - "power": all six patches emit alpha, each with a log-normal power pⱼ in each trial. The target
      is continuous: y = Σⱼ βⱼ log pⱼ + ε, as in Sabbagh et al. (2020), "Predictive regression
      modeling with MEG/EEG: from source power to signals and cognitive states". Default 4 s.

    Args:
        n_trials: in each session.
        scenario: one of those above.
        n_classes: from 2 to 6; "ramps" has two, and "power" ignores it.
        n_subjects: they differ in the folding of the cortex and the place of the patches.
        n_sessions: of each subject. They differ in the seat of the cap and each electrode's gain.
        duration: of a trial, in seconds; None is the scenario's own.
        sfreq: the sampling rate in Hz.
        snr: the alpha's typical amplitude at its best electrode over that of the background.
        seed: fixes every draw. A subject's trials do not depend on the number of subjects.
        n_targets: of "power", each with weights β of its own, which all subjects share.
        noise: of "power", the standard deviation of ε. That of the sum is 1.

    Returns:
        Trials ``(n_subjects * n_sessions * n_trials, 64, times)``, with classes, or with
        targets ``(N,)`` or ``(N, n_targets)``.

    >>> simulate(10, n_subjects=2)
    Trials(20 trials, 64 channels, 192 samples)
    """
    if scenario not in _SCENARIOS:
        raise ValueError(f"Unknown scenario {scenario!r}. Choose one of {listing(_SCENARIOS)}.")
    duration = _SCENARIOS[scenario][0] if duration is None else duration
    snr = _SCENARIOS[scenario][1] if snr is None else snr
    classes = ["rising", "falling"] if scenario == "ramps" else list(_PATCHES)
    _check_counts(
        n_trials=n_trials, n_subjects=n_subjects, n_sessions=n_sessions, n_targets=n_targets
    )
    if not (isinstance(noise, Real) and 0 <= float(noise) < math.inf):
        raise ValueError(f"noise must be a number from 0 up, got {noise}.")
    if not isinstance(n_classes, int) or not 2 <= n_classes <= len(classes):
        raise ValueError(f"n_classes must be from 2 to {len(classes)}, got {n_classes}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"The seed must be a whole number from 0 up, got {seed}.")
    finite = all(isinstance(x, Real) and math.isfinite(x) for x in (sfreq, duration, snr))
    if not (finite and sfreq > 2 * _ALPHA_HZ[1] and duration >= 0.25 and snr >= 0):
        raise ValueError(
            "The simulation needs sfreq above 24 Hz, a duration of 0.25 s or more and snr >= 0, "
            f"got {sfreq}, {duration} and {snr}."
        )
    shape = (n_subjects, n_sessions, n_trials, len(electrodes()), round(duration * sfreq))
    check_size(shape, 4, "The simulation")

    X, labels = np.empty(shape, np.float32), []
    n_sources = len(_PATCHES) if scenario == "power" else n_classes
    for subject, session in np.ndindex(n_subjects, n_sessions):
        rng = np.random.default_rng([seed, subject, session + 1])
        positions, moments, sources = _cortex(scenario, n_sources, [seed, subject, 0])
        field = _session_field(positions, moments, rng)
        y = rng.permutation(n_trials) % n_classes
        patterns = field @ sources.T
        patterns *= snr / np.abs(patterns).max(0)
        if scenario == "power":
            scores = rng.standard_normal((n_trials, n_sources))
            alpha = _alpha(rng, (n_trials, n_sources), shape[-1], sfreq)
            alpha *= np.exp(_LOG_POWER_SPREAD * scores / 2)[..., None] / alpha.std(
                -1, keepdims=True
            )
            signal = patterns @ alpha
            weights = _unit(
                np.random.default_rng([seed, 0, 0, 1]).normal(size=(n_targets, n_sources))
            )
            errors = np.random.default_rng([seed, subject, session, 2])
            labels.append(scores @ weights.T + noise * errors.normal(size=(n_trials, n_targets)))
        else:
            alpha = _modulated(_alpha(rng, y.shape, shape[-1], sfreq), rng, y, scenario)
            signal = patterns.T[y, :, None] * alpha[:, None]
            labels.append(np.array(classes)[y])
        X[subject, session] = _background(rng, field, n_trials, shape[-1], sfreq)
        X[subject, session] += signal
    X *= _EEG_VOLTS
    subjects, sessions, _ = np.indices(shape[:3]).reshape(3, -1) + 1
    y = np.concatenate(labels)
    return Trials(X.reshape(-1, *shape[3:]), y, subjects, sessions, sfreq, tuple(electrodes()))


def _check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"{name} must be a positive whole number, got {count}.")


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _cortex(
    scenario: str, n_classes: int, seed: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One subject's dipole positions and moments, and each class's weight on each dipole."""
    rng = np.random.default_rng(seed)
    outward = spread_over_cortex(_DIPOLES)
    moments = _unit(outward + 0.4 * rng.standard_normal(outward.shape))
    positions = outward * _CORTEX_RADIUS * rng.uniform(0.9, 1.0, (_DIPOLES, 1))

    sites = np.array([electrodes()[site] for site in _PATCHES.values()])
    centres = _unit(sites + 0.03 * rng.standard_normal(sites.shape))[:n_classes]
    kernels = (centres @ outward.T).argmax(1)
    if scenario == "ramps":
        return positions, moments, np.tile(np.arange(_DIPOLES) == kernels[0], (2, 1)).astype(float)
    distances = np.linalg.norm(outward[kernels, None] - outward, axis=-1)
    reach = np.sort(distances)[:, _NEIGHBOURS, None]
    return positions, moments, np.exp(-2 * (distances / reach) ** 2) * (distances <= reach)


def _session_field(
    positions: np.ndarray, moments: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The lead field with the cap seated a little differently, scaled to unit background power."""
    sensors = np.array(list(electrodes().values()))
    sensors = _unit(sensors + np.cross(0.02 * rng.standard_normal(3), sensors))
    field = lead_field(sensors, positions, moments) * rng.lognormal(0, 0.03, (len(sensors), 1))
    return field / np.sqrt((field**2).sum(1).mean())


def _coloured(rng: np.random.Generator, shape: tuple[int, ...], gain: np.ndarray) -> np.ndarray:
    """Gaussian noise of unit variance with the amplitude spectrum ``gain``."""
    spectrum = np.fft.rfft(rng.standard_normal(shape, dtype=np.float32))
    spectrum *= gain / np.sqrt(np.mean(gain**2))
    return np.fft.irfft(spectrum, shape[-1])


def _background(
    rng: np.random.Generator, field: np.ndarray, n_trials: int, n_times: int, sfreq: float
) -> np.ndarray:
    """Independent Gaussian dipoles with one spectrum sum to noise of covariance L Lᵀ.

    So 64 series mixed by a factor of L Lᵀ have exactly the law of all 2,004 mixed by L.
    """
    shape = (n_trials, len(field), n_times)
    frequencies = np.fft.rfftfreq(n_times, 1 / sfreq)
    pink = np.r_[0, frequencies[1:] ** -0.5]
    mixing = np.linalg.cholesky(field @ field.T).astype(np.float32)
    sensor_noise = _SENSOR_NOISE * rng.standard_normal(shape, dtype=np.float32)
    return mixing @ _coloured(rng, shape, pink) + sensor_noise


def _alpha(
    rng: np.random.Generator, shape: tuple[int, ...], n_times: int, sfreq: float
) -> np.ndarray:
    """Band-limited noise, ``(*shape, times)``."""
    frequencies = np.fft.rfftfreq(2 * n_times, 1 / sfreq)
    band = (frequencies >= _ALPHA_HZ[0]) & (frequencies <= _ALPHA_HZ[1])
    return _coloured(rng, (*shape, 2 * n_times), band.astype(float))[..., :n_times]


def _modulated(
    alpha: np.ndarray, rng: np.random.Generator, y: np.ndarray, scenario: str
) -> np.ndarray:
    if scenario == "ramps":
        time = np.linspace(-6, 6, alpha.shape[-1])
        return alpha / np.sqrt(1 + np.exp(np.where(y == 0, -1, 1)[:, None] * time))
    # Alpha waxes and wanes: in some trials there is too little of it for any decoder.
    return alpha * rng.lognormal(0, 0.5, (len(y), 1))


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
