"""Decoders and transformers with a ``fit``: each an ``nn.Module`` and a scikit-learn estimator.

NumPy in gives NumPy out; a tensor in gives a tensor out, on its device. Labels may be strings.
"""

from spdnet._core.pickles import publish
from spdnet.classical._base import Classifier, Estimator, Regressor, class_weights
from spdnet.classical._codes import AtomClassifier, AtomCoder, Quantizer, QuantizerClassifier
from spdnet.classical._covariances import (
    BlockCovariances,
    Covariances,
    Shrinkage,
    TimeDelayCovariances,
)
from spdnet.classical._csp import CSP, CSPClassifier, SPoC, SPoCRegressor
from spdnet.classical._eigenspace import CommonEigenspace, DiagonalMDM
from spdnet.classical._erp import ERPCovariances, MatrixEmbedding
from spdnet.classical._inputs import as_labels, check_values, check_weights
from spdnet.classical._linear import LDA, Coefficients, LogisticRegression, Ridge
from spdnet.classical._mdm import FGDA, MDM, FgMDM, KNearestNeighbor
from spdnet.classical._potato import Potato, PotatoField
from spdnet.classical._procrustes import Procrustes
from spdnet.classical._recenter import Recenter
from spdnet.classical._selection import ElectrodeSelection
from spdnet.classical._spectra import Coherences, CrossSpectra
from spdnet.classical._svm import SVC, SVR
from spdnet.classical._tangent import TangentClassifier, TangentRegressor, TangentSpace
from spdnet.classical._xdawn import Xdawn, XdawnClassifier, XdawnCovariances

__all__ = [
    "CSP",
    "FGDA",
    "LDA",
    "MDM",
    "SVC",
    "SVR",
    "AtomClassifier",
    "AtomCoder",
    "BlockCovariances",
    "CSPClassifier",
    "Coherences",
    "CommonEigenspace",
    "Covariances",
    "CrossSpectra",
    "DiagonalMDM",
    "ERPCovariances",
    "ElectrodeSelection",
    "FgMDM",
    "KNearestNeighbor",
    "MatrixEmbedding",
    "Potato",
    "PotatoField",
    "Procrustes",
    "Quantizer",
    "QuantizerClassifier",
    "Recenter",
    "SPoC",
    "SPoCRegressor",
    "Shrinkage",
    "TangentClassifier",
    "TangentRegressor",
    "TangentSpace",
    "TimeDelayCovariances",
    "Xdawn",
    "XdawnClassifier",
    "XdawnCovariances",
]

publish(__name__)
