"""A linear head in closed form, whose regularization is chosen by cross-validation."""

import bisect
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from spdnet._core.devices import widen
from spdnet.classical import class_weights
from spdnet.linalg import congruence, eigh, unvectorize, vectorize

LOG_FLOOR = 1e-4
_SHRINKAGES = (1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 1.0)
_FOLDS = 5
_FEWEST_GROUPS = 3
# Folds are scored until this many trials have been held out.
_ENOUGH_TRIALS = 1000
# Few trials are always separable: without smoothed labels the best logits would be infinite.
_LABEL_SMOOTHING = 0.1
# On logits of unit spread. Without any evidence, they must still outweigh float32's rounding.
_LEAST_GAIN = 0.03


def smoothing_for(n_classes: int) -> float:
    """Of labels. It asks for equal logits of all wrong classes, which is costly with many."""
    return min(_LABEL_SMOOTHING, 0.5 / n_classes)


def contrasts(y: Tensor, weights: Tensor) -> Tensor:
    """Rows ``(outputs, N)`` that give a class's offset from the mean, or a target's covariance."""
    if y.is_floating_point():
        shares = weights / weights.sum()
        return (y.mT - (shares * y.mT).sum(-1, keepdim=True)) * shares
    averages = class_weights(y, weights)
    return averages - averages.mean(0)


def fit_head(
    features: Tensor,
    y: Tensor,
    weights: Tensor,
    shrinkage: float | str,
    size: int | None,
    groups: Tensor,
) -> tuple[Tensor, Tensor]:
    """The weight and bias of a shrunk discriminant, or of a ridge regression for float targets.

    With ``shrinkage="auto"`` it is an average of candidates, weighted by their held-out
    likelihood, as a few trials cannot tell the best one. If the features are triangles of
    ``size`` × ``size`` matrices, half of the candidates are `_emphasized`.
    """
    features, y, weights, groups = _counted(features, y, weights, groups)
    if not isinstance(shrinkage, str):
        weight, bias = _candidates(features, y, weights, [shrinkage], None)
        return weight[0], bias[0]
    weight, bias = _candidates(features, y, weights, _SHRINKAGES, size)
    held, outputs = _held_out(features, y, weights, size, _folds(y, groups))
    if len(held) == 0:  # a trial to each class, so that all candidates are alike
        held, outputs = torch.arange(len(y)), features @ weight.mT + bias.unsqueeze(1)
    trials, priors = (y[held], weights[held]), _priors(y, weights)
    gains, losses = _judge(outputs, *trials, priors)
    shares = gains * (-len(held) * losses).softmax(0)
    if not y.is_floating_point():
        blend = torch.tensordot(shares, outputs, 1)
        shares *= calibrate(blend, *trials, priors, smoothing_for(len(priors)), _LEAST_GAIN)[0]
    return torch.tensordot(shares, weight, 1), shares @ bias + priors


def held_out_loss(features: Tensor, y: Tensor, weights: Tensor, groups: Tensor) -> float:
    """The cross-validated loss of the best head on these features; NaN without trials to spare."""
    features, y, weights, groups = _counted(features, y, weights, groups)
    held, outputs = _held_out(features, y, weights, None, _folds(y, groups))
    if len(held) == 0:
        return math.nan
    return float(_judge(outputs, y[held], weights[held], _priors(y, weights))[1].min())


