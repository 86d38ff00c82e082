"""Networks that return logits."""

from spdnet._core.pickles import publish
from spdnet.models._channels import Channels
from spdnet.models._cspnets import GraphCSPNet, TensorCSPNet
from spdnet.models._diagonal_net import DiagonalNet
from spdnet.models._eegspdnet import EEGSPDNet
from spdnet.models._green import Green
from spdnet.models._head_start import smoothing_for
from spdnet.models._matt import MAtt
from spdnet.models._mean_shrinkage import mean_shrinkage_for
from spdnet.models._phase_spdnet import PhaseSPDNet
from spdnet.models._signal_spdnet import SignalSPDNet
from spdnet.models._spdnet import SPDNet
from spdnet.models._tsmnet import TSMNet
from spdnet.models._warm_start import bounded_sample, warm_start

__all__ = [
    "DiagonalNet",
    "EEGSPDNet",
    "GraphCSPNet",
    "Green",
    "MAtt",
    "PhaseSPDNet",
    "SPDNet",
    "SignalSPDNet",
    "TSMNet",
    "TensorCSPNet",
    "warm_start",
]

publish(__name__)
