"""A network's first weights from closed-form fits, so that training begins at a working decoder."""

import contextlib
import copy
from functools import reduce
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor, nn

from spdnet._core.blocks import blocks
from spdnet._core.messages import listing
from spdnet._core.tensors import as_outputs
from spdnet._core.torch_private import BatchNormBase
from spdnet.classical import LDA, check_values
from spdnet.linalg import eigh, product
from spdnet.models._head_start import LOG_FLOOR, calibrate, contrasts, fit_head, ranks_in_class
from spdnet.models._residual import Residual
from spdnet.nn import BiMap, LogEig, RunningStatistics, Vectorize

# These bound the start's time and memory. Gradient descent sees the other trials.
_MOST_TRIALS = 4096
_MOST_ELEMENTS = 2**25
_FEWEST_TRIALS = 256


@torch.no_grad()
def warm_start(
    network: nn.Module,
    X: Tensor,
    y: Tensor,
    *,
    domain: Tensor | None = None,
    sample_weight: Tensor | None = None,
    shrinkage: float | Literal["auto"] = 0.9,
    groups: Tensor | None = None,
) -> None:
    """Fit each layer, in place, to what reaches it in one pass of the training inputs X.

    A `BiMap` that narrows keeps the directions in which the classes differ most: on recentred
    covariances, the common spatial patterns. A batch norm takes the statistics of the whole pass. A
    linear layer becomes a shrunk discriminant, or a ridge regression. Other layers, and frozen
    ones, keep their weights.

    A large set is represented by a fixed sample of at most about 4,096 trials.

    Args:
        network: a module that returns a logit for each class, or a value for each target.
        X: the network's input ``(N, ...)``.
        y: the class indices ``(N,)``, counted from 0; or floating-point targets ``(N, targets)``.
        domain: each trial's domain ``(N,)``, for a network that takes one.
        sample_weight: each trial's weight ``(N,)``; None weighs them alike.
        shrinkage: of the features' covariance towards the identity, from 0 to 1; or ``"auto"``,
            which cross-validates each linear layer on these trials.
        groups: each trial's session or subject ``(N,)``, for those folds to keep whole.

    >>> from spdnet.models import SPDNet
    >>> X = torch.diag_embed(torch.tensor([[1.0, 1, 1], [2, 1, 1], [1, 1, 8], [2, 1, 9]]))
    >>> network = SPDNet(3, 2, dims=(1,))
    >>> warm_start(network, X, torch.tensor([0, 0, 1, 1]))
    >>> network(X).argmax(-1)
    tensor([0, 0, 1, 1])
    """
    weights = X.new_ones(len(X)) if sample_weight is None else sample_weight.to(X)
    _check_labels(y, weights, len(X))
    if shrinkage != "auto" and not (isinstance(shrinkage, Real) and 0 <= float(shrinkage) <= 1):
        raise ValueError(f"shrinkage must be 'auto' or from 0 to 1, got {shrinkage!r}.")
    check_values(X.flatten(1), "features")
    y = y.to(X) if y.ndim == 2 else y.to(X.device, torch.long)
    groups = torch.zeros(len(X), dtype=torch.long) if groups is None else groups
    if groups.shape != y.shape[:1]:
        raise ValueError(
            f"Expected a group for each of {len(X)} trials, got {tuple(groups.shape)}."
        )
    if len(kept := bounded_sample(y, X[0].numel())) < len(X):
        X, y, weights, groups = X[kept], y[kept], weights[kept], groups[kept]
        domain = None if domain is None else domain[kept]
    fits = _LayerFits(y, weights, groups, shrinkage)
    state = copy.deepcopy(network.state_dict())
    try:
        with contextlib.ExitStack() as cleanup:
            for layer in network.modules():
                _prepare(layer, fits, cleanup)
            outputs = network(X) if domain is None else network(X, domain)
        as_outputs(outputs, len(X), fits.n_outputs)
    except BaseException:
        network.load_state_dict(state)
        raise


