"""The report's figures of a fitted model, chosen by what the model has to show."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from spdnet.classical import (
    AtomClassifier,
    CSPClassifier,
    Estimator,
    QuantizerClassifier,
    XdawnClassifier,
)
from spdnet.data import Trials, labels_of
from spdnet.inference import Decoder
from spdnet.signal import covariance, shrink
from spdnet.viz._filters import plot_distance_shares, plot_patterns
from spdnet.viz._report._panels import Panel, render
from spdnet.viz._style import group_by
from spdnet.viz._trials import plot_atom_weights, plot_erp, plot_geodesic_map, plot_symbols

# These bound a report's time: the trials that are drawn, the numbers in their features, and the
# sum of n³ over the pairs of matrices for which the Riemannian distance is computed.
_MOST_TRIALS, _FEWEST_TRIALS, _MOST_ELEMENTS, _MOST_PAIR_WORK = 150, 48, 2**22, 3e9
_MOST_PATTERNS = 8


class _Fitted:
    """A decoder with an even sample of its training trials."""

    def __init__(self, decoder: Decoder, trials: Trials) -> None:
        self.decoder, self.trials, self.preprocessing = decoder, trials, decoder.preprocessing
        self.model: Any = decoder.model
        count = np.clip(
            _MOST_ELEMENTS // math.prod(self.preprocessing.shape), _FEWEST_TRIALS, _MOST_TRIALS
        )
        by_class = np.argsort(labels_of(trials), kind="stable")
        picks = np.linspace(0, len(trials) - 1, min(count, len(trials))).round().astype(int)
        self.sample = trials[np.sort(by_class[picks])]
        part = "" if len(self.sample) == len(trials) else f"{len(self.sample)} of "
        self.which = f"{part}the {len(trials)} training trials"

    @cached_property
    def inputs(self) -> Tensor:
        return self.decoder.module.condition(self.decoder.features(self.sample))

    @property
    def xdawn(self) -> Any:
        is_own = isinstance(self.model, XdawnClassifier)
        return self.model.covariances_ if is_own else self.decoder.module.xdawn

    def at_electrodes(self, patterns: Tensor) -> np.ndarray:
        """Patterns ``(..., filters, n)`` of the model's input, with any recentring undone."""
        module, patterns = self.decoder.module, patterns.double().cpu()
        if module.recenter != "none" and module.xdawn is None:
            whitener = module.whitener.double().cpu()
            patterns = torch.linalg.solve(whitener, patterns.mT).mT
        return patterns.numpy(force=True)


def _draw_geodesic_map(fitted: _Fitted, ax: Axes) -> str:
    X = fitted.inputs
    if isinstance(fitted.model, XdawnClassifier):
        X = fitted.xdawn(X)
    elif fitted.decoder.module.gives_signals:
        X = shrink(covariance(X.double(), "oas"), fitted.preprocessing.shrinkage)
    is_cheap = len(X) * X.numel() * X.shape[-1] / 2 <= _MOST_PAIR_WORK
    metric, name = ("riemann", "Riemannian") if is_cheap else ("logeuclid", "log-Euclidean")
    plot_geodesic_map(X, fitted.sample.y, metric=metric, ax=ax)
    return (
        f"The covariances of {fitted.which}, placed to keep their {name} distances. "
        "Classes that overlap here may still differ in other directions."
    )


def _draw_learnt_map(fitted: _Fitted, ax: Axes) -> str:
    seen: list[Tensor] = []
    first = next(each for each in fitted.model.modules() if isinstance(each, torch.nn.Linear))
    with first.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        fitted.model(fitted.inputs.float())
    features = seen[0].flatten(1).double()
    distances = torch.cdist(features, features, compute_mode="donot_use_mm_for_euclid_dist")
    plot_geodesic_map(distances, fitted.sample.y, metric="precomputed", ax=ax)
    return (
        "The same trials as the network's linear layers receive them. It has learnt on these, so "
        "new trials will lie less far apart."
    )


def _band_name(band: list[float]) -> str:
    return f"{band[0]:g}–{band[1]:g} Hz"


def _draw_patterns(fitted: _Fitted, patterns: np.ndarray, titles: list[str], ax: Axes) -> str:
    steps, remark = fitted.preprocessing, ""
    if patterns.shape[-1] != steps.n_chans and steps.bands:
        by_band = patterns.reshape(len(patterns), -1, steps.n_chans)
        strongest = np.square(by_band).sum(-1).argmax(-1)
        patterns = by_band[np.arange(len(patterns)), strongest]
        titles = [_band_name(steps.bands[band]) for band in strongest]
        remark = ", in the band where it is strongest"
    shown = slice(_MOST_PATTERNS)
    plot_patterns(patterns[shown], fitted.decoder.ch_names, titles=titles[shown], ax=ax)
    caption = f"How the source behind each filter appears at the electrodes{remark}."
    caption += " Red and blue are opposite signs."
    if len(patterns) > _MOST_PATTERNS:
        caption += f" These are the first {_MOST_PATTERNS} of {len(patterns)}."
    if ax.axison:
        caption += " With channel names such as C3 or Oz, they would be drawn on a head."
    return caption


