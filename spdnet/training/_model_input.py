"""Choosing the bands, windows and covariances for one model and one set of trials."""

import dataclasses
import math
import re
from typing import Any, Literal

import numpy as np

from spdnet._core.limits import check_size
from spdnet._core.messages import counted, listing
from spdnet._core.settings import bounded
from spdnet._core.tensors import as_tensor
from spdnet._pipeline.models import Layout, Model
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet.data import PARADIGMS, Trials, labels_of
from spdnet.inference import MAX_MATRICES
from spdnet.signal import unit_gains

_FREQUENCY = re.compile(r"\D*?(\d+(?:\.\d+)?)\s*(?:hz)?", re.IGNORECASE)
# Lower numbers are event codes: nobody flickers a target so slowly.
_LOWEST_STIMULUS = 5
# Mu and beta. The bands overlap, so that no subject's rhythm falls on an edge.
_RHYTHMS = ((6.0, 10.0), (8.0, 12.0), (10.0, 14.0), (14.0, 20.0), (18.0, 24.0), (22.0, 28.0))
_FEWEST_IN_MEMORY = 32


@dataclasses.dataclass(frozen=True)
class InputSettings:
    """The ``preprocessing`` keys, which configs/base.yaml explains."""

    passband: Any = None
    bands: Any = None
    frequencies: Any = None
    harmonics: int = bounded(1, 1)
    bandwidth: float = bounded(1.0, 0)
    design: Literal["butterworth", "chebyshev2"] = "butterworth"
    stack_bands: bool = True
    windows: int | None = bounded(None, 1)
    window_length: float = bounded(0.5, 0, 1)
    estimator: Literal["auto", "scm", "lwf", "oas"] = "auto"
    xdawn: int | None = bounded(None, 1)
    shrinkage: float = bounded(0.001, 0, 1)
    recenter: Literal["none", "pooled", "domains"] = "none"
    mean_shrinkage: float | Literal["auto"] = bounded(0.0, 0, 1)
    reject: float | None = bounded(None, 1)


def choose_preprocessing(
    options: InputSettings, trials: Trials, name: str, model: Model, *, adapts: bool
) -> Preprocessing:
    """Only the data's sizes, rate and class names decide, so nothing leaks from test trials."""
    layout = model.layout
    result = Preprocessing(
        trials.n_chans,
        recenter="domains" if adapts and not model.adapts else options.recenter,
        shrinkage=options.shrinkage,
        mean_shrinkage=0.0 if options.mean_shrinkage == "auto" else options.mean_shrinkage,
        reject=options.reject,
    )
    if not trials.is_covariance:
        result = _for_signals(result, options, trials, layout)
        if model.filters_itself:
            result = dataclasses.replace(result, bands=None, keeps_margin=True)
    elif layout == "signals":
        raise ValueError(
            f"model={name} filters signals, but the data holds covariances. Give trials "
            "(N, channels, times), or choose another model, such as spdnet or tangent."
        )
    count = len(result.bands_and_windows())
    if max(count, len(result.bands or ())) > MAX_MATRICES:
        raise ValueError(f"There are more bands and windows than the limit, {MAX_MATRICES}.")
    axes: dict[str, tuple[int, ...]] = {
        "matrices": (count,) if count > 1 else (),
        "nodes": (count,),
        "windows": (result.windows,),
        "windows, bands": (result.windows, result.n_bands),
    }
    result = dataclasses.replace(
        result, axes=axes.get(layout, ()), pools_windows=layout.startswith("windows")
    )
    check_size((_FEWEST_IN_MEMORY, *result.shape), 8, "A batch of the model's input")
    return result


