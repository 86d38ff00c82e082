"""Shortening the imports, which take most of a small run. Only for a process of our own."""

import atexit
import gc
import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# scikit-learn imports these as it starts, though its base classes use neither.
_UNUSED_BY_SKLEARN = ("scipy.stats", "pandas")
# Python collects after 700 new objects, and torch alone makes half a million that never die.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


class _Deferred(ModuleType):
    """Stands in for a module, and imports it when it is first used."""

    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


def collect_rarely() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or the interpreter would walk all those objects as it ends


def import_sklearn_lightly() -> None:
    deferred = {name: _Deferred(name) for name in _UNUSED_BY_SKLEARN if name not in sys.modules}
    sys.modules.update(deferred)
    try:
        import_module("sklearn.base")
    finally:
        for name, module in deferred.items():
            if sys.modules.get(name) is module:
                del sys.modules[name]