def _best_matrix(fitted: _Fitted) -> tuple[Any, str]:
    """The band and window whose first CSP filter tells the classes apart best, and its name."""
    if not fitted.preprocessing.axes:
        return ..., ""
    features = fitted.model.csp_(fitted.inputs).unflatten(1, (*fitted.preprocessing.axes, -1))[
        ..., 0
    ]
    groups = group_by(fitted.sample.y, len(features)).values()
    means = torch.stack([features[rows].mean(0) for rows in groups])
    index = int((means.var(0) / features.var(0)).argmax())
    window, band = divmod(index, fitted.preprocessing.n_bands)
    parts = [f"window {window + 1}"] * (fitted.preprocessing.windows > 1)
    if fitted.preprocessing.bands and fitted.preprocessing.n_bands > 1:
        parts.append(_band_name(fitted.preprocessing.bands[band]))
    return index, f" Shown for {', '.join(parts)}, where the classes differ most."


def _draw_csp_patterns(fitted: _Fitted, ax: Axes) -> str:
    index, remark = _best_matrix(fitted)
    patterns = fitted.at_electrodes(fitted.model.csp_.patterns_)[index]
    titles = [f"filter {i + 1}" for i in range(len(patterns))]
    return _draw_patterns(fitted, patterns, titles, ax) + remark


def _draw_shares(fitted: _Fitted, ax: Axes) -> str:
    (index, remark), csp = _best_matrix(fitted), fitted.model.csp_
    plot_distance_shares(csp.riemann_shares_[index], n_kept=csp.n_filters_, ax=ax)
    return (
        "Each filter's share of the Riemannian distance between the class means. The model keeps "
        f"the {csp.n_filters_} in blue.{remark}"
    )


def _draw_xdawn_patterns(fitted: _Fitted, ax: Axes) -> str:
    classes = fitted.decoder.classes
    patterns = fitted.at_electrodes(fitted.xdawn.xdawn_.patterns_)
    by_class = patterns.reshape(len(classes), -1, patterns.shape[-1])
    best = by_class[:, : max(_MOST_PATTERNS // len(classes) - 1, 1)]
    titles = [f"{name} ({i + 1})" for name in classes for i in range(best.shape[1])]
    return _draw_patterns(fitted, best.reshape(len(titles), -1), titles, ax)


def _draw_erp(fitted: _Fitted, ax: Axes) -> str:
    trials = fitted.trials
    groups = group_by(trials.y, len(trials))
    means = {name: trials.X[rows].mean(0, dtype=np.float64) for name, rows in groups.items()}
    erps = {name: mean - mean.mean(-1, keepdims=True) for name, mean in means.items()}
    if trials.recipe:  # recordings are in volts; arrays may be in any unit
        erps = {name: 1e6 * erp for name, erp in erps.items()}
    plot_erp(erps, sfreq=trials.sfreq, tmin=trials.tmin, ax=ax)
    ax.set_ylabel("amplitude (µV)" if trials.recipe else "amplitude")
    return (
        "A thin line is one channel's mean over the training trials. A thick line is the global "
        "field power: the spread over the channels."
    )


def _draw_symbols(fitted: _Fitted, ax: Axes) -> str:
    coder, steps, times = fitted.model.coder_, fitted.preprocessing, None
    if steps.sfreq and steps.n_times:
        centres = np.array(steps.bands_and_windows())[:, 2:].mean(1) * (
            steps.n_times - 2 * steps.margin
        )
        times = fitted.trials.tmin + (steps.margin + centres) / steps.sfreq
    symbols = coder.predict(fitted.inputs)
    plot_symbols(symbols, fitted.sample.y, n_symbols=coder.n_prototypes, times=times, ax=ax)
    return (
        f"A row for each of {fitted.which}; the colour is the prototype nearest to each window. "
        "Lighter ones have more power. The bars are each class's histogram."
    )


def _draw_atoms(fitted: _Fitted, ax: Axes) -> str:
    plot_atom_weights(fitted.model.coder_.transform(fitted.inputs), fitted.sample.y, ax=ax)
    return f"The mean weight on each atom in {fitted.which}; a line spans the middle half of them."


def _figures(fitted: _Fitted) -> Iterator[tuple[str, Callable[[_Fitted, Axes], str]]]:
    model = fitted.model
    if isinstance(model, CSPClassifier):
        if fitted.xdawn is None:
            yield "CSP patterns", _draw_csp_patterns
        yield "Share of the distance", _draw_shares
    if fitted.xdawn is not None:
        yield "Mean responses", _draw_erp
        yield "Xdawn patterns", _draw_xdawn_patterns
    if isinstance(model, QuantizerClassifier):
        yield "Symbolic time series", _draw_symbols
    if isinstance(model, AtomClassifier):
        yield "Atom weights", _draw_atoms
    if len(fitted.sample) >= 3:
        yield "Geodesic map", _draw_geodesic_map
        if not isinstance(model, Estimator):
            yield "What the network has learnt", _draw_learnt_map


@torch.no_grad()
def model_panels(decoder: Decoder, trials: Trials) -> list[Panel]:
    fitted = _Fitted(decoder, trials)
    return [render(title, partial(draw, fitted)) for title, draw in _figures(fitted)]
