"""A network's first weights from closed-form fits, so that training begins at a working decoder."""

import contextlib
import copy
from typing import Any

import torch
from torch import Tensor, nn

from spdnet._core.torch_private import BatchNormBase
from spdnet.classical import LDA, check_values, class_weights
from spdnet.linalg import eigh, product
from spdnet.nn import BiMap, LogEig, RunningStatistics

_LOG_FLOOR = 1e-4
# Few trials are always separable: without smoothed labels the best logits would be infinite.
_LABEL_SMOOTHING = 0.1


@torch.no_grad()
def warm_start(
    network: nn.Module,
    X: Tensor,
    y: Tensor,
    *,
    domain: Tensor | None = None,
    sample_weight: Tensor | None = None,
    shrinkage: float = 0.9,
) -> None:
    """Fit each layer, in place, to what reaches it in one pass of the training inputs X.

    A `BiMap` that narrows keeps the directions in which the classes differ most: on recentred
    covariances, the common spatial patterns. A batch norm takes the statistics of all of X. A
    linear layer becomes an `LDA` with the given ``shrinkage``. Other layers, and frozen ones, keep
    their weights.

    Args:
        network: a module that returns a logit for each class.
        X: the network's input ``(N, ...)``.
        y: the class indices ``(N,)``, counted from 0.
        domain: each trial's domain ``(N,)``, for a network that takes one.
        sample_weight: each trial's weight ``(N,)``; None weighs them alike.
        shrinkage: of the discriminant's covariance towards the identity, from 0 to 1.

    >>> from spdnet.models import SPDNet
    >>> X = torch.diag_embed(torch.tensor([[1.0, 1, 1], [2, 1, 1], [1, 1, 8], [2, 1, 9]]))
    >>> network = SPDNet(3, 2, dims=(1,))
    >>> warm_start(network, X, torch.tensor([0, 0, 1, 1]))
    >>> network(X).argmax(-1)
    tensor([0, 0, 1, 1])
    """
    weights = X.new_ones(len(X)) if sample_weight is None else sample_weight.to(X)
    _check_labels(y, weights, len(X))
    check_values(X.flatten(1), "features")
    fits = _LayerFits(y.to(X.device, torch.long), weights, shrinkage)
    state = copy.deepcopy(network.state_dict())
    try:
        with contextlib.ExitStack() as cleanup:
            for layer in network.modules():
                _prepare(layer, fits, cleanup)
            logits = network(X) if domain is None else network(X, domain)
        if logits.shape != (len(X), fits.n_classes):
            raise ValueError(
                f"The network must give a logit for each of {len(X)} trials and {fits.n_classes} "
                f"classes, but gave shape {tuple(logits.shape)}."
            )
    except BaseException:
        network.load_state_dict(state)
        raise


def _prepare(layer: nn.Module, fits: "_LayerFits", cleanup: contextlib.ExitStack) -> None:
    """Make the layer fit itself in its next call, and have ``cleanup`` undo that afterwards."""
    cleanup.callback(setattr, layer, "training", layer.training)
    layer.training = False
    if isinstance(layer, RunningStatistics | BatchNormBase):
        cleanup.callback(setattr, layer, "momentum", layer.momentum)
        layer.training, layer.momentum = True, 1.0
        layer.reset_running_stats()
    elif isinstance(layer, BiMap | nn.Linear) and layer.weight.requires_grad:
        hook: Any = fits.filters if isinstance(layer, BiMap) else fits.discriminant
        cleanup.enter_context(layer.register_forward_pre_hook(hook))


def _check_labels(y: Tensor, weights: Tensor, n_trials: int) -> None:
    if y.shape != (n_trials,) or weights.shape != (n_trials,):
        raise ValueError(
            f"Expected a label and a weight for each of {n_trials} trials, got shapes "
            f"{tuple(y.shape)} and {tuple(weights.shape)}."
        )
    found = y.unique().tolist()
    if len(found) < 2 or found != list(range(len(found))):
        raise ValueError(f"y must number two or more classes from 0 without a gap, got {found}.")


class _LayerFits:
    """Hooks that set a layer's weights from its input, just before it runs."""

    def __init__(self, y: Tensor, weights: Tensor, shrinkage: float) -> None:
        self.y, self.weights, self.shrinkage = y, weights, shrinkage
        self.averages = class_weights(y, weights)
        self.n_classes = len(self.averages)
        # For the output of a BiMap that widens: its size, and how much of that is not padding.
        self.unpadded: dict[int, int] = {}

    def filters(self, layer: BiMap, inputs: tuple[Tensor, ...]) -> None:
        size = self.unpadded.pop(layer.in_features, layer.in_features)
        layer.weight.zero_().diagonal(dim1=-2, dim2=-1).fill_(1)
        if layer.out_features > size:
            self.unpadded[layer.out_features] = size
        elif layer.out_features < size:
            logs = LogEig(_LOG_FLOOR)(inputs[0][..., :size, :size])
            means = product(self.averages, logs.flatten(1)).unflatten(1, logs.shape[1:])
            offsets = means - means.mean(0)
            scatter = product(offsets, offsets).reshape(-1, *layer.weight.shape[:-2], size, size)
            directions = eigh(scatter.sum(0))[1].flip(-1)
            layer.weight[..., :size, :] = directions[..., : layer.out_features]

    def discriminant(self, layer: nn.Linear, inputs: tuple[Tensor, ...]) -> None:
        """A hidden layer gets the discriminants as its first units, if it has room for them."""
        n_classes = self.n_classes
        if layer.out_features < n_classes or len(inputs[0]) != len(self.y):
            return
        features = inputs[0].reshape(-1, layer.in_features)
        repeats = len(features) // len(self.y)
        y, weights = self.y.repeat_interleave(repeats), self.weights.repeat_interleave(repeats)
        lda = LDA(self.shrinkage).fit(features, y, weights)
        gain = _calibrate(lda(features), y, weights)
        layer.weight[:n_classes] = gain * lda.weight_
        if layer.bias is not None:
            layer.bias[:n_classes] = gain * lda(features.new_zeros(1, layer.in_features))[0]


def _calibrate(logits: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """The factor on the logits with the least loss. LDA's own are too sure to leave a gradient."""
    gains = torch.logspace(-6, 1, 141).to(logits)  # Apple GPUs have no logspace
    losses = nn.functional.cross_entropy(
        logits.unsqueeze(-1) * gains,
        y.unsqueeze(-1).expand(-1, len(gains)),
        reduction="none",
        label_smoothing=_LABEL_SMOOTHING,
    )
    return gains[product(weights, losses).argmin()]
