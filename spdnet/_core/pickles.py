"""Pickles name a class by its module, so that name must outlive any move of the class."""

import importlib.util
import sys
from types import ModuleType

#: The private files that the pickles of release 0.1.0 name. Their classes are found in the
#: package, whose ``__init__`` must import each of them from wherever it lives today.
OLD_FILES = {
    "spdnet.classical": """_atom_coder _covariances _csp _diagonal_mdm _eigenspace _embedding _erp
        _fgmdm _lda _logistic _mdm _quantizer _recenter _tangent _xdawn""",
    "spdnet.data": "_splits _trials",
    "spdnet.inference": "_batch _decoder _export _input _pipeline _preprocessing",
    "spdnet.models": "_diagonal_net _graph_cspnet _spdnet _tensor_cspnet _tsmnet",
    "spdnet.nn": """_batch_norm _bimap _covariance _diagonal_ajd _domain_batch_norm _linear
        _spectral _vectorize""",
    "spdnet.training": "_classifier _results",
    "spdnet.viz": "_run",
}


def publish(package: str) -> None:
    """Make new pickles name the package for the classes that it imports, and old pickles open.

    It is the last line of the package's ``__init__``, which runs before pickle can look in a file.
    """
    names, own = vars(sys.modules[package]), (f"{package}.", "spdnet._pipeline.")
    for value in names.values():
        if isinstance(value, type) and value.__module__.startswith(own):
            value.__module__ = package

    def moved_class(name: str) -> type:
        if not isinstance(names.get(name), type):
            raise AttributeError(f"{package} has no class {name!r}.")
        return names[name]

    for file in OLD_FILES.get(package, "").split():
        module = f"{package}.{file}"
        if module not in sys.modules and importlib.util.find_spec(module) is None:
            sys.modules[module] = ModuleType(module)
        # Python calls a module's __getattr__ only for the names that it lacks.
        vars(importlib.import_module(module))["__getattr__"] = moved_class
