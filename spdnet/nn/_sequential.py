"""Run neighbouring SPD layers as one fused pass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from spdnet._core.torch_private import has_hooks
from spdnet.linalg import Stage, can_fuse, fuse
from spdnet.nn import _stages

Shape = tuple[int, ...]


class Link(NamedTuple):
    """A layer's stage, the shape of its output, and what stores its statistics if it has any."""

    stage: Stage
    shape: Shape
    store: Callable[[Tensor], None] | None = None


class FusableLayer(nn.Module):
    """A layer with a plain form, which is the reference, and a stage for a fused pass."""

    def _plain(self, X: Tensor) -> Tensor:
        raise NotImplementedError

    def _link(self, shape: Shape, like: Tensor) -> Link | None:
        """For matrices of that shape, with the dtype and device of ``like``. None means plain."""
        raise NotImplementedError

    def forward(self, X: Tensor) -> Tensor:
        link = self._link(X.shape, X) if can_fuse(X) else None
        return self._plain(X) if link is None else _run([self], [link], X)


def _gains(links: Sequence[Link]) -> bool:
    """Whether fusing saves enough to be worth compiling its kernels."""
    if len(links) == 1 and links[0].store is None and not torch.is_grad_enabled():
        return False
    # Products alone also keep their second derivative by staying plain.
    return any(link.stage.formula not in (_stages.bimap, _stages.triangle) for link in links)


def _run(layers: Sequence[FusableLayer], links: Sequence[Link], X: Tensor) -> Tensor:
    result = fuse(X, [link.stage for link in links]) if _gains(links) else None
    if result is None:
        for layer in layers:
            X = layer._plain(X)
        return X
    for store, statistics in zip(
        [link.store for link in links if link.store], result[1], strict=True
    ):
        store(statistics)
    return result[0]


def _leading_links(layers: Sequence[nn.Module], X: Tensor) -> list[Link]:
    """Those of the first layers, up to one that has none, or whose own call somebody may watch."""
    links: list[Link] = []
    for k, layer in enumerate(layers):
        if type(layer).forward is not FusableLayer.forward or "forward" in vars(layer):
            break
        shape = links[-1].shape if links else X.shape
        assert isinstance(layer, FusableLayer)
        if has_hooks(layer) or layer in layers[:k]:
            break
        if (link := layer._link(shape, X)) is None:
            break
        if link.stage.formula is _stages.triangle:
            # Only the logarithm gives it a matrix that is symmetric whatever the input.
            is_next = bool(links) and links[-1].stage.formula is _stages.logarithm
            return [*links, link] if is_next else links
        links.append(link)
    return links


class Sequential(nn.Sequential):
    """A ``torch.nn.Sequential`` that runs neighbouring SPD layers as one fused pass.

    A run of `BiMap`, `RiemannianBatchNorm`, `ReEig`, `LogEig` and `Vectorize` becomes one autograd
    node, and on the CPU one kernel call each way. Results and ``state_dict`` are those of torch's
    class, in which each of these layers is fused by itself. Other layers, and those with hooks, are
    called as usual.

    Args:
        *args: the layers, or one ``OrderedDict`` of them.

    >>> network = Sequential(BiMap(8, 4), ReEig(), BiMap(4, 3), LogEig(), Vectorize())
    >>> network(torch.eye(8).expand(5, 8, 8)).shape
    torch.Size([5, 6])
    """

    def forward(self, input: Tensor) -> Tensor:
        layers: list = list(self)
        while layers:
            links = _leading_links(layers, input) if can_fuse(input) else []
            input = _run(layers[: len(links)], links, input) if links else layers[0](input)
            layers = layers[max(len(links), 1) :]
        return input
