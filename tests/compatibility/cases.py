"""The objects that the release stored, built from public names alone, and what they answer."""

import copy
import zipfile
from pathlib import Path

import numpy as np
import torch
from sklearn.base import clone

from spdnet import classical, models, nn

FIXTURES = Path(__file__).with_name("release-0.1.0")
NODES = [[8, 12, 0, 1], [8, 12, 1, 2], [12, 16, 0, 1]]

#: name -> (constructor, input). Layers are stored in float64, networks in float32.
LAYERS = {
    "Covariance": (lambda: nn.Covariance("lwf"), "trials"),
    "Shrinkage": (nn.Shrinkage, "matrices"),
    "BiMap": (lambda: nn.BiMap(4, 3), "matrices"),
    "BiMap-free": (lambda: nn.BiMap(4, 3, orthogonal=False), "matrices"),
    "BiMap-wider-depthwise": (lambda: nn.BiMap(4, 5, depthwise=3), "bands"),
    "ReEig": (lambda: nn.ReEig(0.6), "matrices"),
    "ReEig-absolute": (lambda: nn.ReEig(0.6, relative=False), "matrices"),
    "LogEig": (nn.LogEig, "matrices"),
    "ExpEig": (nn.ExpEig, "matrices"),
    "NewtonSchulzSqrt": (nn.NewtonSchulzSqrt, "matrices"),
    "Vectorize": (nn.Vectorize, "matrices"),
    "RiemannianBatchNorm": (lambda: nn.RiemannianBatchNorm(4), "matrices"),
    "RiemannianBatchNorm-variance": (
        lambda: nn.RiemannianBatchNorm(4, scale_variance=True),
        "matrices",
    ),
    "DomainBatchNorm": (lambda: nn.DomainBatchNorm(4), "matrices"),
    "DomainBatchNorm-domains": (lambda: nn.DomainBatchNorm(4, 2), "matrices"),
    "DiagonalAJD": (lambda: nn.DiagonalAJD(4), "matrices"),
    "DiagonalAJD-depthwise": (lambda: nn.DiagonalAJD(4, depthwise=3), "bands"),
}
_SMALL_TSMNET = {"kernel_size": 5, "n_spatial": 6, "n_features": 3}
NETWORKS = {
    "SPDNet": (lambda: models.SPDNet(4, 3, dims=(3, 2)), "matrices"),
    "SPDNet-defaults": (lambda: models.SPDNet(4, 3), "matrices"),
    "SPDNet-batch-norm": (lambda: models.SPDNet(4, 3, (3,), True), "matrices"),
    "SPDNet-bands": (lambda: models.SPDNet(4, 3, (3,), n_bands=3), "bands"),
    "TensorCSPNet": (lambda: models.TensorCSPNet(4, 3, 3, 2), "windows"),
    "TensorCSPNet-mlp": (lambda: models.TensorCSPNet(4, 3, 3, 2, mlp=True), "windows"),
    "GraphCSPNet": (lambda: models.GraphCSPNet(4, 3, NODES), "bands"),
    "TSMNet": (lambda: models.TSMNet(4, 3, **_SMALL_TSMNET), "trials"),
    "TSMNet-domains": (lambda: models.TSMNet(4, 3, 2, **_SMALL_TSMNET), "trials"),
    "DiagonalNet": (lambda: models.DiagonalNet(4, 3), "matrices"),
    "DiagonalNet-bands": (lambda: models.DiagonalNet(4, 3, 3), "bands"),
}
MODULES = LAYERS | NETWORKS