def _counted(
    features: Tensor, y: Tensor, weights: Tensor, groups: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The trials with a weight, on the CPU: not every device has the factorizations."""
    features, weights, y = widen(features.cpu()), widen(weights.cpu()), y.cpu()
    y, used = y.to(features) if y.is_floating_point() else y, weights > 0
    return features[used], y[used], weights[used] / weights.sum(), groups.cpu()[used]


def _priors(y: Tensor, weights: Tensor) -> Tensor:
    """The logarithm of each class's share, or zero for each target."""
    if y.is_floating_point():
        return weights.new_zeros(y.shape[1])
    return weights.new_zeros(int(y.max()) + 1).index_add_(0, y, weights).log()


def _judge(outputs: Tensor, y: Tensor, weights: Tensor, priors: Tensor) -> tuple[Tensor, Tensor]:
    """Each candidate's best gain, and its negative log-likelihood a trial with that gain."""
    if y.is_floating_point():
        errors = (outputs - y).square().mean(-1) @ weights
        return torch.ones_like(errors), errors.clamp_min(1e-300).log() / 2
    # Gains act on the evidence alone, so that without any the classes' shares decide.
    units = 1 / outputs.std(-1).mean(-1).clamp_min(1e-30)
    fits = [
        calibrate(unit * each, y, weights, priors, 0.0, _LEAST_GAIN)
        for unit, each in zip(units, outputs, strict=True)
    ]
    gains, losses = weights.new_tensor(fits).unbind(1)
    return units * gains, losses


def calibrate(
    logits: Tensor,
    y: Tensor,
    weights: Tensor,
    offsets: Tensor | float = 0.0,
    smoothing: float = _LABEL_SMOOTHING,
    least: float = 1e-6,
) -> tuple[float, float]:
    """The factor on the logits with the least loss, and that loss. LDA's own are too sure."""
    gains = [10 ** (k / 20) for k in range(round(20 * math.log10(least)), 41)]

    @functools.cache
    def loss(k: int) -> float:
        losses = nn.functional.cross_entropy(
            gains[k] * logits + offsets, y, reduction="none", label_smoothing=smoothing
        )
        return float((widen(losses) * weights).sum() / weights.sum())

    # The loss is convex in the gain. Where rounding leaves it flat, the gain is too small.
    best = bisect.bisect(range(len(gains) - 1), False, key=lambda k: loss(k + 1) > loss(k))
    return gains[best], loss(best)


def ranks_in_class(y: Tensor) -> Tensor:
    """Each trial's place within its class, in a fixed random order; targets are one class."""
    y = y.new_zeros(len(y), dtype=torch.long).cpu() if y.is_floating_point() else y.cpu()
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    order, counts = order[y[order].argsort(stable=True)], y.bincount()
    return order.argsort() - (counts.cumsum(0) - counts)[y]


def _folds(y: Tensor, groups: Tensor) -> Tensor:
    """Each trial's fold, or −1 if it is never held out. Groups stay whole if the classes allow."""
    names, codes = groups.unique(return_inverse=True)
    whole = codes * min(_FOLDS, len(names)) // len(names)
    if y.is_floating_point():
        if len(names) >= _FEWEST_GROUPS:
            return whole
        return ranks_in_class(y) % _FOLDS if len(y) > 2 else torch.full((len(y),), -1)
    counts = torch.zeros(int(y.max()) + 1, _FOLDS).index_put_((y, whole), torch.ones(()), True)
    if len(names) >= _FEWEST_GROUPS and ((counts > 0).sum(1) > 1).all():
        return whole
    return ((ranks_in_class(y) + y) % _FOLDS).masked_fill(y.bincount()[y] < 2, -1)


def _held_out(
    features: Tensor, y: Tensor, weights: Tensor, size: int | None, folds: Tensor
) -> tuple[Tensor, Tensor]:
    """Trials, and each candidate's outputs for them from a fit without them."""
    held, outputs = [folds[:0]], []
    for fold in folds[folds >= 0].unique():
        if sum(map(len, held)) < _ENOUGH_TRIALS:
            out, rest = folds == fold, folds != fold
            weight, bias = _candidates(features[rest], y[rest], weights[rest], _SHRINKAGES, size)
            held.append(out.nonzero()[:, 0])
            outputs.append(features[out] @ weight.mT + bias.unsqueeze(1))
    return torch.cat(held), torch.cat(outputs, 1) if outputs else features[:0]


def _candidates(
    features: Tensor, y: Tensor, weights: Tensor, amounts: Sequence[float], size: int | None
) -> tuple[Tensor, Tensor]:
    """Weights ``(candidates, outputs, features)`` and biases, without the classes' priors."""
    weights = weights / weights.sum()
    offsets = contrasts(y, weights) @ features
    if y.is_floating_point():
        centres = weights @ features
        residuals = features - centres
    else:
        means = class_weights(y, weights) @ features
        residuals, centres = features - means[y], means - offsets / 2
    residuals *= weights.sqrt().unsqueeze(-1)
    weight = _solve(offsets, residuals, amounts)
    if size is not None:
        weight = torch.cat([weight, _emphasized(offsets, residuals, amounts, size)])
    bias = -(weight * centres).sum(-1)
    return weight, bias + weights @ y if y.is_floating_point() else bias


def _solve(offsets: Tensor, residuals: Tensor, amounts: Sequence[float]) -> Tensor:
    """offsets ((1 − a) RᵀR + a μ I)⁻¹ for each amount a, with μ the mean eigenvalue of RᵀR."""
    is_wide = len(residuals) < residuals.shape[1]
    values, vectors = torch.linalg.eigh(
        residuals @ residuals.mT if is_wide else residuals.mT @ residuals
    )
    values = values.clamp_min(0)
    # Without any spread inside the classes, the nearest mean decides.
    least = 1e-10 * float(offsets.square().mean()) or 1.0
    mean = max(float(values.sum()) / residuals.shape[1], least)
    amount = offsets.new_tensor(amounts).clamp_min(1e-9).reshape(-1, 1, 1)
    spectrum = (1 - amount) * values + amount * mean
    if not is_wide:
        return (offsets @ vectors / spectrum) @ vectors.mT
    along = ((1 - amount) * (offsets @ residuals.mT @ vectors) / spectrum) @ vectors.mT
    return (offsets - along @ residuals) / (amount * mean)  # Woodbury's identity


def _emphasized(offsets: Tensor, residuals: Tensor, amounts: Sequence[float], size: int) -> Tensor:
    """`_solve` for the matrices S^¼ L S^¼, with S the sum of the squared offsets.

    A few sources carry most differences between classes. This favours their directions, as common
    spatial patterns do, but drops none.
    """

    def matrices(vectors: Tensor) -> Tensor:
        return unvectorize(vectors.unflatten(-1, (-1, math.comb(size + 1, 2))))

    values, vectors = eigh((matrices(offsets) @ matrices(offsets)).sum(0))
    values = (values / (float(values.max()) or 1.0)).clamp_min(1e-6)
    root = (vectors * values.unsqueeze(-2) ** 0.25) @ vectors.mT

    def scaled(rows: Tensor) -> Tensor:
        parts = [vectorize(congruence(matrices(part), root)) for part in rows.split(128)]
        return torch.cat(parts).flatten(1)

    weight = _solve(scaled(offsets), scaled(residuals), amounts)
    return scaled(weight.flatten(0, 1)).view_as(weight)