def with_gains(steps: Preprocessing, trials: Trials, indices: np.ndarray) -> Preprocessing:
    """With the gains that those trials' channels need, so that shrinkage erases none of them."""
    sample = as_tensor(trials.X[indices[:: max(len(indices) // 64, 1)]]).double()
    power = sample.diagonal(dim1=1, dim2=2) if trials.is_covariance else sample.var(-1)
    gains = unit_gains(power.median(0).values)
    return dataclasses.replace(steps, gains=None if (gains == 1).all() else gains.tolist())


def _for_signals(
    base: Preprocessing, options: InputSettings, trials: Trials, layout: Layout
) -> Preprocessing:
    n_times, sfreq = trials.X.shape[-1], trials.sfreq
    margin = round(trials.margin * (sfreq or 0))
    length = n_times - 2 * margin
    keeps_signals = layout == "signals" or bool(options.xdawn)
    windows = 1 if keeps_signals or layout == "matrix" else options.windows or 1
    share = options.window_length if windows > 1 else 1.0
    bands, nodes = choose_bands(options, trials), None
    stacks = keeps_signals or layout in ("matrix", "windows") or options.stack_bands
    samples = share * length
    if layout == "nodes" and options.bands == "bank" and not (options.windows or stacks):
        from spdnet.models import GraphCSPNet

        nodes = GraphCSPNet.default_nodes(length / (sfreq or 1), sfreq or 1)
        samples = min(stop - start for *_, start, stop in nodes) * (sfreq or 1)
    if samples < 2:
        raise ValueError(f"A window of {samples:.0f} samples has no covariance. Use longer ones.")
    result = dataclasses.replace(
        base,
        sfreq=sfreq,
        n_times=n_times,
        margin=margin,
        bands=bands,
        design=options.design,
        causal=bool((trials.recipe or {}).get("causal")),
        stack_bands=stacks,
        windows=windows,
        window_length=share,
        nodes=nodes,
        keeps_signals=keeps_signals,
        xdawn=None if layout == "signals" else options.xdawn,
    )
    automatic = "scm" if samples > result.shape[-2] else "oas"
    estimator = automatic if options.estimator == "auto" else options.estimator
    return dataclasses.replace(result, estimator=estimator)


def choose_bands(options: InputSettings, trials: Trials) -> list[list[float]] | None:
    choice = options.bands
    if choice == "auto":
        # Recordings were filtered as they were read, and other trials may allow no filter.
        band = options.passband or PARADIGMS["motor_imagery"]["band"]
        (band,) = _numbers([band], "passband", "a pair such as [8,32]", 2)
        choice = [band] if trials.recipe is None and (trials.sfreq or 0) > 2 * band[1] else None
    if choice is None:
        return None
    if trials.sfreq is None:
        raise ValueError(
            "Filtering into bands needs the sampling rate. Add sfreq to the file, give "
            "data.sfreq=HZ, or do without the bands: preprocessing.bands=null."
        )
    nyquist = trials.sfreq / 2
    if choice == "bank":
        bands = [[float(low), low + 4.0] for low in range(4, min(40, math.ceil(nyquist) - 4), 4)]
    elif choice == "rhythms":
        bands = [[low, high] for low, high in _RHYTHMS if high < nyquist]
    elif choice == "stimuli":
        half, orders = options.bandwidth / 2, range(1, options.harmonics + 1)
        centres = {k * stimulus for stimulus in _stimuli(options, trials) for k in orders}
        bands = [[f - half, f + half] for f in sorted(centres) if f + half < nyquist]
    else:
        bands = _numbers(
            choice, "bands", "auto, bank, rhythms, stimuli or pairs such as [[8,12],[12,30]]", 2
        )
    if not bands:
        raise ValueError(f"No band lies below {nyquist:g} Hz, half the sampling rate.")
    return bands


def _stimuli(options: InputSettings, trials: Trials) -> list[float]:
    if options.frequencies is not None:
        return _numbers(options.frequencies, "frequencies", "a list such as [13,17,21]", 1)
    classes = np.unique(labels_of(trials)).tolist()
    found = [float(match[1]) for name in classes if (match := _FREQUENCY.fullmatch(str(name)))]
    stimuli = [frequency for frequency in found if frequency]  # class 0 is rest
    if not stimuli or min(stimuli) < _LOWEST_STIMULUS:
        raise ValueError(
            f"SSVEP needs the stimulus frequencies, and the classes ({listing(classes)}) do not "
            "name them. Give them, as in preprocessing.frequencies=[13,17,21]."
        )
    return stimuli


def _numbers(value: Any, key: str, expected: str, ndim: int) -> list[Any]:
    try:
        array = np.array(value, dtype=float, ndmin=ndim)
    except (TypeError, ValueError):
        array = np.empty(0)
    if not array.size or array.ndim != ndim or (ndim == 2 and array.shape[1] != 2):
        raise ValueError(f"preprocessing.{key} must be {expected}, got {value}.")
    return array.tolist()


def describe(chosen: Preprocessing, trials: Trials, options: InputSettings) -> list[str]:
    """What is done to the trials, for the summary before training."""
    lines, steps = [], []
    asks_for_signals = options.bands not in (None, "auto") or options.xdawn
    if trials.is_covariance and (asks_for_signals or (options.windows or 1) > 1):
        lines.append("Covariances cannot be filtered or cut, so each is used as it is.")
    if chosen.gains:
        steps.append("channels of a smaller unit raised to the others' scale")
    if chosen.reject:
        steps.append(f"training trials rejected from a potato's z of {chosen.reject:g}")
    if chosen.bands:
        edges = listing((f"{low:g}-{high:g}" for low, high in chosen.bands), 9)
        edges += " Hz forward only" if chosen.causal else " Hz"
        steps.append(edges + ", stacked" * (chosen.stack_bands and len(chosen.bands) > 1))
        low, high = (trials.recipe or {}).get("band") or (0, math.inf)
        if any(stop <= low or start >= high for start, stop in chosen.bands):
            lines.append(f"Some bands lie outside the {low:g}-{high:g} Hz kept: widen data.band.")
    if chosen.nodes or chosen.windows > 1:
        steps.append(
            f"{len(chosen.nodes)} nodes" if chosen.nodes else counted(chosen.windows, "window")
        )
    if chosen.xdawn:
        steps.append(f"Xdawn covariances ({chosen.xdawn} filters a class)")
    elif chosen.keeps_signals:
        steps.append("signals, which the model filters and regularizes itself")
    else:
        steps.append("covariances" if trials.is_covariance else f"covariances ({chosen.estimator})")
    if chosen.shrinkage and (chosen.xdawn or not chosen.keeps_signals):
        steps.append(f"shrinkage of {chosen.shrinkage:g}, which makes up for any missing rank")
    if chosen.recenter != "none":
        steps.append("recentred" + " by session" * (chosen.recenter == "domains"))
        if chosen.mean_shrinkage and (chosen.xdawn or not chosen.keeps_signals):
            steps.append(f"shrinkage of {chosen.mean_shrinkage:g} towards the mean")
    return [f"Model input: {'; '.join(steps)}", *lines]
