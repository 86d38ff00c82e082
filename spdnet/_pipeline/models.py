"""The models that a config or a model file may name. Nothing else is ever built from a name."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from torch import nn

from spdnet import classical
from spdnet._core.messages import listing, suggestion

#: What a model takes for each trial: signals; one matrix; or matrices along these axes. "cells" is
#: one axis of all windows and bands, left out if there is just one; "nodes" is the same, always.
Layout = Literal["signals", "matrix", "cells", "nodes", "windows", "windows, bands"]


@dataclass(frozen=True)
class Entry:
    """``network`` names a class of `spdnet.models`, whose import of geoopt the others can skip."""

    layout: Layout
    estimator: Callable[..., nn.Module] | None = None
    network: str = ""

    @property
    def constructor(self) -> Callable[..., nn.Module]:
        if self.estimator:
            return self.estimator
        from spdnet import models

        return getattr(models, self.network)


MODELS = {
    "spdnet": Entry("cells", network="SPDNet"),
    "spdnet_bn": Entry("cells", network="SPDNet"),
    "tensor_cspnet": Entry("windows, bands", network="TensorCSPNet"),
    "graph_cspnet": Entry("nodes", network="GraphCSPNet"),
    "tsmnet": Entry("signals", network="TSMNet"),
    "diagonal_net": Entry("cells", network="DiagonalNet"),
    "mdm": Entry("cells", classical.MDM),
    "fgmdm": Entry("cells", classical.FgMDM),
    "tangent": Entry("cells", classical.TangentClassifier),
    "csp": Entry("cells", classical.CSPClassifier),
    "csp_plus": Entry("cells", classical.CSPClassifier),
    "csp_plus_plus": Entry("cells", classical.CSPClassifier),
    "xdawn": Entry("signals", classical.XdawnClassifier),
    "diagonal_mdm": Entry("cells", classical.DiagonalMDM),
    "quantizer": Entry("windows", classical.QuantizerClassifier),
    "atom_coder": Entry("cells", classical.AtomClassifier),
}

#: The constructor arguments that the data decides.
SIZES = ("n_chans", "n_outputs", "n_domains", "n_bands", "n_windows", "nodes")


def look_up(name: str) -> Entry:
    if name not in MODELS:
        hint = suggestion(str(name), MODELS) or f" Choose one of {listing(MODELS, 20)}."
        raise ValueError(f"There is no model {name!r}.{hint}")
    return MODELS[name]


def check_arguments(name: str, arguments: Mapping[str, Any]) -> None:
    """Refuse a config's arguments that the model lacks, or that the data decides."""
    parameters = inspect.signature(look_up(name).constructor).parameters
    known = [key for key in parameters if key not in SIZES]
    for key in arguments:
        if key not in known:
            raise ValueError(f"model={name} has no option {key}. It has {listing(known, 20)}.")


def accepted(function: Callable[..., Any], candidates: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the candidates for which the function has a parameter."""
    names = inspect.signature(function).parameters
    return {key: value for key, value in candidates.items() if key in names}
