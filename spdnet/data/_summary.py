"""What was loaded, in a few lines, and the check that every trial can be trained on."""

import math

import numpy as np

from spdnet._core.messages import counted, listing, tally
from spdnet.data._trials import Trials

_SAMPLE = 200
_NEARLY_SINGULAR = 1e-5
_OTHER_UNIT = 1e-3


def summarize(trials: Trials, *, is_continuous: bool | None = None) -> list[str]:
    """Trials for each class, channels, rank, flat channels, and what the reader did about faults.

    Args:
        trials: signals or covariances, with or without labels.
        is_continuous: whether ``y`` holds targets to give a range for, and not classes to count.
            By default, whether it has several columns, or numbers that mostly differ.

    Returns:
        Lines of text for the user.

    >>> from spdnet.data import simulate
    >>> summarize(simulate(10))[0]
    '10 trials from 1 subject in 1 session: left (5), right (5)'
    """
    names = trials.ch_names or tuple(f"#{i}" for i in range(trials.n_chans))
    covariance = _pooled_covariance(trials)
    flat = flat_channels(np.diagonal(covariance))
    lines = [_describe_trials(trials, is_continuous), _describe_channels(trials)]
    lines.append(_describe_rank(trials, _spectrum(covariance[~flat][:, ~flat])))
    if flat.any():
        lines.append(
            f"Flat channels, kept but without signal: {listing(np.array(names)[flat].tolist())}"
        )
    power = np.diagonal(covariance)
    if (weak := ~flat & (power < _OTHER_UNIT**2 * power.max())).any():
        lines.append(
            f"Over {1 / _OTHER_UNIT:,.0f} times weaker than the strongest channel, as in another "
            f"unit: {listing(np.array(names)[weak].tolist(), 8)}"
        )
    return lines + list(dict.fromkeys(trials.notes))


def flat_channels(power: np.ndarray) -> np.ndarray:
    """Channels without signal, or with only the rounding error that a filter left of a constant.

    That is weaker than MEG in tesla beside EEG in volts. Beside microvolts MEG is as weak, but
    its channels are many.
    """
    if not power.any():
        return power == 0
    is_faint = (power > 0) & (power <= 1e-24 * np.median(power[power > 0]))
    return (power <= 0) | (is_faint & (is_faint.mean() <= 0.25))


def find_unusable(X: np.ndarray, is_covariance: bool) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the trials that are not finite, and of those without any signal."""
    high, low = X.max(-1), X.min(-1)
    finite = np.isfinite(high).all(1) & np.isfinite(low).all(1)
    varies = ((high != 0) | (low != 0)) if is_covariance else high != low
    return ~finite, finite & ~varies.any(1)


def check_usable(trials: Trials) -> None:
    broken, silent = find_unusable(trials.X, trials.is_covariance)
    for mask in (broken, silent):
        if mask.any():
            first, *others = np.flatnonzero(mask).tolist()
            values = trials.X[first]
            cause = "a NaN" if np.isnan(values).any() else "an infinity"
            if mask is silent:
                cause = "only constant values" if values.any() else "only zeros"
            more = f" Faulty too: trial {listing(others, 8)}." if others else ""
            raise ValueError(
                f"Trial {first} (counting from 0) holds {cause}"
                f"{', which is not finite' if mask is broken else ''}. Remove or repair it.{more}"
            )


def _describe_trials(trials: Trials, is_continuous: bool | None) -> str:
    sessions = set(zip(trials.subject.tolist(), trials.session.tolist(), strict=True))
    subjects = {subject for subject, _ in sessions}
    classes = "no labels" if trials.y is None else _describe_labels(trials.y, is_continuous)
    return (
        f"{counted(len(trials), 'trial')} from {counted(len(subjects), 'subject')} in "
        f"{counted(len(sessions), 'session')}: {classes}"
    )


def _describe_labels(y: np.ndarray, is_continuous: bool | None) -> str:
    if is_continuous is None:
        is_continuous = len(np.unique(y)) > max(len(y) / 2, 10)
    if y.dtype.kind not in "iuf" or not (is_continuous or y.ndim > 1):
        return tally(y)
    ranges = [
        f"{own.min():.3g} to {own.max():.3g} (mean {own.mean():.3g})"
        for own in y.reshape(len(y), -1).T
    ]
    return f"{counted(len(ranges), 'continuous target')}, {listing(ranges, 4)}"


def _describe_channels(trials: Trials) -> str:
    channels = counted(trials.n_chans, "channel")
    if trials.ch_names:
        channels += f" ({listing(trials.ch_names, 8)})"
    if trials.is_covariance:
        return f"Covariances of {channels}"
    samples = counted(trials.X.shape[-1], "sample")
    if trials.sfreq is None:
        return f"{channels}, {samples}, sampling rate not given"
    start = trials.tmin + trials.margin
    stop = trials.tmin + (trials.X.shape[-1] - 1) / trials.sfreq - trials.margin
    line = f"{channels}, {samples} at {trials.sfreq:g} Hz, from {start:.3g} to {stop:.3g} s"
    if trials.margin:
        line += f" plus a margin of {trials.margin:.3g} s"
    recipe = trials.recipe or {}
    if band := recipe.get("band"):
        line += f", filtered {'forward only ' * bool(recipe.get('causal'))}to "
        line += f"{band[0]:g}-{band[1]:g} Hz"
    return line + (f", every {recipe['step']:g} s" if recipe.get("step") else "")


def _describe_rank(trials: Trials, spectrum: np.ndarray) -> str:
    rank = int((spectrum > np.finfo(np.float32).eps).sum())
    line = f"Rank {rank} of {trials.n_chans}"
    if not trials.is_covariance and trials.X.shape[-1] <= rank:
        return (
            f"{line}, but at most {trials.X.shape[-1] - 1} in one trial, "
            "which has no more samples than channels"
        )
    if rank < trials.n_chans:
        return f"{line}: some channels are flat or follow from others, as after average referencing"
    if spectrum.min() < _NEARLY_SINGULAR:
        return f"{line}, but nearly singular, as after average referencing"
    return line


def _pooled_covariance(trials: Trials) -> np.ndarray:
    total = np.zeros((trials.n_chans, trials.n_chans))
    for trial in trials.X[:: max(1, math.ceil(len(trials) / _SAMPLE))]:
        trial = trial.astype(np.float64)
        if np.isfinite(trial).all():
            if not trials.is_covariance:
                centred = trial - trial[:, :1]  # so that a constant gives exactly zero
                centred -= centred.mean(-1, keepdims=True)
                trial = centred @ centred.T
            total += trial / (np.trace(trial) or 1)  # one artefact must not drown the rest
    return total


def _spectrum(covariance: np.ndarray) -> np.ndarray:
    """Relative eigenvalues of the correlations, so that channels in other units count."""
    scale = np.sqrt(np.abs(np.diagonal(covariance)))
    values = np.linalg.eigvalsh(covariance / scale / scale[:, None])
    return values / values.max(initial=1)
