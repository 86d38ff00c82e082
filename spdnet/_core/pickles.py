"""Pickles name a class by its module, so that name must outlive any move of the class."""

import functools
import importlib
import importlib.util
import sys
from types import ModuleType

#: The pickles of release 0.1.0 name a class by its private file: package -> file -> classes.
#: The package's ``__init__`` must import each of them, from wherever it lives today.
OLD_FILES = {
    "spdnet.classical": {
        "_atom_coder": "AtomClassifier AtomCoder",
        "_covariances": "BlockCovariances Covariances Shrinkage TimeDelayCovariances",
        "_csp": "CSP CSPClassifier",
        "_diagonal_mdm": "DiagonalMDM",
        "_eigenspace": "CommonEigenspace",
        "_embedding": "MatrixEmbedding",
        "_erp": "ERPCovariances",
        "_fgmdm": "FGDA FgMDM",
        "_lda": "LDA",
        "_logistic": "LogisticRegression",
        "_mdm": "KNearestNeighbor MDM",
        "_quantizer": "Quantizer QuantizerClassifier",
        "_recenter": "Recenter",
        "_tangent": "TangentClassifier TangentSpace",
        "_xdawn": "Xdawn XdawnClassifier XdawnCovariances",
    },
    "spdnet.data": {"_splits": "Fold", "_trials": "Trials"},
    "spdnet.inference": {
        "_batch": "Predicted",
        "_decoder": "Decoder",
        "_export": "Exported",
        "_input": "Prepare",
        "_pipeline": "Pipeline",
        "_preprocessing": "Preprocessing",
    },
    "spdnet.models": {
        "_diagonal_net": "DiagonalNet",
        "_graph_cspnet": "GraphCSPNet",
        "_spdnet": "SPDNet",
        "_tensor_cspnet": "TensorCSPNet",
        "_tsmnet": "TSMNet",
    },
    "spdnet.nn": {
        "_batch_norm": "RiemannianBatchNorm",
        "_bimap": "BiMap",
        "_covariance": "Covariance Shrinkage",
        "_diagonal_ajd": "DiagonalAJD",
        "_domain_batch_norm": "DomainBatchNorm",
        "_linear": "Linear",
        "_spectral": "ExpEig LogEig NewtonSchulzSqrt ReEig",
        "_vectorize": "Vectorize",
    },
    "spdnet.training": {"_classifier": "NetworkClassifier", "_results": "Result"},
    "spdnet.viz": {"_run": "Run"},
}


def publish(package: str) -> None:
    """Make new pickles name the package for the classes that it imports, and old pickles open.

    It is the last line of the package's ``__init__``, which runs before pickle can look in a file.
    """
    for value in vars(sys.modules[package]).values():
        own = (f"{package}.", "spdnet._pipeline.")
        if isinstance(value, type) and value.__module__.startswith(own):
            value.__module__ = package
    for file, classes in OLD_FILES.get(package, {}).items():
        name = f"{package}.{file}"
        if name not in sys.modules and importlib.util.find_spec(name) is None:
            sys.modules[name] = ModuleType(name)
        # Python asks this only for names that the module lacks.
        vars(importlib.import_module(name))["__getattr__"] = functools.partial(
            _moved_class, package, classes.split()
        )


def _moved_class(package: str, classes: list[str], name: str) -> type:
    if name not in classes:
        raise AttributeError(f"This module of {package} has no attribute {name!r}.")
    return getattr(sys.modules[package], name)
