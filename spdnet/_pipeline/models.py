"""The table of models: all that the rest of spdnet knows about each one."""

import copy
import inspect
import pkgutil
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from torch import nn

from spdnet._core.messages import listing, suggestion

#: What a model takes for each trial: signals; one matrix; or matrices along these axes. "matrices"
#: is one axis of all windows and bands, left out if there is just one; "nodes" is the same, always.
Layout = Literal["signals", "matrix", "matrices", "nodes", "windows", "windows, bands"]
Constructor = Callable[..., nn.Module]

#: The constructor arguments that the data and the seed decide.
SIZES = ("n_chans", "n_outputs", "n_domains", "n_bands", "n_windows", "nodes")
SIZES_OF_TRIALS = ("n_trials", "n_times", "sfreq", "random_state")
CUSTOM = "custom"


@dataclass(frozen=True)
class Model:
    """One model's record.

    Attributes:
        source: its constructor; for our own, the name within `spdnet`, imported when needed.
        sizes: the constructor's arguments that the data decides.
        caps: arguments whose numbers are cut to a size of the data.
        regressor: what stands in for it in a regression. A network serves as it is.
        is_network: it learns by gradient descent, and not by a ``fit`` of its own.
        adapts, initializes, has_penalty, fits_domains: it has ``adapt``, ``initialize``,
            ``penalty``, ``fit_domains``.
        takes_domain: ``forward`` takes each trial's index into the training sessions.
        absorbs_whitening: it has ``_absorb_whitening``, which saves a product at prediction.
        filters_itself: it gets the trials with their margin, and the ``margin`` (in samples), the
            ``bands`` and the Xdawn filters' count ``n_evoked`` among its sizes. It recentres
            itself too: with the size ``by_domain``, on each session's mean only if the run adapts.
    """

    source: str | Constructor
    layout: Layout = "matrices"
    sizes: tuple[str, ...] = ()
    caps: Mapping[str, str] = field(default_factory=dict)
    regressor: str | None = None
    is_network: bool = False
    adapts: bool = False
    initializes: bool = False
    has_penalty: bool = False
    fits_domains: bool = False
    takes_domain: bool = False
    absorbs_whitening: bool = False
    filters_itself: bool = False

    @property
    def constructor(self) -> Any:
        if isinstance(self.source, str):
            return pkgutil.resolve_name(f"spdnet.{self.source.replace('.', ':')}")
        return self.source

    def arguments(self, chosen: Mapping[str, Any], sizes: Mapping[str, Any]) -> dict[str, Any]:
        """The constructor's arguments, from the config's and the data's."""
        arguments = {key: sizes[key] for key in self.sizes} | dict(chosen)
        for key, size in self.caps.items():
            value, most = arguments.get(key), sizes[size]
            if isinstance(value, int):
                arguments[key] = min(value, most)
            elif isinstance(value, list | tuple) and all(isinstance(n, int) for n in value):
                arguments[key] = [min(n, most) for n in value]
        return arguments

    def takes(self, option: str) -> bool:
        parameters = inspect.signature(self.constructor).parameters
        is_open = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
        return option not in SIZES and (option in parameters or is_open)

    def check_options(self, name: str, options: Mapping[str, Any]) -> None:
        """Refuse a config's arguments that the model lacks, or that the data decides."""
        for key in options:
            if not self.takes(key):
                known = filter(self.takes, inspect.signature(self.constructor).parameters)
                raise ValueError(f"model={name} has no option {key}. It has {listing(known, 20)}.")


def _network(name: str, layout: Layout, *sizes: str, **facts: Any) -> Model:
    return Model(f"models.{name}", layout, (*SIZES[:2], *sizes), is_network=True, **facts)


# A BiMap that widens only pads a matrix with its trace, hence the cap.
_SPDNET = _network(
    "SPDNet", "matrices", "n_bands", "n_trials", caps={"dims": "n_chans"}, absorbs_whitening=True
)
_CSP = Model("classical.CSPClassifier", regressor="classical.SPoCRegressor")

