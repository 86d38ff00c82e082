"""The report's figures of a fitted model, chosen by what the model has to show."""

import copy
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from spdnet.classical import (
    AtomClassifier,
    CSPClassifier,
    Estimator,
    QuantizerClassifier,
    SPoCRegressor,
    XdawnClassifier,
)
from spdnet.data import Trials, labels_of
from spdnet.inference import Decoder
from spdnet.signal import covariance, shrink
from spdnet.viz._filters import plot_distance_shares, plot_frequency_responses, plot_patterns
from spdnet.viz._report._panels import Panel, render
from spdnet.viz._report._sources import find_sources
from spdnet.viz._style import FAINT, MUTED, add_legend, colors, group_by, literal, prepare, shorten
from spdnet.viz._trials import plot_atom_weights, plot_erp, plot_geodesic_map, plot_symbols

# These bound a report's time: the trials that are drawn, the numbers in their features, and the
# sum of n³ over the pairs of matrices for which the Riemannian distance is computed.
_MOST_TRIALS, _FEWEST_TRIALS, _MOST_ELEMENTS, _MOST_PAIR_WORK = 150, 48, 2**22, 3e9
_MOST_PATTERNS, _MOST_SOURCES = 8, 6
# A source whose effect is under this share of the strongest one's is left out.
_WEAKEST_SOURCE = 0.25
_NO_HEAD = " With four or more names such as C3 or Oz, they would be drawn on a head."


def _thirds(targets: np.ndarray) -> np.ndarray:
    """What stands for classes in a regression's figures."""
    first = targets.reshape(len(targets), -1)[:, 0]
    names = np.array(["lowest third", "middle third", "top third"])
    return names[np.digitize(first, np.quantile(first, [1 / 3, 2 / 3]))]


class _Fitted:
    """A decoder on the CPU, with an even sample of its training trials."""

    def __init__(self, decoder: Decoder, trials: Trials) -> None:
        if decoder.device.type != "cpu":
            decoder = copy.deepcopy(decoder).to("cpu")
        self.decoder, self.trials, self.preprocessing = decoder, trials, decoder.preprocessing
        self.model: Any = decoder.model
        count = np.clip(
            _MOST_ELEMENTS // math.prod(self.preprocessing.shape), _FEWEST_TRIALS, _MOST_TRIALS
        )
        groups = labels_of(trials) if decoder.task.has_classes else _thirds(labels_of(trials))
        by_class = np.argsort(groups, kind="stable")
        picks = np.linspace(0, len(trials) - 1, min(count, len(trials))).round().astype(int)
        rows = np.sort(by_class[picks])
        self.sample, self.groups = trials[rows], groups[rows]
        part = "" if len(self.sample) == len(trials) else f"{len(self.sample)} of "
        self.which = f"{part}the {len(trials)} training trials"

    @cached_property
    def features(self) -> Tensor:
        return self.decoder.features(self.sample)

    @cached_property
    def inputs(self) -> Tensor:
        return self.decoder.module.condition(self.features)

    @property
    def filters(self) -> Any:
        return self.model.csp_ if self.decoder.task.has_classes else self.model.spoc_

    @property
    def xdawn(self) -> Any:
        is_own = isinstance(self.model, XdawnClassifier)
        return self.model.covariances_ if is_own else self.decoder.module.xdawn

    def at_electrodes(self, patterns: Tensor) -> np.ndarray:
        """Patterns ``(..., filters, n)`` of the model's input, with any recentring undone."""
        module, patterns = self.decoder.module, patterns.double()
        if module.recenter != "none" and module.xdawn is None:
            whitener = module.whitener.double()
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
    plot_geodesic_map(X, fitted.groups, metric=metric, ax=ax)
    return (
        f"The covariances of {fitted.which}, placed to keep their {name} distances. "
        "Groups that overlap here may still differ in other directions."
    )


