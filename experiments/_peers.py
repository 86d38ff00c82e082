"""Other libraries' decoders, for results.py. Their packages are imported only when they run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import butter, sosfiltfilt
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC
from torch import Tensor, nn

from spdnet.signal import shrink
from spdnet.training._fitter import Fitter

BANK = [[6, 10], [8, 12], [10, 14], [14, 20], [18, 24], [22, 28]]


def _covariances(fitter: Fitter, train: np.ndarray, rows: np.ndarray, has_bank: bool) -> np.ndarray:
    """``(bands, rows, n, n)``; with ``adapt``, each session is whitened by its own mean."""
    from pyriemann.estimation import Covariances, XdawnCovariances
    from pyriemann.preprocessing import Whitening

    steps, trials = fitter.preprocessing, fitter.trials
    if steps.xdawn:
        X = fitter.features.double().numpy()
        xdawn = XdawnCovariances(steps.xdawn, estimator="oas").fit(X[train], trials.y[train])
        C = xdawn.transform(X[rows])[None]
    elif steps.bands:
        C = shrink(fitter.features[rows], steps.shrinkage).numpy()
        C = C[None] if C.ndim == 3 else C.swapaxes(0, 1)
    else:
        X, rate = trials.X[rows].astype(float), trials.sfreq or 0
        first, last = steps.margin + has_bank * round(rate / 2), X.shape[-1] - steps.margin
        filters = [butter(3, band, "bandpass", output="sos", fs=rate) for band in BANK]
        signals = [sosfiltfilt(sos, X) for sos in filters] if has_bank else [X]
        C = np.stack([Covariances("oas").fit_transform(each[..., first:last]) for each in signals])
    sessions = fitter.domains[rows]
    for name in np.unique(sessions) if fitter.settings.adapt else ():
        own = sessions == name
        C[:, own] = [Whitening(metric="riemann").fit_transform(band[own]) for band in C]
    return C


def _in_tangent_space(
    head: Any, has_bank: bool, fitter: Fitter, train: np.ndarray, test: np.ndarray
) -> np.ndarray:
    from pyriemann.tangentspace import TangentSpace

    C, count = _covariances(fitter, train, np.r_[train, test], has_bank), len(train)
    vectors = np.hstack([TangentSpace().fit(band[:count]).transform(band) for band in C])
    head.fit(vectors[:count], fitter.trials.y[train])
    values = head.decision_function(vectors[count:])
    return np.c_[-values, values] if values.ndim == 1 else values


def _nearest_mean(fitter: Fitter, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    from pyriemann.classification import MDM

    C, count = _covariances(fitter, train, np.r_[train, test], False), len(train)
    y = fitter.trials.y[train]
    return -np.sum([MDM().fit(band[:count], y).transform(band[count:]) ** 2 for band in C], 0)


#: Each gives the test trials' outputs, from the trials and the input that a fitter holds.
CLASSICAL_PEERS: dict[str, Callable[[Fitter, np.ndarray, np.ndarray], np.ndarray]] = {
    "pyriemann_mdm": _nearest_mean,
    "pyriemann_tangent": partial(_in_tangent_space, LogisticRegression(max_iter=1000), False),
    "pyriemann_svm": partial(_in_tangent_space, SVC(C=10), False),
    "pyriemann_bank": partial(_in_tangent_space, LogisticRegression(C=0.3, max_iter=1000), True),
}


def _spdnet(n_chans: int, n_outputs: int) -> nn.Module:
    from spd_learn.models import SPDNet

    return SPDNet(input_type="cov", subspacedim=n_chans, n_chans=n_chans, n_outputs=n_outputs)


class _OnSignals(nn.Module):
    """Hides the peer's own ``adapt`` and ``domain``, so that sessions are recentred before it."""

    def __init__(self, name: str, n_chans: int, n_outputs: int) -> None:
        import spd_learn.models

        super().__init__()
        self.n_bands = len(BANK) if name == "TensorCSPNet" else 1
        # The first call only inspects the network, and comes before the bands are stacked.
        size, network = max(n_chans // self.n_bands, 1), getattr(spd_learn.models, name)
        options = {"n_patches": 2, "n_freqs": self.n_bands, "dims": (size,) * 4}
        options = options if self.n_bands > 1 else {}
        self.network = network(n_chans=size, n_outputs=n_outputs, **options)

    def forward(self, X: Tensor) -> Tensor:
        return self.network(X.unflatten(1, (self.n_bands, -1)) if self.n_bands > 1 else X)


def _from_random(network: Any, takes: str, lr: float, epochs: int) -> dict[str, Any]:
    fit = {
        "fit.warm_start": False,
        "fit.lr": lr,
        "fit.batch_size": 64,
        "trainer.max_epochs": epochs,
    }
    return {"model.network": network, "model.takes": takes, **fit}


#: The options that train each one in our loop.
NETWORK_PEERS = {
    "spd_learn_spdnet": _from_random(_spdnet, "covariances", 0.02, 40)
    | {"preprocessing.recenter": "pooled"},
    "spd_learn_tsmnet": _from_random(partial(_OnSignals, "TSMNet"), "signals", 0.003, 20),
    "spd_learn_tensor_cspnet": _from_random(
        partial(_OnSignals, "TensorCSPNet"), "signals", 0.003, 20
    )
    | {"preprocessing.bands": BANK},
}