#: Nothing outside this table is ever built from a name in a model file.
MODELS = {
    "spdnet": _SPDNET,
    "spdnet_bn": _SPDNET,
    "signal_spdnet": _network(
        "SignalSPDNet",
        "signals",
        *("n_domains", "n_trials", "n_times", "sfreq", "bands", "margin", "n_evoked", "by_domain"),
        adapts=True,
        initializes=True,
        fits_domains=True,
        takes_domain=True,
        filters_itself=True,
    ),
    "tensor_cspnet": _network("TensorCSPNet", "windows, bands", "n_windows", "n_bands"),
    "graph_cspnet": _network("GraphCSPNet", "nodes", "nodes", initializes=True),
    "tsmnet": _network(
        "TSMNet",
        "signals",
        "n_domains",
        "n_times",
        adapts=True,
        initializes=True,
        takes_domain=True,
    ),
    "eegspdnet": _network("EEGSPDNet", "signals", "n_times", initializes=True),
    "green": _network("Green", "signals", "sfreq", "n_times", initializes=True),
    "matt": _network("MAtt", "signals", "n_times", initializes=True),
    "phase_spdnet": _network("PhaseSPDNet", "signals", "n_times", initializes=True),
    "diagonal_net": _network(
        "DiagonalNet", "matrices", "n_bands", initializes=True, has_penalty=True
    ),
    "mdm": Model("classical.MDM"),
    "fgmdm": Model("classical.FgMDM"),
    "tangent": Model("classical.TangentClassifier", regressor="classical.TangentRegressor"),
    "svc": Model("classical.SVC", regressor="classical.SVR"),
    "csp": _CSP,
    "csp_plus": _CSP,
    "csp_plus_plus": _CSP,
    "xdawn": Model("classical.XdawnClassifier", "signals"),
    "diagonal_mdm": Model("classical.DiagonalMDM"),
    "quantizer": Model(
        "classical.QuantizerClassifier", "windows", ("random_state",), {"segments": "n_windows"}
    ),
    "atom_coder": Model("classical.AtomClassifier", "matrices", ("random_state",)),
}


def look_up(name: str, task: str = "classification") -> Model:
    if name not in MODELS:
        hint = suggestion(str(name), MODELS) or f" Choose one of {listing(MODELS, 30)}."
        raise ValueError(f"There is no model {name!r}.{hint}")
    record = MODELS[name]
    if task != "regression" or record.is_network:
        return record
    if record.regressor is None:
        able = [name for name, each in MODELS.items() if each.is_network or each.regressor]
        raise ValueError(f"model={name} only classifies. For regression: {listing(able, 30)}.")
    return replace(record, source=record.regressor)


def name_in_table(constructor: Any) -> str:
    return next((name for name, own in MODELS.items() if own.constructor is constructor), CUSTOM)


def constructor_of(network: Any) -> Constructor:
    """For a user's class or function, its dotted name, or a module, of which it makes copies."""
    if isinstance(network, nn.Module):
        return lambda: copy.deepcopy(network)
    if isinstance(network, str):
        network = _import(network)
    if not callable(network):
        raise ValueError(
            f"A network of your own must be named as in my_package.MyNet, but it is {network}. "
            "Give model.network=, or network= to predict or export."
        )
    return network


def _import(name: str) -> Any:
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # as `python -m` would, but after the installed packages
    try:
        return pkgutil.resolve_name(name)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(
            f"Cannot import the network {name}: {error}. Name it as in my_package.MyNet, "
            "installed or in the current folder."
        ) from error


def sizes_taken_by(constructor: Constructor) -> tuple[str, ...]:
    parameters = inspect.signature(constructor).parameters
    return tuple(key for key in (*SIZES, *SIZES_OF_TRIALS) if key in parameters)


def name_of(network: Any) -> str | None:
    """The dotted name of a user's network, for messages."""
    if network is None or isinstance(network, str):
        return network
    named = network if hasattr(network, "__qualname__") else type(network)
    return f"{named.__module__}.{named.__qualname__}"


def describe(constructor: Constructor, network: Any, takes: str = "auto") -> Model:
    """The record of a user's network, read from one that the constructor has built."""
    from spdnet.models import Channels
    from spdnet.nn import Covariance, WaveletConv

    sizes = sizes_taken_by(constructor)
    if not isinstance(network, nn.Module):
        raise ValueError(f"A network must be a torch.nn.Module, got {type(network).__name__}.")
    layout: Layout = "matrices" if "n_bands" in sizes else "matrix"
    layout = "windows, bands" if {"n_windows", "n_bands"} <= {*sizes} else layout
    layout = "nodes" if "nodes" in sizes else layout
    on_signals = Channels, Covariance, WaveletConv
    reads_signals = any(isinstance(layer, on_signals) for layer in network.modules())
    if takes == "signals" or (takes == "auto" and (reads_signals or "n_times" in sizes)):
        layout = "signals"
    return Model(
        constructor,
        layout,
        sizes,
        is_network=True,
        adapts=hasattr(network, "adapt"),
        initializes=hasattr(network, "initialize"),
        has_penalty=hasattr(network, "penalty"),
        fits_domains=hasattr(network, "fit_domains"),
        takes_domain="domain" in inspect.signature(network.forward).parameters,
    )