def _draw_outputs(fitted: _Fitted, ax: Axes) -> str:
    logits, names = fitted.decoder.logits(fitted.features).double(), fitted.decoder.classes
    if len(names) > 2:
        logits = logits - logits.mean(1, keepdim=True)
        distances = torch.cdist(logits, logits, compute_mode="donot_use_mm_for_euclid_dist")
        plot_geodesic_map(distances, fitted.groups, metric="precomputed", ax=ax)
    else:
        odds, groups = logits.diff().numpy()[:, 0], group_by(fitted.groups, len(logits))
        edges = np.histogram_bin_edges(odds, 24).tolist()
        bars = [
            prepare(ax, grid="y").hist(odds[rows], edges, color=color, alpha=0.7)[2]
            for rows, color in zip(groups.values(), colors(len(groups)), strict=True)
        ]
        ax.axvline(0, color=MUTED, linestyle="--", linewidth=1)
        label = f"log-odds of {shorten(names[1])}"
        ax.set_xlabel(label, **literal(label))
        ax.set_ylabel("trials")
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        add_legend(ax, bars, groups)
    return (
        "The same trials, placed by the network's outputs. It has learnt on these, so new trials "
        "will lie less far apart."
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
    return caption + _NO_HEAD * ax.axison


def _draw_sources(fitted: _Fitted, ax: Axes) -> str:
    names, has_classes = fitted.decoder.classes, fitted.decoder.task.has_classes
    contrasts = torch.eye(len(names)) - has_classes / len(names)
    is_binary = has_classes and len(names) == 2
    contrasts = contrasts[: 1 if is_binary else _MOST_SOURCES]
    effects, patterns = find_sources(fitted.decoder.module, fitted.features, contrasts)
    shown, titles = [], []
    for name, own, rows in zip(names, effects, patterns, strict=False):
        for effect, pattern in zip(own[: _MOST_SOURCES // len(contrasts)], rows, strict=False):
            if abs(effect) >= _WEAKEST_SOURCE * abs(own[0]):
                shown.append(pattern)
                titles.append(f"{name} {'↑' if effect > 0 else '↓'} {abs(effect):.2g}")
    plot_patterns(torch.stack(shown), fitted.decoder.ch_names, titles=titles, ax=ax)
    output = (
        "that class more likely (↑) or less" if has_classes else "the prediction rise (↑) or fall"
    )
    caption = (
        "The sources that move the network's output most, as they appear at the electrodes, "
        f"strongest first. More power in a source makes {output} (↓); the number is the "
        "output's slope against the source's log amplitude."
    )
    if len(names) > _MOST_SOURCES:
        caption += f" These are for the first {_MOST_SOURCES} of {len(names)} outputs."
    return caption + _NO_HEAD * ax.axison


def _draw_responses(fitted: _Fitted, ax: Axes) -> str:
    steps, filters = fitted.preprocessing, fitted.model._impulse_responses()
    plot_frequency_responses(filters, sfreq=steps.sfreq, ax=ax)
    caption = "The gain of each learnt temporal filter, relative to its peak."
    if steps.bands and steps.sfreq:
        low, high = np.min(steps.bands), np.max(steps.bands)
        ax.axvspan(0, low, color=FAINT, zorder=0)
        ax.axvspan(high, steps.sfreq / 2, color=FAINT, zorder=0)
        ax.set_xlim(0, min(1.5 * high, steps.sfreq / 2))
        caption += " The grey frequencies are filtered out before the network."
    return caption


def _best_matrix(fitted: _Fitted) -> tuple[Any, str]:
    """The band and window whose first filter tells the groups apart best, and its name."""
    if not fitted.preprocessing.axes:
        return ..., ""
    features = fitted.filters(fitted.inputs).unflatten(1, (*fitted.preprocessing.axes, -1))[..., 0]
    groups = group_by(fitted.groups, len(features)).values()
    means = torch.stack([features[rows].mean(0) for rows in groups])
    index = int((means.var(0) / features.var(0)).argmax())
    window, band = divmod(index, fitted.preprocessing.n_bands)
    parts = [f"window {window + 1}"] * (fitted.preprocessing.windows > 1)
    if fitted.preprocessing.bands and fitted.preprocessing.n_bands > 1:
        parts.append(_band_name(fitted.preprocessing.bands[band]))
    return index, f" Shown for {', '.join(parts)}, where the first filter does best."


def _draw_filter_patterns(fitted: _Fitted, ax: Axes) -> str:
    index, remark = _best_matrix(fitted)
    patterns = fitted.at_electrodes(fitted.filters.patterns_)[index]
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
        windows = np.array(steps.bands_and_windows())[:, 2:]
        centres = windows.mean(1) * (steps.n_times - 2 * steps.margin)
        times = fitted.trials.tmin + (steps.margin + centres) / steps.sfreq
    symbols = coder.predict(fitted.inputs)
    plot_symbols(symbols, fitted.groups, n_symbols=coder.n_prototypes, times=times, ax=ax)
    return (
        f"A row for each of {fitted.which}; the colour is the prototype nearest to each window. "
        "Lighter ones have more power. The bars are each class's histogram."
    )


def _draw_atoms(fitted: _Fitted, ax: Axes) -> str:
    plot_atom_weights(fitted.model.coder_.transform(fitted.inputs), fitted.groups, ax=ax)
    return f"The mean weight on each atom in {fitted.which}; a line spans the middle half of them."


def _figures(fitted: _Fitted) -> Iterator[tuple[str, Callable[[_Fitted, Axes], str]]]:
    model = fitted.model
    if isinstance(model, CSPClassifier):
        if fitted.xdawn is None:
            yield "CSP patterns", _draw_filter_patterns
        yield "Share of the distance", _draw_shares
    if isinstance(model, SPoCRegressor):
        yield "SPoC patterns", _draw_filter_patterns
    if fitted.xdawn is not None:
        yield "Mean responses", _draw_erp
        yield "Xdawn patterns", _draw_xdawn_patterns
    if isinstance(model, QuantizerClassifier):
        yield "Symbolic time series", _draw_symbols
    if isinstance(model, AtomClassifier):
        yield "Atom weights", _draw_atoms
    is_network = not isinstance(model, Estimator)
    if is_network and fitted.xdawn is None:
        yield "Spatial patterns", _draw_sources
    if hasattr(model, "_impulse_responses") and model._impulse_responses().shape[-1] > 1:
        yield "Frequency responses", _draw_responses
    if len(fitted.sample) >= 3:
        yield "Geodesic map", _draw_geodesic_map
        if is_network and fitted.decoder.task.has_classes:
            yield "What the network has learnt", _draw_outputs


@torch.no_grad()
def model_panels(decoder: Decoder, trials: Trials) -> list[Panel]:
    fitted = _Fitted(decoder, trials)
    return [render(title, partial(draw, fitted)) for title, draw in _figures(fitted)]
