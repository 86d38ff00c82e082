"""Every layer and network, small, with an input that it takes."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from helpers import random_spd
from spdnet import models, nn

NODES = [[8, 12, 0, 1], [8, 12, 1, 2], [12, 16, 0, 1]]


def _matrices(*depth):
    return lambda batch, dtype: random_spd(batch, *depth, n=4, dtype=dtype)


def _signals(batch, dtype):
    return torch.randn(batch, 4, 24, generator=torch.Generator().manual_seed(0)).to(dtype)


class _RealWavelets(nn.WaveletConv):
    def forward(self, X):
        return torch.view_as_real(super().forward(X))


LAYERS = {
    "Covariance": (nn.Covariance, _signals),
    "Covariance-lwf": (lambda: nn.Covariance("lwf"), _signals),
    "Covariance-oas": (lambda: nn.Covariance("oas"), _signals),
    "UnitGains": (lambda: nn.UnitGains(4), _signals),
    "UnitGains-covariances": (lambda: nn.UnitGains(4, covariances=True), _matrices()),
    "Shrinkage": (nn.Shrinkage, _matrices()),
    "BiMap": (lambda: nn.BiMap(4, 3), _matrices()),
    "BiMap-wider-depthwise": (lambda: nn.BiMap(4, 5, depthwise=2), _matrices(2)),
    "ReEig": (lambda: nn.ReEig(0.6), _matrices()),
    "LogEig": (nn.LogEig, _matrices()),
    "LogEig-floor": (lambda: nn.LogEig(0.6), _matrices()),
    "ExpEig": (nn.ExpEig, lambda batch, dtype: _matrices()(batch, dtype) / 5),
    "NewtonSchulzSqrt": (nn.NewtonSchulzSqrt, _matrices()),
    "Vectorize": (nn.Vectorize, _matrices()),
    "RiemannianBatchNorm": (lambda: nn.RiemannianBatchNorm(4), _matrices()),
    "RiemannianBatchNorm-variance": (
        lambda: nn.RiemannianBatchNorm(4, scale_variance=True),
        _matrices(),
    ),
    "Sequential": (
        lambda: nn.Sequential(nn.BiMap(4, 3), nn.ReEig(0.6), nn.LogEig(), nn.Vectorize()),
        _matrices(),
    ),
    "DomainBatchNorm": (lambda: nn.DomainBatchNorm(4), _matrices()),
    "LieBatchNorm": (lambda: nn.LieBatchNorm(4, theta=0.5, beta=0.1), _matrices()),
    "LieBatchNorm-logeuclid": (lambda: nn.LieBatchNorm(4, "logeuclid"), _matrices()),
    # It draws its mask, but drops nothing, so that two calls can be compared.
    "SPDDropout": (lambda: nn.SPDDropout(1e-12), _matrices()),
    "WaveletConv": (lambda: _RealWavelets([4, 9], 32, duration=0.25, stride=2), _signals),
    "DiagonalAJD": (lambda: nn.DiagonalAJD(4), _matrices()),
}
NETWORKS = {
    "SPDNet": (lambda: models.SPDNet(4, 2, dims=(3, 2)), _matrices()),
    "SPDNet-batch-norm": (lambda: models.SPDNet(4, 2, dims=(3,), batch_norm=True), _matrices()),
    "TensorCSPNet": (lambda: models.TensorCSPNet(4, 2, n_bands=3, n_windows=2), _matrices(2, 3)),
    "GraphCSPNet": (lambda: models.GraphCSPNet(4, 2, NODES), _matrices(3)),
    "TSMNet": (lambda: models.TSMNet(4, 2, kernel_size=5, n_spatial=6, n_features=3), _signals),
    "SPDNet-hidden": (lambda: models.SPDNet(4, 2, dims=(3,), hidden=5), _matrices()),
    "SignalSPDNet": (lambda: models.SignalSPDNet(4, 2, n_filters=2, hidden=5), _signals),
    "EEGSPDNet": (lambda: models.EEGSPDNet(4, 2, n_filters=2, kernel_size=5, dims=(3,)), _signals),
    "Green": (lambda: models.Green(4, 2, 12, frequencies=2, dims=(3,), dropout=0), _signals),
    "MAtt": (lambda: models.MAtt(4, 2, n_patches=2, n_filters=4, kernel_size=3), _signals),
    "PhaseSPDNet": (lambda: models.PhaseSPDNet(4, 2, order=2, n_features=3), _signals),
    "DiagonalNet": (lambda: models.DiagonalNet(4, 2), _matrices()),
}
MODULES = LAYERS | NETWORKS
TAKE_SIGNALS = [name for name, (_, draw) in MODULES.items() if draw is _signals]


class Witness(TorchDispatchMode):
    """Notes each operator, and the device and dtype of each tensor that it is given."""

    def __init__(self):
        super().__init__()
        self.operators, self.devices, self.dtypes = set(), set(), set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x) and x.ndim]
        self.operators.add(operator.name())
        self.devices |= {x.device.type for x in tensors}
        self.dtypes |= {x.dtype for x in tensors}
        return operator(*args, **(kwargs or {}))


def build(name, dtype=torch.float64, batch=6):
    make, draw = MODULES[name]
    return make().to(dtype), draw(batch, dtype)


def output_and_gradients(module, X):
    """The output, then the gradients of a fixed function of it for the input and parameters."""
    X = X.detach().requires_grad_()
    Y = module(X)
    return Y, *torch.autograd.grad(Y.sin().sum(), [X, *module.parameters()])