_ESTIMATORS = {
    **{
        f"MDM-{metric}": (classical.MDM(metric), "matrices")
        for metric in ("riemann", "logeuclid", "logchol", "wasserstein", "euclid")
    },
    "MDM-bands": (classical.MDM(), "bands"),
    "FgMDM": (classical.FgMDM(), "matrices"),
    "FGDA": (classical.FGDA(), "matrices"),
    "KNearestNeighbor": (classical.KNearestNeighbor(3), "matrices"),
    "TangentSpace": (classical.TangentSpace(), "matrices"),
    "TangentSpace-class-means": (classical.TangentSpace(reference="class_means"), "matrices"),
    "TangentClassifier": (classical.TangentClassifier(), "matrices"),
    "CSP": (classical.CSP(3), "matrices"),
    "CSP-matrices": (classical.CSP(3, log=False), "matrices"),
    "CSPClassifier": (classical.CSPClassifier(0.99, "riemann", "auto"), "matrices"),
    "Recenter": (classical.Recenter(), "matrices"),
    "Recenter-domains": (classical.Recenter(), "matrices"),
    "Shrinkage": (classical.Shrinkage(), "matrices"),
    "CommonEigenspace": (classical.CommonEigenspace(), "matrices"),
    "CommonEigenspace-domains": (classical.CommonEigenspace(recenter=True), "matrices"),
    "DiagonalMDM": (classical.DiagonalMDM(), "matrices"),
    "Quantizer": (classical.Quantizer(3, temperature=1.0), "bands"),
    "QuantizerClassifier": (classical.QuantizerClassifier(3), "bands"),
    "QuantizerClassifier-full": (classical.QuantizerClassifier(3, diagonal=False), "bands"),
    "AtomCoder": (classical.AtomCoder(3), "matrices"),
    "AtomClassifier": (classical.AtomClassifier(3), "matrices"),
    "Covariances": (classical.Covariances("lwf"), "trials"),
    "BlockCovariances": (classical.BlockCovariances(2), "trials"),
    "TimeDelayCovariances": (classical.TimeDelayCovariances(2), "trials"),
    "ERPCovariances": (classical.ERPCovariances(svd=2), "trials"),
    "Xdawn": (classical.Xdawn(1), "trials"),
    "XdawnCovariances": (classical.XdawnCovariances(1), "trials"),
    "XdawnClassifier": (classical.XdawnClassifier(1), "trials"),
    "MatrixEmbedding": (classical.MatrixEmbedding(rank=2), "trials"),
    "LDA": (classical.LDA("auto"), "features"),
}
ESTIMATORS = {f"classical.{name}": case for name, case in _ESTIMATORS.items()} | {
    f"trainable.{name}": (clone(estimator).set_params(trainable=True), kind)
    for name, (estimator, kind) in _ESTIMATORS.items()
    if "trainable" in estimator.get_params()
}


def stored(archive, name):
    with zipfile.ZipFile(FIXTURES / archive) as files:
        return files.read(name)


def domain_argument(name, inputs, convert=np.asarray):
    return {"domain": convert(inputs["domain"])} if name.endswith("-domains") else {}


def dtype_of(name):
    return torch.float32 if name in NETWORKS else torch.float64


def call_module(name, module, inputs):
    X = torch.tensor(inputs[MODULES[name][1]], dtype=dtype_of(name))
    return module(X, **domain_argument(name, inputs, torch.tensor))


def module_answers(name, module, inputs):
    """Its output, and that of a copy which has adapted to eight of the trials."""
    X = torch.tensor(inputs[MODULES[name][1]], dtype=dtype_of(name))
    with torch.no_grad():
        answers = {"output": call_module(name, module.eval(), inputs)[::4], "pooled": module(X[:4])}
        if hasattr(module, "adapt"):
            adapted = copy.deepcopy(module)
            adapted.adapt(X[:8])
            answers["adapted"] = adapted(X[:4])
    return answers


def estimator_answers(name, estimator, inputs):
    """The result of each method that takes trials, and all fitted attributes."""
    X, answers = inputs[ESTIMATORS[name][1]], {}
    for method in ("predict", "predict_proba", "decision_function"):
        if hasattr(estimator, method):
            answers[method] = getattr(estimator, method)(X[::4])
    if hasattr(estimator, "transform"):
        answers["transform"] = estimator.transform(X, **domain_argument(name, inputs))[::4]
    if hasattr(estimator, "inverse_transform"):
        answers["inverse_transform"] = estimator.inverse_transform(answers["transform"])
    if hasattr(estimator, "adapt"):
        answers["adapted"] = copy.deepcopy(estimator).adapt(X[:8]).transform(X[:4])
    return answers | fitted_attributes(estimator)


def fitted_attributes(estimator, prefix=""):
    found = {}
    for key in dir(estimator):
        if key.endswith("_") and not key.startswith("_"):
            value = getattr(estimator, key, None)
            if isinstance(value, torch.nn.Module):
                found |= fitted_attributes(value, f"{prefix}{key}.")
            elif isinstance(value, torch.Tensor | np.ndarray | int | float):
                found[prefix + key] = value
    return found


def decoder_answers(name, decoder, inputs):
    """Of a `Decoder` or a `NetworkClassifier`."""
    X = inputs["trials"].astype(np.float32)
    answers = {"predict": decoder.predict(X[::4]), "predict_proba": decoder.predict_proba(X[::4])}
    if name.endswith("adapt"):
        answers["adapted"] = copy.deepcopy(decoder).adapt(X[:8]).predict_proba(X[::4])
    return answers


def as_array(value):
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)