def bounded_sample(y: Tensor, n_elements: int) -> Tensor:
    """The indices of the trials for a start: all, or the same share of each class."""
    count = min(max(_MOST_ELEMENTS // max(n_elements, 1), _FEWEST_TRIALS), _MOST_TRIALS)
    if len(y) <= count:
        return torch.arange(len(y))
    sizes = torch.tensor(len(y)) if y.is_floating_point() else y.bincount()[y].cpu()
    return (ranks_in_class(y) < (sizes * (count / len(y))).round().clamp_min(5)).nonzero()[:, 0]


def _prepare(layer: nn.Module, fits: "_LayerFits", cleanup: contextlib.ExitStack) -> None:
    """Make the layer fit itself in its next call, and have ``cleanup`` undo that afterwards."""
    cleanup.callback(setattr, layer, "training", layer.training)
    layer.training = False
    if isinstance(layer, RunningStatistics | BatchNormBase):
        cleanup.callback(setattr, layer, "momentum", layer.momentum)
        layer.training, layer.momentum = True, 1.0
        layer.reset_running_stats()
    elif isinstance(layer, Vectorize):
        cleanup.enter_context(layer.register_forward_hook(fits.note_triangles))
    elif isinstance(layer, Residual):
        cleanup.enter_context(layer.register_forward_pre_hook(lambda own, X: own.restart(*X)))
        fits.skipped.update(layer.modules())
    elif isinstance(layer, BiMap | nn.Linear) and layer.weight.requires_grad:
        if layer in fits.skipped:
            return
        hook: Any = fits.filters if isinstance(layer, BiMap) else fits.head
        cleanup.enter_context(layer.register_forward_pre_hook(hook))


def _check_labels(y: Tensor, weights: Tensor, n_trials: int) -> None:
    has_targets = y.ndim == 2 and y.is_floating_point()
    if y.shape[: 1 if has_targets else None] != (n_trials,) or weights.shape != (n_trials,):
        raise ValueError(
            f"Expected a label and a weight for each of {n_trials} trials, got shapes "
            f"{tuple(y.shape)} and {tuple(weights.shape)}."
        )
    if not (weights.isfinite().all() and (weights >= 0).all() and weights.any()):
        raise ValueError("sample_weight must be finite, not negative, and not all zero.")
    if has_targets:
        check_values(y, "features")
        return
    found = y[weights.to(y.device) > 0].unique().tolist()
    if len(found) < 2 or found != list(range(len(y.unique()))):
        raise ValueError(
            f"y must number two or more classes from 0 without a gap, got {listing(found, 9)}. "
            "Give continuous targets as floats of shape (N, targets)."
        )


class _LayerFits:
    """Hooks that set a layer's weights from its input, just before it runs."""

    def __init__(self, y: Tensor, weights: Tensor, groups: Tensor, shrinkage: float | str) -> None:
        self.y, self.weights, self.groups, self.shrinkage = y, weights, groups, shrinkage
        self.contrasts = contrasts(y, weights)
        self.n_outputs = len(self.contrasts)
        # For the output of a BiMap that widens: its size, and how much of that is not padding.
        self.unpadded: dict[int, int] = {}
        self.skipped: set[nn.Module] = set()
        self.triangles: tuple[Tensor, int] | None = None

    def filters(self, layer: BiMap, inputs: tuple[Tensor, ...]) -> None:
        size = self.unpadded.pop(layer.in_features, layer.in_features)
        layer.weight.zero_().diagonal(dim1=-2, dim2=-1).fill_(1)
        if layer.out_features > size:
            self.unpadded[layer.out_features] = size
        elif layer.out_features < size and len(inputs[0]) == len(self.y):
            X, log = inputs[0][..., :size, :size], LogEig(LOG_FLOOR)
            parts = (product(self.contrasts[:, k].to(X), log(X[k]).flatten(1)) for k in blocks(X))
            offsets = reduce(torch.add, parts).unflatten(1, X.shape[1:])
            scatter = product(offsets, offsets).reshape(-1, *layer.weight.shape[:-2], size, size)
            directions = eigh(scatter.sum(0))[1].flip(-1)
            layer.weight[..., :size, :] = directions[..., : layer.out_features]

    def note_triangles(self, layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        self.triangles = output, inputs[0].shape[-1]

    def head(self, layer: nn.Linear, inputs: tuple[Tensor, ...]) -> None:
        """A hidden layer gets the discriminants as its first units, if it has room for them."""
        if layer.out_features < self.n_outputs or len(inputs[0]) != len(self.y):
            return
        features = inputs[0].reshape(-1, layer.in_features)
        repeats = len(features) // len(self.y)
        y, weights = (each.repeat_interleave(repeats, 0) for each in (self.y, self.weights))
        if self.shrinkage == "auto" or y.is_floating_point():
            size, groups = self._size_of(features), self.groups.repeat_interleave(repeats)
            weight, bias = fit_head(features, y, weights, self.shrinkage, size, groups)
        else:
            lda = LDA(self.shrinkage).fit(features, y, weights)
            gain = calibrate(lda(features), y, weights)[0]
            weight, bias = gain * lda.weight_, gain * lda(torch.zeros_like(features[:1]))[0]
        if layer.out_features > self.n_outputs:  # lifted to where an activation is nearly linear
            units = product(features, weight.to(features).mT)
            bias = 2 * units.std(0) - units.mean(0)
        layer.weight[: self.n_outputs].copy_(weight.to(layer.weight.dtype))
        if layer.bias is not None:
            layer.bias[: self.n_outputs].copy_(bias.to(layer.bias.dtype))

    def _size_of(self, features: Tensor) -> int | None:
        """That of the matrices whose triangles these features are, if they are."""
        if self.triangles is None or features.shape[1] % self.triangles[0].shape[-1]:
            return None
        vectors, size = self.triangles
        return size if torch.equal(vectors.flatten(), features.flatten()) else None
